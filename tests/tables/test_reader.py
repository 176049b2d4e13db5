"""A file as people save it gives the figures of a clean one, or a message that names the cause."""

import datetime
import re
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxrisk import InputError, read_table
from jaxrisk.tables import dates, find_column, holds_numbers, labels, numbers

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "date,amount,cell\n2020-01-03,1234.5,Zürich\n2020-04-15,20000.25,fraud\n2021-11-02,15,fraud\n"
GERMAN = "date;amount;cell\n03.01.2020;1.234,50 €;Zürich\n15.04.2020;20.000,25 €;fraud\n2.11.2021;15 €;fraud"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        file = tmp_path / "losses.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(file, **options)

    return read


def assert_clean(table):
    when, amount, cell = (find_column(table, name, "--column") for name in ("date", "amount", "cell"))
    assert dates(table, when).astype(str).tolist() == ["2020-01-03", "2020-04-15", "2021-11-02"]
    assert numbers(table, amount).tolist() == [1234.5, 20000.25, 15]
    assert labels(table, cell).tolist() == ["Zürich", "fraud", "fraud"]


def column(*cells):
    return "x;y\n" + "".join(f"{cell};a\n" for cell in cells)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", "|", ";", " , ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n")),
        "sep=;\n" + GERMAN,
        CLEAN.replace("date,amount", " Date ,AMOUNT"),
        CLEAN.replace("20000.25", '"$20,000.25"'),
        CLEAN.replace("ü", "u\u0308"),
    ],
)
def test_spellings_of_one_table(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (CLEAN.encode("cp1252"), "line 2 is not UTF-8, so the file was read as cp1252"),
        ("Losses, 2020\nExported,2022-01-01\n\n" + CLEAN, "skipped lines 1 to 2"),
        ("When,What,\n" + CLEAN, "skipped line 1"),
        (CLEAN.replace("cell\n", "cell\n,EUR,\n"), "line 2, which holds units"),
        (CLEAN + "Total,21249.75,\n", "line 5, which is the total"),
        (CLEAN + ",21249.75,\n", "line 5, which is the total"),
        (CLEAN + "\nFrom the ledger\n", "notes from line 6"),
    ],
)
def test_what_is_skipped_or_guessed_is_told(read, content, notice):
    with pytest.warns(UserWarning, match=notice):
        assert_clean(read(content))


def test_a_total_without_a_label(read):
    with pytest.warns(UserWarning, match="skipped line 5"):
        assert read("year,x\n2020,1.5\n2021,2\n2022,4\n,7.5\n").x.tolist() == [1.5, 2, 4]
    with pytest.warns(UserWarning, match="line 5 was read as data, but is the sum"):
        assert len(read("x\n1.5\n2\n4\n7.5\n")) == 4


def test_code_pages(read):
    with pytest.warns(UserWarning, match="cp1251"):
        assert read("x,y\n1,Внешнее мошенничество\n".encode("cp1251")).y.tolist() == ["Внешнее мошенничество"]
    assert read("x,y\n1,Łódź\n".encode("cp1250"), encoding="cp1250").y.tolist() == ["Łódź"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("date,amount\n", "has no rows"),
        ("1,2\n3,4\n", "Add a row of column names"),
        (CLEAN.replace("1234.5", "1234,5"), "line 2 has 4 cells"),
        (CLEAN.replace("Zürich", '"Zürich'), "line 2 opens a quote"),
        (CLEAN + "Total,99,\n", "line 5 looks like a total"),
        (b"PK\x03\x04 cut short", "cannot be opened as a workbook"),
        (b"\x1f\x8b\x08\x01", "neither text nor a workbook"),
    ],
)
def test_broken_files(read, content, message):
    with pytest.raises(InputError, match=f"losses.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234", "2,5"], [1.234, 2.5]),
        (["1,234", "2.5"], [1234, 2.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["1\u00a0234,5", "1'000", "1,5E+3"], [1234.5, 1000, 1500]),
        (["(12.5)", "12.5-", "\u221212.5", "-$3", "12,34,567"], [-12.5, -12.5, -12.5, -3, 1234567]),
        (["007", "12"], [7, 12]),
    ],
)
def test_numbers(read, cells, values):
    assert numbers(read(column(*cells)), "x").tolist() == values


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["5", "1,234"], "'1,234' is 1234 with a decimal point and 1.234 with a decimal comma. Say which"),
        (["1.5", "2,5"], "'2,5' does not fit the decimal point that '1.5' has"),
        (["$5", "€5"], "'€5' is not in the currency of '$5'"),
        *((["5", cell], f"{cell!r} is not a number") for cell in ("5k", "5%", "5\u00b2", "1 2", "(5")),
        (["5", ""], "the cell has no value"),
        (["5", "1e999"], "the cell is infinite"),
    ],
)
def test_a_flawed_number_stops_only_its_column(read, cells, message):
    table = read(column(*cells))
    assert labels(table, "y").tolist() == ["a", "a"]
    with pytest.raises(InputError, match=re.escape(f"losses.csv, line 3, column 'x': {message}")):
        numbers(table, "x")


def test_what_settles_a_decimal_mark(read):
    assert read("x;y\n1.234;2,5\n").x.tolist() == [1234]
    assert read("x,y\n1.234,2\n").x.tolist() == [1.234]
    assert read("x\n12,5\n13,25\n").x.tolist() == [12.5, 13.25]
    assert read(column("1.234"), decimal="comma").x.tolist() == [1234]
    assert numbers(read_table(read(column("1,234")), decimal="."), "x").tolist() == [1234]
    for content in ('x,y\n"1,234",2\n', "x\n1.234\n950\n", 'x,y\n1.234,"2,5"\n'):
        with pytest.raises(InputError, match="`decimal"):
            numbers(read(content), "x")


@pytest.mark.parametrize(
    ("cells", "day"),
    [
        (["2024 Q2", "2024Q2", "2024-q2", "Q2 2024", "2Q2024"], "2024-04-01"),
        (["2024-03", "03/2024", "Mar 2024", "2024M03", "202403", "März 2024"], "2024-03-01"),
        (["1972"], "1972-01-01"),
        (
            ["31 Jan 2024", "January 31, 2024", "20240131", "2024/1/31", "2024-01-31T23:30:00-05:00"],
            "2024-01-31",
        ),
    ],
)
def test_dates(read, cells, day):
    assert set(dates(read(column(*cells)), "x").astype(str)) == {day}


def test_the_whole_column_says_whether_the_day_is_first(read):
    assert str(dates(read(column("08/01/1997", "18/03/1997")), "x")[0]) == "1997-01-08"
    assert str(dates(read(column("08/01/1997", "03/18/1997")), "x")[0]) == "1997-08-01"
    assert str(dates(read_table(read(column("08/01/1997"), day_first=True)), "x")[0]) == "1997-01-08"
    with pytest.raises(InputError, match=r"line 2.*day_first=True or day_first=False"):
        dates(read(column("08/01/1997", "02/03/1997")), "x")
    with pytest.raises(InputError, match=r"line 3.*if the day comes first, as in '18/03/1997'"):
        dates(read(column("18/03/1997", "03/18/1997")), "x")
    with pytest.warns(UserWarning, match="may have swapped the day and the month"):
        dates(read(column("1997-08-01", "18/03/1997")), "x")
    with pytest.warns(UserWarning, match="spreadsheet's day number"):
        assert str(dates(read(column("43833")), "x")[0]) == "2020-01-03"


def test_workbooks(tmp_path):
    book, file = openpyxl.Workbook(), tmp_path / "losses.xlsx"
    for row in (
        [],
        [None, "date", "amount", "cell"],
        [None, datetime.date(2020, 1, 3), 1234.5, "Zürich"],
        [None, datetime.datetime(2020, 4, 15, 9, 30), "20.000,25", "fraud"],
        [None, "2021-11-02", 15, "fraud"],
    ):
        book.active.append(row)
    book.save(file)
    assert_clean(read_table(file))
    assert read_table(file).index.tolist() == [3, 4, 5]
    book.create_sheet("Other").append(["x", 1])
    book.save(file)
    assert_clean(read_table(file, sheet="sheet"))
    with pytest.raises(InputError, match=r"Sheet, Other\. Choose one with `sheet`"):
        read_table(file)


def test_columns(read):
    table = read("Loss amount,x,x,region,kind\n1,2,3,NA,fraud\n2,2,3,EU,Fraud\noops,2,3,EU,fraud\n")
    assert find_column(table, "loss_amount", "--amount") == "Loss amount"
    assert holds_numbers(table, "Loss amount") and not holds_numbers(table, "region")
    assert labels(table, "region")[0] == "NA"
    with pytest.raises(InputError, match=r"--amount: .*Did you mean 'Loss amount'"):
        find_column(table, "los amount", "--amount")
    with pytest.raises(InputError, match="several columns like 'x'"):
        find_column(table, "x", "--amount")
    with pytest.warns(UserWarning, match="'Fraud' and 'fraud' were kept apart"):
        labels(table, "kind")


def test_data_frames(read):
    table = read(CLEAN)
    pd.testing.assert_frame_equal(read_table(table), table)
    assert read_table(table).attrs == table.attrs
    frame = pd.DataFrame(
        {"x": [1.0, np.nan], "t": pd.period_range("2024Q1", periods=2, freq="Q")}, ["a", "b"]
    )
    assert str(dates(read_table(frame, day_first=True), "t")[1]) == "2024-04-01"
    assert not frame.attrs
    with pytest.raises(InputError, match="row b, column 'x'"):
        numbers(read_table(frame), "x")


def test_importing_jaxrisk_does_not_import_the_readers():
    code = "import sys, jaxrisk; assert not {'pandas', 'python_calamine', 'formulaic'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
