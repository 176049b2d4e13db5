"""Deconvolution: from evidence about the total back to the causes, the counts and the cells' losses."""

import itertools
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.aggregation import (
    GridPosterior,
    Hybrid,
    PosteriorQuery,
    cell_moments,
    check_rtol,
    conditional,
    is_sampled,
    judge,
    nan_unless,
    observe,
    posterior_rtol,
    prior_marginals,
    sweep_parts,
    traced_tolerance,
    worst_posterior_error,
)
from jaxrisk.aggregation.aggregate import prepare
from jaxrisk.analysis.posterior_counts import count_windows
from jaxrisk.distributions.base import Parameter
from jaxrisk.errors import InputError, NumericalError, as_typed, suggest
from jaxrisk.model import Model, Portfolio, as_portfolio, check_states
from jaxrisk.model.copula import members_of
from jaxrisk.model.estimation import fit_warnings
from jaxrisk.notices import issues_notices, pass_on
from jaxrisk.numerics.constraints import REAL
from jaxrisk.numerics.pytree import Node, concrete, eager, held_fixed, is_traced
from jaxrisk.numerics.stages import library, staged
from jaxrisk.tables.tabular import Tabular

_SAMPLED = "The copula is sampled. Give a wider range of totals, or give the copula loadings."


class CellPosterior(Node):
    """A cell under the evidence: the `mean` and `sd` of its loss, and its number of losses.

    `count_probabilities` are those of `first_count` and the counts after it. They are None if the count
    spreads over more than 262,144 values. For a cell in a copula they are None, and the count's mean and
    sd are NaN.
    """

    mean: Parameter
    sd: Parameter
    count_mean: Parameter
    count_sd: Parameter
    first_count: int
    count_probabilities: Any = None


class Posterior(Node, Tabular):
    """A model under evidence about its total.

    `causes` gives for a discrete cause the probability of each state, and for a continuous one its `mean`
    and `sd`; `priors` gives the same before the evidence. `nodes` has the `values` and `probabilities` of
    each continuous cause's quadrature, from which any other expectation follows. `joint` is by tuple of
    states. The evidence has a `probability` or, at a total that is no atom, a `density`; the other is 0.
    `error` bounds the absolute error of probabilities and the relative error of means.
    """

    causes: Mapping[str, Mapping[str, float]]
    priors: Mapping[str, Mapping[str, float]]
    cells: Mapping[str, CellPosterior]
    nodes: Mapping[str, Mapping[str, Any]]
    joint: Mapping[tuple[str, ...], float]
    probability: Parameter
    density: Parameter
    error: Parameter


def is_continuous(result: Posterior, cause: str) -> bool:
    """Whether a cause's figures are a mean and an sd. A discrete one may have states of these names."""
    after = result.causes[cause]
    return list(after) == ["mean", "sd"] and (cause in result.nodes or after["sd"] == 0)


@issues_notices
def deconvolve(
    model: Model,
    *,
    total: Any = None,
    above: Any = None,
    between: Sequence[Any] | None = None,
    joint: Sequence[str] = (),
    given: Mapping[str, Any] | None = None,
    do: Mapping[str, Any] | None = None,
    rtol: float = 1e-6,
) -> Posterior:
    """The posterior given that the period's loss equals `total`, exceeds `above`, or lies `between` two
    values, ends included. Give one of the three. `joint` names discrete causes whose joint law is wanted.

    It works under `jit` and `grad`. Under `jit` each cell has the 1,024 counts about its mean, and figures
    that cannot be resolved are NaN; otherwise they raise `NumericalError`.
    """
    portfolio, rtol = as_portfolio(model), check_rtol(rtol)
    kind, totals = _evidence(total, above, between)
    source, valid = prepare(portfolio, given, do, rtol)
    rtol = posterior_rtol(source, rtol)
    pass_on(fit_warnings(portfolio))
    fixed = check_states(portfolio, given, "given") | check_states(portfolio, do, "do")
    names, together = list(portfolio.causes), _joint_causes(portfolio, joint)
    rotated = source.rotated_scopes() if isinstance(source, Hybrid) else {}
    places = {name: rotated.get(name, (i,)) for i, name in enumerate(names)}
    scopes = tuple(dict.fromkeys([*places.values(), *([tuple(sorted(together))] if together else [])]))
    source, found = observe(source, kind, totals, PosteriorQuery(scopes, full=True), rtol)
    if eager(found.attempt.error) is not None:
        _check_resolved(found, kind, np.asarray(concrete(totals)), source)

    cells, error = _cells(portfolio, found, kind)
    values = source.layout().values if isinstance(source, Hybrid) else {}
    prior = prior_marginals(found.network, scopes)
    posteriors = {scope: _probabilities(table) for scope, table in found.joints.items()}
    before, after = ({name: tables[places[name]].ravel() for name in names} for tables in (prior, posteriors))
    nodes = OrderedDict((name, {"values": values[name], "probabilities": after[name]}) for name in values)
    if rotated:
        nodes.update((name, _in_order(nodes[name])) for name in rotated)
        error = library(error).maximum(error, _rotated_error(*held_fixed((found, values)), rotated, scopes))
    xp = library(found.probability)
    result = Posterior(
        causes=_causes(portfolio, after, values, fixed),
        priors=_causes(portfolio, before, values, fixed),
        cells=cells,
        nodes=nodes,
        joint=_joint(portfolio, together, posteriors, fixed),
        probability=xp.where(found.is_density, 0, found.probability),
        density=xp.where(found.is_density, found.probability, 0),
        error=error,
    )
    known = concrete(error)
    if known is None:
        sound = valid & (error <= traced_tolerance(rtol))
        return jax.tree.map(
            lambda x: nan_unless(x, sound, source) if jnp.result_type(x).kind == "f" else x, result
        )
    cause = _SAMPLED if is_sampled(source) else "The evidence is far in a tail, or at a corner of the total."
    judge(float(known), rtol, "this posterior", cause, worst=worst_posterior_error(source))
    return jax.tree.map(
        lambda x: x if is_traced(x) else np.asarray(x) if np.ndim(x) else np.asarray(x).item(), result
    )


def _evidence(total: Any, above: Any, between: Any) -> tuple[str, Any]:
    named = {
        kind: x for kind, x in (("total", total), ("above", above), ("between", between)) if x is not None
    }
    if len(named) != 1:
        raise InputError(
            f"give exactly one of {as_typed('total')}, {as_typed('above')} and {as_typed('between')}."
        )
    ((kind, value),) = named.items()
    if kind == "between" and (not hasattr(value, "__len__") or isinstance(value, str) or len(value) != 2):
        raise InputError(f"must be two totals, the lower first, but is {between!r:.60}.", kind)
    ends = [REAL.check(x, kind) for x in (value if kind == "between" else [value])]
    totals = jnp.stack(ends) if is_traced(ends) else np.array(ends)
    known = concrete(totals)
    if kind == "between" and known is not None and not known[0] < known[1]:
        raise InputError(
            f"the first total must be below the second, but they are {known[0]:.12g} and {known[1]:.12g}. "
            f"For one value, use {as_typed('total')}.",
            kind,
        )
    return kind, totals


def _joint_causes(portfolio: Portfolio, joint: Sequence[str]) -> list[int]:
    if isinstance(joint, str) or len(set(joint)) != len(joint):
        raise InputError(f"must be a list of different causes, but is {joint!r:.60}.", "joint")
    for name in joint:
        if name not in portfolio.causes:
            raise InputError(f"there is no cause {name!r}. {suggest(name, portfolio.causes)}", "joint")
        if portfolio.causes[name].states is None:
            raise InputError(f"the cause {name!r} is continuous. Name discrete causes only.", "joint")
    return [list(portfolio.causes).index(name) for name in joint]


def _check_resolved(found: GridPosterior, kind: str, totals: np.ndarray, source: Any) -> None:
    if concrete(found.attempt.error) <= worst_posterior_error(source):  # type: ignore[operator]
        return
    shown = {"total": "of {:.12g}", "above": "above {:.12g}", "between": "between {:.12g} and {:.12g}"}[kind]
    evidence = "a total " + shown.format(*totals)
    gains = bool(np.asarray(held_fixed(found.attempt.grids.has_gains))[0])
    if kind != "above" and not gains and totals[-1] <= 0:
        reason = "no loss is negative" if totals[-1] < 0 else "some loss is certain"
        raise InputError(f"{evidence} is impossible in this model: {reason}.", kind)
    if is_sampled(source):
        raise NumericalError(f"No posterior for {evidence}: too few draws fall there. {_SAMPLED}")
    raise NumericalError(
        f"No posterior for {evidence}: it is impossible, or too far in a tail to resolve. "
        f"At a corner or a gap of the total, try {as_typed('between')}."
    )


def _probabilities(table: Any) -> Any:
    """Round-off may leave a probability just outside its range. Its derivative is kept."""
    return table + held_fixed(table.clip(0, 1) - table)


def _in_order(nodes: dict[str, Any]) -> dict[str, Any]:
    return {key: row[nodes["values"].argsort()] for key, row in nodes.items()}


def _rotated_error(found: GridPosterior, values: Any, rotated: Mapping[str, Any], scopes: Any) -> Any:
    """How far the cruder rule moves the posterior mean of a rotated cause, beside its size."""
    (scope,) = set(rotated.values())
    cruder = found.network.cruder()
    assert cruder is not None
    sweep = sweep_parts(cruder, found.attempt.grids, found.points, scopes, found.attempt.zero, False).sweep
    rows = [values[name] for name in rotated]
    return _mean_gap(rows, found.joints[scope], sweep.probes[scope], sweep.whole, found.weights)


@staged()
def _mean_gap(rows: Any, table: Any, parts: Any, whole: Any, weights: Any) -> Any:
    values, gaps = library(table).stack(rows), table - conditional(parts, whole, weights)[0]
    return 3 * (abs(values @ gaps.ravel()) / (values**2 @ table.ravel()) ** 0.5).max()


def _states(portfolio: Portfolio, name: str, fixed: Mapping[str, Any]) -> Sequence[str]:
    return [fixed[name]] if name in fixed else portfolio.causes[name].states


def _causes(portfolio: Portfolio, tables: Any, values: Mapping[str, Any], fixed: Mapping[str, Any]) -> Any:
    found: OrderedDict[str, Any] = OrderedDict()
    for name, cause in portfolio.causes.items():
        table = tables[name]
        if cause.states is not None:
            found[name] = OrderedDict.fromkeys(cause.states, 0.0)
            found[name].update(zip(_states(portfolio, name, fixed), table, strict=True))
        elif name in fixed:
            found[name] = OrderedDict(mean=fixed[name], sd=0.0)
        else:
            mean = table @ values[name]
            found[name] = OrderedDict(mean=mean, sd=_root(table @ (values[name] - mean) ** 2, 0.0))
    return found


def _joint(portfolio: Portfolio, together: list[int], tables: Any, fixed: Mapping[str, Any]) -> Any:
    if not together:
        return OrderedDict()
    names = [list(portfolio.causes)[number] for number in together]
    table = tables[tuple(sorted(together))].transpose(tuple(np.argsort(np.argsort(together))))
    found = OrderedDict.fromkeys(itertools.product(*(portfolio.causes[name].states for name in names)), 0.0)
    found.update(
        zip(
            itertools.product(*(_states(portfolio, name, fixed) for name in names)),
            table.ravel(),
            strict=True,
        )
    )
    return found


def _root(variance: Any, error: Any) -> Any:
    """The sd, which is 0 where the variance cannot be told from that."""
    xp, clear = library(variance), variance > error
    return xp.where(clear, xp.sqrt(xp.where(clear, variance, 1)), 0)


def _cells(portfolio: Portfolio, found: GridPosterior, kind: str) -> tuple[Any, Any]:
    losses, counts = (
        found.losses,
        cell_moments(found.network, found.parts.sweep, found.parts.counts, found.weights),
    )
    xp, unbounded = library(losses), found.parts.unbounded & (kind == "above")
    means = xp.where(unbounded[:, 0], jnp.inf, losses.mean)
    sds = xp.where(
        unbounded.any(axis=1), jnp.inf, _root(losses.variance, losses.variance_error + 1e-13 * losses.mean**2)
    )
    count_sds = _root(counts.variance, counts.variance_error + 1e-13 * counts.mean**2)
    count_means, joined = (
        counts.mean,
        np.isin(list(portfolio.cells), members_of(portfolio.copula, portfolio.cells)),
    )
    wanted = xp.where(joined, 0, count_means), xp.where(joined, np.inf, count_sds)
    windows, error = count_windows(found, *held_fixed(wanted))
    count_means, count_sds = (xp.where(joined, np.nan, figure) for figure in (count_means, count_sds))
    windows = [(0, None) if is_joined else window for is_joined, window in zip(joined, windows, strict=True)]
    cells = OrderedDict(
        (name, CellPosterior(means[i], sds[i], count_means[i], count_sds[i], *windows[i]))
        for i, name in enumerate(portfolio.cells)
    )
    return cells, xp.maximum(error, found.attempt.error)
