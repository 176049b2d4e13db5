"""Dates as people write them: days, months, quarters and years."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from jaxrisk.errors import in_command
from jaxrisk.tables.notices import Notify
from jaxrisk.tables.numerals import Flaw

# English, German, French, Italian, Spanish and Dutch, without accents.
_MONTHS = (
    "january januar janvier gennaio enero januari",
    "february februar fevrier febbraio febrero februari",
    "march marz maerz mrz mars marzo maart mrt",
    "april avril aprile abril",
    "may mai maggio mayo mei",
    "june juni juin giugno junio",
    "july juli juillet luglio julio",
    "august aout agosto augustus",
    "september septembre settembre septiembre",
    "october oktober octobre ottobre octubre",
    "november novembre noviembre",
    "december dezember decembre dicembre diciembre",
)
_TIME = re.compile(r"[t ,]+\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d:?(\d\d)?)?$")
# `a` and `b` are a day and a month in an order that the column must settle.
_FORMS = [
    re.compile(form.replace("Y", r"(?P<y>\d{4})").replace("Z", r"(?P<y>\d{4}|\d\d)").replace("_", "[-/., :]"))
    for form in (
        r"Y[-/. ](?P<m>\d\d?)[-/. ](?P<d>\d\d?)\.?",
        r"(?P<a>\d\d?)[-/.] ?(?P<b>\d\d?)[-/.] ?Z",
        r"Y",
        r"Y(?P<m>\d\d)(?P<d>\d\d)?",
        r"Y_*q(?P<q>[1-4])",
        r"q(?P<q>[1-4])(?:_|')*Z",
        r"(?P<q>[1-4])q_*Z",
        r"Y(?:[-/]|_?m)(?P<m>\d\d?)",
        r"(?P<m>\d\d?)[-/]Y",
        r"(?P<m>\d\d)\.Y",
        r"(?P<d>\d\d?)(?:st|nd|rd|th)?_*(?P<name>[a-z]{3,})_*Z",
        r"(?P<name>[a-z]{3,})_*Y",
        r"(?P<name>[a-z]{3,})_*(?P<d>\d\d?)(?:st|nd|rd|th)?_+Z",
        r"Y_*(?P<name>[a-z]{3,})(?:_*(?P<d>\d\d?))?",
        r"(?P<serial>[1-7]\d{4})(?:[.,]\d+)?",
    )
]
_SERIAL_ZERO = datetime.date(1899, 12, 30)
_CENTURY_PIVOT = 69  # As in POSIX: 68 is 2068 and 69 is 1969.
_LONGEST = 200
_YEARS = range(1600, 2400)


class Span(NamedTuple):
    """What a cell names: its first day, and its length in months, which is 0 for a single day."""

    start: datetime.date
    months: int


def date_parts(text: str) -> dict[str, str] | None:
    """The named parts of a text that has the form of a date."""
    if len(text) > _LONGEST:  # The search for a time is quadratic.
        return None
    plain = unicodedata.normalize("NFKD", text).lower()
    plain = _TIME.sub("", " ".join(re.sub("[\u0300-\u036f]", "", plain).split()))
    found = next(filter(None, (form.fullmatch(plain) for form in _FORMS)), None)
    if found is None:
        return None
    parts = {key: value for key, value in found.groupdict().items() if value}
    if "name" in parts:
        months = [number for number, names in enumerate(_MONTHS, 1) if f" {parts['name']}" in f" {names}"]
        return parts | {"m": str(months[0])} if len(months) == 1 else None
    return parts


def spans(texts: Sequence[str], day_first: bool | None, notify: Notify) -> list[Span] | Flaw:
    """The dates of a column. Whether the day comes first is decided once, from all of them."""
    column = []
    for position, text in enumerate(texts):
        parts = date_parts(text)
        if parts is None:
            return Flaw(position, "is not a date. Write it like 2024-01-31, 2024-01, 2024 Q1 or 2024.")
        column.append(parts)
    # 20241 to 20244 are quarters to some systems, and days of 1955 to a spreadsheet.
    if column and all(re.fullmatch(r"(19|20)\d\d[1-4]", text) for text in texts):
        return Flaw(0, "may be a quarter or a spreadsheet's day number. Write it like 2024 Q1 or 2024-01-31.")
    orders = ("--month-first", "--day-first") if in_command.get() else ("day_first=False", "day_first=True")
    why = "" if day_first is None else f"{orders[bool(day_first)]} says"
    open_order = [
        at for at, parts in enumerate(column) if "a" in parts and int(parts["a"]) != int(parts["b"])
    ]
    if day_first is None and open_order:
        telling = next((at for at in open_order if max(int(column[at][key]) for key in "ab") > 12), None)
        if telling is None:
            return Flaw(
                open_order[0],
                "may have the day or the month first, and no date in the column settles it. "
                f"Say which with {orders[1]} or {orders[0]}.",
            )
        day_first, why = int(column[telling]["a"]) > 12, f"in {texts[telling]!r}"
    result = []
    for position, parts in enumerate(column):
        try:
            result.append(_span(parts, bool(day_first)))
        except ValueError:
            order = f" if the {'day' if day_first else 'month'} comes first, as {why}" if "a" in parts else ""
            return Flaw(position, f"is not in the calendar{order if why else ''}. Correct it.")
    whole = [int(parts["d"]) for parts in column if "d" in parts]
    if whole and open_order and max(whole) <= 12 < min(result[at].start.day for at in open_order):
        notify(
            f"only dates past the 12th, such as {texts[open_order[0]]!r}, are in that form. A spreadsheet "
            "may have swapped the day and the month of the others. Check them against their source."
        )
    for guessed, reading in (
        ([at for at, parts in enumerate(column) if "serial" in parts], "a spreadsheet's day number"),
        ([at for at, parts in enumerate(column) if len(parts.get("y", "")) == 2], "ending in a short year"),
    ):
        if guessed:
            text, start = texts[guessed[0]], result[guessed[0]].start
            notify(f"{text!r} was read as {reading}: {start}. If that is wrong, write dates like 2024-01-31.")
    return result


def _span(parts: dict[str, str], day_first: bool) -> Span:
    if "serial" in parts:
        return Span(_SERIAL_ZERO + datetime.timedelta(int(parts["serial"])), 0)
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < _CENTURY_PIVOT else 1900
    if year not in _YEARS:
        raise ValueError(year)
    if "q" in parts:
        return Span(datetime.date(year, 3 * int(parts["q"]) - 2, 1), 3)
    if "a" in parts:
        parts = dict(zip("dm" if day_first else "md", (parts["a"], parts["b"]), strict=True))
    months = 0 if "d" in parts else 1 if "m" in parts else 12
    return Span(datetime.date(year, int(parts.get("m", 1)), int(parts.get("d", 1))), months)
