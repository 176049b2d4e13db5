"""Everything that a report says of a model, computed once and held as plain data."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrisk.aggregation import check_levels, check_rtol, loosened, sharing_blocks
from jaxrisk.aggregation.aggregate import aggregate_once
from jaxrisk.analysis.capital import capital
from jaxrisk.analysis.capital_checks import by_simulation, check_years
from jaxrisk.analysis.curves import DRAWING_RTOL, Curves, curves
from jaxrisk.analysis.deconvolve import Posterior, deconvolve
from jaxrisk.analysis.dependence_range import DependenceRange, dependence_range
from jaxrisk.analysis.results import Capital
from jaxrisk.analysis.sensitivity import Sensitivity, sensitivity
from jaxrisk.analysis.simulation_check import years_to_check
from jaxrisk.analysis.uncertainty.intervals import check_request
from jaxrisk.distributions.counting import whole_number
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.model import Model, Portfolio, as_portfolio, check_model, check_states, on_basis
from jaxrisk.model.estimation import fit_warnings
from jaxrisk.notices import Kind, Notice, collected, notify
from jaxrisk.numerics.pytree import eager

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Missing:
    """In place of a part that could not be computed. `failed` is False if there was nothing to compute."""

    reason: str
    failed: bool = True


@dataclasses.dataclass(frozen=True, eq=False)
class Review:
    """A model's figures at each level, and what lies behind those at the first.

    `warnings` has the name of the part in which each arose, and its message.
    """

    model: Portfolio
    levels: tuple[float, ...]
    given: Mapping[str, Any]
    do: Mapping[str, Any]
    rtol: float
    capital: Capital | Missing
    curves: Curves | Missing
    sensitivity: Sensitivity | Missing
    posterior: Posterior | Missing
    simulation: Capital | Missing
    warnings: tuple[tuple[str, str], ...]
    gross_curves: Curves | Missing | None = None
    dependence: DependenceRange | Missing | None = None


@sharing_blocks()
def review(
    model: Model,
    levels: float | Iterable[float] = (0.999,),
    *,
    given: Mapping[str, Any] | None = None,
    do: Mapping[str, Any] | None = None,
    rtol: float = 1e-6,
    seed: int | None = None,
    years: float | None = None,
    interval: str | None = None,
    confidence: float | None = None,
    replicates: int | None = None,
    basis: str = "net",
    progress: Callable[[str], None] = lambda stage: None,
) -> Review:
    """The arguments are those of `capital`. Bad ones raise, but a part that fails is `Missing`."""
    portfolio, rtol = on_basis(model, basis), check_rtol(rtol)
    if eager(portfolio) is None:
        raise InputError("a report is of plain numbers. Write it outside jit and vmap.")
    check_model(portfolio)
    asked = tuple(dict.fromkeys(_levels(levels)))
    # Now, and not after the minutes that the parts before the simulation may take.
    whole_number(seed or 0, "seed")
    check_years(years)
    check_request(portfolio, interval, confidence, replicates, seed, None)
    statistical: dict[str, Any] = {"interval": interval, "confidence": confidence, "replicates": replicates}
    statistical["seed"] = seed if interval == "bootstrap" else None
    scenario: dict[str, Any] = {
        "given": check_states(portfolio, given, "given"),
        "do": check_states(portfolio, do, "do"),
    }
    level, parts = asked[0], _Parts(progress, fit_warnings(portfolio))
    figures = parts.run(
        "capital",
        lambda: _capital(as_portfolio(model), asked, rtol=rtol, basis=basis, **scenario, **statistical),
    )

    def draw(portfolio: Portfolio = portfolio) -> Curves:
        enough = loosened(portfolio, rtol, DRAWING_RTOL)
        return curves(aggregate_once(portfolio, levels=(level,), rtol=enough, **scenario), level)

    drawn: Curves | Missing
    slopes: Sensitivity | Missing
    posterior: Posterior | Missing
    if isinstance(figures, Missing):
        drawn = slopes = posterior = Missing("It needs the value at risk, which was not found.", failed=False)
    else:
        drawn = parts.run("curves", draw)
        slopes = parts.run("sensitivity", lambda: sensitivity(portfolio, level, rtol=rtol, **scenario))
        value = figures.levels[0].value_at_risk
        if portfolio.causes:
            posterior = parts.run(
                "posterior", lambda: deconvolve(portfolio, above=value, rtol=rtol, **scenario)
            )
    gross = None
    if portfolio.covers and not isinstance(drawn, Missing):
        gross = parts.run("curves", lambda: draw(on_basis(portfolio, "gross")))
    if not portfolio.causes:
        posterior = Missing("The model has no causes, so a tail loss has none to point to.", failed=False)

    def simulate() -> Capital:
        periods = years or years_to_check(portfolio, **scenario)
        return by_simulation(portfolio, list(asked), scenario["given"], scenario["do"], seed, periods, None)

    simulation, dependence = parts.run("simulation", simulate), None
    if portfolio.copula is not None:
        dependence = parts.run("dependence", lambda: dependence_range(portfolio, level, scenario))
    found = (figures, drawn, slopes, posterior, simulation, tuple(dict.fromkeys(parts.warnings)), gross)
    return Review(as_portfolio(model), asked, scenario["given"], scenario["do"], rtol, *found, dependence)


def _levels(levels: Any) -> list[float]:
    asked = tuple(levels) if np.iterable(levels) and not isinstance(levels, str) else (levels,)
    if not asked:
        raise InputError("is empty. Give at least one level, such as 0.999.", "levels")
    return check_levels(asked, "levels").ravel().tolist()


def _capital(portfolio: Portfolio, levels: tuple[float, ...], **options: Any) -> Capital:
    """Only the first level is allocated to cells. Another that fails does not cost the first."""
    result = capital(portfolio, levels[0], **options)
    figures, how = list(result.levels), result.uncertainty
    for level in levels[1:]:
        try:
            other = capital(portfolio, level, allocation=False, **options)
        except NumericalError as error:
            notify(Kind.ACCURACY, str(error))
            continue
        figures += other.levels
        if how is not None and other.uncertainty is not None:
            how = how._replaced(notes=tuple(dict.fromkeys(how.notes + other.uncertainty.notes)))
    return dataclasses.replace(result, levels=tuple(figures), uncertainty=how)


class _Parts:
    """Runs each part, and keeps its warnings but those of the model's fit, which every part repeats."""

    def __init__(self, progress: Callable[[str], None], of_the_model: list[Notice]) -> None:
        self.progress, self.of_the_model = progress, of_the_model
        self.warnings: list[tuple[str, str]] = []

    def run(self, part: str, compute: Callable[[], T]) -> T | Missing:
        self.progress(f"Computing the {part}")
        with collected() as notices:
            try:
                result: T | Missing = compute()
            except (InputError, NumericalError) as error:
                if part == "capital" and getattr(error, "path", "") in ("given", "do"):
                    raise
                result = Missing(str(error))
            except (MemoryError, jax.errors.JaxRuntimeError) as error:
                if not isinstance(error, MemoryError) and "out of memory" not in str(error).lower():
                    raise
                result = Missing("The machine ran out of memory. Ask for a larger rtol.")
        self.warnings += [(part, notice.text) for notice in notices if notice not in self.of_the_model]
        return result
