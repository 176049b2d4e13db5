"""The reverse stress test against enumeration, on one structure, so that it is compiled once."""

import itertools
import json

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from typer.testing import CliRunner

import jaxrisk
from jaxrisk import Cause, Cell, Conditional, Exponential, InputError, Poisson, Portfolio, stress
from tests.commands import app
from tests.surface import check_keys

ECONOMY, CONTROLS, ATTACK = ("calm", "slump", "never"), ("strong", "weak"), ("none", "campaign")
TAIL = 1e-3


def count_means(attack=1.8):
    return np.einsum("i,j,k->ijk", [3.0, 6.0, 50.0], [1.0, 1.5], [1.0, attack])


def bank(means, slump=0.1):
    causes = {
        "controls": Cause(
            CONTROLS, parents=["economy"], when={"calm": [0.9, 0.1], "slump": [0.7, 0.3], "never": [0.5, 0.5]}
        ),
        "economy": Cause(ECONOMY, [1 - slump, slump, 0.0]),
        "attack": Cause(ATTACK, [0.95, 0.05]),
    }
    when = dict(zip(itertools.product(ECONOMY, CONTROLS, ATTACK), map(Poisson, means.ravel()), strict=True))
    frequency = Conditional(["economy", "controls", "attack"], when)
    return Portfolio({"fraud": Cell(frequency, Exponential(1.0))}, causes)


def joint(slump, weak_if_calm, weak_if_slump, campaign):
    controls = [[1 - weak_if_calm, weak_if_calm], [1 - weak_if_slump, weak_if_slump]]
    return np.einsum("i,ij,k->ijk", [1 - slump, slump], controls, [1 - campaign, campaign])


def survival(means, x):
    """By joint state that can occur: a Poisson mixture of gamma tails."""
    counts = np.arange(1, 200)
    return stats.poisson.pmf(counts, means[:2, ..., None]) @ stats.gamma.sf(x, counts)


def tilt(law, beyond):
    """The nearest of all joint laws, whether or not it factorises like the network."""

    def tilted(strength):
        return special.softmax(np.log(law) + strength * beyond / beyond.max())

    return tilted(optimize.brentq(lambda t: np.sum(tilted(t) * beyond) - TAIL, -1e4, 1e4, xtol=1e-13))


def value_at_risk(model):
    return float(jaxrisk.aggregate(model, levels=[0.999]).value_at_risk(0.999))


def entries(result):
    paths = (
        "economy.probabilities.slump",
        "controls.when.calm.weak",
        "controls.when.slump.weak",
        "attack.probabilities.campaign",
    )
    return [result.probabilities[f"causes.{path}"] for path in paths]


@pytest.mark.parametrize(
    ("slump", "capital"), [(0.1, 18.0), (0.1, 27.0), (0.1, 28.8), (1e-12, 28.0), (1e-12, 19.0)]
)
def test_it_is_the_exponential_tilt_where_that_factorises(slump, capital):
    means = count_means(attack=1.0) * 1.2
    law = joint(slump, 0.1, 0.3, 0.05)
    exact = tilt(law, survival(means, capital))
    result = stress(bank(means, slump), capital)
    assert result.value_at_risk == pytest.approx(capital, rel=1e-6)
    assert result.divergence == pytest.approx(special.rel_entr(exact, law).sum(), rel=1e-6)
    np.testing.assert_allclose(joint(*entries(result)), exact, atol=1e-6)
    assert result.probabilities["causes.controls.when.never.weak"] == 0.5
    assert result.causes["controls"]["weak"] == pytest.approx(exact[:, 1].sum(), abs=1e-6)


@pytest.mark.parametrize("capital", [19.0, 33.0])
def test_it_agrees_with_slsqp_and_is_no_nearer_than_the_tilt(capital):
    means, start = count_means(), np.array([0.1, 0.1, 0.3, 0.05])
    law, beyond = joint(*start), survival(means, capital)
    reference = optimize.minimize(
        lambda z: special.rel_entr(joint(*special.expit(z)), law).sum(),
        special.logit(start),
        method="SLSQP",
        constraints={"type": "eq", "fun": lambda z: np.log(np.sum(joint(*special.expit(z)) * beyond) / TAIL)},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    result = stress(bank(means), capital)
    assert result.divergence == pytest.approx(reference.fun, rel=1e-6)
    np.testing.assert_allclose(entries(result), special.expit(reference.x), atol=1e-5)
    assert result.divergence > special.rel_entr(tilt(law, beyond), law).sum()
    assert (
        result.causes["economy"]["never"] == result.probabilities["causes.economy.probabilities.never"] == 0
    )
    assert result.probabilities["causes.controls.when.never.weak"] == 0.5


def test_the_present_figure_needs_no_change():
    model = bank(count_means())
    result = stress(model, value_at_risk(model))
    assert (result.divergence, result.probabilities) == (0, result.original_probabilities)


@pytest.mark.parametrize("capital", [-5.0, 1.0, 60.0, 1e30])
def test_out_of_reach_gives_the_range(capital):
    means = count_means()
    low, high = (
        optimize.brentq(lambda x, pick=pick: pick(survival(means, x)) - TAIL, 1, 100)
        for pick in (np.min, np.max)
    )
    with pytest.raises(InputError, match=f"out of reach.* from {low:.6g} to {high:.6g};"):
        stress(bank(means), capital)


@pytest.mark.slow
def test_a_total_of_whole_numbers_reaches_only_those():
    frequency = Conditional(["year"], {"good": Poisson(2.0), "bad": Poisson(10.0)})
    cell = Cell(frequency, jaxrisk.Discrete([1.0], [1.0]))
    model = Portfolio({"count": cell}, {"year": Cause(["good", "bad"], [0.95, 0.05])})
    for capital, beyond in ((19, 18), (12, 12)):  # Up, P(total >= 19) must rise; down, P(total > 12) fall.
        good, bad = stats.poisson.sf(beyond, [2, 10])
        result = stress(model, capital)
        assert result.value_at_risk == capital
        assert result.causes["year"]["bad"] == pytest.approx((TAIL - good) / (bad - good), rel=1e-6)
    with pytest.raises(InputError, match=r"jumps past 18\.5 to 19,"):
        stress(model, 18.5)


def test_bad_input():
    cell, model = Cell(Poisson(1.0), Exponential(1.0)), bank(count_means())
    with pytest.raises(InputError, match="no causes"):
        stress(cell, 10.0)
    with pytest.raises(InputError, match="only continuous causes"):
        stress(Portfolio({"a": cell}, {"rate": Cause(distribution=jaxrisk.Normal(0, 1))}), 10.0)
    with pytest.raises(InputError, match="capital: must be a finite number"):
        stress(model, np.nan)
    with pytest.raises(InputError, match=r"write 0\.999"):
        stress(model, 30.0, 99.9)
    with pytest.raises(InputError, match="outside JAX"):
        jax.grad(lambda capital: stress(model, capital).divergence)(30.0)


def test_the_command(tmp_path):
    file, output, alias = (tmp_path / name for name in ("bank.toml", "stressed.toml", "alias.toml"))
    jaxrisk.save_model(bank(count_means()), file)
    alias.symlink_to(file)

    def run(*options):
        return CliRunner().invoke(app, ["stress", str(file), "--capital", "33", *map(str, options)])

    record = json.loads(run("--json", "--output", output).stdout)
    check_keys("stress", record)
    assert record["value_at_risk"] == pytest.approx(33, rel=1e-6)
    assert record["divergence"] > 0
    assert record["causes"]["economy"]["slump"] > record["original_causes"]["economy"]["slump"]
    assert value_at_risk(jaxrisk.load_model(output)) == pytest.approx(33, rel=1e-6)
    assert "causes.controls.when.slump.weak" in run().stdout
    for target, message in ((alias, "keep the original"), (tmp_path / "no" / "x.toml", "folder that exists")):
        refused = run("--output", target)
        assert (refused.exit_code, refused.stdout) == (2, "")
        assert message in refused.stderr


def test_the_command_repeats_a_doubt_of_the_fit_and_the_stressed_model_keeps_it(tmp_path):
    file, output = tmp_path / "bank.toml", tmp_path / "stressed.toml"
    model = bank(count_means())
    covariance = jaxrisk.Covariance(["cells.fraud.severity.mean"], [[0.01]])
    jaxrisk.save_model(Portfolio(model.cells, model.causes, covariance=covariance), file)
    with file.open("a") as text:
        text.write('\n[estimation]\ncaveats = ["Warning of the fit: few losses.", "Other."]\n')
    result = CliRunner().invoke(app, ["stress", str(file), "--capital", "33", "--output", str(output)])
    warned = [line for line in result.stderr.splitlines() if line.startswith("Warning")]
    assert warned == ["Warning: From the model's fit: few losses."]
    assert "Warning of the fit: few losses." in output.read_text()
