"""Counts and totals by period, and their covariates."""

import pandas as pd
import pytest

from jaxrisk import InputError, by_period

EVENTS = pd.DataFrame({"date": ["2020-03-31", "2020-01-01", "2020-10-01"], "loss": [1.0, 2.0, 4.0]})
MACRO = pd.DataFrame(
    {
        "Quarter": ["2021 Q1", "2020 Q4", "2020 Q3", "2020 Q2", "2020 Q1", "2019 Q4", "2019 Q2"],
        "rate": [7, 6, 5, 4, 3, 2, 0],
    }
)


def totals(events=EVENTS, **options):
    return by_period(events, date="date", amount="loss", **options)


def test_periods_without_losses_are_zeros():
    assert totals().to_dict("list") == {
        "period": ["2020Q1", "2020Q2", "2020Q3", "2020Q4"],
        "count": [2, 0, 0, 1],
        "total": [3, 0, 0, 4],
    }
    assert totals(period="month").period.tolist()[::9] == ["2020-01", "2020-10"]
    years = totals(pd.DataFrame({"date": [1968, 1968, 1968, 1971], "loss": 1}), period="year")
    assert years["count"].tolist() == [3, 0, 0, 1] and years.period.tolist() == [1968, 1969, 1970, 1971]


def test_the_window_holds_both_its_ends():
    assert totals(start="2019-10-01", end=2021)["count"].tolist() == [0, 2, 0, 0, 1, 0, 0, 0, 0]
    with pytest.warns(UserWarning, match="left out 1 of 3 events"):
        assert totals(end="2020-06-30").total.tolist() == [3, 0]


def test_earlier_covariates_are_kept_up_to_a_gap():
    table = totals(covariates=MACRO)
    assert table.rate.tolist() == [2, 3, 4, 5, 6]
    assert table.observed.tolist() == [False, True, True, True, True]
    assert table["count"].isna().tolist() == [True, False, False, False, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": "quater"}, "Did you mean 'quarter'"),
        ({"end": "2020-11-15"}, "cuts a quarter short"),
        ({"start": 2022}, "no periods from 2022Q1 to 2020Q4"),
        ({"events": EVENTS.assign(date=2020)}, "'2020' does not say in which quarter"),
        ({"events": EVENTS.assign(loss=[1, -2, 3])}, "row 1, column 'loss': -2 is negative"),
        ({"covariates": MACRO.drop(2)}, "no row for 2020Q3"),
        ({"covariates": MACRO, "covariate_date": "quarter", "period": "year"}, "2020 already has a row"),
        ({"covariates": MACRO.assign(total=1)}, "has a column 'total'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        totals(**options)
