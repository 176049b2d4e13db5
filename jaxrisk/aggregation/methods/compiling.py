"""Compiling for loops that run long enough to repay it."""

from collections.abc import Callable
from typing import Any

import jax


def optimised(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, with the compiler's optimisation on even in a process that prefers quick compiles."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 2})
