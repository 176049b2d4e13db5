"""Totals are left out wherever they stand, and losses never are."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxrisk

pytestmark = pytest.mark.filterwarnings("error")


def ledger(seed, size=40):
    rng = np.random.default_rng(seed)
    return [
        [
            f"E{at}",
            f"{2020 + 4 * at // size}-0{rng.integers(1, 10)}-15",
            str(rng.choice(["fraud", "error"])),
            amount,
        ]
        for at, amount in enumerate(rng.lognormal(10, 1.5, size).round(2))
    ]


def total(rows):
    return round(sum(row[-1] for row in rows), 2)


def years(rows):
    return [[row for row in rows if row[1].startswith(str(year))] for year in range(2020, 2024)]


@pytest.fixture
def read(tmp_path):
    def read(rows, header="id,date,type,amount"):
        path = tmp_path / "ledger.csv"
        path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]), encoding="utf-8")
        return jaxrisk.read_table(path)

    return read


def with_subtotals(rows, summary, above=False):
    parts = (([summary(part)], part) for part in years(rows))
    return [row for line, part in parts for row in (line + part if above else part + line)]


LAYOUTS = {
    "last": lambda r: [*r, ["Total losses", "2023-12-31", "", total(r)]],
    "first": lambda r: [["All events", "", "", total(r)], *r],
    "in the middle": lambda r: [*r[:7], ["Kokku", "2023-12-31", "fraud", total(r)], *r[7:]],
    "bare": lambda r: [*r, ["", "", "", total(r)]],
    "rounded": lambda r: [*r, ["合計", "", "", round(total(r))]],
    "subtotals": lambda r: with_subtotals(r, lambda p: [f"Total {p[0][1][:4]}", p[0][1], "fraud", total(p)]),
    "subtotals above": lambda r: with_subtotals(r, lambda p: [p[0][1][:4], "", "", total(p)], above=True),
    "two levels": lambda r: [
        *with_subtotals(r, lambda p: ["Ara", "", "", total(p)]),
        ["Genel", "", "", total(r)],
    ],
    "by category": lambda r: [
        *r,
        *(["", "", k, total([x for x in r if x[2] == k])] for k in ("fraud", "error")),
    ],
    "average": lambda r: [*r, ["Average", "", "", round(total(r) / len(r), 2)]],
    "statistics": lambda r: [
        *r,
        ["Sum", "", "", total(r)],
        ["Mittel", "", "", round(total(r) / len(r), 2)],
        ["Max", "", "", max(row[-1] for row in r)],
        ["Count", "", "", len(r)],
    ],
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_summaries_are_left_out_and_reported_by_line(read, layout, seed):
    rows = ledger(seed)
    written = LAYOUTS[layout](rows)
    first = next(line for line, row in enumerate(written, 2) if row not in rows)
    with pytest.warns(UserWarning, match=rf"skipped lines? {first}\b"):
        assert read(written).amount.tolist() == [row[-1] for row in rows]


@pytest.mark.parametrize("label", ["fraud", "", "Total loss"])
def test_a_loss_with_an_ordinary_id_stays_although_it_is_the_sum_of_the_rest(read, label):
    rows = ledger(0)
    if label == "Total loss":
        rows[3][2] = rows[9][2] = label
    with pytest.warns(UserWarning, match="line 42 was read as data, but is the sum"):
        assert len(read([*rows, ["E40", "2023-12-01", label, total(rows)]])) == 41


@pytest.mark.parametrize("seed", range(60))
def test_no_loss_of_an_untidy_ledger_is_dropped(read, seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(8, 80))
    kinds = ["Total loss", "Partial loss", "Average", "", "Theft of TotalEnergies cards"]
    amounts = np.ceil(rng.lognormal(1, 1.2, size)) * 1000  # Round amounts often add up by chance.
    rows = [
        [2015 + 5 * at // size, rng.choice(kinds), 1000, int(amount)] for at, amount in enumerate(amounts)
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert len(read(rows, "year,kind,threshold,amount")) == size


def test_a_total_that_does_not_add_up_is_kept_with_a_warning(read):
    rows = ledger(1)
    with pytest.warns(UserWarning, match="line 12 was read as data, but may be a total"):
        assert len(read([*rows[:10], ["Total to date", "", "", 99], *rows[10:]])) == 41


def test_a_data_frame_keeps_its_total_with_a_warning():
    rows = ledger(2)
    frame = pd.DataFrame(
        [*rows, ["Total", None, None, total(rows)]], columns=["id", "date", "type", "amount"]
    )
    with pytest.warns(UserWarning) as found:
        assert jaxrisk.fit(frame, amount="amount", family="lognormal").cells["all"].losses == 41
    assert "row 40 was read as data, but is the sum" in str(found[0].message)
