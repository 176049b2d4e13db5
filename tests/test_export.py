"""Every computation lowers for CUDA, with no call back to the host. This needs no GPU, and runs on none."""

import contextlib
import importlib
import inspect
import re
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrisk
from jaxrisk.numerics import devices

from .copulas.models import MATRIX, RARE, joined
from .distributions.cases import FREQUENCIES, SEVERITIES

SYNTHETIC = Path(__file__).parents[1] / "models" / "synthetic"
EVENTS = SYNTHETIC / "events.csv"
CELL = jaxrisk.Cell(jaxrisk.Poisson(100.0), jaxrisk.LogNormal(0.0, 2.0))
AMOUNTS = np.random.default_rng(0).lognormal(size=26)
slow = pytest.mark.slow


def assert_lowers(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert exported.out_avals
    text = exported.mlir_module()
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)\w*|stablehlo\.(?:send|recv|outfeed)\b", text)


def assert_lowers_with_gradient(function, argument):
    def total(argument):
        leaves = jax.tree.leaves(function(argument))
        return sum(jnp.sum(leaf) for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), jnp.floating))

    assert_lowers(jax.value_and_grad(total, allow_int=True), argument)


def test_a_host_callback_would_be_noticed():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        assert_lowers(lambda x: jax.pure_callback(np.sin, jax.typeof(x), x), 1.0)


def test_the_named_algorithms():
    def total(severity):
        masses = jaxrisk.discretize(severity, 0.25, 64)
        compound = jaxrisk.compound_density_factorization(masses, jnp.array([0.2, 0.5, 0.3]))
        return jaxrisk.binary_factorization(compound, jaxrisk.log_based_aggregation(masses, 3))

    assert_lowers_with_gradient(total, jaxrisk.Exponential(1.0))


def test_a_round_over_devices():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("chunks",))
    spread = devices._on_mesh(lambda power, shared, chunk: shared * chunk**power, mesh, "usual")
    program = inspect.unwrap(spread)  # A nested jit may not have compiler options.
    assert_lowers(lambda shared, stack: program(2, shared, stack), 1.0, np.ones((1, 4)))


@slow
@pytest.mark.parametrize("family", FREQUENCIES | SEVERITIES)
def test_each_distribution(family):
    def figures(law):
        methods = ["log_density", "log_survival", "survival", "cdf"] + ["stop_loss"] * (family in SEVERITIES)
        found = [getattr(law, method)(2.0) for method in methods]
        return found, law.quantile(0.9), law.mean, law.variance, law.sd, law.sample(jax.random.key(0), (3,))

    assert_lowers_with_gradient(figures, (FREQUENCIES | SEVERITIES)[family][0])


@slow
@pytest.mark.parametrize("name", ["bank", "macro"])
def test_each_figure_of_a_density(name):
    def figures(model):
        total = jaxrisk.aggregate(model, levels=[0.999])
        at_level = total.value_at_risk, total.expected_shortfall, total.relative_error
        at_total = total.cdf, total.survival, total.pdf, total.mass, total.stop_loss
        return [f(0.999) for f in at_level], [f(5e3) for f in at_total], total.mean, total.variance, total.sd

    assert_lowers_with_gradient(figures, jaxrisk.example(name))


@slow
@pytest.mark.parametrize(
    ("function", "name"),
    [
        (jaxrisk.capital, "bank"),
        (lambda model: jaxrisk.deconvolve(model, above=5e7), "bank"),
        (lambda model: jaxrisk.convolve(*[jaxrisk.aggregate(model)] * 2).value_at_risk(0.999), "one_cell"),
        (
            lambda model: jaxrisk.mix([0.3, 0.7], [jaxrisk.aggregate(model)] * 2).value_at_risk(0.9),
            "one_cell",
        ),
    ],
    ids=["capital", "deconvolve", "convolve", "mix"],
)
def test_each_function_of_a_model(function, name):
    assert_lowers_with_gradient(function, jaxrisk.example(name))


@slow
@pytest.mark.parametrize("degrees", [None, 5])
def test_one_factor(degrees):
    model = joined(RARE, correlation=0.3, degrees=degrees)
    assert_lowers_with_gradient(lambda m: jaxrisk.aggregate(m, levels=[0.999]).value_at_risk(0.999), model)


@slow
@pytest.mark.parametrize("terms", [{"payment_probability": 0.9}, {"reinstatements": 1}], ids=str)
def test_a_cover(terms):
    model = jaxrisk.Portfolio({"all": CELL}, covers={"c": jaxrisk.Cover(deductible=50, limit=900, **terms)})
    assert_lowers_with_gradient(lambda m: jaxrisk.aggregate(m, levels=[0.999]).value_at_risk(0.999), model)


class Reached(BaseException):
    """Ends a computation at its last kernel, which then need not be compiled."""


def _periods():
    return jaxrisk.by_period(EVENTS, date="date", amount="amount", covariates=SYNTHETIC / "macro.csv")


def _regress(**options):
    return jaxrisk.regress(_periods(), frequency="count ~ unemployment", severity="total ~ 1", **options)


def _forecast():
    with pytest.MonkeyPatch.context() as patch:  # As on two devices, where a period's work is one kernel.
        patch.setattr("jaxrisk.analysis.forecasting.totals.batch_devices", lambda: (None, None))
        jaxrisk.forecast(_regress(), SYNTHETIC / "scenarios.csv")


def _fit():
    return jaxrisk.fit(EVENTS, amount="amount", date="date", family="lognormal", capital=False)


def _bootstrap():
    jaxrisk.capital(_fit().model, allocation=False, interval="bootstrap", replicates=100)


def _influence():
    jaxrisk.influence(EVENTS, amount="amount", date="date", family="lognormal", refits=0)


def _average():
    return jaxrisk.average(AMOUNTS[:20], AMOUNTS[20:])


def _average_gradient():
    jax.grad(lambda external: jaxrisk.average(AMOUNTS[:20], external).inclusion[0])(AMOUNTS[20:])


def _calibrate():
    jaxrisk.calibrate(CELL, ["cells.all.severity.sigma"], [jaxrisk.Statement(total=3000.0, years=50)])


# These steer compiled kernels from Python. Each kernel is lowered for the arguments of a real call.
# `sensitivity` has none of its own: it is the gradient of a density's figure, which is lowered above.
STEERED = {
    "stress": (
        lambda: jaxrisk.stress(jaxrisk.example("bank"), 6.5e7),
        ["analysis.constrained_minimum._survey", "analysis.constrained_minimum._round"],
    ),
    "calibrate": (_calibrate, ["analysis.calibration.statement_gaps.with_jacobian"]),
    "fit": (_fit, ["estimation.severity.maximum_likelihood._search"]),
    "average": (
        _average,
        ["estimation.averaging.subset_fits._fits", "estimation.averaging.subset_fits._log_densities"],
    ),
    "average's gradient": (_average_gradient, ["estimation.averaging.subset_fits._followed"]),
    "regress": (lambda: _regress(optimizer=optax.lbfgs()), ["estimation.regression.estimate.search"]),
    "forecast": (_forecast, ["analysis.forecasting.totals._on_first_grid"]),
    "influence": (_influence, ["estimation.severity.case_influence._of_one_loss"]),
    "bootstrap": (
        _bootstrap,
        ["estimation.severity.bootstrap._refit", "analysis.uncertainty.bootstrap._figures"],
    ),
    "simulation": (
        lambda: jaxrisk.capital(jaxrisk.example("macro"), method="monte-carlo", years=10_000),
        ["aggregation.checks.loss_draws._draw", "aggregation.checks.loss_draws._valid"],
    ),
    "sampled copula": (
        lambda: jaxrisk.sensitivity(joined(RARE, correlations=MATRIX, degrees=5), rtol=1e-2),
        [f"aggregation.copulas.{name}" for name in ("quantile_tables._table", "sample._spread")]
        + [f"aggregation.copulas.draws.{name}" for name in ("totals", "pulled_back")],
    ),
    "sampled contributions": (
        lambda: jaxrisk.capital(joined(RARE, correlations=MATRIX), rtol=1e-2),
        ["aggregation.copulas.draws.by_band"],
    ),
    "panjer": (lambda: jaxrisk.capital(CELL, method="panjer"), ["aggregation.checks.panjer._recursion"]),
}


@slow
@pytest.mark.parametrize("name", STEERED)
def test_the_kernels_of(name):
    run, kernels = STEERED[name]
    calls = {}

    def recorder(path, kernel):
        def record(*arguments):
            leaves, structure = jax.tree.flatten(arguments)
            shapes = {
                at: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
                for at, leaf in enumerate(leaves)
                if isinstance(leaf, np.ndarray | jax.Array)
            }

            def again(arrays):
                return kernel(*structure.unflatten(arrays.get(at, leaf) for at, leaf in enumerate(leaves)))

            calls[path] = again, shapes
            if len(calls) == len(kernels):
                raise Reached
            return kernel(*arguments)

        return record

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Reached), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for path in kernels:
            module, _, attribute = path.rpartition(".")
            module = importlib.import_module(f"jaxrisk.{module}")
            patch.setattr(module, attribute, recorder(path, getattr(module, attribute)))
        run()
    assert sorted(calls) == sorted(kernels)
    for again, shapes in calls.values():
        assert_lowers(again, shapes)
