"""Dates as people write them: days, months, quarters and years."""

import datetime
import functools
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.errors import InputError, in_command
from jaxrisk.tables.grid import as_text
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
_TIME = re.compile(
    r"(?:[t ,]+|(?<=[a-z]\d{4}):|(?<=[a-z]\d\d):)\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?"
    r"( ?(z|utc|gmt|[-+]\d\d:?(\d\d)?))?(?= \d{4}$|$)",
    re.IGNORECASE,
)
# "Mar" is left out: it is Tuesday in three of the languages, but more often March.
_WEEKDAY = (
    r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|mo|di|mi|do|fr|sa|so|mittwoch"
    r"|(?:mon|diens|donners|frei|sams|sonn)tag|(?:lun|mar|mercre|jeu|vendre|same)di|dimanche"
    r"|(?:lune|marte|mercole|giove|vener)di|sabato|domenica|lunes|martes|miercoles|jueves|viernes|sabado|domingo"
    r"|(?:maan|dins|woens|donder|vrij|zater|zon)dag)"
)
_WEEKDAYS = re.compile(rf"^{_WEEKDAY}[., ]+|[, ]+\(?{_WEEKDAY}\)?$")
_FISCAL_YEAR = re.compile(r"(?:FY ?)?(\d{4})(?: ?[-/\u2013] ?(\d{4}|\d\d))?", re.IGNORECASE)
_LONGEST_GAP = 20  # Between numbered years. A longer one shows years of two digits, such as 99 and 1.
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


def without_times(text: str) -> str:
    """The text of a date without its time of day."""
    return _TIME.sub("", text) if len(text) <= _LONGEST and ":" in text else text


@functools.lru_cache(maxsize=2**14)  # A column is read more than once.
def date_parts(text: str) -> dict[str, str] | None:
    """The named parts of a text that has the form of a date."""
    if len(text) > _LONGEST:  # The search for a time is quadratic.
        return None
    plain = unicodedata.normalize("NFKD", text).lower()
    plain = without_times(_WEEKDAYS.sub("", " ".join(re.sub("[\u0300-\u036f]", "", plain).split())))
    found = next(filter(None, (form.fullmatch(plain) for form in _FORMS)), None)
    if found is None:
        return None
    parts = {key: value for key, value in found.groupdict().items() if value}
    if "name" in parts:
        months = [number for number, names in enumerate(_MONTHS, 1) if f" {parts['name']}" in f" {names}"]
        return parts | {"m": str(months[0])} if len(months) == 1 else None
    return parts


def spans(
    texts: Sequence[str], day_first: bool | None, notify: Notify, *, numbered_years: bool = False
) -> list[Span] | Flaw:
    """The dates of a column. Whether the day comes first is decided once, from all of them.

    With `numbered_years`, a column of small whole numbers names the years 1, 2, 3 and so on.
    """
    if years := _fiscal_years(texts, notify) or (_numbered_years(texts) if numbered_years else []):
        return [Span(datetime.date(year, 1, 1), 12) for year in years]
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


def _fiscal_years(texts: Sequence[str], notify: Notify) -> list[int]:
    """The first year that each cell names, if the column shows that 2007/08 is a year and not August."""
    years, shown = [], False
    for text in texts:
        found = _FISCAL_YEAR.fullmatch(text)
        if not found or int(found[1]) not in _YEARS or text == found[1]:
            return []
        if found[2] and not str(int(found[1]) + 1).endswith(found[2]):
            return []
        years.append(int(found[1]))
        shown |= not text[0].isdigit() or not 1 <= int(found[2]) <= 12 or years[0] != years[-1]
    if shown:
        notify(f"{texts[0]!r} was read as a financial year, which is called {years[0]} here.")
    return years if shown else []


def _numbered_years(texts: Sequence[str]) -> list[int]:
    if not all(re.fullmatch("[1-9][0-9]{0,2}", text) for text in texts):
        return []
    years = list(map(int, texts))
    return years if all(b - a <= _LONGEST_GAP for a, b in itertools.pairwise(sorted(years))) else []


def bound(value: object, option: str, day_first: bool | None, notify: Notify) -> tuple[Any, Any]:
    """The first day of what an option such as `start` names, and the day after its last."""
    found = spans([as_text(value)], day_first, notify, numbered_years=True)
    if isinstance(found, Flaw):
        raise InputError(f"{value!r} {found.reason}", option)
    begin = np.datetime64(found[0].start, "D")
    return begin, day_after(begin, found[0].months)


def day_after(begins: Any, months: Any) -> Any:
    """The day after spans that begin on these days and last so many months."""
    return np.where(months, (begins.astype("datetime64[M]") + months).astype("datetime64[D]"), begins + 1)[()]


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
