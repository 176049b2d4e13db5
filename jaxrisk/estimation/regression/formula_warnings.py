"""Warnings for arithmetic that a formula reads as an operation on terms.

Outside `I(...)`, the operators of Wilkinson's notation act on sets of terms: `x^2` and `x * x` cross x with
itself, which is x, and `a - b` takes the term b out of the model. Such a formula fits without complaint, but
is not the model that its writer had in mind.
"""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from jaxrisk.errors import InputError
from jaxrisk.estimation.regression.formula import parse_formula, respelled

# How tightly each operator binds when it is read as arithmetic. A name or a call binds tightest.
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "in": 2, ":": 2, "**": 3}
_SPELLING = {":": ":", "**": "^"}
_ATOM = 4


class _Piece(NamedTuple):
    """A part of a formula.

    Attributes:
        terms: What formulaic makes of it.
        text, arithmetic: The part as it was written, and as it would be written inside `I(...)`.
        summands: The operands of a sum, where a subtraction stays with the operand before it.
        warnings: Those of this part, unless it is a sum, whose summands hold them.
    """

    terms: Any
    text: str
    arithmetic: str
    binding: int = _ATOM
    summands: tuple["_Piece", ...] = ()
    warnings: tuple[str, ...] = ()


def formula_warnings(text: str, categorical: Collection[str] = ()) -> list[str]:
    """A warning for each term that the formula drops or merges, with the `I(...)` form that would keep it.

    `a / b` is taken as a nesting that was meant if a or b is in `factor(...)`, or is among the `categorical`
    columns. A formula that cannot be read raises the error of `parse_formula`.
    """
    from formulaic.parser import DefaultFormulaParser

    factors = parse_formula(text).factors
    categorical = {*categorical, *(name for name, factor in factors.items() if factor.categorical)}
    root: Any = DefaultFormulaParser().get_ast(respelled(text))
    nodes = [root.args[-1] if hasattr(root, "args") and root.operator.symbol == "~" else root]
    for node in nodes:  # It grows. A long sum is too deep for recursion.
        nodes += getattr(node, "args", ())
    pieces: dict[int, _Piece] = {}
    for node in reversed(nodes):
        operands = [pieces[id(inner)] for inner in getattr(node, "args", ())]
        pieces[id(node)] = _operation(node.operator, operands, categorical) if operands else _atom(node)
    return list(dict.fromkeys(_warnings(pieces[id(nodes[0])])))


def _atom(token: Any) -> _Piece:
    text = token.token
    if token.kind.value == "name" and not re.fullmatch(r"[^\W\d][\w.]*", text):
        text = f"`{text}`"
    elif token.kind.value == "python" and not re.fullmatch(r"[\w.]+\(.*\)", text):
        text = f"I({text})"  # It was written in braces.
    return _Piece(token.to_terms(), text, text)


def _warnings(piece: _Piece) -> tuple[str, ...]:
    return tuple(text for summand in piece.summands or (piece,) for text in summand.warnings)


def _operation(operator: Any, operands: list[_Piece], categorical: Collection[str]) -> _Piece:
    symbol, terms = operator.symbol, operator.to_terms(*(operand.terms for operand in operands))
    if len(operands) == 1 and symbol != "-":
        return operands[0]
    left, right = operands if len(operands) == 2 else (_Piece((), "", ""), operands[0])
    whole = _joined(symbol, left, right)._replace(terms=terms)
    if symbol not in ("+", "-"):
        return _warned(whole, _merged(symbol, left, right, terms, categorical))
    *earlier, last = left.summands or (left,)
    if symbol == "+":
        if (
            right.binding == _ATOM
            and _named(right.terms)
            and right.text in (s.text for s in (*earlier, last))
        ):
            right = _warned(_joined("+", right, right), f"names {right.text} twice, and it counts once")
        return whole._replace(summands=(*earlier, last, *(right.summands or (right,))))
    if not _named(right.terms):
        return whole._replace(summands=(*earlier, last))
    # The intercept that formulaic puts first is no part of what was written.
    difference = _joined("-", last._replace(text="", arithmetic="") if last.text == "1" else last, right)
    absent = ", ".join(str(term) for term in _named(right.terms) if term not in left.terms)
    reason = absent and f"does not subtract: it takes out the term {absent}, which is not in the model there"
    return whole._replace(summands=(*earlier, _warned(difference, reason)))


def _named(terms: Any) -> list[Any]:
    """All but the intercept."""
    return [term for term in terms if str(term) != "1"]


def _merged(symbol: str, left: _Piece, right: _Piece, terms: Any, categorical: Collection[str]) -> str:
    """What a power, a product or a quotient does that was hardly meant; empty if there is nothing."""
    if symbol == "**":
        if int(right.text) > 1 and set(terms) == set(left.terms):
            return f"is no power: it crosses terms with themselves, which leaves {_sum(terms)}"
        return ""
    sides = [[{factor.expr for factor in term.factors} for term in side.terms] for side in (left, right)]
    if not all(sides):
        return ""
    for own, other in (sides, sides[::-1]):
        for name in sorted(set.intersection(*own) & set.union(*other)):
            return f"crosses {name} with itself, which leaves {_sum(terms)}"
    if symbol == "/" and set.union(*sides[0], *sides[1]).isdisjoint(categorical):
        return f"does not divide: it nests terms, and stands for {_sum(terms)}"
    return ""


def _sum(terms: Any) -> str:
    return " + ".join(map(str, terms)) or "nothing"


def _joined(symbol: str, left: _Piece, right: _Piece) -> _Piece:
    binding = _BINDING[symbol]

    def written(first: str, sign: str, second: str) -> str:
        first = f"({first})" if left.binding < binding + (symbol == "**") and first else first
        second = f"({second})" if right.binding <= binding else second
        return f"{first}{sign}{second}" if first else f"{sign.strip()}{second}"

    sign = _SPELLING.get(symbol, f" {symbol} ")
    return _Piece(
        (),
        written(left.text, sign, right.text),
        written(left.arithmetic, " * " if symbol == ":" else sign, right.arithmetic),
        binding,
        warnings=_warnings(left) + _warnings(right),
    )


def _warned(piece: _Piece, reason: str) -> _Piece:
    """The piece with a warning for this reason, if any. Its offer covers those of the pieces inside it."""
    if not reason:
        return piece
    offer = f"I({piece.arithmetic})"
    try:
        parse_formula(offer)
        remedy = f"For the arithmetic, write {offer}."
    except InputError:  # There is no arithmetic on a factor or a polynomial.
        remedy = "Write only the terms that you mean."
    return piece._replace(warnings=(f"In a formula, {piece.text} {reason}. {remedy}",))
