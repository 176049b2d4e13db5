"""Where a table stands among the rows of its file: under titles and units, and above totals and notes."""

import re
import statistics
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.errors import InputError, as_typed
from jaxrisk.tables.calendars import date_parts
from jaxrisk.tables.grid import Column, Grid, Row, as_text, listed
from jaxrisk.tables.notices import Notify
from jaxrisk.tables.numerals import CURRENCY, ERROR_CELL, MISSING, numeral
from jaxrisk.tables.totals import Summaries, is_total_label, summaries

_SAMPLE_ROWS = 100
_UNIT = re.compile(
    rf"[(\[].*[)\]]|(in )?[kmt]?{CURRENCY}( ?('?000s?|[km]|thousands?|millions?))?"
    r"|%|percent|count|number|units?|years?|days?|date|[dmy]+([-/.][dmy]+)+",
    re.IGNORECASE,
)
_NOTE = re.compile(r"```|[#*]|(sources?|notes?)\b", re.IGNORECASE)
# What database clients print around a result: rules, and the number of rows.
_FRAMING = re.compile(
    r"[-+=|: ]*(?:---|===)[-+=|: ]*|\(?\d+ (?:rows?|records?|row\(s\)|record\(s\))"
    r"(?: affected| selected| returned| fetched| in set)?(?: \(.*\))?\)?\.?|Completion time: .*",
    re.IGNORECASE,
)


class Table(NamedTuple):
    """The names of the columns, the rows of data, any further rows of names, and some skipped lines.

    `sums` are the lines that were skipped for adding up, and that are not called just "Total".
    """

    names: list[str]
    body: Grid
    other_names: list[list[str]]
    sums: list[int]


def is_value(cell: Any) -> bool:
    """Whether a cell holds a number or a date."""
    if not isinstance(cell, str):
        return True
    return cell.lower() not in MISSING and (numeral(cell).is_number or date_parts(cell) is not None)


def _is_word(cell: Any) -> bool:
    return not is_value(cell) and cell.lower() not in MISSING and not ERROR_CELL.fullmatch(cell)


def find_table(grid: Grid, header_row: int | None, notify: Notify, keep_sums: bool = False) -> Table:
    """The table among a file's rows. Whatever is skipped is told, by line."""
    grid = _without_framing(grid, notify)
    if not len(grid.lines):
        raise InputError("is empty. Save the table again, with a row of column names above its rows.")
    named_at = 0 if header_row is None else _position_of(header_row, grid)
    rows = [grid.row(at) for at in range(min(named_at + _SAMPLE_ROWS, len(grid.lines)))]
    typed = _value_columns(rows[named_at:])
    at = _header_position(rows, typed) if header_row is None else named_at
    header, start = rows[at], at + 1
    if header_row is None and not any(map(_is_word, header.cells)):
        raise InputError(f"line {header.line} holds {header.quoted}, not names. Add a row of column names.")
    if at:
        skipped = f"line {rows[0].line}" if at == 1 else f"lines {rows[0].line} to {rows[at - 1].line}"
        notify(f"skipped {skipped}, above the column names on line {header.line}: {rows[0].quoted}.")
    others = [row for row in rows[max(at - 1, 0) : at] if len(row.filled) > 1]
    if start < len(rows) and _holds_names(rows[start], header, rows[start + 1 :], typed):
        notify(f"line {rows[start].line} is a second row of column names, and either row names a column.")
        others, start = [*others, rows[start]], start + 1
    if start < len(rows) and _holds_units(rows[start], typed):
        notify(
            f"skipped line {rows[start].line}, which holds units: {rows[start].quoted}. Nothing was rescaled."
        )
        start += 1
    body = _without_repeats(grid.take(np.s_[start:]), rows[:start], notify)
    body = _evened_out(_without_notes(body, header, notify), header, notify)
    if not len(body.lines):
        raise InputError(f"has no rows under the column names on line {header.line}. Add the data.")
    names, *other_names = (
        [" ".join(as_text(cell).split()) for cell in row.cells] for row in (header, *others)
    )
    body, sums = _without_totals(body, names, notify, keep_sums)
    return Table(names, body, other_names, sums)


def _position_of(line: int, grid: Grid) -> int:
    if line not in grid.lines:
        raise InputError(
            f"has no column names on line {line}, which {as_typed('header_row')} names. "
            f"Count from 1, with the empty lines: the rows are on lines {grid.lines[0]} to {grid.lines[-1]}."
        )
    return int(np.argmax(grid.lines == line))


def _without_framing(grid: Grid, notify: Notify) -> Grid:
    size = len(grid.lines)
    framing = np.zeros(size, dtype=bool)
    # A rule within the table repeats one from its head.
    for at in {*range(min(_SAMPLE_ROWS, size)), *range(max(size - _SAMPLE_ROWS, 0), size)}:
        cells = [str(cell) for cell in grid.row(at).filled if cell not in ("-", "--")]
        if cells and not framing[at] and all(map(_FRAMING.fullmatch, cells)):
            framing |= np.all([column.codes == column.codes[at] for column in grid.columns], axis=0)
    if framing.any():
        notify(f"skipped the rules and row counts on {listed(grid.lines[framing])}.")
    return grid.without(framing)


def _value_columns(rows: list[Row]) -> list[int]:
    """The columns that mostly hold numbers or dates, judged away from the titles."""
    votes: Counter[int] = Counter()
    for row in rows[len(rows) // 2 :]:
        votes.update({at: is_value(cell) - _is_word(cell) for at, cell in enumerate(row.cells) if cell != ""})
    return [at for at, vote in votes.items() if vote >= 0]


def _header_position(rows: list[Row], typed: list[int]) -> int:
    """Of the rows above the first that is plainly data, the one with the most names."""
    usual = statistics.median_low(len(row.filled) for row in rows[len(rows) // 2 :])
    best, most = 0, (0, 0)
    for at, row in enumerate(rows):
        wordy = any(_is_word(row.cells[column]) for column in typed if column < len(row.cells))
        full = len(row.filled) >= usual
        score = (len({cell for cell in row.cells if _is_word(cell)}), len(row.filled))
        if full and not wordy:
            # With no full row above it, this is a header of years, or one over columns of text.
            return best if 2 * most[1] > usual else at
        after_gap = at > 0 and row.line > rows[at - 1].line + 1
        if score > most or (score == most and after_gap):
            best, most = at, score
    return best


def _holds_names(row: Row, header: Row, below: list[Row], typed: list[int]) -> bool:
    """Whether the row under the header has names too, and is no loss whose amount is still a word."""
    cells = [row.cells[at] for at in typed if at < len(row.cells)]
    grouped = len(set(header.filled)) < len(header.cells)
    return (
        len(cells) > (not grouped)
        and len(set(row.filled)) > 1
        and row.cells != header.cells
        and all(map(_is_word, [*cells, *row.filled]))
        and not any(re.match(r"\d", cell) for cell in cells)
        and not _holds_units(row, typed)
        and not any(set(row.filled) & set(other.cells) for other in below if other.cells != row.cells)
    )


def _holds_units(row: Row, typed: list[int]) -> bool:
    cells = [row.cells[at] for at in typed if at < len(row.cells) and row.cells[at] not in ("", "-")]
    return bool(cells) and all(_is_word(cell) and _UNIT.fullmatch(cell) for cell in cells)


def _without_repeats(body: Grid, heading: list[Row], notify: Notify) -> Grid:
    """Files that were joined, and printed reports, repeat their heading."""
    repeats = np.zeros(len(body.lines), dtype=bool)
    for row in filter(lambda row: any(map(_is_word, row.cells)), heading):
        same = np.ones(len(repeats), dtype=bool)
        for column, cell in zip(body.columns, [*row.cells, *[""] * len(body.columns)], strict=False):
            same = same & column.equals(cell) if same.any() else same
        repeats |= same
    if repeats.any():
        notify(f"skipped the heading where it is repeated, on {listed(body.lines[repeats])}.")
    return body.without(repeats)


def _without_notes(body: Grid, header: Row, notify: Notify) -> Grid:
    """Skip lone texts at the end, if they are set apart or begin as notes do."""
    first = len(body.lines)
    while first > 1 and len(cells := body.row(first - 1).filled) == 1 and _is_word(cells[0]):
        first -= 1
    for at in range(first, len(body.lines)):
        row, wide = body.row(at), len(header.filled) > 1
        text = row.filled[0]
        if text == "```" or (wide and (_NOTE.match(text) or row.line > body.lines[at - 1] + 1)):
            notify(f"skipped the notes from line {row.line} on: {row.quoted}.")
            return body.take(np.s_[:at])
    return body


def _evened_out(body: Grid, header: Row, notify: Notify) -> Grid:
    """The rows, each as wide as the header."""
    width = len(header.cells)
    named = max(at for at, cell in enumerate(header.cells, 1) if cell != "")
    # Under a header that ends in a delimiter, a split cell pushes a value past the last name.
    past = np.any([~column.equals("") for column in body.columns[named:]], axis=0)
    if (wrong := (body.widths > width) & past).any():
        row = body.row(int(wrong.argmax()))
        raise InputError(
            f"line {row.line} has {len(row.cells)} cells under {named} column names: {row.quoted}. "
            f"Put quotes around a cell that holds the delimiter, "
            f"or name the right one with {as_typed('delimiter')}."
        )
    if len(short := body.lines[body.widths < named]):
        others = f" (and {len(short) - 1:,} more)" if len(short) > 1 else ""
        notify(
            f"line {short[0]}{others} has fewer cells than there are columns. The last were read as empty."
        )
    return body._replace(columns=body.columns[:width])


def _without_totals(body: Grid, names: list[str], notify: Notify, keep_sums: bool) -> tuple[Grid, list[int]]:
    if len(body.lines) == len(names) - 1 > 1 and set(map(as_text, body.columns[0].cells)) == set(names[1:]):
        return body, []  # Its rows are named as its columns are, so it is a matrix, which adds up by chance.
    found = summaries(names, body.columns, keep_sums)
    if found.named_total[-1] and len(body.lines) > 1 and _has_own_label(body.columns):
        last = body.row(-1)
        raise InputError(
            f"line {last.line} looks like a total, but is not the sum of the rows above it: {last.quoted}. "
            "Delete it, or give it another label if it is data."
        )
    if len(lines := body.lines[found.certain]):
        what = "is the total or the average" if len(lines) == 1 else "are totals or averages"
        first = body.row(int(found.certain.argmax()))
        notify(f"skipped {listed(lines)}, which {what} of other rows: {first.quoted}.")
    tell_doubts(found, body.lines, "line", notify)
    return body.without(found.certain), body.lines[found.unnamed][:_SAMPLE_ROWS].tolist()


def _has_own_label(columns: list[Column]) -> bool:
    """Whether the last row has a label that no other row has."""
    lone = (column for column in columns if np.sum(column.codes == column.codes[-1]) == 1)
    return any(is_total_label(column.cells[column.codes[-1]]) for column in lone)


def tell_doubts(found: Summaries, labels: np.ndarray, word: str, notify: Notify) -> None:
    """Warn of the rows that were kept, although they may be totals. `word` is "line" or "row"."""
    for rows, one, several in (
        (found.adding_up, "is the sum or the mean of other rows", "are sums or means of other rows"),
        (found.labelled & ~found.adding_up, "may be a total, by its label", "may be totals, by their labels"),
    ):
        if rows.sum() == 1:
            notify(f"{listed(labels[rows], word)} was read as data, but {one}. If it is no loss, delete it.")
        elif rows.any():
            notify(
                f"{listed(labels[rows], word)} were read as data, but {several}. Delete any that is no loss."
            )
