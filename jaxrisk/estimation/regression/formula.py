"""A formula as terms and factors. formulaic parses it and chooses the contrasts; it evaluates nothing."""

import ast
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxrisk import limits
from jaxrisk.errors import InputError
from jaxrisk.estimation.regression.expressions import QUOTED, parse, reads

_MOST_DEGREE = 20  # More than any trend needs. It bounds the columns that a saved fit can ask for.
_AS_FACTOR = re.compile(r"(?<![\w.])as\.factor(?=\()")
_ONE_RESPONSE = "the left of ~ must be one column, as it was recorded. The link transforms its mean."


class Factor(NamedTuple):
    """One part of a term: an expression, and how it becomes columns."""

    node: ast.expr
    categorical: bool = False
    reference: str | None = None
    order: tuple[str, ...] = ()
    degree: int = 0
    raw: bool = False


class Formula(NamedTuple):
    """Each term is the names of its factors; the intercept has none."""

    response: str | None
    terms: tuple[tuple[str, ...], ...]
    factors: dict[str, Factor]


def label(value: object) -> str:
    """The name of a level. A whole number has the same name whether it was read as 2 or as 2.0."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(float(value))
    return str(value).strip()


def respelled(text: str) -> str:
    """A formula with R's spellings as formulaic takes them.

    Python would read `^` as an exclusive or of another precedence, and the `as` of `as.factor` as a keyword.
    """
    pieces = QUOTED.split(text)
    pieces[::2] = [_AS_FACTOR.sub("factor", piece).replace("^", "**") for piece in pieces[::2]]
    return "".join(pieces).strip().removeprefix("~")


def parse_formula(text: str) -> Formula:
    """A formula that holds known transforms only."""
    from formulaic import Formula as Parsed
    from formulaic.errors import FormulaicError

    if not isinstance(text, str) or not text.strip():
        raise InputError(f"must be a formula such as 'count ~ x + factor(region)', but is {text!r:.60}.")
    plain = respelled(text)
    try:
        _screen(plain)
        parsed = Parsed(plain)
        left, right = (parsed.lhs, parsed.rhs) if hasattr(parsed, "lhs") else ((), parsed)
        sides = [[list(term.factors) for term in side] for side in (left, right)]
    except InputError:
        raise
    except Exception as error:  # On odd text, formulaic fails in many ways besides its own errors.
        reason = str(error).splitlines()[0] if isinstance(error, FormulaicError) else "Its form is unknown."
        if "`.` operator" in reason:
            raise InputError(f"cannot read the . in {text!r:.200}. Name each covariate instead.") from None
        if "literal" in reason.lower() or "numerical scaling" in reason:
            raise InputError(
                f"cannot read the number in {text!r:.200}. Put arithmetic inside I(...), as in I(x / 100)."
            ) from None
        raise InputError(
            f"cannot read the formula {text!r:.200}. {reason} Put a column with spaces in `backticks`."
        ) from None
    responses = [factor for term in sides[0] for factor in term]
    if len(responses) > 1 or any(factor.eval_method.value != "lookup" for factor in responses):
        raise InputError(_ONE_RESPONSE)
    terms, factors = [], {}
    for term in sides[1]:
        named = [factor for factor in term if factor.eval_method.value != "literal"]
        if named and len(named) < len(term):
            raise InputError("a number cannot be part of an interaction. Write I(2 * x) to multiply.")
        terms.append(tuple(factor.expr for factor in named))
        for factor in named:
            node = ast.Name(factor.expr) if factor.eval_method.value == "lookup" else parse(factor.expr)
            factors[factor.expr] = _factor(node)
            if not list(reads(factors[factor.expr].node)):
                raise InputError(f"{factor.expr} reads no column.")
    if not terms:
        raise InputError("has no terms. Write 1 on the right of ~ for an intercept alone.")
    return Formula(responses[0].expr if responses else None, tuple(terms), factors)


def lags_of(formula: Formula) -> dict[str, set[int]]:
    """How many rows back each column is read."""
    lags: dict[str, set[int]] = {}
    for factor in formula.factors.values():
        for name, lag in reads(factor.node):
            lags.setdefault(name, set()).add(lag)
    return lags


def reach(formula: Formula) -> int:
    """The longest lag."""
    return max(map(max, lags_of(formula).values()), default=0)


def _screen(text: str) -> None:
    """Refuse code and runaway products before formulaic's parser meets them.

    To find the response's variables, that parser runs any call to the left of a ~. Its tokenizer is safe.
    """
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.algos import tokenize

    code: list[str] = []
    for token in tokenize(text):
        kind = token.kind and token.kind.value
        if code and (token.token == "~" or (kind == "operator" and "~" in token.token)):
            raise InputError(_ONE_RESPONSE)
        if kind == "python":
            code.append(token.token)
    for expression in code:
        list(reads(_factor(parse(expression)).node))
    nodes: list[Any] = [DefaultFormulaParser().get_ast(text)]
    for node in nodes:  # It grows. A long sum is too deep for recursion.
        nodes += getattr(node, "args", ())
    terms: dict[int, int] = {}
    for node in reversed(nodes):
        sizes = [terms[id(inner)] for inner in getattr(node, "args", ())]
        symbol = node.operator.symbol if sizes else ""
        size = math.prod(sizes) if symbol == ":" else (sum(sizes) or 1) + (symbol == "*") * math.prod(sizes)
        if symbol == "**":
            power = str(node.args[1])
            if not power.isdecimal():
                raise InputError(
                    "a power of terms must be a whole number, as in (a + b)^2. Or write I(x^0.5)."
                )
            size = max(sizes[0] ** min(int(power), 64), int(power))
        if size > limits.FORMULA_TERMS:
            raise InputError(
                f"multiplies out to more than the limit of {limits.FORMULA_TERMS:,} terms. "
                "Name the interactions that you need."
            )
        terms[id(node)] = size


def _factor(node: ast.expr) -> Factor:
    match node:
        case ast.Call(ast.Name("C" | "factor"), [inner, *rest], words):
            factor = Factor(inner, categorical=True)
            for option in (*rest, *words):
                factor = _with_option(factor, option)
            return factor
        case ast.Call(ast.Name("poly"), [inner, *rest], words):
            given = dict(zip(("degree", "raw"), rest, strict=False)) | {str(w.arg): w.value for w in words}
            degree, raw = (
                getattr(given.pop(name, ast.Constant(default)), "value", None)
                for name, default in (("degree", 1), ("raw", False))
            )
            if given or not isinstance(degree, int) or not 0 < degree <= _MOST_DEGREE or raw not in (0, 1):
                raise InputError(f"write poly(x, 2) or poly(x, 2, raw=True), up to degree {_MOST_DEGREE}.")
            return Factor(inner, degree=degree, raw=bool(raw))
    return Factor(node)


def _with_option(factor: Factor, option: ast.AST) -> Factor:
    match option:
        case ast.keyword("levels", ast.List(items)) if all(isinstance(i, ast.Constant) for i in items):
            return factor._replace(order=tuple(label(ast.literal_eval(item)) for item in items))
        case ast.Call(ast.Name("contr.treatment" | "Treatment"), [ast.Constant(base)], []) | ast.Call(
            ast.Name("contr.treatment" | "Treatment"), [], [ast.keyword(_, ast.Constant(base))]
        ):
            return factor._replace(reference=label(base))
    raise InputError(
        f"a factor does not take {ast.unparse(option)!r:.60}. "
        "Write C(x, contr.treatment('B')) for a reference level, or C(x, levels=['B', 'A']) for an order."
    )


def lay_out(
    formula: Formula, levels: Mapping[str, Sequence[str]]
) -> list[tuple[str, int, tuple[tuple[str, int], ...]]]:
    """Each column's name, its term, and the parts whose product it is: a factor, and its level or degree.

    The first of a factor's `levels` is its reference. formulaic decides where that is left out, from a
    stand-in table in which each factor is a plain column with two levels.
    """
    import pandas as pd
    from formulaic import Formula as Parsed

    names = list(formula.factors)
    widths = {name: len(levels.get(name, ())) or formula.factors[name].degree or 1 for name in names}
    if sum(math.prod(widths[name] for name in term) for term in formula.terms) > limits.COEFFICIENTS:
        widest = max(names, key=widths.__getitem__)
        raise InputError(
            f"the formula has more than the limit of {limits.COEFFICIENTS:,} coefficients ({widest} has "
            f"{widths[widest]:,}). Use fewer interactions, or merge levels."
        )
    stand_in = pd.DataFrame(
        {f"x{at}": pd.Categorical([0, 1]) if name in levels else [0.0, 1.0] for at, name in enumerate(names)},
        index=[0, 1],
    )
    terms = [":".join(f"x{names.index(name)}" for name in term) or "1" for term in formula.terms]
    structure = Parsed(terms, _ordering="none").get_model_matrix(stand_in, context={}).model_spec.structure
    columns = []
    for position, term in enumerate(structure):
        # Each block of columns has exactly one in which every factor is at its last level.
        for block in (column for column in term.columns if "[0]" not in column):
            choices = []
            for at, mark in re.findall(r"x(\d+)(?:\[(T\.)?1\])?", block):
                name, degree = names[int(at)], formula.factors[names[int(at)]].degree
                parts = [(f"{name}[{mark}{level}]", k) for k, level in enumerate(levels.get(name, ()))]
                parts = parts or [(f"{name}[{k + 1}]", k) for k in range(degree)] or [(name, 0)]
                choices.append([(text, (name, k)) for text, k in parts[bool(mark) :]])
            for reverse in itertools.product(*choices[::-1]):  # The first factor varies fastest.
                chosen = reverse[::-1]
                text = ":".join(text for text, _ in chosen) or "Intercept"
                columns.append((text, position, tuple(part for _, part in chosen)))
    return columns
