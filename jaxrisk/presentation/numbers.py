"""Numbers as they are printed."""

import math
from decimal import ROUND_CEILING, Context, Decimal


def significant(value: float, digits: int = 6, *, signed: bool = False) -> str:
    """A number rounded to significant digits, with separators; in powers of ten if very large or small."""
    if math.isnan(value):
        return "undefined"
    if math.isinf(value):
        return "infinite" if value > 0 else "-infinite"
    if value == 0:
        return "0"
    sign = "+" if signed else ""
    scientific = f"{value:{sign}.{digits - 1}e}"
    rounded = Decimal(scientific)
    return f"{rounded:{sign},f}" if -5 < rounded.adjusted() < 15 else scientific


def in_column(value: float, scale: float, digits: int = 6) -> str:
    """A number rounded at the last significant digit of `scale`, so that a column lines up and adds up."""
    if not math.isfinite(value) or not 1e-4 <= scale < 1e15:
        return significant(value, digits)
    decimals = digits - 1 - math.floor(math.log10(scale))
    return f"{round(value, decimals):z,.{max(decimals, 0)}f}"


def as_entered(value: float) -> str:
    """An input to six digits, without the zeros that its author did not type."""
    mantissa, mark, exponent = significant(value).partition("e")
    return (mantissa.rstrip("0").rstrip(".") if "." in mantissa else mantissa) + mark + exponent


def error_bound(value: float) -> str:
    """An error estimate to two digits, rounded up so that printing never flatters it."""
    if value == 0 or not math.isfinite(value):
        return significant(value)
    return f"{float(Context(prec=2, rounding=ROUND_CEILING).create_decimal(repr(float(value)))):.1e}"
