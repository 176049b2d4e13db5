"""A register's scenarios against closed forms and SciPy, and the rows that are refused."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import jaxrisk
from jaxrisk import InputError, import_register
from tests.commands import app
from tests.surface import check_keys

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
slow = pytest.mark.slow

REGISTER = """Scenario,Frequency,Typical loss,Severe loss
Rogue trader,1 in 20,2000000,25000000
Ransomware,1 in 5,400000,5000000
Payment error,3,30000,400000
Mis-selling,0.1,1000000,8000000
"""
QUANTILES = {"Severe loss": 0.95, "Typical loss": 0.5}
OPTIONS = ["--name", "Scenario", "--frequency", "Frequency"]
OPTIONS += ["--quantile", "Typical loss=0.5", "--quantile", "Severe loss=95%"]


@pytest.fixture
def read(tmp_path):
    def of(text, **options):
        (tmp_path / "register.csv").write_text(text)
        options = {"name": "n", "frequency": "f", "quantiles": {"a": 0.5, "b": 0.95}} | options
        return import_register(tmp_path / "register.csv", **options)

    return of


def of_amounts(levels, amounts, frequency=0.1, **options):
    columns = {f"q{at}": level for at, level in enumerate(levels)}
    frame = pd.DataFrame([{"n": "one", "f": frequency, **dict(zip(columns, amounts, strict=True))}])
    return import_register(frame, name="n", frequency="f", quantiles=columns, **options)


def test_the_command_writes_a_model_with_the_known_capital(tmp_path):
    (table := tmp_path / "register.csv").write_text(REGISTER)
    model = tmp_path / "model.toml"
    arguments = ["import", "register", str(table), *OPTIONS]
    shown = CliRunner().invoke(app, [*arguments, "--output", str(model)])
    assert shown.exit_code == 0 and "Every stated quantile is met" in shown.stdout
    assert "6,501,800      325,090     14,310,800       46,840,500" in shown.stdout
    check_keys("import register", json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout))
    total = jaxrisk.aggregate(jaxrisk.load_model(model))
    assert total.mean == pytest.approx(1_118_509.37, abs=0.005)
    assert total.value_at_risk(0.999) == pytest.approx(55_734_562.2, rel=2e-8)


def test_what_a_scenario_implies(read):
    found = read(REGISTER, name="scenario", frequency="frequency", quantiles=QUANTILES).scenarios[
        "Ransomware"
    ]
    law = stats.lognorm(np.log(12.5) / stats.norm.ppf(0.95), scale=4e5)
    figures = found.mean_loss, found.annual_mean, found.loss_1_in_200, found.loss_1_in_1000
    assert figures == pytest.approx(
        [law.mean(), law.mean() / 5, law.isf(5 / 200), law.isf(5 / 1000)], rel=1e-12
    )
    rare = of_amounts([0.5, 0.95], [4e5, 5e6], 1 / 500).scenarios["one"]
    assert (rare.loss_1_in_200, rare.loss_1_in_1000) == pytest.approx((0, 4e5))


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        *[("1 in 20", 0.05), ("1-in-20 years", 0.05), ("Once every 50 years", 0.02), ("2/3", 2 / 3)],
        *[
            ("1 in 1,000", 1e-3),
            ("1 IN 1.000", 1e-3),
            ("1 in 2,5", 0.4),
            ("3 in 10 yrs", 0.3),
            ("0.25", 0.25),
        ],
    ],
)
def test_the_forms_of_a_frequency(read, text, rate):
    assert read(f'n,f,a,b\nFire,"{text}",100,900\n').cells["Fire"].frequency.mean == pytest.approx(rate)


@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("family", "law", "parameters"),
    [
        ("loglogistic", stats.fisk(1.8, scale=3e5), {"shape": 1.8, "scale": 3e5}),
        ("generalized_pareto", stats.genpareto(0.6, scale=3e5), {"shape": 0.6, "scale": 3e5, "location": 0}),
        ("pareto", stats.pareto(1.4, scale=3e5), {"shape": 1.4, "scale": 3e5}),
        ("weibull", stats.weibull_min(0.3, scale=3e5), {"shape": 0.3, "scale": 3e5}),
        ("gamma", stats.gamma(0.1, scale=3e5), {"shape": 0.1, "scale": 3e5}),
        ("inverse_gaussian", stats.invgauss(5, scale=1e5), {"mean": 5e5, "shape": 1e5}),
        ("exponential", stats.expon(scale=3e5), {"mean": 3e5}),
        ("burr", stats.burr12(2, 0.7, scale=3e5), {"shape": 2, "tail_shape": 0.7, "scale": 3e5}),
    ],
)
def test_each_family_comes_back_from_its_own_quantiles(family, law, parameters):
    levels = [0.5, 0.95, 0.1][: 3 if family == "burr" else 2]
    severity = of_amounts(levels, law.ppf(levels), family=family).cells["one"].severity
    assert jaxrisk.parameters(severity) == pytest.approx(parameters, rel=1e-9)


@slow
def test_a_g_and_h_is_matched_above_zero():
    def amount(z):
        return 1e5 + 1e5 * np.expm1(1.2 * z) / 1.2 * np.exp(0.1 * z * z)

    gains, levels = stats.norm.cdf(optimize.brentq(amount, -9, 0)), np.array([0.1, 0.5, 0.9, 0.99])
    found = of_amounts(levels, amount(stats.norm.ppf(gains + (1 - gains) * levels)), family="g_and_h")
    assert [*jaxrisk.parameters(found.cells["one"].severity).values()] == pytest.approx(
        [1e5, 1e5, 1.2, 0.2, 0]
    )


def test_more_quantiles_are_fitted_and_each_miss_is_shown(tmp_path):
    levels, amounts = [0.5, 0.9, 0.99], np.array([1e5, 3e5, 5e6])
    with pytest.warns(UserWarning, match=r"'one': it does not suit the family .* misses 'q1' by \+"):
        found = of_amounts(levels, amounts)
    line = np.polyfit(stats.norm.ppf(levels), np.log(amounts), 1)
    misses = np.exp(np.polyval(line, stats.norm.ppf(levels))) / amounts - 1
    assert [match.miss for match in found.scenarios["one"].quantiles.values()] == pytest.approx(misses)
    (table := tmp_path / "t.csv").write_text("n,f,a,b,c\none,0.1,100000,300000,5000000\n")
    options = ["--name", "n", "--frequency", "f", "--quantile", "a=0.5"]
    options += ["--quantile", "b=0.9", "--quantile", "c=0.99"]
    shown = CliRunner().invoke(app, ["import", "register", str(table), *options]).stdout
    assert all(f"{miss:+.2%}" in shown for miss in misses)


def test_an_absurd_implication_is_warned_of():
    times = 51 ** (stats.norm.ppf(0.999) / stats.norm.ppf(0.9) - 1)
    with pytest.warns(UserWarning, match=f"'one': it implies a 1-in-1,000-year loss of .* {times:.0f} times"):
        of_amounts([0.5, 0.9], [1e4, 5.1e5], 1.0)


@slow
def test_a_tail_without_a_mean_is_warned_of_and_an_impossible_one_refused():
    with pytest.warns(UserWarning, match="infinite mean loss as a pareto"):
        of_amounts([0.5, 0.95], [1e4, 2e5], family="pareto")
    with pytest.raises(InputError, match="row 0: no generalized_pareto has these quantiles"):
        of_amounts([0.5, 0.95], [100, 110], family="generalized_pareto")


@slow
def test_three_points_make_a_pert(read):
    points = {"quantiles": None, "low": "a", "mode": "b", "high": "c"}
    found = read("n,f,a,b,c\nFire,2,2000,60000,2000000\n", **points)
    assert found.cells["Fire"].severity == jaxrisk.Pert(2e3, 6e4, 2e6)
    alpha = 1 + 4 * 58 / 1998
    assert found.scenarios["Fire"].loss_1_in_200 == pytest.approx(
        stats.beta.isf(1 / 400, alpha, 6 - alpha, 2e3, 1998e3)
    )
    assert jaxrisk.aggregate(found.model).value_at_risk(0.999) == pytest.approx(3_806_259.04, rel=2e-8)


def test_faulty_rows_are_refused_all_at_once(read):
    text = (
        "n,f,a,b\nFire,rarely,1000,20000\nFlood,0.1,2000,1500\nfire,0.3,2100,35000\nQuake,1 in 0,-5,910000\n"
    )
    with pytest.raises(InputError) as caught:
        read(text + ",1,2m,3\nLeak,0,,4\nTheft,1 in 1.234,70,#REF!\n")
    expected = [
        "line 2, column 'f': 'rarely' is not a number",
        "line 3: 'b', 1,500, must be above 'a', 2,000",
        "line 4, column 'n': the name 'fire' is on line 2 too",
        "line 5, column 'f': '1 in 0' is no clear number",
        "line 5, column 'a': -5 is negative",
        "line 6, column 'n': the cell has no name",
        "line 6, column 'a': '2m' is not a number",
        "line 7, column 'f': a frequency of 0",
        "line 7, column 'a': the cell has no value",
        "line 8, column 'f': '1 in 1.234' is no clear number",
        "line 8, column 'b': '#REF!' is a spreadsheet error",
    ]
    lines = str(caught.value).splitlines()
    assert len(lines) == len(expected) and all(map(str.__contains__, lines, expected))
    with pytest.raises(InputError, match=r"line 2: 'a' is 5, 'b' is 3, .*\n.*line 3: 'a' is 4, 'b' is 4"):
        read("n,f,a,b,c\nFire,1,5,3,9\nFlood,1,4,4,4\n", quantiles=None, low="a", mode="b", high="c")


@pytest.mark.parametrize(
    ("options", "path", "words"),
    [
        ({"quantiles": None}, "quantiles", "is missing"),
        ({"quantiles": {"a": 0.5}}, "quantiles", "has 2 parameters"),
        ({"family": "burr"}, "quantiles", "has 3 parameters"),
        ({"quantiles": {"a": 50, "b": 95}}, "quantiles", "Did you mean 0.5"),
        ({"quantiles": {"a": 0.5, "b": 0.5}}, "quantiles", "the same probability"),
        ({"quantiles": {"a": 0.5, "A": 0.9}}, "quantiles", "used twice"),
        ({"family": "lognormall"}, "family", "Did you mean 'lognormal'"),
        ({"low": "a"}, "quantiles", "cannot be given for a PERT"),
        ({"quantiles": None, "low": "a", "high": "b"}, "mode", "is missing"),
        ({"frequency": "rate"}, "frequency", "has no column"),
    ],
)
def test_a_wrong_argument_is_named(read, options, path, words):
    with pytest.raises(InputError, match=words) as caught:
        read("n,f,a,b\nFire,1,100,900\n", **options)
    assert caught.value.path == path


def test_a_scenario_that_adds_up_by_chance_stays_and_a_total_goes(read, tmp_path):
    text = "n,f,a,b\nFire,0.1,1000,20000\nFlood,0.1,2000,35000\n"
    with pytest.warns(UserWarning, match="skipped line 4"):
        assert list(read(text + "Total,0.2,3000,55000\n").cells) == ["Fire", "Flood"]
    with pytest.warns(UserWarning, match="line 4 was read as data"):
        assert len(read(text + "Total loss of site,0.02,3000,90000\n").cells) == 3
    with warnings.catch_warnings(action="ignore"):
        frame = jaxrisk.read_table(tmp_path / "register.csv")
    with pytest.raises(InputError, match=r"without line 4.*keep_sums"):
        import_register(frame, name="n", frequency="f", quantiles={"a": 0.5, "b": 0.95})


def test_return_periods_are_years_between_losses(read):
    text = "n,f,a,b\none,20,1,5\ntwo,0.5,1,5\nthree,1 in every 8 years,1,5\n"
    found = read(text, return_period=True).scenarios
    assert [one.frequency for one in found.values()] == [0.05, 2, 0.125]
    with pytest.raises(InputError, match="line 2, column 'f': a return period must be above 0"):
        read("n,f,a,b\none,0,1,5\n", return_period=True)


def test_the_command_reads_return_periods(tmp_path):
    (table := tmp_path / "register.csv").write_text(REGISTER.replace("0.1,", "10,"))
    arguments = ["import", "register", str(table), *OPTIONS, "--return-period", "--json"]
    found = json.loads(CliRunner().invoke(app, arguments).stdout)["scenarios"]
    assert [one["frequency"] for one in found.values()] == pytest.approx([0.05, 0.2, 1 / 3, 0.1])


@pytest.mark.parametrize("heading", ["Return period (years)", "return_period", "Frequency (1 in N)", "RP"])
def test_a_heading_of_return_periods_is_not_read_as_losses_a_year(read, heading):
    with pytest.raises(InputError, match=r"would read 20 in .* Use .*return_period"):
        read(f"n,{heading},a,b\none,20,1,5\n", frequency=heading)
    assert read(f"n,{heading},a,b\none,1 in 20,1,5\n", frequency=heading).scenarios["one"].frequency == 0.05


def test_a_name_like_that_of_an_old_cell_is_pointed_out(read):
    old = read("n,f,a,b\ncyber_attack,1,1,5\n").model
    with pytest.warns(UserWarning, match="'Cyber attack' stands beside 'cyber_attack'"):
        read("n,f,a,b\nCyber attack,1,1,5\n", into=old)


def test_a_doubt_about_a_scenario_reaches_whoever_uses_the_model(tmp_path):
    (table := tmp_path / "register.csv").write_text(REGISTER.replace("30000,400000", "30000,40000000"))
    model, doubt = str(tmp_path / "model.toml"), "The cell 'Payment error': it implies a"
    assert (
        doubt
        in CliRunner().invoke(app, ["import", "register", str(table), *OPTIONS, "--output", model]).stderr
    )
    assert (tmp_path / "model.toml").read_text().count("it implies") == 1
    covariance = '[[covariance]]\npaths = ["cells.Ransomware.severity.mu"]\nstandard_errors = [0.1]\n'
    for more in ("", covariance):
        with open(model, "a") as file:
            file.write(more)
        assert CliRunner().invoke(app, ["capital", model, "--no-allocation"]).stderr.count(doubt) == 1
