"""A portfolio's copula in the engine's terms: which way it is computed, and its block."""

from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np

from jaxrisk.aggregation.copulas.block import Dependence
from jaxrisk.aggregation.copulas.factor_block import FactorBlock
from jaxrisk.aggregation.network.covers import NO_LOSS, NeedsSimulation, aggregate_covers
from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.aggregation.network.tabulate import depends_on
from jaxrisk.aggregation.network.trials import Trials
from jaxrisk.errors import InputError
from jaxrisk.model import Copula, Portfolio
from jaxrisk.model.copula import members_of
from jaxrisk.numerics.pytree import concrete, runs_now

SAMPLED_RTOL = 1e-3  # What a sample aims for, in place of an `rtol` that none could reach.
_CELL_FIELDS = ("severities", "frequencies", "severity_rows", "entries", "cell_scopes", "owners")


def has_blocks(portfolio: Portfolio) -> bool:
    """Whether it has aggregate terms or a copula. Tracing those is slow, so searches call them plainly."""
    return portfolio.copula is not None or bool(aggregate_covers(portfolio))


def sampled_rtol(rtol: float) -> float:
    """The relative error that a sampled copula aims for, if this one is asked."""
    return SAMPLED_RTOL if rtol <= 1e-6 else rtol


def loosened(portfolio: Portfolio, rtol: float, enough: float) -> float:
    """The `rtol` of a step for which this error is `enough`. A sample must not grow to reach it."""
    return max(sampled_rtol(rtol) if needs_sample(portfolio.copula) else rtol, enough)


def needs_sample(copula: Copula | None) -> bool:
    """Whether it has no single factor."""
    return copula is not None and bool(copula._pairs is not None or (concrete(copula.correlation) or 0) < 0)


def with_draws(portfolio: Portfolio, rtol: float) -> Portfolio:
    """The portfolio in which a copula that must be sampled says how many draws it takes."""
    copula = portfolio.copula
    if copula is None or not needs_sample(copula):
        return portfolio
    if not runs_now(portfolio):
        raise InputError(
            "is sampled, since it has a full matrix or a negative correlation, and so cannot run under jit, "
            "grad or vmap. Use `sensitivity` for its derivatives, or give it loadings.",
            "copula",
        )
    power = np.clip(np.ceil(22 + 2 * np.log2(SAMPLED_RTOL / sampled_rtol(rtol))), 20, 25)
    return portfolio._replaced(copula=copula._replaced(_draws=2 ** int(power)))


def check_sampled(portfolio: Portfolio, fixed: Collection[str]) -> None:
    """Refuse to sample a copula whose cells follow a continuous cause that is not given or set."""
    for name in members_of(portfolio.copula, portfolio.cells):
        cell = portfolio.cells[name]
        for cause in sorted(depends_on(cell.frequency) | depends_on(cell.severity)):
            if portfolio.causes[cause].states is None and cause not in fixed:
                raise NeedsSimulation(
                    f"the cell {name!r} follows the continuous cause {cause!r}. That needs loadings, or one "
                    "correlation of 0 or more, in place of a matrix.",
                    "copula",
                )


def copula_fields(copula: Copula, owners: np.ndarray, members: Sequence[int]) -> dict[str, Any]:
    """The fields of any copula's block, whose members are these cells of a network with these `owners`."""
    places = np.full(owners.max() + 1, -1)
    places[list(members)] = np.arange(len(members))
    compounds = np.flatnonzero(places[owners] >= 0)
    dependence = Dependence(copula.correlation, copula.loadings, copula._pairs, copula.degrees_of_freedom)
    return {"compounds": compounds, "belongs": places[owners[compounds]], "dependence": dependence}


def with_chances(network: Network) -> Network:
    """The network in which a sampled block knows how likely each of its states is."""
    if not network.is_sampled:
        return network
    counts = np.maximum(network.expected_counts(), 1e-12)
    return network._replaced(
        blocks=tuple(b._replaced(chances=counts[b.rows]) if b.draws else b for b in network.blocks)
    )


def with_factor(network: Network, portfolio: Portfolio) -> Network:
    """The network as it is; or if the copula has one factor, one whose only loss is a block that holds it."""
    if (copula := portfolio.copula) is None or copula._draws:
        return network
    members = tuple(map(list(portfolio.cells).index, members_of(copula, portfolio.cells)))
    one, plain = np.zeros(1, int), network.unblocked()
    fields = copula_fields(copula, network.owners, members)
    return network._replaced(
        severities=(jax.tree.map(lambda leaf: leaf[None], NO_LOSS),),
        frequencies=(Trials.unchecked(count=np.ones(1), probability=np.ones(1)),),
        severity_rows=(one,),
        entries=one,
        cell_scopes=(),
        owners=one,
        blocks=(FactorBlock.unchecked(cells=network, places=one, rows=one, members=members, **fields),),
        stand_in=Network.unchecked(**{name: getattr(plain, name) for name in _CELL_FIELDS}),
    )
