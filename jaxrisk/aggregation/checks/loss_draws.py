"""Random draws from the parts of a model, for many periods at once."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.network.mixtures import as_mixture
from jaxrisk.distributions import LogNormal, Poisson, Truncated
from jaxrisk.errors import InputError
from jaxrisk.model import Cause, Conditional, Portfolio, is_valid
from jaxrisk.model.links import linked_causes, resolve
from jaxrisk.numerics.devices import on_devices
from jaxrisk.numerics.programs import program
from jaxrisk.numerics.pytree import batch_size, stack_alike
from jaxrisk.numerics.stages import taken

CHUNK = 2**14  # Draws in one call. Every call has this shape, so a family is compiled once.
_LARGEST_PLAIN_MEAN = 1e6  # Far above this, NumPy's test of a Poisson draw loses its digits.
# Inverting a truncated law costs as much as ten draws from its base, so rejection pays above this share.
_LEAST_KEPT = 0.15
_REFILL = 8  # The chunks that are drawn from a base at a time.

# By cause, an entry for each period: the position of its state, or its value if it is continuous.
Causes = dict[str, np.ndarray]


class Case(NamedTuple):
    """A distribution or a row, the periods in which it holds, and the values that its links take in each."""

    node: Any
    periods: np.ndarray
    values: dict[str, np.ndarray]


def cases(portfolio: Portfolio, part: Any, causes: Causes, size: int) -> Iterator[Case]:
    """The cases of a frequency, a severity or a cause that occur in these periods."""
    if isinstance(part, Conditional | Cause) and part.parents:
        shape = [len(portfolio.causes[parent].states) for parent in part.parents]
        codes = np.ravel_multi_index([causes[parent] for parent in part.parents], shape)
        nodes, order = list((part.when or {}).values()), np.argsort(codes, kind="stable")
        found, starts = np.unique(codes[order], return_index=True)
        groups = list(zip([nodes[code] for code in found], np.split(order, starts[1:]), strict=True))
    else:
        groups = [(part.probabilities if isinstance(part, Cause) else part, np.arange(size))]
    for node, periods in groups:
        values = {}
        for name in linked_causes(node):
            cause, drawn = portfolio.causes[name], causes[name][periods]
            values[name] = drawn if cause.states is None else np.asarray(cause.values)[drawn]
        yield Case(node, periods, values)


class RandomStream:
    """A stream of random numbers that a seed determines."""

    def __init__(self, seed: int) -> None:
        self.generator = np.random.default_rng(seed)
        self._mixtures: dict[int, Any] = {}
        self._kept: dict[int, tuple[Any, np.ndarray | None]] = {}

    def draw(self, node: Any, values: Mapping[str, np.ndarray], size: int) -> np.ndarray:
        """Up to `CHUNK` draws from a distribution, each at its own values of the causes."""
        # NumPy draws the usual counts ten times as fast, and only as many as are wanted.
        if not values and type(node) is Poisson and node.mean < _LARGEST_PLAIN_MEAN:
            return self.generator.poisson(node.mean, size)
        return next(self.chunks(node, [values]))[:size]

    def chunks(self, node: Any, values: Iterable[Mapping[str, np.ndarray]]) -> Iterator[np.ndarray]:
        """`CHUNK` draws for each entry of `values`, spread over the devices.

        Keys are taken ahead of the results, so nothing else may be drawn until the last has been read.
        """
        if (mixture := self._mixture(node)) is not None:
            return (self._from_mixture(*mixture) for _ in values)
        if type(node) is Truncated and not linked_causes(node) and self._unused(node) is not None:
            return (self._by_rejection(node) for _ in values)
        return on_devices(_draw, None, node, ((_padded(node, own), self._key()) for own in values))

    def _accepted(self, node: Truncated, chunks: int) -> np.ndarray:
        if (
            type(base := node.base) is LogNormal
        ):  # The usual fit above a threshold. NumPy is four times as fast.
            draws = np.exp(self.generator.normal(base.mu, base.sigma, chunks * CHUNK))
        else:
            draws = np.concatenate(list(self.chunks(base, [{}] * chunks)))
        low = -np.inf if node.lower is None else node.lower
        high = np.inf if node.upper is None else node.upper
        return draws[(draws > low) & (draws <= high)]

    def _unused(self, node: Truncated) -> np.ndarray | None:
        """The accepted draws that are left over; None if a pilot shows that too few would be accepted."""
        if id(node) not in self._kept:
            pilot = self._accepted(node, 1)
            self._kept[id(node)] = node, pilot if len(pilot) >= _LEAST_KEPT * CHUNK else None
        return self._kept[id(node)][1]

    def _by_rejection(self, node: Truncated) -> np.ndarray:
        draws: Any = self._unused(node)
        while len(draws) < CHUNK:
            draws = np.append(draws, self._accepted(node, _REFILL))
        self._kept[id(node)] = node, draws[CHUNK:]
        return draws[:CHUNK]

    def _key(self) -> np.ndarray:
        return self.generator.integers(2**32, size=2, dtype=np.uint32)

    def _mixture(self, node: Any) -> tuple[np.ndarray, list[Any]] | None:
        """A mixture without links, as its components' cumulative weights and their batches, in one order."""
        if id(node) not in self._mixtures:
            found = None
            # Each draw gets a copy of its component, which a long list of atoms would make too large.
            if (
                (parts := as_mixture(node))
                and not linked_causes(node)
                and not any(map(np.ndim, jax.tree.leaves(parts[1])))
            ):
                batches, order = stack_alike(parts[1])
                found = np.cumsum(np.asarray(parts[0])[order]), batches
            self._mixtures[id(node)] = node, found  # Holding the node keeps its id from being used again.
        return self._mixtures[id(node)][1]

    def _from_mixture(self, ends: np.ndarray, batches: list[Any]) -> np.ndarray:
        picks, draws = (
            np.searchsorted(ends, self.generator.random(CHUNK) * ends[-1], "right"),
            np.empty(CHUNK),
        )
        for batch in batches:
            own = (picks >= 0) & (picks < batch_size(batch))
            draws[own] = np.asarray(_draw_each(taken(batch, np.where(own, picks, 0)), self._key()))[own]
            picks -= batch_size(batch)
        return draws

    def gamma_sums(self, node: Any, values: Mapping[str, np.ndarray], counts: np.ndarray) -> np.ndarray:
        """Up to `CHUNK` sums of gamma draws. Each is one draw, with the shape times the count."""
        if values:
            shape, scale = _checked(_shape_and_scale, node, values, len(counts)).T
        else:
            shape, scale = np.asarray(node.shape), np.asarray(node.scale)
        return self.generator.gamma(counts * shape, scale)

    def choose(self, rows: np.ndarray) -> np.ndarray:
        """A position in each row of weights."""
        ends = np.cumsum(rows, axis=1)
        return np.sum(ends <= self.generator.random((len(rows), 1)) * ends[:, -1:], axis=1)


def rows_of(case: Case) -> np.ndarray:
    """A discrete cause's probabilities in each period of a case."""
    size = len(case.periods)
    rows = _checked(_rows, case.node, case.values, size) if case.values else np.tile(case.node, (size, 1))
    if not np.all(rows >= 0):
        raise _out_of_range(case.values, np.all(rows >= 0, axis=1))
    return rows / rows.sum(axis=1, keepdims=True)


def log_density_of(case: Case, x: float) -> np.ndarray:
    """A continuous cause's log density at x in each period of a case."""
    if not case.values:
        return np.full(len(case.periods), case.node.log_density(x))
    return _checked(_log_density, case.node, case.values, len(case.periods), x)


def _checked(
    program: Callable[..., Any], node: Any, values: Mapping[str, np.ndarray], size: int, *arguments: Any
) -> np.ndarray:
    return np.asarray(program(node, _padded(node, values), *arguments))[:size]


def _padded(node: Any, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The values for a whole chunk. They are checked first, since a sampler may never end on bad ones."""
    padded = {name: np.pad(value, (0, CHUNK - len(value)), "edge") for name, value in values.items()}
    if values and not (valid := np.asarray(_valid(node, padded))).all():
        raise _out_of_range(padded, valid)
    return padded


def _out_of_range(values: Mapping[str, np.ndarray], valid: np.ndarray) -> InputError:
    case = " and ".join(f"{name} = {value[np.argmin(valid)]:.6g}" for name, value in values.items())
    return InputError(
        f"a link takes a parameter out of its range at {case}, which was drawn. "
        "Use a log or logit link, or truncate the cause."
    )


@program()
def _valid(node: Any, values: Mapping[str, Array]) -> Array:
    return jax.vmap(lambda own: jnp.asarray(is_valid(resolve(node, own))))(values)


def _draw(_: None, node: Any, chunk: tuple[Mapping[str, Array], Array]) -> Array:
    values, key = chunk[0], jax.random.wrap_key_data(chunk[1], impl="threefry2x32")
    if not values:
        return node._sample(key, (CHUNK,))
    return jax.vmap(lambda own, key: resolve(node, own)._sample(key, ()))(
        values, jax.random.split(key, CHUNK)
    )


@program()
def _draw_each(batch: Any, key: Array) -> Array:
    keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), CHUNK)
    return jax.vmap(lambda member, key: member._sample(key, ()))(batch, keys)


@program()
def _shape_and_scale(node: Any, values: Mapping[str, Array]) -> Array:
    gammas = jax.vmap(lambda own: resolve(node, own))(values)
    return jnp.stack([gammas.shape, gammas.scale], axis=1)


@program()
def _rows(node: Any, values: Mapping[str, Array]) -> Array:
    return jax.vmap(lambda own: resolve(node, own))(values)


@program()
def _log_density(node: Any, values: Mapping[str, Array], x: Array) -> Array:
    return jax.vmap(lambda own: resolve(node, own).log_density(x))(values)
