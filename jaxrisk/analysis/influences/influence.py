"""`influence`: from a capital figure back through the fit to each loss."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.aggregation import check_level, check_rtol
from jaxrisk.aggregation.aggregate import aggregate_once, total_mean
from jaxrisk.analysis.influences.averaged import through_average
from jaxrisk.analysis.influences.fitted import through_fit
from jaxrisk.analysis.influences.results import Influence, LossEffects, LossInfluence
from jaxrisk.analysis.sensitivity import MEASURES, Sensitivity, sensitivity
from jaxrisk.errors import InputError, NumericalError, suggest
from jaxrisk.estimation.averaging.average import average
from jaxrisk.estimation.averaging.data import ledgers
from jaxrisk.estimation.averaging.model_space import whole
from jaxrisk.estimation.severity.fit import fit
from jaxrisk.model import Portfolio
from jaxrisk.notices import Kind, issues_notices, notify
from jaxrisk.tables import TableSource, find_column, ledger, numbers, place, read_table
from jaxrisk.tables.grid import as_text

if TYPE_CHECKING:
    import pandas as pd

Progress = Callable[[float, int], None] | None

# A change below this many times the figure's numerical error says nothing of the estimate's quality.
_CLEAR = 1000
# Options that only shape what `fit` or `average` reports.
_UNUSED = ("capital", "top", "into")


@issues_notices
def influence(
    table: TableSource,
    external: TableSource | None = None,
    *,
    amount: str,
    level: float = 0.999,
    measure: str = "value_at_risk",
    refits: int = 20,
    label: str | None = None,
    rtol: float = 1e-6,
    progress: Progress = None,
    **options: Any,
) -> Influence:
    """For each loss, the derivative of a figure in its amount, and the change if it were left out.

    The model is that of `fit`, or with `external` losses the averaged parameters of `average`. A loss that
    is left out also lowers a fitted frequency. The families and the window of dates are held fixed.

    Args:
        table: The internal losses: a file's name or a data frame.
        external: The external ones, likewise.
        amount: The column of the amounts.
        level: The level of the figure.
        measure: "value_at_risk", "expected_shortfall" or "mean".
        refits: So many losses with the largest estimated change are really left out, in turn.
        label: A column that identifies the losses, such as an event's number.
        rtol: The relative error to aim for in each figure.
        progress: Called with the steps done and those in all, for each long stage.
        **options: Those of `fit`, or with `external` of `average`. `date`, or `frequency`, is needed.
    """
    if measure not in MEASURES:
        raise InputError(f"is {measure!r:.60}. Choose from: {', '.join(MEASURES)}.", "measure")
    level = check_level(level)
    refits, rtol = whole(refits, 0, "refits"), check_rtol(rtol)
    options = _completed(options, external is not None) | {"amount": amount, "level": level}
    frames, terms = _losses(table, external, options)
    options |= terms | dict.fromkeys(("event", "where", "inflation", "prices"))
    names = _names(frames, {"label": label, "date": options["date"], "cell": options.get("cell")})
    if external is None:
        traced = through_fit(frames["internal"], options | {"capital": False})
    else:
        traced = through_average(frames["internal"], frames["external"], options | {"progress": progress})
    figure = sensitivity(traced.model, level, measure=measure, rtol=rtol)

    starts = {"internal": 0, "external": len(frames["internal"])}
    amounts = np.concatenate(
        [numbers(frame, find_column(frame, amount, "amount"), allow_empty=True) for frame in frames.values()]
    )
    derivatives, estimates = np.zeros((2, len(amounts)))
    owners: dict[int, tuple[LossEffects, int]] = {}
    for effects in traced.effects:
        rows = starts[effects.source] + effects.rows
        derivatives[rows], estimates[rows] = _effects(effects, figure)
        owners |= {row: (effects, loss) for loss, row in enumerate(rows.tolist())}
    if not np.isfinite(derivatives).all():
        raise NumericalError("the fit has no derivative in some amounts. Choose another family.")

    # A loss without an estimate comes first. The largest is always refitted, as its estimate is the poorest.
    chosen = sorted(owners, key=lambda row: -np.nan_to_num(abs(estimates[row]), nan=np.inf))[:refits]
    chosen += [max(owners, key=amounts.__getitem__)] * bool(refits)
    changes, chosen = estimates.copy(), list(dict.fromkeys(chosen))
    for done, row in enumerate(chosen, 1):
        effects, loss = owners[row]
        changes[row] = _figure(effects.refit(loss), figure, rtol) - figure.value
        if progress is not None:
            progress(done, len(chosen))
    _warn_of_gaps(frames, changes)
    clear = [
        row for row in chosen if abs(changes[row]) > _CLEAR * (figure.relative_error or 0) * figure.value
    ]
    used, refitted = (np.isin(np.arange(len(amounts)), list(rows)) for rows in (owners, chosen))
    columns = (x.tolist() for x in (amounts, used, derivatives + 0.0, changes, estimates, refitted))
    return Influence(
        measure=measure,
        level=figure.level,
        value=figure.value,
        relative_error=figure.relative_error,
        method=traced.method,
        families=traced.families,
        estimate_error=float(np.abs(estimates[clear] / changes[clear] - 1).max()) if clear else None,
        losses=tuple(LossInfluence(*name, *rest) for name, *rest in zip(names, *columns, strict=True)),
        model=traced.model,
    )


def _losses(
    table: TableSource, external: TableSource | None, options: dict[str, Any]
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables with a row for each loss, as `fit` or `average` makes them, and their terms."""
    if external is not None:
        ours, theirs, terms = ledgers(read_table(table), read_table(external), options)
        return {"internal": ours, "external": theirs}, terms
    shared = ("amount", "date", "cell", "start", "end", "event", "inflation", "prices")
    ours, terms, _ = ledger(
        read_table(table, where=options["where"]),
        terms={name: options[name] for name in ("threshold", "limit")},
        **{name: options[name] for name in shared},
    )
    return {"internal": ours}, terms


def _completed(options: dict[str, Any], has_external: bool) -> dict[str, Any]:
    """The options with the defaults of the function that takes them."""
    of_fit, of_average = (
        {
            name: p.default
            for name, p in inspect.signature(function).parameters.items()
            if p.kind == p.KEYWORD_ONLY
        }
        for function in (fit, average)
    )
    del of_average["cell"]  # Influence is traced through one average only.
    ours, theirs = (of_average, of_fit) if has_external else (of_fit, of_average)
    for name, value in options.items():
        if name in _UNUSED or name not in ours | theirs:
            raise InputError(
                f"is no option of influence. {suggest(name, (ours | theirs).keys() - _UNUSED)}", name
            )
        if name not in ours and not (np.ndim(value) == 0 and value == theirs[name]):
            case = (
                "one table alone, not for an average" if has_external else "an average with external losses"
            )
            raise InputError(f"is for {case}. Leave it out.", name)
    found = ours | {name: value for name, value in options.items() if name in ours and value is not None}
    if found["date"] is None and found.get("frequency") is None:
        other = ", or give the frequency" * has_external
        raise InputError(f"is needed, since capital needs a frequency. Name its column{other}.", "date")
    return found


def _names(frames: dict[str, pd.DataFrame], columns: dict[str, str | None]) -> list[tuple[Any, ...]]:
    """Each row's source and line, and its text in the columns. The external table need not have them."""

    def texts(source: str, frame: pd.DataFrame) -> Iterator[list[Any]]:
        for option, column in columns.items():
            try:
                found = None if column is None else frame[find_column(frame, column, option)]
            except InputError:
                if source == "internal":
                    raise
                found = None
            yield [None] * len(frame) if found is None else [as_text(entry) for entry in found]

    return [
        (source, line if isinstance(line, int | str) else str(line), *rest)
        for source, frame in frames.items()
        for line, *rest in zip(frame.index.tolist(), *texts(source, frame), strict=True)
    ]


def _effects(effects: LossEffects, figure: Sensitivity) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives, and the changes by a step in the figure's log, which is the nearer to straight."""
    slopes = np.array([figure.derivatives[path] for path in effects.paths])
    linear = effects.left_out @ slopes
    with np.errstate(over="ignore"):
        changes = figure.value * np.expm1(linear / figure.value) if figure.value else linear
    return effects.in_amount @ slopes, changes


def _figure(model: Portfolio | None, figure: Sensitivity, rtol: float) -> float:
    if model is None:
        return np.nan
    if figure.level is None:
        return float(total_mean(model))
    try:
        total = aggregate_once(model, levels=(figure.level,), rtol=rtol)
        return float(getattr(total, figure.measure)(figure.level))
    except NumericalError:
        return np.nan


def _warn_of_gaps(frames: dict[str, pd.DataFrame], changes: np.ndarray) -> None:
    rows = [(frame, at) for frame in frames.values() for at in range(len(frame))]
    if lost := [place(*rows[row]) for row in np.flatnonzero(np.isnan(changes))]:
        notify(
            Kind.ACCURACY,
            f"there is no finite fit, or no figure, without any one of these losses: {'; '.join(lost[:5])}"
            f"{'; ...' * (len(lost) > 5)}. The fit rests on them, so other estimates may be poor.",
        )
