"""Postings, selection and inflation, against the same losses prepared by hand with pandas."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxrisk
from jaxrisk import InputError
from tests.commands import app

pytestmark = pytest.mark.filterwarnings("ignore")


def losses(seed=0, size=60):
    rng = np.random.default_rng(seed)
    days = np.datetime64("2019-01-01") + np.sort(rng.integers(0, 1800, size))
    amounts = 1000 + rng.lognormal(8, 1, size).round()
    return pd.DataFrame({"id": [f"E{at}" for at in range(size)], "date": days.astype(str), "amount": amounts})


def postings(table):
    """Each loss as a first posting, a later one, and a recovery in a later year, in no order."""
    later = (pd.to_datetime(table.date) + pd.Timedelta(days=400)).astype(str)
    parts = [
        table.assign(amount=table.amount * 0.75),
        *(table.assign(amount=table.amount * x, date=later) for x in (0.5, -0.25)),
    ]
    return pd.concat(parts).sample(frac=1, random_state=0).reset_index(drop=True)


def estimates(table, **options):
    cell = jaxrisk.fit(table, amount="amount", date="date", family="lognormal", **options).cells["all"]
    return pytest.approx({**cell.severity.parameters, **cell.frequency.parameters}, rel=1e-7)


def same(first, second):
    return first.expected == second


def said(table, **options):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        estimates(table, **options)
    return "\n".join(str(warning.message) for warning in found)


@pytest.mark.parametrize("window", [{}, {"start": 2020, "end": 2022}])
@pytest.mark.parametrize("sign", [1, -1])
def test_postings_are_summed_and_dated_by_the_first(window, sign):
    ledger = postings(losses())
    assert same(
        estimates(ledger.assign(amount=sign * ledger.amount), event="id", **window),
        estimates(losses(), **window),
    )


def test_an_event_that_was_recovered_in_full_is_left_out_by_row():
    ledger = pd.concat(
        [losses(), pd.DataFrame({"id": "X", "date": "2020-01-01", "amount": [0.1, 0.2, -0.3]})]
    )
    ledger = ledger.reset_index(drop=True)
    assert "add up to 0 or less, which begin on row 60" in said(ledger, event="id")
    assert same(estimates(ledger, event="id"), estimates(losses()))


def test_where_joins_values_by_or_and_columns_by_and():
    table = losses().assign(unit=["a", "b", "c"] * 20, kind=[1, 1, 1, 2] * 15)
    wanted = table[table.unit.isin(["a", "b"]) & (table.kind == 1)]
    assert same(estimates(table, where={"unit": ["A", "b"], "kind": 1}), estimates(wanted))
    assert same(estimates(table, where=["unit=a", "unit=b", "kind=1.0"]), estimates(wanted))
    with pytest.raises(InputError, match="no row with 'd' in 'unit'"):
        estimates(table, where={"unit": "d"})
    with pytest.raises(InputError, match="such as type=Loss"):
        estimates(table, where=["unit"])


def test_a_flaw_in_a_row_that_is_left_out_is_no_error(tmp_path):
    path = tmp_path / "losses.csv"
    table = losses().assign(state="closed")
    path.write_text(table.to_csv(index=False) + "E60,2024-05-01,TBD,open\n")
    assert same(estimates(path, end=2023), estimates(table, end=2023))
    assert same(estimates(path, where={"state": "closed"}), estimates(table))
    assert jaxrisk.by_period(path, date="date", amount="amount", end=2023)["count"].sum() == 60
    with pytest.raises(InputError, match="line 62, column 'amount': 'TBD'"):
        estimates(path)


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        (pd.concat([losses(), losses().iloc[[4]]], ignore_index=True), "1 row is identical.*row 60"),
        (pd.concat([losses().drop(columns="id")] * 2), "60 rows are identical"),
        (postings(losses()).query("amount > 0"), 'only 60 different events.*`event="id"`'),
        (losses().assign(ccy=["EUR", "JPY"] * 30), "several currencies: EUR, JPY"),
        (losses().assign(type=["Loss", "Recovery"] * 30), 'where="type=Loss"'),
    ],
)
def test_signs_of_rows_that_are_no_single_losses(table, warning):
    with pytest.warns(UserWarning, match=warning):
        estimates(table)


def test_rounded_amounts_that_repeat_by_chance_get_no_warning():
    table = losses(size=600)
    assert "identical" not in said(
        pd.DataFrame({"date": table.date.str[:4], "amount": table.amount.round(-3)})
    )


def test_a_rate_moves_each_loss_with_its_threshold_and_limit():
    table = losses()
    factors = 1.05 ** (2025 - table.date.str[:4].astype(int))
    by_hand = table.assign(amount=table.amount * factors, floor=1500 * factors, cap=12000 * factors)
    found = estimates(table, threshold=1500, limit=12000, inflation=0.05, prices=2025)
    assert same(found, estimates(by_hand, threshold="floor", limit="cap"))


def test_an_index_by_year_or_by_month():
    table, years = losses(), np.arange(2019, 2024)
    index = pd.DataFrame({"year": years, "cpi": 100 * 1.05 ** (years - 2019)})
    assert same(estimates(table, inflation=index), estimates(table, inflation=0.05))
    assert same(
        estimates(table, inflation=index.assign(year=[f"{y}-12-31" for y in years])),
        estimates(table, inflation=0.05),
    )
    months = pd.Series(100.0 + np.arange(60), pd.period_range("2019-01", periods=60, freq="M").astype(str))
    by_hand = table.assign(
        amount=table.amount * months.iloc[-12:].mean() / months[table.date.str[:7]].to_numpy()
    )
    assert same(estimates(table, inflation=months.reset_index()), estimates(by_hand))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inflation": 3}, "such as 0.03"),
        ({"prices": 2020}, "Give both"),
        (
            {"inflation": pd.DataFrame({"year": [2022, 2023], "cpi": [1, 1.1]})},
            "row 0: .* no price level for 2019",
        ),
        (
            {"inflation": pd.DataFrame({"year": range(2019, 2024), "cpi": [1.4, 0.5, 3.1, 6.9, 5.9]})},
            "price levels",
        ),
    ],
)
def test_bad_inflation(options, message):
    with pytest.raises(InputError, match=message):
        estimates(losses(), **options)


def test_the_commands_take_the_options(tmp_path):
    ours, theirs = tmp_path / "ours.csv", tmp_path / "theirs.csv"
    pd.concat([postings(losses()).assign(unit="a"), losses(1).assign(unit="b")]).to_csv(ours, index=False)
    losses(2, 3).drop(columns="id").to_csv(theirs, index=False)
    options = [
        "--amount",
        "amount",
        "--date",
        "date",
        "--event",
        "id",
        "--where",
        "unit=a",
        "--inflation",
        "5%",
    ]

    def run(*arguments):
        done = CliRunner().invoke(app, [*map(str, arguments), *options, "--json"])
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout)

    def inflated(table):
        return table.amount * 1.05 ** (2023 - table.date.str[:4].astype(int))

    best = run("fit", ours, "--family", "lognormal")["cells"]["all"]["ranking"][0]
    assert best["parameters"]["mu"] == pytest.approx(np.log(inflated(losses())).mean())
    found = run("influence", ours, "--family", "lognormal", "--refits", "0")["losses"]
    assert sorted(loss["amount"] for loss in found) == pytest.approx(sorted(inflated(losses())))
    by_hand = jaxrisk.average(inflated(losses()).to_numpy(), inflated(losses(2, 3)).to_numpy())
    assert run("average", ours, theirs)["estimate"] == pytest.approx(by_hand.estimate)


def test_an_index_that_looks_like_rates_gets_a_warning():
    rates = pd.DataFrame({"year": range(2019, 2024), "cpi": [2.1, 2.5, 1.8, 2.4, 3.0]})
    assert "falls steeply at 2021-01" in said(losses(), inflation=rates)


def test_a_loss_far_above_its_limit_gets_a_warning():
    table = losses().assign(cap=1e6)
    table.loc[5, "amount"] = 37e6
    assert "row 5: this loss is 37 times its limit" in said(table, limit="cap")


def test_losses_that_equal_the_threshold_are_counted():
    table = losses()
    table.loc[:9, "amount"] = 1000
    assert "10 of the 60 losses equal the threshold" in said(table, threshold=1000)


def test_all_cells_with_too_few_losses_are_named_at_once():
    with pytest.raises(InputError, match=r"cell 'tornado'.*\ncell 'quake'"):
        estimates(losses().assign(peril=["hail"] * 58 + ["tornado", "quake"]), cell="peril")
