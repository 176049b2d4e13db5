"""A design: what a formula learns from the fitted table, and with it the design matrix of any rows."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxrisk.errors import InputError, suggest
from jaxrisk.estimation.regression.covariates import (
    categories,
    factor_value,
    numeric_parts,
    read_covariate,
    require_cells,
    require_finite,
)
from jaxrisk.estimation.regression.expressions import Labels, State, reads
from jaxrisk.estimation.regression.formula import Formula, lags_of, lay_out, parse_formula, reach
from jaxrisk.tables import place
from jaxrisk.tables.periods import later_covariates

if TYPE_CHECKING:
    import pandas as pd

# What a design learnt, by the names of its fields.
TABLES = ("levels", "labels", "state", "history", "ranges", "later")


@dataclasses.dataclass(frozen=True)
class Design:
    """A formula, and what it learnt from the table that it was fitted to. It is plain data.

    Attributes:
        levels: The levels of each categorical factor, with the reference first.
        labels: The values seen in each column that holds text. Any other column holds numbers.
        state: The constants of `center`, `scale` and `poly`.
        history: The last values of each lagged column, oldest first; for text, positions in its labels.
        ranges: The least and the greatest value of each column that holds numbers.
        later: The values of each lagged column in the periods after the last one fitted, where known.
    """

    formula: str
    levels: Mapping[str, tuple[str, ...]] = dataclasses.field(hash=False)
    labels: Mapping[str, tuple[str, ...]] = dataclasses.field(hash=False)
    state: Mapping[str, tuple[float, ...]] = dataclasses.field(hash=False)
    history: Mapping[str, tuple[float, ...]] = dataclasses.field(hash=False)
    ranges: Mapping[str, tuple[float, ...]] = dataclasses.field(hash=False, default_factory=dict)
    later: Mapping[str, tuple[float, ...]] = dataclasses.field(hash=False, default_factory=dict)

    @functools.cached_property
    def parsed(self) -> Formula:
        """The response, the terms and their factors."""
        return parse_formula(self.formula)

    @functools.cached_property
    def columns(self) -> list[tuple[str, int, tuple[tuple[str, int], ...]]]:
        """Each column's name, its term, and the factors, with their level or degree, whose product it is."""
        return lay_out(self.parsed, self.levels)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coefficients, as formulaic writes them."""
        return tuple(name for name, _, _ in self.columns)

    @property
    def _periods_known(self) -> float:
        """How many periods after the fitted ones every lagged column is known for."""
        return min((len(self.later.get(name, ())) for name in self.history), default=math.inf)

    def _advanced(self, periods: int) -> Design:
        """The design for new rows that begin so many periods later."""
        history = {
            name: (*past, *self.later.get(name, ())[:periods])[-len(past) :]
            for name, past in self.history.items()
        }
        return dataclasses.replace(self, history=history, later={})

    def covariates(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """The columns of new rows in which `matrix` has derivatives, by their names in the formula."""
        numeric = (factor for name, factor in self.parsed.factors.items() if name not in self.levels)
        names = dict.fromkeys(name for factor in numeric for name, _ in reads(factor.node))
        return {name: read_covariate(frame, name, text=False) for name in names if name not in self.labels}

    def matrix(self, frame: pd.DataFrame, covariates: Mapping[str, Any] | None = None) -> Any:
        """The matrix of new rows. They follow the fitted table in time, so lags reach back into that.

        `covariates`, which may be traced, take the place of the table's numeric columns of those names.
        """
        lags = lags_of(self.parsed)
        depth = reach(self.parsed)
        columns: dict[str, Any] = {}
        for name in lags:
            new = read_covariate(frame, name, text=name in self.labels, known=self.labels.get(name))
            require_cells(frame, name, new, np.ones(len(frame), bool), lags[name])
            past = self.history.get(name, ())
            values = np.concatenate([np.full(depth - len(past), np.nan), past, getattr(new, "codes", new)])
            columns[name] = Labels(values, self.labels[name]) if name in self.labels else values
        parts = self._parts(frame, columns, np.ones(len(frame), bool), depth)
        if covariates is None:
            return self._product(parts, len(frame), np)
        for name in covariates.keys() & columns.keys() - self.labels.keys():
            columns[name] = jnp.concatenate([columns[name][:depth], jnp.asarray(covariates[name], float)])
        for name in self.parsed.factors.keys() - self.levels.keys():
            parts[name] = [
                part[depth:] for part in numeric_parts(self.parsed, name, columns, dict(self.state), jnp)
            ]
        return self._product(parts, len(frame), jnp)

    def _parts(
        self, frame: pd.DataFrame, columns: Mapping[str, Any], used: np.ndarray, depth: int
    ) -> dict[str, list[Any]]:
        """Each factor's columns in the table's rows, which follow `depth` rows of history."""
        parts, state = {}, dict(self.state)
        for name, factor in self.parsed.factors.items():
            if name in self.levels:
                codes, seen = categories(factor_value(factor, columns, state))
                codes, known = codes[depth:], self.levels[name]
                require_finite(frame, name, [codes], used)
                order = {level: at for at, level in enumerate(known)}
                found = np.array([order.get(level, -1) for level in seen] + [-1])
                positions = found[np.fmax(codes, -1).astype(int)]
                for at in np.flatnonzero(used & (positions < 0))[:1]:
                    level = seen[int(codes[at])]
                    reason = f"{name} is {level!r}, a level that the fit never saw. {suggest(level, known)}"
                    raise InputError(reason, place(frame, at))
                parts[name] = [positions == k for k in range(len(known))]
            else:
                parts[name] = [part[depth:] for part in numeric_parts(self.parsed, name, columns, state, np)]
                require_finite(frame, name, parts[name], used)
        if state.keys() != self.state.keys():
            raise InputError(f"the design of {self.formula!r} lacks the constants of a transform. Fit again.")
        return parts

    def _product(self, parts: Mapping[str, list[Any]], size: int, xp: Any) -> Any:
        products = (_multiply([parts[name][k] for name, k in by]) for _, _, by in self.columns)
        if xp is not np:
            return xp.stack([xp.ones(size) * product for product in products]).T
        matrix = np.empty((len(self.columns), size))  # Filled in place, since it may take most of the memory.
        for column, product in zip(matrix, products, strict=True):
            column[:] = product
        return matrix.T

    def to_record(self) -> dict[str, Any]:
        """The design as text, lists and tables."""
        lists = {name: {key: list(row) for key, row in getattr(self, name).items()} for name in TABLES}
        return {
            "formula": self.formula,
            **{name: rows for name, rows in lists.items() if rows or name != "later"},
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Design:
        """The design that `to_record` gave. Nothing in the record is run."""
        tables: dict[str, Any] = {}
        for name in TABLES:
            kind: type = str if name in ("levels", "labels") else float
            table, kinds = record.get(name, {}), (str,) if kind is str else (int, float)
            if not isinstance(table, Mapping) or not all(
                isinstance(row, list | tuple) and row and all(isinstance(entry, kinds) for entry in row)
                for row in table.values()
            ):
                raise InputError(f"must be a table of lists of {'text' if kind is str else 'numbers'}.", name)
            tables[name] = {key: tuple(map(kind, row)) for key, row in table.items()}
        design = cls(record.get("formula", ""), **tables)
        try:
            formula = design.parsed
        except InputError as error:
            raise error.under("formula") from None
        depths = {name: max(lags) for name, lags in lags_of(formula).items() if max(lags)}
        sizes = {name: 2 * factor.degree + 2 for name, factor in formula.factors.items()}
        categorical = {name for name, factor in formula.factors.items() if factor.categorical}
        polys = (name for name, factor in formula.factors.items() if factor.degree)
        norms = (norm for name in polys for norm in design.state.get(name, ())[::2])
        codes = [
            (code, len(row))
            for name, row in design.labels.items()
            for code in (*design.history.get(name, ()), *design.later.get(name, ()))
        ]
        for name, sound in {
            "levels": categorical <= design.levels.keys() <= formula.factors.keys(),
            "state": all(len(row) == sizes.get(key, 2) for key, row in design.state.items())
            and all(norm > 0 for norm in norms),
            "history": {name: len(row) for name, row in design.history.items()} == depths
            and all(math.isnan(code) or code in range(count) for code, count in codes),
            "later": design.later.keys() <= depths.keys(),
            "ranges": all(len(row) == 2 for row in design.ranges.values()),
        }.items():
            if not sound:
                raise InputError("does not match the formula. Fit again to change a formula.", name)
        return design


def _multiply(factors: list[Any]) -> Any:
    return math.prod(factors[1:], start=factors[0]) if factors else 1.0


def learn_design(
    text: str, frame: pd.DataFrame, used: np.ndarray, losses: np.ndarray
) -> tuple[Design, np.ndarray]:
    """The design of a table and its matrix, which is 0 outside the `used` rows. Those are past `reach`.

    The reference level of a factor is its first one with `losses`: against any other, no effect is finite.
    """
    formula = parse_formula(text)
    lags = lags_of(formula)
    columns = {name: read_covariate(frame, name) for name in lags}
    for name, values in columns.items():
        require_cells(frame, name, values, used, lags[name])
    levels = {}
    state: State = {}
    for name, factor in formula.factors.items():
        value = factor_value(factor, columns, state)
        if factor.degree or not (factor.categorical or isinstance(value, Labels)):
            numeric_parts(formula, name, columns, state, np)
            continue
        codes, seen = categories(value)
        require_finite(frame, name, [codes], used)
        present = _present(codes[used], seen)
        first = dict.fromkeys([*([] if factor.reference is None else [factor.reference]), *factor.order])
        for level in (level for level in first if level not in present):
            raise InputError(f"{name} names the level {level!r}, which no row has. {suggest(level, present)}")
        if len(present) == 1:
            raise InputError(f"{name} is {present[0]!r} in every row, so it explains nothing. Leave it out.")
        leading = _present(codes[used & losses], seen)[:1]
        levels[name] = tuple(first | dict.fromkeys(leading + present))
    labels = {name: values.names for name, values in columns.items() if isinstance(values, Labels)}
    history = {
        name: tuple(getattr(values, "codes", values)[-max(lags[name]) :].tolist())
        for name, values in columns.items()
        if max(lags[name])
    }
    ranges = {
        name: (float(np.nanmin(values)), float(np.nanmax(values)))
        for name, values in columns.items()
        if name not in labels
    }
    design = Design(text, levels, labels, state, history, ranges, _later(frame, history, labels))
    if len(design.columns) > used.sum():  # Before a factor of identifiers fills the memory.
        raise InputError(too_few_rows(design, int(used.sum()), "rows"))
    matrix = design._product(design._parts(frame, columns, used, 0), len(frame), np)
    matrix[~used] = 0
    return design, matrix


def _later(
    frame: pd.DataFrame, history: Mapping[str, tuple[float, ...]], labels: Mapping[str, tuple[str, ...]]
) -> dict[str, tuple[float, ...]]:
    """Each lagged column after the table's end, as far as its first empty cell."""
    later, rows = {}, later_covariates(frame) if history else None
    for name, past in history.items() if rows is not None else ():
        try:
            values = read_covariate(rows, name, text=name in labels, known=labels.get(name))
        except InputError:  # Such as a lag of the count. A scenario must then follow the last fitted period.
            continue
        last, *rest = getattr(values, "codes", values).tolist()
        known = tuple(itertools.takewhile(math.isfinite, rest))
        if known and last == past[-1]:  # Otherwise the column was changed after the table was made.
            later[name] = known
    return later


def too_few_rows(design: Design, rows: int, noun: str) -> str:
    """Why a design cannot be fitted to so few rows."""
    widest = max(design.levels, key=lambda name: len(design.levels[name]), default=None)
    hint = "" if widest is None else f" ({widest} has {len(design.levels[widest]):,} levels)"
    return (
        f"too few {noun} ({rows:,}) for {len(design.columns):,} coefficients{hint}. "
        "Use fewer terms, or more rows."
    )


def _present(codes: np.ndarray, names: tuple[str, ...]) -> list[str]:
    return [names[code] for code in np.flatnonzero(np.bincount(codes.astype(int)))]
