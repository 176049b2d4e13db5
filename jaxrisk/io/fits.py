"""A fitted regression as a TOML file. It is data alone: its formulas are parsed, and never run."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrisk.errors import InputError, suggest
from jaxrisk.estimation.regression.design import TABLES, Design
from jaxrisk.estimation.regression.diagnostics import OF_LOSSES
from jaxrisk.estimation.regression.families import (
    COUNT_FAMILIES,
    EXTRAS,
    LIKELIHOODS,
    LOSS_FAMILIES,
    lowest_value,
)
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.regression.result import Past, Regression
from jaxrisk.io.documents import check_keys, parse_toml, refuse_newer, within_stack
from jaxrisk.io.text import FilePath, in_file, read_text, write_text
from jaxrisk.model.names import dotted, inside, quoted
from jaxrisk.notices import Kind, Notice
from jaxrisk.numerics.links import LINKS
from jaxrisk.numerics.pytree import concrete

FORMAT = 1
_KIND = "regression"
_FAMILIES: dict[str, Mapping[str, Any]] = {"frequency": COUNT_FAMILIES, "severity": LOSS_FAMILIES}
_TEXTS = ("likelihood", "exposure", "period", "last_period", "status")
_STATISTICS = ("log_likelihood", "deviance")
_COUNTS = ("observations", "steps", "censored")
_FLOORS = ("threshold", "location")
_MATRICES = ("covariance", "robust_covariance")
_REMEDY = "Write the file again with `jaxrisk regress --output`."
# Format 1 holds a note without its kind. The warnings that go with a fit begin thus, so never reword one.
_WARNING = re.compile(
    "These totals do not decide the number of losses|No total is 0"
    "|The (count|total)s( vary more than the fit allows|' residuals follow those of nearby rows)"
    f"|{OF_LOSSES}|The thresholds run from"
)


def save_fit(fit: Regression, file: FilePath) -> None:
    """Write a fit from which `load_fit` forecasts the same, to every digit.

    Of the fitted rows, only the totals of a series of periods are saved, for the picture of a forecast.
    The fit's warnings are written among its notes, so that `forecast` and `embed` repeat them.
    An existing file is replaced only once the new one is whole.
    """
    if not isinstance(fit, Regression):
        raise InputError(f"must be a result of `regress`, but is {fit!r:.60}.", "fit")
    known = concrete(fit)
    if known is None:
        raise InputError("has no values under jax.jit or jax.vmap. Save it outside them.", "fit")
    document = {"format": FORMAT, "kind": _KIND} | {key: getattr(known, key) for key in _TEXTS}
    notes = tuple(dict.fromkeys((*known.notes, *(notice.text for notice in known._diagnostics))))
    document |= {"notes": notes, "cross_covariance": known.cross_covariance}
    document |= {side: _part_record(side, part) for side, part in known.parts.items()}
    document["past"] = None if fit._past is None else fit._past._asdict()
    # The last key shows that a file was not cut short, which could otherwise lose a digit or a whole part.
    document["end"] = {"whole": True}
    text = "\n".join(["# A regression fitted by jaxrisk.", *_lines(document), ""])
    _parse(text)  # A fit rebuilt by a tree map is unchecked, and its file might not open.
    with in_file(file) as place:
        write_text(place, text)


def load_fit(file: FilePath) -> Regression:
    """Read what `save_fit` wrote. A formula with anything but the known transforms is refused."""
    with in_file(file) as place:
        return _parse(read_text(place))


def _part_record(side: str, part: RegressionPart) -> dict[str, Any]:
    if not isinstance(part.link, str):
        raise InputError(
            f"is a function, but a fit file holds no code. To save the fit, use one of {', '.join(LINKS)}.",
            f"{side}.link",
        )
    fields = ("family", "link", *EXTRAS[part.family], *_FLOORS, *_STATISTICS, *_COUNTS, *_MATRICES)
    coefficients = dict(zip(part.design.names, np.asarray(part.coefficients), strict=True))
    tables = {"coefficients": coefficients, "design": part.design.to_record()}
    return {name: getattr(part, name) for name in fields} | tables


def _lines(table: Mapping[str, Any], keys: tuple[str, ...] = ()) -> Iterator[str]:
    for key, value in table.items():
        if value is not None and not isinstance(value, dict):
            yield f"{dotted(key)} = {_value(value)}"
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield f"\n[{dotted(*keys, key)}]"
            yield from _lines(value, (*keys, key))


def _value(value: Any) -> str:
    if isinstance(value, str):
        return quoted(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if np.ndim(value) == 2:
        return "[\n" + "".join(f"    {row},\n" for row in np.asarray(value).tolist()) + "]"
    # The repr of a float is valid TOML, and is the shortest text that reads back as the same float.
    return repr(np.asarray(value).tolist()).lower()


@within_stack()
def _parse(text: str) -> Regression:
    document = parse_toml(text, _REMEDY)
    refuse_newer(document, FORMAT)
    if document.get("kind") != _KIND:
        what = "is a model file, not a fit" if "cells" in document else "is not a fit file"
        raise InputError(f"{what}. `jaxrisk regress --output` writes one.")
    number = _entry(document, "format", int, "a whole number")
    if number != FORMAT:
        raise InputError(f"is {number}, but this jaxrisk reads format {FORMAT}. {_REMEDY}", "format")
    if document.get("end") != {"whole": True}:
        raise InputError(f"has been cut short. {_REMEDY}")
    keys = ("format", "kind", *_TEXTS, "notes", "cross_covariance", *_FAMILIES, "past", "end")
    check_keys(document, "a fit", keys)
    fields = {key: _entry(document, key, str, "text") for key in _TEXTS if key in document}
    _choice(document, "likelihood", LIKELIHOODS)
    if "notes" in document:
        fields["notes"] = notes = tuple(map(str, _entry(document, "notes", list, "a list of texts")))
        fields["_warnings"] = tuple(Notice(Kind.PREDICTION, note) for note in notes if _WARNING.match(note))
    sides = [side for side in _FAMILIES if side in document] or ["frequency"]
    for side in sides:
        table = _entry(document, side, dict, "a table")
        with inside(side):
            fields[side] = _part(table, list(_FAMILIES[side]))
    if "cross_covariance" in document:
        shape = tuple(len(fields[side].parameter_names) for side in sides)
        fields["cross_covariance"] = _matrix(document, "cross_covariance", shape)
    if "past" in document:
        table = _entry(document, "past", dict, "a table")
        with inside("past"):
            fields["_past"] = _past(table)
    return Regression(**fields)


def _past(table: dict[str, Any]) -> Past:
    check_keys(table, "the fitted periods", Past._fields)
    periods = tuple(map(str, _entry(table, "periods", list, "a list of texts")))
    for key in Past._fields[1:]:
        values = _entry(table, key, list, "a list of numbers")
        if len(values) != len(periods) or not all(isinstance(value, int | float) for value in values):
            raise InputError(f"must be {len(periods)} numbers, one for each period. {_REMEDY}", key)
    return Past(periods, *(tuple(map(float, table[key])) for key in Past._fields[1:]))


def _part(table: dict[str, Any], families: Sequence[str]) -> RegressionPart:
    family, link = _choice(table, "family", families), _choice(table, "link", list(LINKS))
    extras, floors = EXTRAS[family], _FLOORS if family in LOSS_FAMILIES else ()
    check_keys(
        table,
        "a part of a fit",
        ("family", "link", "design", "coefficients", *extras, *floors, *_STATISTICS, *_COUNTS, *_MATRICES),
    )
    record, named = (_entry(table, key, dict, "a table") for key in ("design", "coefficients"))
    with inside("design"):
        check_keys(record, "a design", ("formula", *TABLES))
        design = Design.from_record(record)
    with inside("coefficients"):
        check_keys(named, "the formula's coefficients", dict.fromkeys(design.names))
        # Minus infinity is the coefficient of a group without losses.
        coefficients = np.array([_number(named, name, -math.inf, math.inf) for name in design.names])
    fields: dict[str, Any] = {}
    for name in extras:
        least = lowest_value(family, name) + (math.ulp(0) if family in LOSS_FAMILIES else 0.0)
        fields[name] = _number(table, name, least, 1.0 if name == "zero_probability" else math.inf)
    fields |= {key: _number(table, key, 0.0, math.inf) for key in floors if key in table}
    if family == "pareto" and not fields.get("location", fields.get("threshold")):
        raise InputError(f"is missing, and a Pareto must begin above 0. {_REMEDY}", "threshold")
    size = len(coefficients) + len(extras)
    fields |= {key: _matrix(table, key, (size, size)) for key in _MATRICES if key in table}
    fields |= {key: _entry(table, key, int, "a whole number") for key in _COUNTS if key in table}
    fields |= {
        key: np.float64(_entry(table, key, int | float, "a number")) for key in _STATISTICS if key in table
    }
    return RegressionPart(design, family, link, coefficients, **fields)


def _entry(table: Mapping[str, Any], key: str, kind: Any, what: str) -> Any:
    value = table.get(key)
    if not isinstance(value, kind) or isinstance(value, bool):
        found = "missing" if value is None else f"{value!r:.60}"
        raise InputError(f"must be {what}, but is {found}. {_REMEDY}", dotted(key))
    return value


def _choice(table: Mapping[str, Any], key: str, choices: Sequence[str]) -> str:
    value = _entry(table, key, str, "text")
    if value not in choices:
        raise InputError(f"is {value!r:.60}. {suggest(value, choices)}", key)
    return value


def _number(table: Mapping[str, Any], key: str, least: float, above: float) -> np.float64:
    value = np.float64(_entry(table, key, int | float, "a number"))
    if not least <= value < above:
        raise InputError(f"cannot be {value}. {_REMEDY}", dotted(key))
    return value


def _matrix(table: Mapping[str, Any], key: str, shape: tuple[int, ...]) -> np.ndarray:
    try:
        matrix = np.array(table[key], dtype=float)
    except (TypeError, ValueError, OverflowError):
        matrix = np.empty(0)
    if matrix.shape != shape:
        raise InputError(f"must be {shape[0]} rows of {shape[-1]} numbers. {_REMEDY}", key)
    return matrix
