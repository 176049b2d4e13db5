"""Compiler settings for a process that runs each program only once or twice."""

import os

import jaxlib


def prefer_quick_compiles() -> None:
    """Compile about four times as fast, for programs a third as fast. Call it before JAX computes anything.

    Flags that the user has set are left alone.
    """
    flags = ["--xla_backend_optimization_level=0"]
    if jaxlib.__version__.startswith("0.10."):  # XLA aborts on a flag that it does not know.
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
