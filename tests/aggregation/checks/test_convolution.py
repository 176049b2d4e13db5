"""The named algorithms against direct convolution, closed forms and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrisk import (
    Discrete,
    Exponential,
    InputError,
    binary_factorization,
    compound_density_factorization,
    discretize,
    log_based_aggregation,
)

POINTS = 32
NODES = np.arange(POINTS)
BY_STATE = stats.poisson.pmf(NODES, [[0.5], [2.0]])


def test_a_sum_keeps_its_causes_and_does_not_wrap():
    terms = np.random.default_rng(0).dirichlet(np.ones(POINTS), 6)
    found = binary_factorization(terms[:2, None], terms[2:5], terms[5])
    for i, j in np.ndindex(2, 3):
        direct = functools.reduce(np.convolve, (terms[i], terms[2 + j], terms[5]))
        np.testing.assert_allclose(found[i, j], direct[:POINTS], atol=1e-15)


def test_a_count_may_be_traced_and_differ_by_state():
    for counts in ([0, 1], [13, 6]):
        found = jax.jit(log_based_aggregation)(BY_STATE, np.array(counts))
        np.testing.assert_allclose(
            found, stats.poisson.pmf(NODES, [[0.5 * counts[0]], [2 * counts[1]]]), atol=1e-14
        )
    assert np.isnan(jax.jit(log_based_aggregation)(BY_STATE, np.array([-1, 1]))[0]).all()


def test_gains_lie_below_the_zero():
    walk = discretize(Discrete([-1, 1], [0.5, 0.5]), 1.0, POINTS, zero=16)
    found = log_based_aggregation(walk, 10, zero=16)
    np.testing.assert_allclose(found[6:27:2], stats.binom.pmf(range(11), 10, 0.5), atol=1e-15)


def test_the_textbook_compound():
    losses = Discrete(list(range(1, 11)), [0.15, 0.2, 0.25, 0.125, 0.075, 0.05, 0.05, 0.05, 0.025, 0.025])
    counts = [0.05, 0.1, 0.15, 0.2, 0.25, 0.15, 0.06, 0.03, 0.01]
    found = compound_density_factorization(discretize(losses, 1.0, POINTS), counts)
    np.testing.assert_allclose(found[:4], [0.05, 0.015, 0.023375, 0.034675], rtol=1e-12)


def test_derivatives_pass_through_the_first_count_and_a_count_of_probability_zero():
    def mass(mean, probabilities):
        density = jnp.exp(jax.scipy.stats.poisson.logpmf(NODES, mean))
        return compound_density_factorization(density, probabilities, first_count=3)[5]

    counts, weights = np.arange(3, 6), np.array([0.0, 0.3, 0.7])
    by_mean, by_count = jax.jit(jax.grad(mass, (0, 1)))(1.5, weights)
    masses = stats.poisson.pmf(5, 1.5 * counts)
    np.testing.assert_allclose(by_count, masses, rtol=1e-12)
    assert by_mean == pytest.approx(weights @ (masses * (5 / 1.5 - counts)), rel=1e-12)


def test_discretizing_has_the_closed_form_and_its_derivative():
    def exact(mean):
        return -jnp.diff(mean / 0.5 * -jnp.diff(jnp.exp(-0.5 * np.arange(POINTS + 1) / mean)), prepend=1.0)

    def found(mean):
        return discretize(Exponential(mean), 0.5, POINTS)

    np.testing.assert_allclose(
        *(jax.jit(lambda m, f=f: jax.jvp(f, (m,), (1.0,)))(2.0) for f in (found, exact)), atol=1e-12
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: binary_factorization([0.5, 0.5], [1.0]), "one length"),
        (lambda: binary_factorization(Exponential(1), [1.0]), "discretize"),
        (lambda: binary_factorization(np.ones((2, 4)), np.ones((3, 4))), "causes do not match"),
        (lambda: log_based_aggregation([0.5, 0.5], 2.5), "whole number"),
        (lambda: log_based_aggregation([0.5, 0.5], 2, zero=2), "index"),
        (lambda: compound_density_factorization([0.5, 0.5], []), "probabilities"),
        (lambda: discretize(Exponential(1), 0.0, 8), "step"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
