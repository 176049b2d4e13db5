"""A figure's gradient in a whole model, and the atoms of the total on which it may not hold."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxrisk.aggregation import sources
from jaxrisk.aggregation.aggregate import aggregate_once, prepare
from jaxrisk.aggregation.arguments import check_scenario
from jaxrisk.aggregation.density import Density
from jaxrisk.aggregation.fourier import risk_measures
from jaxrisk.aggregation.fourier.inversion import Inversion
from jaxrisk.aggregation.fourier.severity_transform import lattice_shares
from jaxrisk.aggregation.gradient import mean_gradient, tail_gradient
from jaxrisk.aggregation.network.continuous.hybrid import Hybrid
from jaxrisk.aggregation.network.copulas import SAMPLED_RTOL, with_draws
from jaxrisk.aggregation.network.factor_graph import Network
from jaxrisk.aggregation.network.template import template_of
from jaxrisk.aggregation.sources import Source
from jaxrisk.errors import NumericalError
from jaxrisk.model import Model, Portfolio, as_portfolio
from jaxrisk.model.validity import flattened
from jaxrisk.numerics import logspace
from jaxrisk.numerics.stages import taken


def differentiable(
    model: Model, levels: Sequence[float], given: Any = None, do: Any = None, rtol: float = 1e-6
) -> tuple[Density, Callable[[str, float], Portfolio]]:
    """The density at these levels, and the function from a measure and a level to its gradient in the model.

    It gives what `jax.grad` does, without compiling for the model. It cannot be traced.
    """
    total = aggregate_once(model, levels, rtol, given, do)._with_stack()

    def gradient_of(measure: str, level: float) -> Portfolio:
        if sources.is_sampled(total._source):
            _refuse_sampled_atom(total, level, as_portfolio(model), given, do)
        return _in_model(network_gradient(total, measure, level), total._source, model, given, do)

    return total, gradient_of


def chance_of_atoms(model: Model, given: Any = None, do: Any = None) -> float:
    """The chance that no loss of a period lies in a continuous part, after the covers' terms on each loss."""
    network = sources.total_of(prepare(model, given, do)[0]).unblocked()
    logs = logspace.log(lattice_shares(network, np.True_))
    return float(np.exp(network.log_transform(logs[:, None])[0].real))


def _refuse_sampled_atom(total: Density, level: float, model: Portfolio, given: Any, do: Any) -> None:
    """Only the atom at 0 is exact in a sample. On any other, derivatives would be several times off."""
    if (
        chance_of_atoms(model._replaced(copula=None), given, do) > 0.01 * (1 - level)
        and risk_measures.tails(_best_inversion(total, level), np.array([level], float)).value_at_risk[0] != 0
        and lies_on_atom(total, level)
    ):
        raise NumericalError(
            f"the value at risk at {level} lies on an atom of the total, such as a sum of deductibles, where "
            "a sampled copula has no sound derivatives. Give the copula loadings, or one correlation."
        )


def _best_inversion(total: Density, level: float) -> Inversion:
    """The one that serves the level best, as a stack of one."""
    stack, levels = total._inversions, np.array([level], float)
    ones = [taken(stack, [at]) for at in range(len(stack.step))]
    return min(ones, key=lambda one: risk_measures.tails(one, levels).error[0])


def lies_on_atom(total: Density, level: float) -> bool:
    """Whether a level beside this one has the same quantile. A sample spreads an atom over a few steps."""
    best, is_sampled = _best_inversion(total, level), sources.is_sampled(total._source)
    gap, steps = (0.2, 2.0) if is_sampled else (1e-3, 1e-9)
    levels = level + gap * min(level, 1 - level) * np.arange(-1, 2)
    quantiles = [risk_measures.tails(best, levels[[at]]).value_at_risk[0] for at in range(3)]
    return bool(np.abs(np.diff(quantiles)).min() <= steps * best.step[0])


def network_gradient(total: Density, measure: str, level: float) -> Network:
    """The gradient of a measure in the density's network, on the grid that serves the level best."""
    best, levels = _best_inversion(total, level), np.array([level], float)
    network, grid, points = sources.total_of(total._source), taken(best.grid, 0), best.smooth.shape[-1]
    # A report asks for the same one twice, for its interval and for its sensitivities.
    key = measure, float(level), points, float(grid.start), float(grid.step)
    return network._remembered(key, lambda: tail_gradient(network, measure, levels[0], grid, points))


def gradient_of_mean(model: Model, given: Any = None, do: Any = None) -> Portfolio:
    """The gradient of `total_mean`, likewise."""
    source, _ = prepare(model, given, do)
    source = source.for_moments() if isinstance(source, Hybrid) else source
    return _in_model(mean_gradient(sources.total_of(source)), source, model, given, do)


def _in_model(gradient: Network, source: Source, model: Model, given: Any, do: Any) -> Portfolio:
    if isinstance(source, Hybrid):
        return source.pull_back(gradient)
    ranges, values = flattened(portfolio := with_draws(as_portfolio(model), SAMPLED_RTOL))
    template = template_of(
        ranges, *(tuple(states.items()) for states in check_scenario(portfolio, given, do))
    )
    return ranges.model_of(ranges.through_normalised(values, template.pull_back(gradient, len(values))))
