"""Whatever a table's file holds, reading it and its columns gives an answer or an `InputError`."""

import contextlib
import csv
import datetime
import io
import zipfile

import openpyxl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from jaxrisk import InputError, by_period, read_table
from jaxrisk.tables import dates, holds_numbers, labels, numbers
from tests.fuzzing import damaged, examples

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

CLEAN = "date,amount,cell\n2020-01-03,1234.5,Zürich\n2020-04-15,20000.25,fraud\n2021-11-02,15,fraud\n"
CELLS = [
    *("", "", "date", "amount", "column 2", "Total", "Note: x", "EUR", "(m)", "n/a", "TRUE", "false", "```"),
    *("1", "2", "3", "0", "007", "-5", "(12)", "1.234", "1,234", "1.234,5", "1e999", "-1e999", "1e308", "5%"),
    *("9" * 400, "$1", "1 €", "\u0663", "1²", ".", "1e", "2024", "2024Q1", "20241", "45000", "2024-02-30"),
    *("2024-01-31", "31/01/2024", "1/2/24", "Jan 2024", "0000-01-01", "99/99/99"),
    *("Убыток", "損失", '"', "a\nb"),
]
PIECES = [b"", b"\xff\xfe", b"\x81\x8d\x98", b"sep=", *(piece.encode() for piece in ',;\t"\n\r\0\x01\x02')]
OPTIONS = st.just({}) | st.fixed_dictionaries(
    {},
    optional={
        "encoding": st.sampled_from(["utf-8", "utf-16", "cp1252", "utf-7", "hex", "idna", "", "a\0"]),
        "delimiter": st.sampled_from([*',; \t"\n\r\0\x01\x02a', "tab", "", "ab"]),
        "decimal": st.sampled_from([".", "comma", "x"]),
        "day_first": st.booleans(),
    },
)


@st.composite
def texts(draw):
    chance, width = draw(st.randoms(use_true_random=True)), draw(st.integers(1, 4))
    pools = [[*chance.sample(CELLS, 2), draw(st.text(max_size=4))] for _ in range(width)]
    rows = [chance.choice([["date", "amount", "x", "y"][:width], chance.choices(CELLS[:7], k=width)])]
    rows += [[chance.choice(pool) for pool in pools] for _ in range(chance.randrange(7))]
    for _ in range(chance.randrange(3)):
        rows.insert(chance.randrange(len(rows) + 1), chance.choices(CELLS, k=chance.randrange(width + 2)))
    text = io.StringIO()
    csv.writer(text, delimiter=chance.choice(",;\t|"), escapechar="\\").writerows(rows)
    return text.getvalue().encode(chance.choice(["utf-8"] * 4 + ["utf-16", "cp1251", "cp932"]), "replace")


def _workbook():
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in (
        ["date", "amount", "x"],
        [datetime.date(2020, 1, 3), 1.5, True],
        ["2021", 2, datetime.time(9)],
    ):
        book.active.append(row)
    book.save(stream)
    archive = zipfile.ZipFile(stream)
    return {name: archive.read(name) for name in archive.namelist() if not name.startswith("docProps/core")}


PARTS = _workbook()


@st.composite
def workbooks(draw):
    name = draw(st.sampled_from(["xl/worksheets/sheet1.xml", "xl/workbook.xml", "xl/sharedStrings.xml", ""]))
    stream, pieces = io.BytesIO(), [b"", b"9", b"99999999", b"ZZZ", b"-", b"<", b'"', b"e400", b"&x;"]
    with zipfile.ZipFile(stream, "w") as archive:
        for part, content in PARTS.items():
            archive.writestr(
                zipfile.ZipInfo(part), draw(damaged(content, pieces)) if part == name else content
            )
    return stream.getvalue() if name else draw(damaged(stream.getvalue(), pieces))


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "losses.csv"


def use(file, content, options):
    file.write_bytes(content)
    try:
        table = read_table(file, **options)
    except InputError as error:
        assert str(error).startswith((f"{file}: ", "decimal")) and len(str(error)) < 1000
        return
    assert len(table) and table.columns.is_unique and table.index.is_unique
    for column in table:
        holds_numbers(table, column)
        for read in (numbers, labels, dates):
            with contextlib.suppress(InputError):
                assert len(read(table, column)) == len(table)
    with contextlib.suppress(InputError):
        assert by_period(table, date="date", amount="amount", period="year")["count"].sum() == len(table)


@examples(150)
@given(texts() | damaged(CLEAN.encode(), PIECES) | st.binary(max_size=40), OPTIONS)
@example(CLEAN.encode(), {"delimiter": "\x02"})
@example(CLEAN.encode(), {"encoding": "a\0"})
def test_text_is_read_or_refused(file, content, options):
    use(file, content, options)


@examples(8)
@given(workbooks())
@example(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(22) + b"\x09\x00\x06\x00" + b"\x7f" * 2000)
def test_a_workbook_is_read_or_refused(file, content):
    use(file, content, {})


def test_no_column_hides_another(file):
    file.write_text("column 2,,x,x,x (column 3)\n1,2,3,4,5\n6,7,8,9,10\n")
    assert read_table(file).to_numpy().tolist() == [[1, 2, 3, 4, 5], [6, 7, 8, 9, 10]]
