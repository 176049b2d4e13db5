"""Tables as databases, web applications, SAS and spreadsheets export them."""

import gzip
import io
import math
import re
import zipfile

import numpy as np
import openpyxl
import pytest

import jaxrisk
from jaxrisk import InputError, limits
from jaxrisk.tables import dates, delimited, labels, numbers
from jaxrisk.tables.grid import Column
from jaxrisk.tables.numerals import numeral

pytestmark = pytest.mark.filterwarnings("error")

CSV = "date,amount\n2020-01-10,1500\n2021-03-03,230\n2022-05-10,77\n"
AMOUNTS = [1500, 230, 77]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "losses.dat"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jaxrisk.read_table(path, **options)

    return read


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (CSV.replace(",", " | ").replace("amount\n", "amount\n----+----\n") + "(3 rows)\n", "lines 2 and 6"),
        (
            "+---+---+\n| date | amount |\n+---+---+\n| 2020-01-10 | 1500 |\n| 2021-03-03 | 230 |\n"
            "| 2022-05-10 | 77 |\n+---+---+\n3 rows in set (0.01 sec)\n",
            "lines 1, 3, 7 and 8",
        ),
        (CSV.replace("amount\n", "amount\n----,------\n") + "\n(3 rows affected)\n", "lines 2 and 7"),
        (CSV.replace("230\n", "230\ndate,amount\n"), "repeated, on line 4"),
    ],
)
def test_framing_is_skipped_by_line(read, content, notice):
    with pytest.warns(UserWarning, match=notice):
        assert read(content).amount.tolist() == AMOUNTS


def test_either_row_of_a_double_header_names_a_column(read):
    content = "Event,Event,Gross,Net\nid,date,amount,amount\nA1,2020-01-10,15,7\nA2,2021-01-10,23,9\n"
    with pytest.warns(UserWarning, match="line 2 is a second row of column names"):
        table = read(content)
    assert jaxrisk.by_period(table, date="date", amount="Net", period="year").total.tolist() == [7, 9]
    with pytest.raises(InputError, match="'Gross' and 'Net'"):
        jaxrisk.by_period(table, date="date", amount="amount")
    with pytest.warns(UserWarning, match="skipped line 1"):
        assert list(read(content, header_row=2))[:2] == ["id", "date"]
    with pytest.raises(InputError, match="no column names on line 9"):
        read(content, header_row=9)


def test_gzip_within_the_size_limit(read, monkeypatch):
    assert read(gzip.compress(CSV.encode())).amount.tolist() == AMOUNTS
    monkeypatch.setattr(limits, "TABLE_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MiB"):
        read(gzip.compress(CSV.encode() * 2**16))


def test_a_web_page(read):
    rows = "".join(f"<tr><td>{line.replace(',', '</td><td>&nbsp;')}</td></tr>" for line in CSV.split())
    assert read(f"<html><body><table>{rows}</table></body></html>").amount.tolist() == AMOUNTS
    with pytest.raises(InputError, match="HTML or XML, and has no HTML table"):
        read('<?xml version="1.0"?><Workbook/>')


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        *((word, "cp1250") for word in ("Błąd", "Kradzież środków", "Vnější podvod", "Külső csalás")),
        *(
            (word, "cp1252")
            for word in ("Erreur de règlement", "Daños", "Opções", "Größe", "Søgsmål", "10 m³")
        ),
    ],
)
def test_code_pages_of_latin_letters(read, word, encoding):
    with pytest.warns(UserWarning, match=encoding):
        assert read(f"type,amount\n{word},5\n".encode(encoding)).type.tolist() == [word]


@pytest.mark.parametrize(
    "text",
    ["10JAN2020:00:00:00", "10JAN2020", "Fri, 10 Jan 2020", "Friday, January 10, 2020", "2020-01-10 (Fri)",
     "Fri Jan 10 08:30:00 2020", "Freitag, 10. Januar 2020", "Fri, 10 Jan 2020 08:30:00 GMT"],
)  # fmt: skip
def test_dates_with_weekdays_and_times(read, text):
    assert dates(read(f'date,amount\n"{text}",5\n'), "date") == np.datetime64("2020-01-10")


def test_financial_years_are_told_from_months(read):
    with pytest.warns(UserWarning, match="'2007/08' was read as a financial year"):
        assert dates(read("date,x\n2007/08,5\n2008/09,6\n"), "date").astype(str).tolist() == [
            "2007-01-01",
            "2008-01-01",
        ]
    assert str(dates(read("date,x\n2007/08,5\n2007/09,6\n"), "date")[0]) == "2007-08-01"


def test_numbered_years_are_told_from_years_of_two_digits(read):
    table = read("Year,x\n1,5\n2,60\n8,7\n")
    assert jaxrisk.by_period(table, date="Year", amount="x", period="year", end=10).period.tolist() == [
        *range(1, 11)
    ]
    with pytest.raises(InputError, match="is not a date"):
        dates(read("Year,x\n98,5\n99,60\n1,7\n"), "Year")


def test_codes_are_no_numbers(read):
    assert labels(read("type,x\n7.1,5\n7.10,6\n"), "type").tolist() == ["7.1", "7.10"]
    with pytest.raises(InputError, match="20238 with a decimal comma"):
        numbers(read("type;x\n1.1;20.238\n2.2;23.857\n"), "x")


@pytest.mark.parametrize("cells", [("JPY 300", "200", "100"), ("¥300", "200", "¥100"), ("$3", "€2", "€1")])
def test_several_currencies_are_refused(read, cells):
    with pytest.raises(InputError, match="currency"):
        numbers(read("id,x\n" + "".join(f"A{at},{cell}\n" for at, cell in enumerate(cells))), "x")


def test_currencies_in_the_formats_of_a_workbook(read):
    book = workbook(["id", "x"], ["A1", 300], ["A2", 20.5])
    book.active["B2"].number_format = book.active["B3"].number_format = "#,##0.00 [$€-407]"
    assert read(book).x.tolist() == [300, 20.5]
    book.active["B2"].number_format = "[$JPY] #,##0"
    with pytest.raises(InputError, match="the column has JPY, EUR"):
        numbers(read(book), "x")


@pytest.mark.parametrize(
    ("cell", "reason"), [("#REF!", "error #REF!"), ("#N/A", "error #N/A"), ("=B2*2", "never calculated")]
)
def test_an_error_cell_is_not_empty(read, cell, reason):
    table = read(workbook(["x", "limit"], [5, 100], [cell, cell], [7, None], [cell, cell]))
    with pytest.raises(InputError, match=f"line 3, column 'limit'.*{reason}.*lines 3 and 5"):
        numbers(table, "limit", allow_empty=True)
    with pytest.raises(InputError, match=reason):
        labels(table, "x")


def test_merged_labels_are_repeated_but_not_amounts(read):
    book = workbook(["type", "x", "y"], ["fraud", 5, 1], [None, 6, None], ["error", 8, 3])
    book.active.merge_cells("A2:A3")
    book.active.merge_cells("C2:C3")
    table = read(book)
    assert table.type.tolist() == ["fraud", "fraud", "error"]
    with pytest.raises(InputError, match="line 3, column 'y': one amount is merged"):
        jaxrisk.fit(table, amount="y")


def test_whole_columns_are_read_as_single_cells_are():
    rng = np.random.default_rng(0)
    forms = [
        "{:.0f}",
        "{:.3f}",
        "{:,.2f}",
        "({:,.0f})",
        "{:.2e}",
        "kr.{:.0f}",
        "-${:,.1f}",
        "{:07.0f}",
        "{:.2f} EUR",
    ]
    cells = [form.format(x) for form in forms for x in rng.lognormal(5, 4, 600)]
    cells += [cell.translate(str.maketrans(".,", ",.")) for cell in cells] + [
        cell.replace(",", " ") for cell in cells
    ]
    column = Column.of([*cells, "", "n/a", "TBD", 1.5])
    alone = [numeral(cell) for cell in column.cells]
    np.testing.assert_array_equal(
        column.numerals.values.T, [[math.nan if x is None else x for x in n[:2]] for n in alone]
    )
    assert column.numerals.valid.T.tolist() == [[x is not None for x in n[:2]] for n in alone]
    assert [column.numerals.currencies[at] for at in column.numerals.priced] == [n.currency for n in alone]


@pytest.mark.parametrize("seed", range(40))
def test_pandas_splits_rows_as_the_csv_module_does(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    cells = ["", " ", "a", " 1.5 ", '"b,c"', ' "d""e"', "5' 3\"", "NA", "é", '"f" g', "#", "\\"]
    text = "\n".join(",".join(rng.choice(cells, rng.integers(0, 5))) for _ in range(12))

    def rows():
        grid, _ = delimited.split(text, ",", print)
        return [grid.row(at) for at in range(len(grid.lines))]

    quick = rows()
    monkeypatch.setattr(delimited, "_by_pandas", lambda *_: None)
    assert quick == rows()


def test_a_formula_whose_writer_stored_zero_for_it_is_not_zero(read):
    saved, changed = io.BytesIO(), io.BytesIO()
    workbook(["id", "x"], ["A1", 5], ["A2", "=B2*2"]).save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(changed, "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>0</v>", source.read(name)))
    assert b"</f><v>0</v>" in changed.getvalue()
    with pytest.raises(InputError, match="never calculated"):
        numbers(read(changed.getvalue()), "x")
