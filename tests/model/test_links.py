import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrisk
from jaxrisk import Cause, Cell, Conditional, Derived, InputError, Link, LogNormal, Normal, Poisson, Portfolio
from jaxrisk.analysis.effects import comparable_steps
from jaxrisk.analysis.sensitivity import _check_finite
from jaxrisk.cli.options import parse_states
from jaxrisk.io.reading import parse_model
from jaxrisk.io.writing import format_model
from jaxrisk.model import check_model, check_states, is_valid, linked_causes, resolve
from jaxrisk.model.walk import slots
from jaxrisk.numerics.links import LINKS

TEXT = """format = 1
[causes.regime]
states = ["calm", "slump"]
probabilities = [0.8, 0.2]
values = [0, 1]

[causes.rate]
distribution.parents = ["regime"]
distribution.when.slump = { family = "gamma", shape = 9, mean = 8 }
distribution.when.calm = { family = "truncated", base = { family = "normal", mean = 5, sd = 1 }, lower = 0 }

[causes."house prices".distribution]
family = "normal"
mean = { link = "identity", intercept = 2, slopes = { rate = -0.5 } }
sd = 1

[causes.controls]
states = ["strong", "weak"]
parents = ["regime"]
when.calm = [0.9, 0.1]
when.slump.weak = { link = "probit", intercept = -2, slopes = { rate = 0.1 } }

[causes.audit]
states = ["good", "fair", "poor"]
probabilities.poor = { link = "logit", intercept = -3, slopes = { rate = 0.2 } }
probabilities.good = { link = "logit", intercept = 1, slopes = { regime = -1 } }

[cells.fraud.frequency]
family = "poisson"
mean = { link = "log", intercept = 3, slopes = { rate = 0.12, "house prices" = -0.05 } }

[cells.fraud.severity]
family = "truncated"
base.family = "lognormal"
base.mu = { link = "identity", intercept = 9, slopes = { regime = 0.5 } }
base.sigma = 1
lower = 100
"""
VALUES = {"rate": 6.0, "regime": 1.0, "house prices": -2.0}
RATE = {"rate": Cause(distribution=Normal(5, 1))}


@pytest.fixture(scope="module")
def model():
    return parse_model(TEXT)


def saturating(rate, top):
    return top * jnp.tanh(rate / 10)


@pytest.mark.parametrize("name", LINKS)
def test_links_invert(name):
    link, p = LINKS[name], np.array([1e-9, 0.3, 0.9])
    np.testing.assert_allclose(link.inverse(link.forward(p)), p, rtol=1e-12)
    if link.complement is not None:
        np.testing.assert_allclose(link.complement(link.forward(p)), 1 - p, rtol=1e-12)


def test_links_resolve(model):
    cell = model.cells["fraud"]
    assert linked_causes(cell) == ("rate", "house prices", "regime")
    plain = resolve(cell, VALUES)
    assert (plain.frequency.mean, plain.severity.base.mu) == pytest.approx((np.exp(3.82), 9.5))
    controls = resolve(model.causes["controls"].when["slump",], VALUES)
    np.testing.assert_allclose(controls, stats.norm.cdf([1.4, -1.4]), rtol=1e-13)
    audit = resolve(model.causes["audit"].probabilities, VALUES)
    np.testing.assert_allclose(audit, special.softmax([0, 0, -1.8]), rtol=1e-13)


def test_resolving_is_traced_and_differentiated():
    def mean(frequency, rate):
        return resolve(frequency, {"rate": rate}).mean

    rates, frequency = np.array([1.0, 5.0]), Poisson(Derived(saturating, ["rate"], {"top": 40}))
    slopes = jax.jit(jax.vmap(jax.grad(mean), (None, 0)))(frequency, rates)
    np.testing.assert_allclose(jaxrisk.parameters(slopes)["mean.coefficients.top"], np.tanh(rates / 10))


def test_a_continuous_cause_is_always_held_as_a_distribution():
    when = {"calm": Normal(5, 1), "slump": Normal(9, 2)}
    cause = Cause(parents=["regime"], when=when)
    assert cause == Cause(distribution=Conditional(["regime"], when))
    assert (cause.states, cause.parents, cause.when) == (None, (), None)


def test_paths_and_files(model):
    found = jaxrisk.parameters(model)
    assert list(found.values()) == np.hstack(jax.tree.leaves(model)).tolist()
    changes = {
        'cells.fraud.frequency.mean.slopes."house prices"': 0.1,
        "cells.fraud.severity.base.mu.intercept": -1 / 3,
        "causes.regime.values.slump": -2.0,
        "causes.rate.distribution.when.calm.base.sd": 2.0,
        "causes.controls.when.slump.weak.intercept": -7.0,
        "causes.audit.probabilities.poor.slopes.rate": 3.0,
    }
    changed = jaxrisk.with_parameters(model, changes)
    assert jaxrisk.parameters(changed) == found | changes
    assert parse_model(format_model(changed)) == changed
    assert hash(jax.tree.structure(changed)) == hash(jax.tree.structure(parse_model(TEXT)))


def test_validity(model):
    assert jax.jit(is_valid)(model)
    broken = jax.tree.map(lambda leaf: np.where(leaf == 0.12, np.nan, leaf), model)
    assert not jax.jit(is_valid)(broken)
    with pytest.raises(InputError, match=r"mean\.slopes\.rate: must be a finite"):
        check_model(broken)


def test_steps_have_no_unit(model):
    steps = {slot.path: comparable_steps(slot, np.atleast_1d(slot.value))[0] for slot in slots(model)}
    assert steps["cells.fraud.frequency.mean.intercept"] == 0.01
    assert steps["cells.fraud.severity.base.mu.intercept"] == 0.01
    assert steps["causes.controls.when.slump.weak.intercept"] == 0.01
    assert steps['causes."house prices".distribution.mean.intercept'] == pytest.approx(0.02)
    assert steps["cells.fraud.frequency.mean.slopes.rate"] == pytest.approx(0.0012)
    with pytest.raises(InputError, match="is infinite"):
        _check_finite(np.inf, "mean", model)


def test_a_continuous_cause_is_given_a_number(model):
    assert parse_states(model, ["rate=9.5", "regime=calm"], "--do") == {"regime": "calm", "rate": 9.5}
    assert type(check_states(model, {"rate": 9}, "do")["rate"]) is float
    for wrong in ("high", "nan", "inf", ""):
        with pytest.raises(InputError, match="'rate' is continuous, so its value must be a"):
            parse_states(model, [f"rate={wrong}"], "--do")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"log"', '"lg"', "frequency.mean.link: there is no link 'lg'. Did you mean 'log'"),
        ("rate = 0.12", "rat = 0.12", "mean.slopes.rat: there is no cause 'rat'. Did you mean 'rate'"),
        ("intercept = 3, ", "", "mean.intercept: is missing"),
        ("{ rate = -0.5 }", "{}", "mean.slopes: is empty"),
        ("values = [0, 1]", "", "slopes.regime: the cause 'regime' has states but no numbers"),
        ("values = [0, 1]", "values = [0]", "values: needs one number for each of the 2 states"),
        ("shape = 9", 'shape = { link = "log", intercept = 0, slopes = { "house prices" = 1 } }', "a cycle"),
        (
            '\nparents = ["regime"]',
            '\nparents = ["rate"]',
            "controls.parents: the cause 'rate' is continuous",
        ),
        ('"gamma", shape = 9, mean = 8', '"empirical", values = [1]', "slump: a continuous cause cannot be"),
        ('"logit", intercept = 1', '"probit", intercept = 1', 'probabilities.good.link: must be "logit"'),
        ("probabilities.good", "# ", "audit.probabilities: needs a link for all but one"),
        ("probabilities.good", "probabilities.god", "god: is not a state of this cause"),
        ("when.slump.weak", "when.slump", "when.slump: must be a list of numbers"),
        ("[causes.rate]", '[causes.rate]\nstates = ["a"]', "distribution: is for a continuous cause"),
        ("[causes.rate]", '[causes.rate]\nparents = ["regime"]', "Use distribution.parents"),
    ],
)
def test_mistakes_in_a_file(old, new, message):
    assert old in TEXT
    with pytest.raises(InputError) as caught:
        parse_model(TEXT.replace(old, new))
    assert message in str(caught.value)


def test_mistakes_in_python():
    link, derived = Link("log", 0, {"rate": 1}), Derived(saturating, ["rate"], {"top": 40})
    pair = Derived(lambda rate: [jax.nn.sigmoid(rate), jax.nn.sigmoid(-rate)], ["rate"])
    assert resolve(Cause(["a", "b"], pair).probabilities, {"rate": 0.0}).tolist() == [0.5, 0.5]
    cell = Cell(Poisson(derived), LogNormal(mu=link, sigma=1))
    for message, mistake in {
        "frequency.mean: is a Derived, which cannot be saved": lambda: format_model(
            Portfolio({"a": cell}, RATE)
        ),
        "Put it in a Portfolio": lambda: jaxrisk.aggregate(cell),
        "depends on rate, so": lambda: cell.severity.cdf(1.0),
        "no figures of its own": lambda: cell.severity.mean,
        "only a single number": lambda: jaxrisk.Table(link),
        "must be one number": lambda: Poisson(pair),
        "each of the 3 states": lambda: Cause(["a", "b", "c"], pair),
        "whose probability": lambda: Cause(["a", "b"], link),
        r"cannot be traced by JAX as function\(rate\)": lambda: Derived(saturating, ["rate"]),
        "jnp.where in place of if": lambda: Derived(lambda rate: 1 if rate > 0 else 2, ["rate"]),
    }.items():
        with pytest.raises(InputError, match=message):
            mistake()
