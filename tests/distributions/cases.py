"""The distributions that the shared tests run over, and the means to compile each family once.

The cases of a list share a structure, so they share a program. The first is smooth in every parameter;
the rest are the hard ones.
"""

import jax
import numpy as np

from jaxrisk import distributions as D

from .reference import exact, mp


def each(build, *rows):
    return [build(*row) if isinstance(row, tuple) else build(row) for row in rows]


FREQUENCIES = {
    "poisson": each(D.Poisson, 3.5, 0.0, 1e-9, 1000.0, 1e6),
    "negative_binomial": each(
        D.NegativeBinomial,
        (3.5, 0.2),
        (40, 3),
        (2, 0),
        (0, 1),
        (1e-6, 0.5),
        (1e6, 1e-4),
        (1e5, 0.5),
        (5, 500),
    ),
    "binomial": each(lambda p: D.Binomial(40, p), 0.3, 0.0, 1.0, 1e-9, 0.5, 0.999),
    "fixed": [D.Fixed(3)],
    "table": each(D.Table, [0.1, 0.2, 0.3, 0.4], [0, 0, 1, 0], [1 - 1e-9, 0, 0, 1e-9]),
    "zero_modified": each(
        lambda mean, dispersion, zero: D.ZeroModified(D.NegativeBinomial(mean, dispersion), zero),
        *[(2.5, 0.1, 0.3), (2, 0, 0), (1e-3, 1, 0.5), (1000, 0, 0), (3, 0, 1)],
    ),
}

SEVERITIES = {
    "lognormal": each(D.LogNormal, (0.3, 2), (20, 0.01), (-20, 4)),
    "gamma": each(lambda a, m: D.Gamma(a, mean=m), (2.3, 4), (0.5, 1), (0.05, 1e9), (1, 1), (2e4, 1e-3)),
    "weibull": each(D.Weibull, (1.4, 2), (0.5, 1e6), (0.15, 1), (300, 1e-3)),
    "loglogistic": each(D.LogLogistic, (3.1, 2), (1.05, 1e-15), (0.6, 1), (200, 1e6)),
    "pareto": each(D.Pareto, (2.6, 1.5), (1, 1e6), (0.4, 1), (1.5, 1e-6), (80, 1)),
    "generalized_pareto": each(
        D.GeneralizedPareto, (0.2, 2, 0.5), (0, 1, 0), (1e-15, 1, 0), (-0.25, 1, -1), (1, 1e6, 0), (0.7, 1, 0)
    ),
    "exponential": each(D.Exponential, 2.0, 1e-9),
    "normal": each(D.Normal, (-2, 3), (1e6, 1e4)),
    "inverse_gaussian": each(D.InverseGaussian, (2, 3), (1e6, 1e2), (1, 1e4)),
    "burr": each(D.Burr, (2.2, 1.7, 3), (0.6, 2, 1e6), (12, 0.1, 1), (1.5, 1e4, 1), (1, 0.7, 1)),
    "uniform": each(D.Uniform, (1.5, 7), (-3, 1e9), (0, 1e-6)),
    "beta": each(
        D.Beta,
        (2.3, 3.6, 0.5, 9),
        (0.4, 2, 0, 1),
        (3, 1.6, -3, -1),
        (2, 3e4, 0, 1e9),
        (900, 700, 0, 1),
        (1, 1, 0, 1),
    ),
    "pert": each(D.Pert, (1, 3.2, 11), (2e3, 6e4, 2e6), (0, 0, 1), (-4, 0, 0), (0, 0.5, 1)),
    "histogram": each(
        D.Histogram,
        ([1, 2, 4.5, 9, 30], [0.2, 0.35, 0.3, 0.15]),
        ([-1, 0, 1e3, 1e6, 1e9], [0, 0.5, 0, 0.5]),
        ([0, 1, 2, 3, 4], [1 - 1e-9, 0, 1e-9, 0]),
    ),
    "g_and_h": each(
        D.GAndH,
        (3, 2, 0.7, 0.15),
        (1e5, 1e5, 2, 0.25),
        (1, 2, 0, 0.1),
        (2, 1, 0.5, 0),
        (0, 1, -0.3, 0.7),
        (0, 1, 1, 1.2),
    ),
    "gamma_mixture": each(
        D.GammaMixture,
        ([0.5, 0.2, 0.3], [2, 9, 4], [2.3, 4, 1.2]),
        ([0.9, 0, 0.1], [1, 5, 1e6], [4, 4, 400]),
        ([1 - 2e-9, 1e-9, 1e-9], [1e3, 1e9, 1e-3], [1, 2, 3]),
    ),
    "discrete": each(
        D.Discrete, ([3, -1, 7.5, 2], [0.15, 0.2, 0.3, 0.35]), ([1, 1, 5, 1e9], [0.5, 0.5 - 1e-12, 0, 1e-12])
    ),
    "empirical": each(D.Empirical, [4, 1, 9, 2.5, 6, 7, 0.5], [2, 2, 2, 0, 1, 1, 1e9]),
    "mixture": each(
        lambda w, shape: D.Mixture([w, 1 - w], [D.Exponential(2), D.Pareto(shape, 5)]),
        *[(0.65, 3.5), (1.0, 0.5), (1 - 1e-9, 1.5), (0.25, 0.8)],
    ),
    "truncated": each(
        lambda mu, sigma, lower, upper: D.Truncated(D.LogNormal(mu, sigma), lower, upper),
        *[(0.3, 1.5, 0.7, 40), (0, 0.1, 100, 1e3), (10, 0.2, -1, 2), (0, 3, 0, 1e30), (0, 1, 5, 5.01)],
    ),
    "shifted": each(lambda mean, shift: D.Shifted(D.Exponential(mean), shift), (2, 3), (1e6, -1e6)),
    "spliced": each(
        lambda shape, at, p: D.Spliced(D.Discrete([1, 3], [0.4, 0.6]), D.Pareto(shape, 2), at, p),
        *[(3.3, 5, 0.15), (0.9, 2, 0.02), (2.01, 1e4, 1), (0.5, 4, 0)],
    ),
    "layer": each(
        lambda shape, deductible, limit: D.Layer(D.Pareto(shape, 1), deductible, limit),
        *[(1.3, 1.25, 30), (0.5, 0, 1e12), (1, 1e6, 1e3), (3, 0.25, 0.5), (3, 1, 1e15)],
    ),
}


def compiled(function):
    """`jax.jit` for a program that runs only a few times, where optimising it would be most of the cost."""
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    return jax.jit(function, compiler_options=options)


def assert_close(actual, expected, rtol, atol=0.0, note=""):
    actual = np.asarray(actual)
    expected = np.array(expected, dtype=actual.dtype)
    wrong = ~np.isclose(actual, expected, rtol=rtol, atol=atol)
    assert not wrong.any(), (
        f"{note} at {np.flatnonzero(wrong)}: {actual[wrong].tolist()}, not {expected[wrong].tolist()}"
    )


def _like(distribution, vector):
    leaves, structure = jax.tree.flatten(distribution)
    parts = np.split(vector, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    shaped = [part.reshape(np.shape(leaf))[()] for leaf, part in zip(leaves, parts, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def check_derivatives(figures, exact_figures, distribution, points, edges):
    """Compare gradients and a Hessian-vector product with the exact ones, and look for NaN at the edges.

    Second derivatives are taken forward over forward, which compiles several times faster than reverse.
    """

    @compiled
    def forward(d, axis, direction, *points):
        return jax.jvp(lambda d: jax.jvp(lambda d: figures(d, *points), (d,), (axis,))[1], (d,), (direction,))

    @compiled
    def reverse(d, weights, *points):
        return jax.tree.leaves(jax.vjp(lambda d: figures(d, *points), d)[1](weights))

    size = sum(map(np.size, jax.tree.leaves(distribution)))
    direction = np.linspace(0.7, 1.3, size)
    axes, along = [_like(distribution, axis) for axis in np.eye(size)], _like(distribution, direction)
    gradients, curvatures = _exact_derivatives(exact_figures, distribution, direction)
    first, second = np.transpose([forward(distribution, axis, along, *points) for axis in axes], (1, 2, 0))
    assert_close(first, gradients, 1e-9, 1e-12, "forward")
    assert_close(second, curvatures, 1e-9, 1e-12, "second")
    choices = [tuple(row) for row in np.eye(len(gradients))]
    assert_close(
        [np.hstack(reverse(distribution, c, *points)) for c in choices], gradients, 1e-9, 1e-12, "reverse"
    )
    for d, *points in edges:
        # A NaN anywhere in the program would reach the gradient of any one figure.
        assert np.isfinite(np.hstack(reverse(d, choices[1], *points))).all(), (d, points)
        assert np.isfinite(np.array(forward(d, along, along, *points))[:, 1]).all(), (d, points)


def _exact_derivatives(figures, distribution, direction):
    """For each figure, its gradient and its Hessian times the direction, by differences in 60 digits."""
    twin, step = exact(distribution), mp.mpf("1e-11")

    def at(change):
        moved = jax.tree.map(lambda leaf, part: leaf + part * step, twin, _like(distribution, change))
        return np.array(figures(moved))

    corners = np.array(
        [[at(i * axis + j * direction) for i in (1, -1) for j in (1, -1)] for axis in np.eye(direction.size)]
    )
    gradient = np.tensordot([1, 1, -1, -1], corners, (0, 1)) / (4 * step)
    return gradient.T, (np.tensordot([1, -1, -1, 1], corners, (0, 1)) / (4 * step**2)).T
