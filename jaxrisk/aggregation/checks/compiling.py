"""Compiling for loops that run long enough to repay it."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxrisk.numerics.devices import hot_options


def optimised(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, with the compiler's optimisation on even in a process that prefers quick compiles."""
    # The options depend on the device, which is not yet chosen when a module is imported.
    jitted = functools.cache(lambda: jax.jit(function, compiler_options=hot_options()))
    return functools.wraps(function)(lambda *arguments: jitted()(*arguments))
