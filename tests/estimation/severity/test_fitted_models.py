import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import jaxrisk
from jaxrisk.estimation.severity.diagnostics import _has_trend
from jaxrisk.notices import Kind


def by_year(fit, counts, **options):
    years = np.repeat(2001 + np.arange(len(counts)), counts)
    amounts = stats.lognorm(1).rvs(len(years), random_state=1)
    return fit(amounts, {"year": years}, date="year", family="lognormal", **options)


def test_periods_without_losses_count(fit):
    result = by_year(fit, [3, 0, 0, 1])
    assert result.model.cells["all"].frequency == jaxrisk.Poisson(1.0)
    assert result.cells["all"].frequency.counts == (3, 0, 0, 1)
    assert result.cells["all"].frequency.standard_errors == {"mean": 0.5}


def test_a_fit_survives_pickling(fit):
    result = by_year(fit, [3, 0, 0, 1])
    again = pickle.loads(pickle.dumps(result))
    assert again.model == result.model
    assert again.to_frame().equals(result.to_frame())


def test_a_fit_takes_one_level(fit):
    with pytest.raises(jaxrisk.InputError, match="level: must be one number"):
        by_year(fit, [3, 0, 0, 1], level=[0.99, 0.999])


def test_a_stated_window(fit):
    result = by_year(fit, [3, 4, 0, 1], start=2002, end="2011")
    assert (result.window.periods, result.window.rows_outside, result.cells["all"].losses) == (10, 3, 5)
    assert result.model.cells["all"].frequency.mean == 0.5


def test_a_part_of_a_year_counts_as_that(fit):
    days = np.arange("2021-07-01", "2022-07-01", dtype="datetime64[D]").astype(str)
    options = {"columns": {"day": days}, "date": "day", "family": "lognormal"}
    amounts = stats.lognorm(1).rvs(365, random_state=1)
    assert fit(amounts, start="2021-07", end="2022-06-30", **options).model.cells[
        "all"
    ].frequency.mean == pytest.approx(365)
    before, after = fit(amounts, **options).warnings
    assert "no loss before 2021-07-01" in before
    assert "give `end`" in after
    assert fit(amounts, period="quarter", **options).model.period == "quarter"


def test_a_mistyped_year_is_noticed(fit):
    assert "17 years in a row" in by_year(fit, [1, *[0] * 17, 20, 20], start=2001).warnings[0]


def test_a_negative_binomial_on_its_boundary_is_poisson(fit):
    result = by_year(fit, [2, 3] * 4, count_family="negative_binomial")
    frequency = result.cells["all"].frequency
    assert (frequency.family, frequency.parameters) == ("poisson", {"mean": 2.5})
    assert frequency.log_likelihood == pytest.approx(-11.613812, abs=1e-6)
    assert "the negative binomial is Poisson" in result.warnings[-1]


def test_a_negative_binomial(fit):
    counts = np.array([3, 19, 0, 8, 30, 5, 11])

    def cost(d):
        return -stats.nbinom(1 / d, 1 / (1 + d * counts.mean())).logpmf(counts).sum()

    best = optimize.minimize_scalar(cost, bounds=(0.01, 10), options={"xatol": 1e-9})
    frequency = by_year(fit, counts, count_family="negative_binomial").cells["all"].frequency
    assert frequency.parameters == pytest.approx({"mean": counts.mean(), "dispersion": best.x}, rel=1e-6)
    assert frequency.log_likelihood == pytest.approx(-best.fun)
    assert frequency.standard_errors["mean"] ** 2 == pytest.approx(
        (counts.mean() + best.x * counts.mean() ** 2) / 7
    )
    assert 'count_family="negative_binomial"' in by_year(fit, counts).warnings[-1]


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_trend_is_noticed_whatever_the_law_of_the_counts(fit, family):
    first, *_ = by_year(fit, [10, 14, 25, 29, 41, 49], count_family=family).warnings
    assert "from 12 a year in the first third of the window to 45 in the last" in first
    assert "their mean, 28." in first
    for counts in ([49, 10, 29, 14, 41, 25], [1, 2, 3, 4, 5, 6], [10, 49]):
        assert not any("have a trend," in warning for warning in by_year(fit, counts).warnings)


def test_the_test_for_a_trend_is_scipys_where_counts_scatter_more_than_a_poissons():
    rows = np.random.default_rng(0).negative_binomial(5, 5 / (5 + np.linspace(100, 300, 12)), (200, 12))
    expected = [stats.linregress(np.arange(12), counts).pvalue < 0.01 for counts in rows]
    assert 20 < sum(expected) < 180
    assert [_has_trend(counts, np.ones(12)) for counts in rows] == expected


def test_a_model_carries_its_fits_warnings_but_not_a_hundred(fit):
    amounts = stats.lognorm(1).rvs(48, random_state=1)
    columns = {"year": np.repeat([2001, 2002], 24), "kind": list("abcdefghijkl") * 4}
    result = fit(amounts, columns, date="year", cell="kind", family="lognormal")
    _, *kept, rest = result.model.covariance._estimation.caveats
    assert kept == [(Kind.FIT, warning) for warning in result.warnings[:8]]
    assert rest.text.endswith("there were 4 more.")


def test_above_the_threshold_or_from_the_ground_up(fit):
    above, whole = (by_year(fit, [300, 300], threshold=1, ground_up=flag) for flag in (False, True))
    found, cell = above.cells["all"], whole.model.cells["all"]
    assert above.model.cells["all"].frequency.mean == found.losses / 2
    assert above.model.cells["all"].severity.lower == 1
    assert isinstance(cell.severity, jaxrisk.LogNormal)
    law = stats.lognorm(cell.severity.sigma, scale=np.exp(cell.severity.mu))
    assert cell.frequency.mean * law.sf(1) == pytest.approx(found.losses / 2)
    with pytest.raises(jaxrisk.NumericalError, match="says nothing of the losses below"):
        fit([1, 2, 5], threshold=1, family="pareto", ground_up=True)


def test_losses_hidden_by_a_higher_threshold_are_in_the_frequency(fit):
    amounts = stats.pareto(1.0).rvs(4000, random_state=2)
    columns = {"from": np.resize([1, 4], 4000), "year": 2020}
    result = fit(amounts, columns, threshold="from", date="year", family="pareto")
    assert result.cells["all"].losses < 2600
    assert result.model.cells["all"].frequency.mean == pytest.approx(4000, rel=0.05)


def test_cells_share_the_window(fit):
    columns = {"type": list("bbaaa"), "year": [2001, 2001, 2002, 2004, 2004]}
    model = fit([1, 2, 3, 4, 6], columns, cell="type", date="year", family="exponential").model
    assert [(name, cell.frequency.mean) for name, cell in model.cells.items()] == [("b", 0.5), ("a", 0.75)]
    assert model.cells["b"].severity.mean == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("amounts", "options", "message"),
    [
        ([], {}, "has no rows"),
        ([5], {}, "at least two different amounts"),
        ([5, 5, 5], {}, "at least two different amounts"),
        ([1, 2], {"threshold": 3}, "0 to fit.*2 below the threshold"),
        ([1, -2, 3], {}, "row 1, column 'loss': -2 is negative"),
        ([1, 0, 3], {}, "give a `threshold` above 0"),
        ([1, 2], {"threshold": float("nan")}, "threshold: must be a finite number"),
        ([1, 2], {"threshold": 1, "limit": 1}, "not above its threshold"),
        ([1, 2], {"family": "lognorm"}, "Did you mean 'lognormal'"),
        ([1, 2], {"start": 2001}, "date: is needed"),
        ([1, 2], {"level": 99.9}, "0.999"),
        ([1, 2, 3], {"splice": 3}, "leaves 2 losses below it and 1 at or above"),
        ([1, 2, 3], {"splice": 4, "limit": 3}, "above the limit"),
        ([1, 2], {"columns": {"y": [2001, 2002]}, "date": "y", "start": 2005}, "no row lies in the window"),
        ([1, 2], {"columns": {"y": [2001, 2002]}, "date": "y", "start": "2001-07"}, "partly outside"),
        ([1, 2, 3], {"columns": {"c": list("aab")}, "cell": "c"}, "cell 'b': .*merge"),
    ],
)
def test_bad_input(fit, amounts, options, message):
    with pytest.raises(jaxrisk.InputError, match=message):
        fit(amounts, **options)
