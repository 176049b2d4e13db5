"""The expressions inside a formula, such as `log(lag(gdp, 2))`.

They are interpreted here from a list of known transforms, and never run as Python: a formula may come from
a saved fit. The interpreter works on NumPy or JAX arrays, so a design has derivatives in its covariates.
"""

import ast
import math
import operator
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.errors import InputError, suggest

# What a transform learnt from the fitted table, by the transform's text.
State = dict[str, tuple[float, ...]]

_UNARY = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tanh")
_BINARY = {"pmin": "minimum", "pmax": "maximum", "minimum": "minimum", "maximum": "maximum"}
_SHIFTS = ("lag", "diff")
_ARITY = dict.fromkeys((*_UNARY, "I", "center", "scale"), 1) | dict.fromkeys(_BINARY, 2)
WHOLE_TERMS = ("C", "factor", "poly")
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.Mod: operator.mod, ast.FloorDiv: operator.floordiv,
    ast.USub: operator.neg, ast.UAdd: operator.pos,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
# Far more than any formula needs, and little enough that recursion and histories stay small.
_LONGEST = 400
_MOST_LAG = 1000
QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")


class Labels(NamedTuple):
    """A column of text, as positions in `names`. An empty cell is NaN."""

    codes: Any
    names: tuple[str, ...]


class _Names(ast.NodeTransformer):
    """Makes one name of `np.log`, of a dotted column such as `loss.count`, and of a quoted column."""

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = ast.unparse(node)
        if name == "np.pi":
            return ast.Constant(math.pi)
        return ast.Name(name.removeprefix("np.")) if re.fullmatch(r"[\w.]+", name) else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return ast.Name(name)
        return self.generic_visit(node)


def parse(text: str) -> ast.expr:
    """The tree of an expression, not yet checked."""
    plain = QUOTED.sub(lambda found: f"Q({found[0][1:-1]!r})" if found[0][0] == "`" else found[0], text)
    try:
        if len(text) <= _LONGEST:
            return _Names().visit(ast.parse(plain.strip(), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError):
        pass
    raise InputError(f"cannot read {text!r:.80}. Put a column with spaces or signs in `backticks`.")


def reads(node: ast.expr, lag: int = 0) -> Iterator[tuple[str, int]]:
    """Each column that an expression reads, and how many rows back. Anything unknown is refused."""
    match node:
        case ast.Name(name):
            yield name, lag
        case ast.Constant(int() | float()):
            pass
        case ast.UnaryOp(sign, inner) if type(sign) in _OPERATORS:
            yield from reads(inner, lag)
        case ast.Compare(left, [ast.Eq() | ast.NotEq()], [ast.Constant(str())]):
            yield from reads(left, lag)
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if type(sign) in _OPERATORS:
            yield from reads(left, lag)
            yield from reads(right, lag)
        case ast.Call(ast.Name(name), [inner, *_]) if name in _SHIFTS:
            yield from reads(inner, lag + _steps(node))
            yield from reads(inner, lag) if name == "diff" else ()
        case ast.Call(ast.Name(name), arguments, []) if _ARITY.get(name) == len(arguments):
            for argument in arguments:
                yield from reads(argument, lag)
        case ast.Call(ast.Name("offset")):
            raise InputError("a formula takes no offset(). Give the column itself as the exposure.")
        case ast.Call(ast.Name(name)) if name not in (*_ARITY, *_SHIFTS, *WHOLE_TERMS):
            known = suggest(name, (*WHOLE_TERMS, *_SHIFTS, *_ARITY))
            raise InputError(f"{name!r} is not a transform that a formula may use. {known}")
        case _:
            raise InputError(
                f"a formula may not hold {ast.unparse(node)!r:.80}. It takes columns, numbers, arithmetic, "
                "comparisons, and transforms such as log(x), lag(x, 2), poly(x, 2) and factor(x)."
            )


def _steps(node: ast.Call) -> int:
    match [*node.args[1:], *(word.value if word.arg in ("k", "offset") else word for word in node.keywords)]:
        case []:
            return 1
        case [ast.Constant(int(steps))] if steps <= _MOST_LAG:
            return steps
    raise InputError(f"{ast.unparse(node)} must go back a whole number of rows, from 0 to {_MOST_LAG}.")


def evaluate(node: ast.expr, columns: Mapping[str, Any], state: State, xp: Any = np) -> Any:
    """The value of a checked expression in each row. A transform that has no state yet learns it."""

    def number(inner: ast.expr) -> Any:
        value = evaluate(inner, columns, state, xp)
        if isinstance(value, Labels):
            raise InputError(f"{ast.unparse(node)} needs numbers, but {ast.unparse(inner)} holds text.")
        return value

    match node:
        case ast.Name(name):
            return columns[name]
        case ast.Constant(value):
            return np.float64(str(float(value) if isinstance(value, bool) else value))
        case ast.UnaryOp(sign, inner):
            return _OPERATORS[type(sign)](number(inner))
        case ast.BinOp(left, sign, ast.Constant(int(power))) if isinstance(sign, ast.Pow) and power < 100:
            return number(left) ** power  # A whole power has a derivative at 0 and below.
        case ast.BinOp(left, sign, right):
            return _OPERATORS[type(sign)](number(left), number(right))
        case ast.Compare(left, [test], [ast.Constant(str(label))]):
            text = evaluate(left, columns, state, xp)
            names = text.names if isinstance(text, Labels) else ()
            if label not in names:
                raise InputError(f"{ast.unparse(left)} is never {label!r}. {suggest(label, names)}")
            return _compare(test, text.codes, names.index(label), xp)
        case ast.Compare(left, [test], [right]):
            return _compare(test, number(left), number(right), xp)
        case ast.Call(ast.Name("lag"), [inner, *_]):
            return _shift(evaluate(inner, columns, state, xp), _steps(node), xp)
        case ast.Call(ast.Name("diff"), [inner, *_]):
            return number(inner) - _shift(number(inner), _steps(node), xp)
        case ast.Call(ast.Name("center" | "scale" as name), [inner]):
            values, key = number(inner), ast.unparse(node)
            if key not in state:
                known = np.ravel(values)[np.isfinite(np.ravel(values))]
                spread = known.std(ddof=1) if name == "scale" and len(known) > 1 else 1.0
                state[key] = float(known.mean()) if len(known) else 0.0, float(spread) or 1.0
            return (values - state[key][0]) / state[key][1]
        case ast.Call(ast.Name("I"), [inner]):
            return number(inner)
        case ast.Call(ast.Name(name), arguments) if name in _ARITY:
            return getattr(xp, _BINARY.get(name, name))(*map(number, arguments))
    raise InputError(f"a formula may not hold {ast.unparse(node)!r:.80}.")


def _compare(test: ast.cmpop, left: Any, right: Any, xp: Any) -> Any:
    return xp.where(xp.isnan(left) | xp.isnan(right), np.nan, 1.0 * _OPERATORS[type(test)](left, right))


def _shift(values: Any, steps: int, xp: Any) -> Any:
    if isinstance(values, Labels):
        return Labels(_shift(values.codes, steps, np), values.names)
    return xp.concatenate([xp.full(steps, np.nan), values])[: len(values)] if np.ndim(values) else values


def polynomials(x: Any, degree: int, state: State, key: str) -> list[Any]:
    """R's `poly`: orthonormal over the fitted table, by the three-term recurrence."""
    learning = key not in state
    known = list(state.get(key, ()))  # The squared norm and the centre of each degree in turn.
    basis = [0 * x, 0 * x + 1]
    for k in range(degree + 1):
        if learning:
            norm = np.nansum(basis[-1] ** 2)
            known += [float(norm), float(np.nansum(x * basis[-1] ** 2) / norm)]
        basis.append((x - known[2 * k + 1]) * basis[-1] - (k and known[2 * k] / known[2 * k - 2]) * basis[-2])
    state[key] = tuple(known)
    return [basis[k + 1] / math.sqrt(known[2 * k]) for k in range(1, degree + 1)]
