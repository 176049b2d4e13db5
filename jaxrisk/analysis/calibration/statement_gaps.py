"""A model's figures for statements: checked ones to report, and gaps with their Jacobian for a search."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation import Density, Hybrid, Total, has_blocks, moment, total_of
from jaxrisk.aggregation.aggregate import density_of, prepare
from jaxrisk.analysis.calibration.statements import Statement
from jaxrisk.analysis.coordinates import Coordinates
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.model import Portfolio, on_basis, only_cells
from jaxrisk.notices import collected
from jaxrisk.numerics.logspace import LOG_ZERO
from jaxrisk.numerics.programs import program

# A traced figure is NaN past 100 times this. A search may pass through rough ground; its end is checked.
SEARCH_RTOL = 1e-4
# Under continuous causes every point is dear, and more of them seldom help.
CONTINUOUS_POINTS = 1024
# A figure below this share of the stated one counts by its difference, so 0 and gains have a gap too.
_TINY = 1e-9
_DIFFERENCE = 2e-3


class Subject(NamedTuple):
    """Whose losses are meant, under which states, and over how many periods. It can be a static argument."""

    cell: str | None
    given: tuple[tuple[str, Any], ...]
    periods: int

    @classmethod
    def of(cls, statement: Statement, periods: int) -> "Subject":
        """The losses that a statement is about."""
        return cls(statement.cell, tuple((statement.given or {}).items()), periods)

    def source(self, portfolio: Portfolio, kind: str = "total") -> tuple[Any, Any]:
        """One period's total, and whether the model is valid. A single "loss" is gross of any cover."""
        if self.cell is not None:
            portfolio = only_cells(portfolio, [self.cell])
        if kind == "loss":
            portfolio = on_basis(portfolio, "gross")._replaced(copula=None)
        return prepare(portfolio, dict(self.given), None)

    def density(self, portfolio: Portfolio, levels: Any, rtol: float, rough: bool = False) -> Density:
        """What `aggregate` gives for the total of all the periods.

        If `rough`, continuous causes keep their first intervals: cutting them anew is most of the work.
        """
        source, valid = self.source(portfolio)
        source = total_of(source) if rough else source
        points = CONTINUOUS_POINTS if rough and source.cruder() is not None else None
        if self.periods > 1:
            source = _Repeated.unchecked(part=total_of(source), count=np.float64(self.periods))
        return density_of(source, valid, levels=levels, rtol=rtol, points=points)


class _Repeated(Total):
    """The sum over independent periods, each of which draws its own causes."""

    part: Total
    count: Array

    @property
    def severities(self) -> Any:
        return self.part.severities

    @property
    def blocks(self) -> Any:
        return self.part.blocks

    def unblocked(self) -> Self:
        return self._replaced(part=self.part.unblocked())

    def log_transform(self, logs: Array, floor: Array | None = None) -> Array:
        return self.count * self.part.log_transform(logs, floor)

    def slopes(self, logs: Array) -> Array:
        return self.count * self.part.slopes(logs)

    def widest_table(self) -> tuple[int, tuple[str, ...]]:
        return self.part.widest_table()

    def active_rows(self) -> Array:
        return self.part.active_rows()

    def cruder(self) -> Self | None:
        return None if self.part.cruder() is None else self._replaced(part=self.part.cruder())

    def trimmed(self, tail: Array) -> Self:
        return self._replaced(part=self.part.trimmed(tail / self.count))

    def unbounded_moments(self) -> Array:
        return self.part.unbounded_moments()


def checked_figure(
    portfolio: Portfolio, statement: Statement, periods: int, rtol: float
) -> tuple[float, float]:
    """The model's figure for a statement, computed afresh, and its relative error."""
    subject = Subject.of(statement, periods)
    if statement._kind == "mean":
        return periods * float(moment("mean", *subject.source(portfolio), rtol)), 0.0
    assert statement.years is not None
    if statement._kind == "total":
        level = 1 - 1 / statement.years
        total = subject.density(portfolio, [level], rtol)
        return float(total.value_at_risk(level)), float(total.relative_error(level))
    network, amounts = _for_counts(subject.source(portfolio, "loss")[0]), np.array([statement.loss])
    log_count, cruder = (_log_counts(n, amounts).item() for n in (network, network.cruder() or network))
    with np.errstate(over="ignore"):
        return float(np.exp(-log_count)) / periods, float(abs(np.expm1(cruder - log_count)))


def gaps_of(coordinates: Coordinates, statements: Sequence[Statement], periods: int) -> Callable[..., Any]:
    """A function from a position to the log of each figure over the stated one, and the Jacobian."""
    groups: dict[tuple[str, Subject], list[int]] = {}
    for number, statement in enumerate(statements):
        groups.setdefault((statement._kind, Subject.of(statement, periods)), []).append(number)
    numbers = np.array([(getattr(s, s._kind), s.years or 1.0) for s in statements])
    data = tuple(numbers[members].T for members in groups.values())
    order = np.argsort(np.concatenate(list(groups.values())))

    def evaluate(position: np.ndarray) -> tuple[np.ndarray, ...]:
        found = with_jacobian(_gaps, tuple(groups), coordinates, position, data)
        return tuple(np.take(np.asarray(part), order, axis=0, mode="clip") for part in found)

    return evaluate


def with_jacobian(
    terms: Callable[..., Array], setting: Any, coordinates: Coordinates, position: np.ndarray, data: Any
) -> tuple[Any, Any]:
    """Some terms of the model at a position, and their Jacobian. They are NaN where it has no figures.

    Aggregate terms and copulas take many minutes to compile with their derivatives, so they take differences.
    """
    if not has_blocks(coordinates.portfolio):
        return _in_one_program(terms, setting, coordinates, position, data)

    def at(position: np.ndarray) -> Any:
        with contextlib.suppress(InputError, NumericalError), collected():
            return np.asarray(terms(setting, coordinates.model(*coordinates.at(position)), data))
        return np.nan

    value, steps = at(position), _DIFFERENCE * np.eye(len(position))
    if not np.ndim(value):
        return np.full(1, np.nan), np.full((1, len(position)), np.nan)
    slopes = [(at(position + step) - at(position - step) + 0 * value) / (2 * _DIFFERENCE) for step in steps]
    return value, np.column_stack(slopes)


@program(0, 1, work="light")
def _in_one_program(
    terms: Callable[..., Array], setting: Any, coordinates: Coordinates, position: Array, data: Any
) -> tuple[Array, Array]:
    def twice(position: Array) -> tuple[Array, Array]:
        found = terms(setting, coordinates.model(*coordinates.at(position)), data)
        return found, found

    # Forward mode compiles sooner, and runs about as fast for up to a few times as many inputs as outputs.
    few = len(position) <= 4 + sum(np.shape(part)[-1] for part in data)
    jacobian, value = (jax.jacfwd if few else jax.jacrev)(twice, has_aux=True)(position)
    return value, jacobian


def _gaps(groups: tuple[tuple[str, Subject], ...], portfolio: Portfolio, data: Any) -> Array:
    gaps = []
    for (kind, subject), (amounts, years) in zip(groups, data, strict=True):
        source, valid = subject.source(portfolio, kind)
        if kind == "loss":
            gap = -_log_counts(_for_counts(source), amounts) - jnp.log(subject.periods * years)
        elif kind == "mean":
            gap = _log_ratio(subject.periods * moment("mean", source, valid, SEARCH_RTOL), amounts)
        else:
            levels = 1 - 1 / years
            density = subject.density(portfolio, levels, SEARCH_RTOL, rough=True)
            gap = _log_ratio(density.value_at_risk(levels), amounts)
            # While any loss at all is rarer than stated, the quantile is 0 and only this shows the way.
            total = total_of(source)
            log_none = subject.periods * total.log_transform(jnp.full((total.rows, 1), LOG_ZERO))[0]
            gap += jnp.minimum(jnp.log(-jnp.expm1(log_none) * years), 0)
        gaps.append(jnp.where(valid, gap, jnp.nan))
    return jnp.concatenate(gaps)


def _log_ratio(figures: Array, amounts: Array) -> Array:
    return jnp.arcsinh(figures / (_TINY * amounts)) - np.arcsinh(1 / _TINY)


def _for_counts(source: Any) -> Any:
    return total_of(source.for_moments() if isinstance(source, Hybrid) else source)


@program(work="light")
def _log_counts(total: Total, amounts: Array) -> Array:
    """The log of the expected number of losses above each amount in one period."""
    counts, terms = total.expected_counts(), []
    for batch, rows, shares in total.components():
        tails, rates = (
            jax.vmap(lambda severity: severity._log_survival(amounts))(batch),
            (counts[rows] * shares)[:, None],
        )
        terms.append(jnp.where(rates > 0, tails + jnp.log(jnp.where(rates > 0, rates, 1)), LOG_ZERO))
    return jax.nn.logsumexp(jnp.concatenate(terms), 0)
