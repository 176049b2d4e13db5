"""Numbers as people write them: 1,234.5 and 1.234,5 and (1 234,50 EUR)."""

import math
import re
import unicodedata
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

from jaxrisk.errors import as_typed

# Only words that cannot scale a number: "k", "m", "Mio" and "%" are refused, never stripped.
CURRENCY = (
    r"(?:(?:US|AU?|CA?|HK|NZ|S|R)?\$|[€£¥₹₩₽₺₪฿]|[Kk]r\.?|Fr\.|zł|Kč|USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|NZD"
    r"|SEK|NOK|DKK|PLN|CZK|HUF|RON|INR|BRL|MXN|ZAR|HKD|SGD|KRW|RUB|TRY|AED|SAR|ILS|DEM|FRF|ITL)"
)
MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "<na>"})

_PLAIN = re.compile(r"-?(?:[0-9]+|(?:0|[0-9]{4,})\.[0-9]+|[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,}))")
_DRESSED = re.compile(
    rf"(?P<a>{CURRENCY})? ?(?P<open>[-+(])? ?(?P<b>{CURRENCY})? ?"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?[.,]?(?:[eE][-+]?[0-9]+)?)"
    rf" ?(?P<c>{CURRENCY})? ?(?P<close>[-)])? ?(?P<d>{CURRENCY})?"
)
_SIGNS = {(None, None): 1, ("+", None): 1, ("-", None): -1, (None, "-"): -1, ("(", ")"): -1}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


def _grammar(mark: str, grouping: str) -> re.Pattern[str]:
    # The third form is the Indian one, 12,34,567.
    whole = rf"[0-9]*|[1-9][0-9]{{0,2}}([{grouping}' ])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    whole += r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if grouping == "," else ""
    return re.compile(rf"(?:{whole})(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class Numeral(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma; None where it is no number."""

    point: float | None
    comma: float | None
    currency: str = ""

    def under(self, mark: str) -> float | None:
        return self.point if mark == "." else self.comma

    @property
    def is_number(self) -> bool:
        return self.point is not None or self.comma is not None


class Flaw(NamedTuple):
    """Why the cell at `position` keeps a column from being read."""

    position: int
    reason: str


def numeral(cell: Any) -> Numeral:
    """Both readings of a cell. One that stands for a missing value is NaN."""
    if not isinstance(cell, str):
        # Decimal, which databases return, is not registered as Real.
        value = float(cell) if isinstance(cell, Real) or hasattr(cell, "as_integer_ratio") else None
        return Numeral(value, value)
    if _PLAIN.fullmatch(cell):
        return Numeral(float(cell), None if "." in cell else float(cell))
    # Normalising would turn a footnote's raised digit into one more digit of the number.
    if any(unicodedata.category(letter) == "No" for letter in cell):
        return Numeral(None, None)
    text = " ".join(unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY).split())
    if text.lower() in MISSING:
        return Numeral(math.nan, math.nan)
    found = _DRESSED.fullmatch(text)
    sign = found and _SIGNS.get((found["open"], found["close"]))
    if not found or not sign:
        return Numeral(None, None)
    point, comma = (_value(found["digits"], mark, sign) for mark in ".,")
    return Numeral(point, comma, "".join(found[name] or "" for name in "abcd"))


def _value(digits: str, mark: str, sign: int) -> float | None:
    if not _GRAMMARS[mark].fullmatch(digits):
        return None
    return sign * float(re.sub(rf"[^0-9eE+\-{mark}]", "", digits).replace(",", "."))


def marks_shown(numerals: Sequence[Numeral]) -> set[str]:
    """The decimal marks that some cell cannot do without."""
    return {"." if n.comma is None else "," for n in numerals if (n.point is None) != (n.comma is None)}


def settle(
    cells: Sequence[Any], numerals: Sequence[Numeral], decimal: str | None, usual: str | None
) -> list[float] | Flaw:
    """The values of a column's cells, all under one mark: `decimal`, else the column's own, else `usual`."""
    for position, found in enumerate(numerals):
        if not found.is_number:
            unit = (
                "the % sign, with one scale in every table"
                if "%" in str(cells[position])
                else "words or units"
            )
            return Flaw(position, f"is not a number. Write it without {unit}.")
    priced = [position for position, found in enumerate(numerals) if found.currency]
    for position in priced:
        if numerals[position].currency != numerals[priced[0]].currency:
            return Flaw(position, f"is not in the currency of {cells[priced[0]]!r}. Convert to one currency.")
    telling = next((at for at, n in enumerate(numerals) if (n.point is None) != (n.comma is None)), None)
    mark = decimal or (usual if telling is None else marks_shown([numerals[telling]]).pop())
    values = []
    for position, found in enumerate(numerals):
        value = found.under(mark or ".")
        if value is None:
            name = "point" if mark == "." else "comma"
            why = f"{as_typed('decimal')} names" if decimal or telling is None else f"{cells[telling]!r} has"
            return Flaw(position, f"does not fit the decimal {name} that {why}. Write the column one way.")
        if mark is None and value != found.comma and not math.isnan(value):
            return Flaw(
                position,
                f"is {found.point:.15g} with a decimal point and {found.comma:.15g} with a decimal comma. "
                f"Say which with {as_typed('decimal', 'point')} or {as_typed('decimal', 'comma')}.",
            )
        values.append(value)
    return values
