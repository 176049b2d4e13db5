"""Where a table stands among the rows of its file: under titles and units, and above totals and notes."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxrisk import limits
from jaxrisk.errors import InputError, as_typed
from jaxrisk.tables.calendars import date_parts
from jaxrisk.tables.notices import Notify
from jaxrisk.tables.numerals import CURRENCY, MISSING, numeral

TOO_LARGE = "Keep only the rows and columns that you need, or in Python pass a data frame."
_SAMPLE_ROWS = 100
_UNIT = re.compile(
    rf"[(\[].*[)\]]|(in )?[kmt]?{CURRENCY}( ?('?000s?|[km]|thousands?|millions?))?"
    r"|%|percent|count|number|units?|years?|days?|date|[dmy]+([-/.][dmy]+)+",
    re.IGNORECASE,
)
_TOTAL = re.compile(
    r"(grand |sub-? ?)?(totals?|totale|totaal|totalt|sum|summe|summa|somme|gesamt(summe)?):?", re.IGNORECASE
)
_NOTE = re.compile(r"```|[#*]|(sources?|notes?)\b", re.IGNORECASE)
# A total is often of amounts with more digits than the file shows.
_TOTAL_RTOL = 1e-3
# With no label to say so, a sum of fewer amounts than this is taken for chance.
_FEWEST_TERMS = 3


class Row(NamedTuple):
    """A row's line in its file, and its cells: text, or numbers from a workbook. An empty cell is ""."""

    line: int
    cells: list[Any]


def as_text(cell: Any) -> str:
    """A cell as a label, in which a whole number has no decimals."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def is_value(cell: Any) -> bool:
    """Whether a cell holds a number or a date."""
    if not isinstance(cell, str):
        return True
    return cell.lower() not in MISSING and (numeral(cell).is_number or date_parts(cell) is not None)


def _is_word(cell: Any) -> bool:
    return not is_value(cell) and cell.lower() not in MISSING


def _filled(row: Row) -> list[Any]:
    return [cell for cell in row.cells if cell != ""]


def _quote(row: Row) -> str:
    return repr(", ".join(map(as_text, _filled(row)))[:60])


def find_table(rows: list[Row], notify: Notify) -> tuple[list[str], list[Row]]:
    """The names of the columns, and the rows of data, each as wide as the names. What is skipped is told."""
    if not rows:
        raise InputError("is empty. Save the table again, with a row of column names above its rows.")
    typed = _value_columns(rows[:_SAMPLE_ROWS])
    at = _header_position(rows[:_SAMPLE_ROWS], typed)
    header, body = rows[at], rows[at + 1 :]
    if not any(map(_is_word, header.cells)):
        raise InputError(f"line {header.line} holds {_quote(header)}, not names. Add a row of column names.")
    if at:
        skipped = f"line {rows[0].line}" if at == 1 else f"lines {rows[0].line} to {rows[at - 1].line}"
        notify(f"skipped {skipped}, above the column names on line {header.line}: {_quote(rows[0])}.")
    if body and _holds_units(body[0], typed):
        notify(f"skipped line {body[0].line}, which holds units: {_quote(body[0])}. Nothing was rescaled.")
        del body[0]
    _drop_notes(body, header, notify)
    check_cells(len(body) * len(header.cells))
    _even_out(body, header, notify)
    _drop_total(body, notify)
    if not body:
        raise InputError(f"has no rows under the column names on line {header.line}. Add the data.")
    return [" ".join(as_text(cell).split()) for cell in header.cells], body


def check_cells(count: int) -> None:
    """Refuse a table of too many cells, before they are made."""
    if count > limits.TABLE_CELLS:
        raise InputError(
            f"has {count:,} cells, with the empty ones, and the limit is {limits.TABLE_CELLS:,}. {TOO_LARGE}"
        )


def _value_columns(rows: list[Row]) -> list[int]:
    """The columns that mostly hold numbers or dates, judged away from the titles."""
    votes: Counter[int] = Counter()
    for row in rows[len(rows) // 2 :]:
        votes.update({at: is_value(cell) - _is_word(cell) for at, cell in enumerate(row.cells) if cell != ""})
    return [at for at, vote in votes.items() if vote >= 0]


def _header_position(rows: list[Row], typed: list[int]) -> int:
    """Of the rows above the first that is plainly data, the one with the most names."""
    usual = statistics.median_low(len(_filled(row)) for row in rows[len(rows) // 2 :])
    best, most = 0, (0, 0)
    for at, row in enumerate(rows):
        wordy = any(_is_word(row.cells[column]) for column in typed if column < len(row.cells))
        full = len(_filled(row)) >= usual
        score = (len({cell for cell in row.cells if _is_word(cell)}), len(_filled(row)))
        if full and not wordy:
            # With no full row above it, this is a header of years, or one over columns of text.
            return best if 2 * most[1] > usual else at
        after_gap = at > 0 and row.line > rows[at - 1].line + 1
        if score > most or (score == most and after_gap):
            best, most = at, score
    return best


def _holds_units(row: Row, typed: list[int]) -> bool:
    cells = [row.cells[at] for at in typed if at < len(row.cells) and row.cells[at] not in ("", "-")]
    return bool(cells) and all(_is_word(cell) and _UNIT.fullmatch(cell) for cell in cells)


def _drop_notes(body: list[Row], header: Row, notify: Notify) -> None:
    """Skip lone texts at the end, if they are set apart or begin as notes do."""
    first = len(body)
    while first > 1 and len(cells := _filled(body[first - 1])) == 1 and _is_word(cells[0]):
        first -= 1
    for at in range(first, len(body)):
        text, wide = _filled(body[at])[0], len(_filled(header)) > 1
        if text == "```" or (wide and (_NOTE.match(text) or body[at].line > body[at - 1].line + 1)):
            notify(f"skipped the notes from line {body[at].line} on: {_quote(body[at])}.")
            del body[at:]
            return


def _even_out(body: list[Row], header: Row, notify: Notify) -> None:
    width, short = len(header.cells), []
    named = max(at for at, cell in enumerate(header.cells, 1) if cell != "")
    for row in body:
        if len(row.cells) == width:
            continue
        # Under a header that ends in a delimiter, a split cell pushes a value past the last name.
        if len(row.cells) > width and any(cell != "" for cell in row.cells[named:]):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells under {named} column names: {_quote(row)}. "
                f"Put quotes around a cell that holds the delimiter, "
                f"or name the right one with {as_typed('delimiter')}."
            )
        short += [row.line] if len(row.cells) < named else []
        row.cells[:] = (row.cells + [""] * width)[:width]
    if short:
        others = f" (and {len(short) - 1:,} more)" if short[1:] else ""
        notify(
            f"line {short[0]}{others} has fewer cells than there are columns. The last were read as empty."
        )


def _drop_total(body: list[Row], notify: Notify) -> None:
    """A total read as one more loss would be the largest of them all."""
    if len(body) < 2:
        return
    *above, last = body
    columns = list(zip(*(row.cells for row in above), strict=True))
    pairs = list(zip(last.cells, columns, strict=True))
    labelled = any(_TOTAL.fullmatch(as_text(cell)) and cell not in column for cell, column in pairs)
    # Without a label, a total shows itself by a gap where every other row has a cell.
    gap = any(cell == "" and "" not in column for cell, column in pairs)
    sums = (_adds_up(cell, column, 1 if labelled else _FEWEST_TERMS) for cell, column in pairs if cell != "")
    if (labelled or gap) and any(sums):
        notify(f"skipped line {last.line}, which is the total of the rows above it: {_quote(last)}.")
        body.pop()
    elif labelled:
        raise InputError(
            f"line {last.line} looks like a total, but is not the sum of the rows above it: {_quote(last)}. "
            "Delete it, or give it another label if it is data."
        )
    elif not gap and all(numeral(cell).is_number for cell in _filled(last)) and all(sums):
        notify(f"line {last.line} was read as data, but is the sum of the rest. If it is a total, delete it.")
    words = {cell for column in columns for cell in set(column) if _TOTAL.fullmatch(as_text(cell))}
    for row in above if words else ():
        if words.intersection(row.cells):
            notify(f"line {row.line} was read as data, but may be a total: {_quote(row)}. If so, delete it.")
            break


def _adds_up(total: Any, column: Sequence[Any], fewest: int) -> bool:
    if not numeral(total).is_number:
        return False
    readings = [(numeral(cell), count) for cell, count in Counter(column).items()]
    if sum(count for found, count in readings if found.point or found.comma) < fewest:
        return False
    for mark in ".,":
        claimed = numeral(total).under(mark)
        terms = [count * (found.under(mark) or 0.0) for found, count in readings]
        if claimed and math.isclose(claimed, sum(t for t in terms if not math.isnan(t)), rel_tol=_TOTAL_RTOL):
            return True
    return False
