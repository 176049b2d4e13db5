"""A portfolio's covers in the engine's terms: a severity for each covered loss, and blocks."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrisk.distributions import Discrete
from jaxrisk.distributions.covered import UNLIMITED, Covered, Role
from jaxrisk.errors import InputError, as_typed
from jaxrisk.model import Cell, Conditional, Cover, Portfolio
from jaxrisk.model.cover import covers_on
from jaxrisk.model.names import dotted
from jaxrisk.numerics.pytree import concrete, is_traced
from jaxrisk.numerics.stages import Array

_LAYERS = 4  # Lists are padded to a multiple of this, so that one program serves most towers.
_MOST_UNCERTAIN = 6  # Each payment probability doubles the cases of a loss.
NO_LOSS = Discrete.unchecked(values=np.zeros(1), probabilities=np.ones(1))


class Contract(NamedTuple):
    """A cover's terms as they were given. The lists are those of a `Covered` loss of one of its cells."""

    deductibles: Array
    limits: Array
    shares: Array
    kept: Array
    aggregate_deductible: Array
    aggregate_limit: Array
    reinstatements: Array  # Below 0 if there are none.


class NeedsSimulation(InputError):
    """A sound model whose total the engine cannot compute."""

    def __init__(self, reason: str, path: str) -> None:
        super().__init__(f"{reason} Simulate it with {as_typed('method', 'monte-carlo')}.", path)


def _lists(covers: Mapping[str, Cover], ceded: bool) -> dict[str, Any]:
    """The fields of `Covered` but its base. Parameters are only moved, as a template needs."""
    own = list(covers.values())
    first, others = (own[:1], own[1:]) if own[0]._is_aggregate else ([], own)
    own = first + sorted(others, key=lambda cover: cover.payment_probability is None)
    xp: Any = jnp if is_traced(own) else np
    rows = [(cover.deductible, cover._width, cover.share) for cover in own] + [(0.0,) * 3] * (
        -len(own) % _LAYERS
    )
    chances = [cover.payment_probability for cover in own]
    count = max((at + 1 for at, chance in enumerate(chances) if chance is not None), default=0)
    if count > _MOST_UNCERTAIN:
        reason = f"a cell has more than {_MOST_UNCERTAIN} covers with a payment probability."
        raise NeedsSimulation(reason, "covers")
    chances = [1.0 if chance is None else chance for chance in chances[:count]]
    return dict(zip(("deductibles", "limits", "shares"), xp.array(rows, float).T, strict=True)) | {
        "kept": np.float64(not ceded),
        "role": np.float64(Role.PAID if first else Role.PLAIN),
        "probabilities": xp.array(chances, float) if chances else None,
    }


def covered_cells(portfolio: Portfolio) -> Mapping[str, Cell]:
    """The cells with what is kept, or ceded, of each loss, as if no cover had aggregate terms."""
    if not (portfolio.covers or portfolio._ceded):
        return portfolio.cells
    cells, ceded = OrderedDict(portfolio.cells), bool(portfolio._ceded)
    for name, cell in portfolio.cells.items():
        if not (covers := covers_on(portfolio.covers, name)):
            cells[name] = cell._replaced(severity=NO_LOSS) if ceded else cell
            continue
        fields, part = _lists(covers, ceded), cell.severity
        if isinstance(part, Conditional):
            when = OrderedDict(
                (key, Covered.unchecked(base=base, **fields)) for key, base in part.when.items()
            )
            cells[name] = cell._replaced(severity=part._replaced(when=when))
        else:
            cells[name] = cell._replaced(severity=Covered.unchecked(base=part, **fields))
    return cells


def aggregate_covers(portfolio: Portfolio) -> dict[str, list[str]]:
    """The cells of each cover that has aggregate terms."""
    return {
        name: [cell for cell in portfolio.cells if cover._applies_to(cell)]
        for name, cover in (portfolio.covers or {}).items()
        if cover._is_aggregate
    }


def contract_of(portfolio: Portfolio, name: str, cell: str) -> Contract:
    """The terms of a cover that has aggregate ones, beside the other covers of one of its cells."""
    cover, lists = portfolio.covers[name], _lists(covers_on(portfolio.covers, cell), bool(portfolio._ceded))
    return Contract(
        lists["deductibles"],
        lists["limits"],
        lists["shares"],
        lists["kept"],
        cover.aggregate_deductible,
        np.float64(UNLIMITED) if cover.aggregate_limit is None else cover.aggregate_limit,
        np.float64(-1) if cover.reinstatements is None else cover.reinstatements,
    )


def check_blocks(portfolio: Portfolio) -> Any:
    """Refuse covers whose total has no transform here. If they are traced, say whether they have one."""
    sound: Any = np.True_
    for name, cells in aggregate_covers(portfolio).items():
        cover, path, shares = portfolio.covers[name], dotted("covers", name), []
        start, top = cover.deductible, cover.deductible + cover._width
        for cell in cells:
            shares.append(0.0)
            for other, own in covers_on(portfolio.covers, cell).items():
                if other != name and own._is_aggregate:
                    raise NeedsSimulation(
                        f"this cover and {other!r} both have aggregate terms on the cell {cell!r}, so their "
                        "recoveries together cannot be computed, though each one's can.",
                        path,
                    )
                if other != name:
                    end = own.deductible + own._width
                    apart = (end <= start * (1 + 1e-12)) | (own.deductible >= top * (1 - 1e-12))
                    around = (own.deductible <= start) & (end >= top * (1 - 1e-12))
                    sound &= apart | (around & (own.payment_probability is None))
                    shares[-1] = shares[-1] + own.share * ~apart
            sound &= abs(shares[-1] - shares[0]) <= 1e-12
        if (known := concrete(sound)) is not None and not known:
            raise NeedsSimulation(
                "another cover pays part of this one's layer, but not the same share of all of it for every "
                "loss, so their recoveries together cannot be computed.",
                path,
            )
    return sound
