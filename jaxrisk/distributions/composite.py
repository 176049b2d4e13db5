"""The density, tails, quantiles and moments of any severity that is a sum of continuous pieces and atoms."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.distributions.base import Severity, compiled_property, reaches
from jaxrisk.distributions.continuous import open_uniform
from jaxrisk.distributions.parts import Parts, Piece, log_total, total, value
from jaxrisk.distributions.window import Term
from jaxrisk.numerics import roots
from jaxrisk.numerics.elementary import at_least, at_most, log_complement, with_value
from jaxrisk.numerics.logspace import LOG_ZERO


def weighted(weight: Array, is_present: Array, amount: Array) -> Array:
    """weight * amount, for an amount that may be infinite and a weight that may be 0 or have underflowed."""
    infinite = amount == jnp.inf
    return jnp.where(infinite & is_present, jnp.inf, weight * jnp.where(infinite, 0, amount))


def piece_moments(piece: Piece) -> tuple[Array, Array]:
    window = piece.window
    if window.is_whole:
        return piece.base.mean + piece.shift, piece.base.variance
    return window.moments(-piece.shift)


def piece_stop_loss(piece: Piece, x: Array) -> Array:
    is_present = piece.weight.factor > 0
    beyond = piece.within(x, None)
    window, mass = beyond.window, value(beyond.mass())
    assert beyond.lower is not None and window.lower is not None
    if piece.upper is not None:
        return mass * window.mean_excess(x - piece.shift)
    excess = piece.base._scaled_stop_loss(window.lower, piece.weight.log_scale)
    return weighted(piece.weight.factor, is_present, excess) + mass * (beyond.lower - x)


def _flat_atoms(parts: Parts) -> tuple[Array, Array]:
    values = jnp.concatenate([group.values for group in parts.atoms])
    return values, jnp.concatenate([value(Term(group.factors, group.log_scale)) for group in parts.atoms])


def _support(parts: Parts) -> tuple[Array, Array]:
    lows, highs = [], []
    for piece in parts.pieces:
        factor, log_scale = piece.mass()
        is_present = (factor > 0) & (log_scale > LOG_ZERO / 2)
        low, high = piece.window.ends()
        lows.append(jnp.where(is_present, low + piece.shift, jnp.inf)[None])
        highs.append(jnp.where(is_present, high + piece.shift, -jnp.inf)[None])
    for group in parts.atoms:
        lows.append(jnp.where(group.factors > 0, group.values, jnp.inf))
        highs.append(jnp.where(group.factors > 0, group.values, -jnp.inf))
    starts, ends = jnp.concatenate(lows), jnp.concatenate(highs)
    return starts[jnp.argmin(starts)], ends[jnp.argmax(ends)]


def _search_quantile(parts: Parts, level: Array) -> Array:
    """The lower quantile at levels strictly between 0 and 1."""
    frozen, fixed_level = stop_gradient((parts, level))

    def tails(measure: Parts, x: Array) -> tuple[Array, Array]:
        return total(measure.up_to(x)), total(measure.above(x))

    def residual(x: Array) -> Array:
        cdf, survival = tails(parts, x)
        return jnp.where(level <= 0.5, cdf - level, (1 - level) - survival)

    root = roots.least_float(lambda x: reaches(fixed_level, *tails(frozen, x), slack=0), level.shape)
    smooth = roots.implicit(residual, root) if parts.pieces else root
    if not parts.atoms:
        return smooth
    values, probabilities = _flat_atoms(parts)
    values = jnp.sort(jnp.where(probabilities > 0, values, -jnp.inf))
    # Round-off can carry the search just past the atom that is the answer, or on to the next one.
    for side in ("right", "left"):
        atom = values[jnp.maximum(jnp.searchsorted(values, root, side=side) - 1, 0)]
        place = stop_gradient(atom)
        is_answer = (place <= root) & (place > -jnp.inf) & reaches(fixed_level, *tails(frozen, place))
        smooth = jnp.where(is_answer, atom, smooth)
    return smooth


class Composite(Severity):
    """A severity that defines only `_parts`, its continuous pieces and atoms. All else follows from those."""

    def _log_density(self, x: Array) -> Array:
        parts = self._parts()
        terms = []
        for piece in parts.pieces:
            inside = x > (-jnp.inf if piece.lower is None else piece.lower)
            inside &= x <= (jnp.inf if piece.upper is None else piece.upper)
            log_density = jnp.where(inside, piece.base._log_density(x - piece.shift), LOG_ZERO)
            terms.append(piece.weigh(Term(jnp.ones(()), log_density)))
        of_atoms = log_total([group.at(x) for group in parts.atoms])
        return jnp.where(of_atoms > LOG_ZERO / 2, of_atoms, log_total(terms))

    def _log_survival(self, x: Array) -> Array:
        parts = self._parts()
        log_cdf = log_total(parts.up_to(x))
        return jnp.where(log_cdf < -1, log_complement(at_most(log_cdf, -1)), log_total(parts.above(x)))

    def _survival(self, x: Array) -> Array:
        survival = total(self._parts().above(x))
        return with_value(survival, jnp.minimum(survival, 1))

    def _cdf(self, x: Array) -> Array:
        cdf = total(self._parts().up_to(x))
        return with_value(cdf, jnp.minimum(cdf, 1))

    def _quantile(self, level: Array) -> Array:
        parts = self._parts()
        inner = jnp.where((level > 0) & (level < 1), level, 0.5)
        if len(parts.pieces) == 1 and not parts.atoms:
            x = parts.pieces[0].window.invert(jnp.log(inner), jnp.log1p(-inner)) + parts.pieces[0].shift
        else:
            x = _search_quantile(parts, inner)
        low, high = _support(parts)
        x = jnp.where(level == 0, low, jnp.where(level == 1, high, x))
        return jnp.where(jnp.isnan(total(parts.masses())), jnp.nan, x)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        parts = self._parts()
        choice_key, *keys = jax.random.split(key, len(parts.pieces) + 1)
        values, probabilities = _flat_atoms(parts) if parts.atoms else (jnp.zeros(1), jnp.zeros(1))
        masses = jnp.concatenate([probabilities, *(value(piece.mass())[None] for piece in parts.pieces)])
        choice = jax.random.choice(choice_key, masses.size, shape, p=stop_gradient(masses))
        draws = values[jnp.minimum(choice, values.size - 1)]
        for position, (piece, piece_key) in enumerate(zip(parts.pieces, keys, strict=True)):
            if piece.window.is_whole:
                own = piece.base._sample(piece_key, shape)
            else:
                uniform = open_uniform(piece_key, shape)
                own = piece.window.invert(jnp.log(uniform), jnp.log1p(-uniform))
            draws = jnp.where(choice == values.size + position, own + piece.shift, draws)
        return jnp.where(jnp.isnan(jnp.sum(masses)), jnp.nan, draws)

    def _components(self) -> tuple[Array, Array, Array, Array]:
        """For each piece and each atom: its probability, whether it can occur, its mean and its variance."""
        parts = self._parts()
        rows = [(value(p.mass()), p.weight.factor > 0, *piece_moments(p)) for p in parts.pieces]
        if parts.atoms:
            values, probabilities = _flat_atoms(parts)
            rows.append((probabilities, probabilities > 0, values, jnp.zeros_like(values)))
        weights, is_present, means, variances = (jnp.hstack(column) for column in zip(*rows, strict=True))
        return weights, is_present, means, variances

    @compiled_property
    def mean(self) -> Array:
        weights, is_present, means, _ = self._components()
        return jnp.sum(weighted(weights, is_present, means))

    @compiled_property
    def variance(self) -> Array:
        weights, is_present, means, variances = self._components()
        means = jnp.where(means == jnp.inf, 0, means)
        return jnp.sum(weighted(weights, is_present, variances + (means - weights @ means) ** 2))

    def _stop_loss(self, x: Array) -> Array:
        parts = self._parts()
        finite = at_most(at_least(x, -1e300), 1e300)
        shares = [piece_stop_loss(piece, finite) for piece in parts.pieces]
        result = sum(shares + [group.stop_loss(finite) for group in parts.atoms], jnp.zeros(()))
        return jnp.where(x == -jnp.inf, jnp.inf, result)

    def _grid_knots(self) -> Array | None:
        return self._knots(True)

    @jax.jit(static_argnums=1)
    def _knots(self, for_grid: bool = False) -> Array | None:
        knots = []
        for piece in self._parts().pieces:
            window = piece.window
            inner = piece.base._for_grid(window.knots()) if for_grid else window.knots()
            own = inner + piece.shift
            # Shifting there and back may miss an end by one rounding.
            for end, inner_end in ((piece.lower, window.lower), (piece.upper, window.upper)):
                own = own if end is None else jnp.where(inner == inner_end, end, own)
            own = own if piece.upper is None else at_most(own, piece.upper)
            knots.append(own if piece.lower is None else at_least(own, piece.lower))
        return jnp.sort(jnp.concatenate(knots)) if knots else None

    @jax.jit
    def _atoms(self) -> tuple[Array, Array] | None:
        parts = self._parts()
        return _flat_atoms(parts) if parts.atoms else None

    @jax.jit
    def _continuous_survival(self, x: Array) -> Array:
        return total(Parts(self._parts().pieces).above(jnp.asarray(x, float))) + jnp.zeros(jnp.shape(x))
