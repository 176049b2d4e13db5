"""The internal and the external losses, from tables or arrays, checked and divided by a unit."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrisk.errors import InputError, as_typed
from jaxrisk.estimation.severity.diagnostics import threshold_warnings
from jaxrisk.estimation.severity.families import Family
from jaxrisk.notices import Kind, notify
from jaxrisk.numerics.pytree import eager, held_fixed, is_traced
from jaxrisk.tables import find_column, labels, ledger, numbers, place, read_table
from jaxrisk.tables.columns import first_column
from jaxrisk.tables.selection import where_possible

# Amounts closer than this, in proportion, are one amount to sums of squares.
_SAME = 1e-5
LEDGER_OPTIONS = (
    "amount",
    "threshold",
    "external_threshold",
    "date",
    "event",
    "where",
    "inflation",
    "prices",
)


class PooledLosses(NamedTuple):
    """Amounts and thresholds divided by `unit`, the geometric mean of the internal losses."""

    internal: Any
    external: Any
    internal_thresholds: np.ndarray
    external_thresholds: np.ndarray
    unit: float

    def without_derivatives(self) -> "PooledLosses":
        """The same losses in NumPy."""
        return PooledLosses._make([*map(np.asarray, held_fixed(self[:4])), self.unit])


def known(value: Any, path: str) -> np.ndarray:
    """Numbers as an array without derivatives."""
    values = eager(value)
    if values is None:
        raise InputError(
            "has no values under jax.jit or jax.vmap. `average` compiles its own batches: "
            "call it outside them. jax.grad works.",
            path,
        )
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"must be numbers, but is {value!r:.60}.", path) from None


class Source:
    """One table or array of losses. `kept` marks the rows at or above their threshold."""

    def __init__(self, source: Any, name: str, amount: str | None, threshold: Any, option: str) -> None:
        self.name, self.frame = name, None
        if is_table(source):
            self.frame = read_table(source)
            if amount is None:
                raise InputError("is missing. Name the column that holds the losses.", "amount")
            source = numbers(self.frame, find_column(self.frame, amount, "amount"))
        self.values = known(source, name)
        if self.values.ndim != 1:
            raise InputError(
                f"must be a table or a list of amounts, but has shape {self.values.shape}.", name
            )
        if is_traced(threshold):
            raise InputError("is held fixed, so it has no derivative. Give it as a plain number.", option)
        thresholds = known(self.numbers(0.0 if threshold is None else threshold, option), option)
        self.refuse(~(np.isfinite(thresholds) & (thresholds >= 0)), thresholds, "threshold", "0 or more")
        self.refuse(~np.isfinite(self.values), self.values, "amount", "a finite number")
        self.refuse(self.values < 0, self.values, "amount", "positive. Take a recovery off its own loss")
        remedy = "positive. Delete the row, or give a threshold above 0"
        self.refuse((self.values == 0) & (thresholds == 0), self.values, "amount", remedy)
        self.kept = self.values >= thresholds
        self.thresholds = thresholds[self.kept]
        self.amounts = (jnp.asarray(source, float) if is_traced(source) else self.values)[self.kept]
        if not self.kept.all():
            below = f"{(~self.kept).sum():,} of {len(self.kept):,}"
            notify(Kind.INPUT, f"left out the {name} losses below the threshold: {below}.")

    def numbers(self, given: Any, option: str) -> Any:
        """A number for each row, from a column's name, one number or an array."""
        values = self._column(given, option, numbers)
        shape = known(values, option).shape
        if shape not in ((), self.values.shape):
            raise self._mismatch(shape, option)
        return (jnp if is_traced(values) else np).asarray(values, float) + np.zeros(len(self.values))

    def labels(self, given: Any, option: str) -> np.ndarray:
        """A name for each row, from a column's name or a list."""
        names = np.asarray(self._column(given, option, labels)).astype(str)
        if names.shape != self.values.shape:
            raise self._mismatch(names.shape, option)
        return names

    def refuse(self, wrong: np.ndarray, values: np.ndarray, what: str, rule: str) -> None:
        """Raise an error that names the first wrong row, if there is one."""
        if wrong.any():
            at = int(np.argmax(wrong))
            where = f"{self.name}[{at}]" if self.frame is None else place(self.frame, at)
            others = f" There are {wrong.sum():,} such rows." if wrong.sum() > 1 else ""
            raise InputError(f"{where}: the {what} is {values[at]:g}, but must be {rule}.{others}")

    def _column(self, given: Any, option: str, read: Callable[..., np.ndarray]) -> Any:
        if not isinstance(given, str):
            return given
        if self.frame is None:
            raise InputError(f"names a column, but the {self.name} losses are no table. Give values.", option)
        return read(self.frame, find_column(self.frame, given, option))

    def _mismatch(self, shape: tuple[int, ...], option: str) -> InputError:
        return InputError(f"has shape {shape}. Give one for each of the {len(self.values)} losses.", option)


def ledgers(
    internal: Any, external: Any, options: dict[str, Any], cell: str | None = None
) -> tuple[Any, Any, dict[str, Any]]:
    """Both sources with a row for each loss, at one year's prices, and the thresholds that then hold.

    `options` has the keywords of `average` in `LEDGER_OPTIONS`. The external table need not have the columns
    that `where`, `event` and `cell` name.
    """
    amount, threshold, own, date, event, where, inflation, prices = (options[name] for name in LEDGER_OPTIONS)
    terms = {"threshold": threshold, "external_threshold": own}
    for option, value, sources in (
        ("event", event, [internal]),
        ("where", where, [internal]),
        ("inflation", inflation, [internal, external]),
    ):
        if value is not None and not all(map(is_table, sources)):
            raise InputError("is for losses in tables, but these are an array. Leave it out.", option)
    if amount is not None and is_table(internal):
        internal, moved, prices = ledger(
            read_table(internal, where=where),
            amount=amount,
            terms={"threshold": threshold},
            date=date,
            cell=cell,
            event=event,
            inflation=inflation,
            prices=prices,
        )
        terms |= moved
    if amount is not None and is_table(external):
        frame, option = read_table(external), "threshold" if own is None else "external_threshold"
        external, moved, _ = ledger(
            read_table(frame, where=where_possible(frame, where)),
            amount=amount,
            terms={option: threshold if own is None else own},
            date=date if inflation is not None else first_column(frame, [date] if date and event else []),
            cell=first_column(frame, [cell] if cell else []),
            event=first_column(frame, [event] if event else []),
            inflation=inflation,
            prices=prices,
        )
        terms |= moved
    return internal, external, terms


def is_table(source: Any) -> bool:
    """Whether it is a file or a data frame, and not an array."""
    return isinstance(source, str | os.PathLike) or hasattr(source, "columns")


def distinct(amounts: np.ndarray) -> int:
    """The number of different amounts."""
    return int(np.sum(np.diff(np.log(np.sort(amounts)), prepend=-np.inf) > _SAME))


def can_fit(family: Family, amounts: np.ndarray, thresholds: np.ndarray) -> bool:
    """Whether the likelihood is bounded: a family can put a spike on too few amounts, or on the threshold."""
    clear = amounts > thresholds * (1 + _SAME)
    return distinct(amounts) >= len(family.parameters) and bool(clear.any())


def combine(internal: Source, external: Source, families: list[Family]) -> PooledLosses:
    """The losses of both sources, if the internal ones are enough for every family."""
    ours = internal.values[internal.kept]
    if not len(ours):
        raise InputError(f"there are no internal losses to fit. Check the table and {as_typed('threshold')}.")
    for family in families:
        if not can_fit(family, ours, internal.thresholds):
            found = f"{len(ours):,} internal losses with {distinct(ours)} different amount(s)"
            raise InputError(
                f"the {family.name} cannot be fitted to {'one internal loss' if len(ours) == 1 else found}, "
                f"so no subset can be weighed against leaving all external losses out. It needs "
                f"{len(family.parameters)} different amount(s), not all at the threshold. "
                "Add internal losses, or choose a family with fewer parameters, such as the exponential."
            )
        if family.name == "pareto" and not (internal.thresholds.all() and external.thresholds.all()):
            raise InputError("a pareto begins at the threshold, so both sources need one.", "threshold")
    if not external.kept.any():
        notify(Kind.INPUT, "there are no external losses, so this is the internal fit alone.")
    for source, flag in ((internal, as_typed("threshold")), (external, as_typed("external_threshold"))):
        amounts, lowest = source.values[source.kept], source.thresholds.min(initial=np.inf)
        for warning in threshold_warnings(amounts, lowest, f"{source.name} losses", flag):
            notify(Kind.FIT, warning)
    unit = float(np.exp(np.log(ours).mean()))
    parts = (internal.amounts, external.amounts, internal.thresholds, external.thresholds)
    # A product rounds alike in NumPy and in XLA, so a loss that is at its threshold stays there.
    return PooledLosses._make([*(part * (1 / unit) for part in parts), unit])
