"""Numbers as people write them: 1,234.5 and 1.234,5 and (1 234,50 EUR)."""

import math
import re
import unicodedata
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.errors import as_typed

# Only words that cannot scale a number: "k", "m", "Mio" and "%" are refused, never stripped.
CURRENCY = (
    r"(?:(?:US|AU?|CA?|HK|NZ|S|R)?\$|[€£¥₹₩₽₺₪฿]|[Kk]r\.?|Fr\.|zł|Kč|USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|NZD"
    r"|SEK|NOK|DKK|PLN|CZK|HUF|RON|INR|BRL|MXN|ZAR|HKD|SGD|KRW|RUB|TRY|AED|SAR|ILS|DEM|FRF|ITL)"
)
MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "null", "none", "<na>"})
# What a spreadsheet shows where a formula failed, and what sheets.py gives for one that never ran.
UNCALCULATED = "#UNCALCULATED"
ERROR_CELL = re.compile(rf"#(?:[A-ZÄÖÜ_/0]{{3,}}[!?]|N/?[AVD]|#+)|Err:\d+|{UNCALCULATED}", re.IGNORECASE)
_SAME_CURRENCY = {"€": "EUR", "£": "GBP", "US$": "USD"}
_MARKS = ".,"
_LEADING_ZERO = re.compile(r"0(?<![0-9]0)(?<![0-9][.,' ]0)")
_ONES = str.maketrans("023456789\0", "1111111110")
_DIGITS = re.compile(r"[.,]?[0-9](?:.*[0-9])?")
_FEW_CELLS = 20  # Fewer cells of one shape are read as quickly one by one.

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


class Numerals(NamedTuple):
    """`Numeral` for many cells. The two rows of `values` and `valid` are for the point and the comma.

    `priced` is each cell's position among the `currencies`, of which the first is "".
    """

    values: np.ndarray
    valid: np.ndarray
    priced: np.ndarray
    currencies: list[str]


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
    currency = "".join(found[name] or "" for name in "abcd")
    return Numeral(point, comma, _SAME_CURRENCY.get(currency, currency))


def _value(digits: str, mark: str, sign: int) -> float | None:
    if not _GRAMMARS[mark].fullmatch(digits):
        return None
    return sign * float(re.sub(rf"[^0-9eE+\-{mark}]", "", digits).replace(",", "."))


def shapes_of(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The distinct shapes of the cells, and each cell's position among them.

    In a shape every digit is 1, but for a leading 0. A million amounts have only a few shapes, and the shape
    alone decides whether a cell is a number, and how it is read. A cell that is no text has the shape "1".
    """
    codes, shapes = np.zeros(len(cells), dtype=np.int32), dict[str, int]()
    for start in range(0, len(cells), 2**16):  # In pieces, to save memory.
        texts = cells[start : start + 2**16].tolist()
        if set(map(type, texts)) != {str}:
            texts = [cell if isinstance(cell, str) else "1" for cell in texts]
        joined = "\1".join(texts)
        if "\0" in joined or joined.count("\1") >= len(texts):
            joined = "\1".join(re.sub("[\0\1]", "?", text) for text in texts)
        parts = _LEADING_ZERO.sub("\0", joined).translate(_ONES).split("\1")
        for shape in dict.fromkeys(parts):
            shapes.setdefault(shape, len(shapes))
        codes[start : start + len(parts)] = np.fromiter(map(shapes.__getitem__, parts), np.int32, len(parts))
    return codes, list(shapes)


def numerals_of(cells: np.ndarray, shapes: tuple[np.ndarray, list[str]]) -> Numerals:
    """Both readings of each cell, found for all the cells of one shape at once."""
    found = Numerals(
        np.full((2, len(cells)), np.nan),
        np.zeros((2, len(cells)), bool),
        np.zeros(len(cells), np.int32),
        [""],
    )
    order = np.argsort(shapes[0].astype(np.min_scalar_type(len(shapes[1]))), kind="stable")  # By radix.
    for shape, members in zip(shapes[1], np.split(order, np.cumsum(np.bincount(shapes[0]))), strict=False):
        if not numeral(shape).is_number:
            continue
        if (currency := numeral(shape).currency) not in found.currencies:
            found.currencies.append(currency)
        found.priced[members] = found.currencies.index(currency)
        if len(members) > _FEW_CELLS and (values := _read_alike(cells[members], shape)) is not None:
            found.values[:, members], found.valid[:, members] = values, ~np.isnan(values)
            continue
        for at in members:
            readings = numeral(cells[at])[:2]
            found.valid[:, at] = [value is not None for value in readings]
            found.values[:, at] = [math.nan if value is None else value for value in readings]
    return found


def _read_alike(cells: np.ndarray, shape: str) -> np.ndarray | None:
    """The values of cells of one shape, or None if they must be read one by one."""
    if shape == "1" or _PLAIN.fullmatch(shape):
        try:
            return np.outer([1, np.nan if "." in shape else 1], cells.astype(float))
        except (TypeError, ValueError):
            return None
    if (digits := _DIGITS.search(shape)) is None:
        return None
    values, (start, end) = np.full((2, len(cells)), np.nan), digits.span()
    joined = "\n".join([cell[start:end] for cell in cells])
    for row, mark in enumerate(_MARKS):
        if (signed := numeral(shape).under(mark)) is None:
            continue
        plain = {ord(letter): None for letter in digits[0] if letter not in "0123456789eE+-"} | {
            ord(mark): "."
        }
        try:
            values[row] = np.array(joined.translate(plain).split(), dtype=object).astype(float)
        except ValueError:
            return None
        values[row] *= math.copysign(1, signed)
        if values[row, -1] != numeral(cells[-1]).under(mark) or not signed:
            return None
    return values


def marks_shown(numerals: Numerals) -> set[str]:
    """The decimal marks that some cell cannot do without."""
    return {mark for row, mark in enumerate(_MARKS) if (numerals.valid[row] & ~numerals.valid[1 - row]).any()}


def settle(
    cells: np.ndarray, numerals: Numerals, decimal: str | None, usual: str | None
) -> np.ndarray | Flaw:
    """The values of a column's cells, all under one mark: `decimal`, else the column's own, else `usual`."""
    values, valid = numerals[:2]
    if (at := _first(~(valid[0] | valid[1]))) is not None:
        unit = "the % sign, with one scale in every table" if "%" in str(cells[at]) else "words or units"
        if not any(map(str.isdigit, str(cells[at]))):
            return Flaw(at, "is not a number. Fill in the figure, or leave out its row or its period.")
        return Flaw(at, f"is not a number. Write it without {unit}.")
    if flaw := _mixed_currencies(cells, numerals):
        return flaw
    telling = _first(valid[0] != valid[1])
    mark = decimal or (usual if telling is None else _MARKS[int(valid[1, telling])])
    row = int(mark == ",")
    if (at := _first(~valid[row])) is not None:
        name = "point" if mark == "." else "comma"
        why = f"{as_typed('decimal')} names" if decimal or telling is None else f"{cells[telling]!r} has"
        return Flaw(at, f"does not fit the decimal {name} that {why}. Write the column one way.")
    if mark is None and (at := _first((values[0] != values[1]) & ~np.isnan(values[0]))) is not None:
        return Flaw(
            at,
            f"is {values[0, at]:.15g} with a decimal point and {values[1, at]:.15g} with a decimal comma. "
            f"Say which with {as_typed('decimal', 'point')} or {as_typed('decimal', 'comma')}.",
        )
    return values[row]


def _mixed_currencies(cells: np.ndarray, numerals: Numerals) -> Flaw | None:
    priced = numerals.priced > 0
    if (first := _first(priced)) is None:
        return None
    currency = numerals.currencies[1]
    if (at := _first(numerals.priced > 1)) is not None:
        names = ", ".join(numerals.currencies[1:])
        return Flaw(
            at, f"is not in the currency of {cells[first]!r}: the column has {names}. Convert to one."
        )
    bare = _first(~priced & (np.nan_to_num(np.fmax(*np.abs(numerals.values))) > 0))
    # Accountants put the sign on one amount of a column. A code, or several signs, mark the foreign ones.
    if bare is not None and (priced.sum() > 1 or re.search("[A-Z]{3}", cells[first])):
        return Flaw(
            first,
            f"is in {currency}, but others such as {cells[bare]!r} name no currency. "
            "Convert to one currency, and name it in every cell or in none.",
        )
    return None


def _first(mask: np.ndarray) -> int | None:
    return int(mask.argmax()) if mask.any() else None
