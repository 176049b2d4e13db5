"""A fitted cell's parametric bootstrap: records are simulated from the fit, and fitted again.

The severity is fitted to as many losses as the real one was, since their number says nothing about it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions import NegativeBinomial, Poisson, Spliced, Truncated
from jaxrisk.distributions.base import formulas
from jaxrisk.distributions.continuous import open_uniform
from jaxrisk.distributions.window import Window
from jaxrisk.estimation.severity.covariances import parameter_path
from jaxrisk.estimation.severity.families import FITTABLE, Family
from jaxrisk.estimation.severity.frequency import fit_frequencies
from jaxrisk.estimation.severity.likelihood import Terms, is_cut, log_exceedance
from jaxrisk.estimation.severity.maximum_likelihood import maximise
from jaxrisk.model import Cell
from jaxrisk.model.estimation import Sample
from jaxrisk.model.names import dotted
from jaxrisk.numerics.chunks import in_chunks
from jaxrisk.numerics.pytree import given_fields

# A chunk takes as many steps as its slowest fit, and should stay in the processor's cache.
_LOSSES_IN_CHUNK, _MOST_IN_CHUNK = 2**15, 32


class RefitShape(NamedTuple):
    """What is compiled into a refit. `size` is the length of its arrays."""

    family: Family
    size: int
    truncated: bool
    bounded: bool


class Refits(NamedTuple):
    """A row for each replicate. `log_chance` is that of a loss reaching the threshold."""

    values: Any
    covariance: Any
    log_chance: Any
    converged: Any


def refit_paths(name: str, cell: Cell) -> list[str]:
    """The paths that `refit_cell` estimates; none, if the cell is not of a form that `fit` writes."""
    frequency, severity = cell.frequency, cell.severity
    if not isinstance(frequency, Poisson | NegativeBinomial) or formulas(cell):
        return []
    names = ["tail_probability"] if isinstance(severity, Spliced) else []
    for prefix, law in _laws(severity).items():
        family = FITTABLE.get(getattr(law, "family", ""))
        if family is None or not set(family.parameters) <= set(given_fields(law)):
            return []
        names += [prefix + key for key in family.parameters]
    paths = [dotted("cells", name, "frequency", key) for key in given_fields(frequency)]
    return paths + [parameter_path(("cells", name, "severity"), severity, key) for key in names]  # type: ignore[arg-type]


def refit_cell(
    cell: Any, sample: Sample, count: int, random: np.random.Generator, advance: Callable[[int], None]
) -> tuple[np.ndarray, np.ndarray]:
    """A row of estimates for each replicate, in the order of `refit_paths`, and whether it converged."""
    severity, laws = cell.severity, list(_laws(cell.severity).values())
    sizes, limit = np.full(count, sample.losses), sample.limit or np.inf
    recorded, unseen = 1.0, 1.0
    if isinstance(severity, Spliced):
        splice, above = float(severity.threshold), random.binomial(sizes, severity.tail_probability)
        body = refit(laws[0], sizes - above, random, sample.threshold, ceiling=splice, advance=advance)
        tail = refit(laws[1], above, random, splice, limit)
        columns, converged = [above / sizes, body.values, tail.values], body.converged & tail.converged
    else:
        found = refit(laws[0], sizes, random, sample.threshold, limit, advance=advance)
        columns, converged = [found.values], found.converged
        if sample.threshold > 0 and not isinstance(severity, Truncated):  # It is from the ground up.
            with np.errstate(over="ignore"):
                recorded, unseen = float(severity.survival(sample.threshold)), np.exp(-found.log_chance)
    counts, settled = _refit_frequency(cell.frequency, recorded, sample.periods, count, random)
    counts[:, 0] *= unseen
    return np.column_stack([counts, *columns]), converged & settled


def refit(
    law: Any,
    sizes: np.ndarray,
    random: np.random.Generator,
    threshold: float = 0.0,
    limit: float = np.inf,
    ceiling: float = np.inf,
    advance: Callable[[int], None] | None = None,
) -> Refits:
    """The law's family fitted to samples of these sizes from it, between the threshold and the ceiling."""
    family = FITTABLE[law.family]
    # Few lengths, so that cells share programs, and finer ones where padding would be dear.
    size = 80
    while size < sizes.max():
        size = size * 2 if size < 5000 else size * 5 // 4
    design = RefitShape(family, size, bool(is_cut(law, threshold)), ceiling < np.inf)
    values = np.array([getattr(law, key) for key in family.parameters], float)
    floor = float(getattr(law, family.anchor)) if family.anchor else threshold
    shared = values, np.array([floor, threshold, limit, ceiling], float)
    batch = random.integers(2**32, size=(len(sizes), 2), dtype=np.uint32), sizes
    chunk = int(np.clip(_LOSSES_IN_CHUNK // size, 1, _MOST_IN_CHUNK))
    return in_chunks(_refit, design, shared, batch, chunk, advance)


def _refit(design: RefitShape, shared: tuple[Array, Array], row: tuple[Array, Array]) -> Refits:
    family, (values, (floor, threshold, limit, ceiling)), (key, count) = design.family, shared, row
    window = Window(
        family.with_values(values, floor),
        threshold if design.truncated else None,
        ceiling if design.bounded else None,
    )
    uniform = open_uniform(jax.random.wrap_key_data(key, impl="threefry2x32"), (design.size,))
    amounts = jnp.minimum(window.invert(jnp.log(uniform), jnp.log1p(-uniform)), limit)
    unit = jnp.exp(jnp.mean(jnp.log(jnp.maximum(jnp.abs(amounts), 1e-300))))
    weights, censored = (jnp.arange(design.size) < count) / count, amounts >= limit
    terms = Terms(
        amounts / unit,
        jnp.where(censored, 0, weights),
        jnp.stack([threshold, jnp.where(limit < jnp.inf, limit, threshold)]) / unit,
        jnp.stack([-1, weights @ censored]),
        ceiling / unit if design.bounded else None,
    )
    found = maximise(family, terms, floor / unit, unit, family.encode(values, unit))
    # With no sample or no finite likelihood the search stays at the truth, which is no estimate.
    estimates = jnp.where(jnp.isfinite(found.mean) & (count > 1), found.values, jnp.nan)
    chance = log_exceedance(family.with_values(estimates, floor), threshold)
    return Refits(estimates, found.covariance.reshape(len(values), -1) / count, chance, found.converged)


def _refit_frequency(
    law: Any, recorded: float, periods: float, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of the recorded losses' mean, with their dispersion if the law has one."""
    mean = float(law.mean) * recorded
    if isinstance(law, Poisson):
        return random.poisson(mean * periods, (count, 1)) / periods, np.ones(count, bool)
    exposures = np.diff(np.append(np.arange(np.ceil(periods - 1e-9)), periods))
    size = 1 / max(float(law.dispersion), 1e-20)
    rates = random.gamma(size, 1 / size, (count, len(exposures)))
    return fit_frequencies(random.poisson(mean * exposures * rates), exposures)


def _laws(severity: Any) -> dict[str, Any]:
    """The laws that were fitted, by the prefix of their parameters' names."""
    spliced = isinstance(severity, Spliced)
    parts = {"body.": severity.body, "tail.": severity.tail} if spliced else {"": severity}
    return {
        prefix: part.base if isinstance(part, Truncated) and part.upper is None else part
        for prefix, part in parts.items()
    }
