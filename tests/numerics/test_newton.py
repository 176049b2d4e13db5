import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk.numerics import newton
from jaxrisk.numerics.roots import bisect


def descend(objective, *start):
    return jax.jit(lambda start: newton.descend(functools.partial(newton.expand, objective), start))(start)


def test_rosenbrock_valley_from_where_it_curves_down():
    end, converged = descend(lambda p: (1 - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2, -1.2, 3.0)
    assert converged
    assert np.array(end.position) == pytest.approx([1, 1], abs=1e-12)
    assert np.array(end.hessian) == pytest.approx(np.array([[802, -400], [-400, 200]]), rel=1e-6)


def test_a_plateau_is_no_minimum():
    assert not descend(lambda p: jnp.exp(p[0]), 0.0)[1]


@pytest.mark.parametrize("xp", [np, jnp])
def test_bisection_brackets_each_root(xp):
    low, high = bisect(lambda x: x * x < np.array([2.0, 3.0]), xp.zeros(2), xp.full(2, 2.0), 41)
    assert np.all((low < np.sqrt([2, 3])) & (np.sqrt([2, 3]) <= high) & (high - low == 2.0**-40))
