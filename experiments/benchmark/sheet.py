"""One case as Markdown: what was measured, and then the targets."""

import math
from typing import Any

import numpy as np

from experiments.benchmark.processes import Timing


def _number(value: float) -> str:
    return "" if math.isnan(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


class Sheet:
    """A target whose measurement is absent is neither met nor missed."""

    def __init__(self, introduction: str) -> None:
        self._introduction = introduction
        self._rows = ["| | First call, s | Warm, ms | Error | Peak memory, MB |", "|---|--:|--:|--:|--:|"]
        self._targets = ["| | Measured | Target | Met |", "|---|--:|---|---|"]
        self._absent: list[str] = []

    def row(self, name: str, timing: Timing, reference: Any = math.nan, relative: bool = True) -> float:
        """Add a measurement, and return its error."""
        if timing.absent:
            self._absent.append(f"{name}: {timing.absent}.")
            return math.nan
        error = float(np.max(np.abs(np.subtract(timing.figure, reference) / (reference if relative else 1))))
        shown = "" if math.isnan(error) else f"{error:.0e}"
        cells = _number(timing.first), _number(timing.warm * 1e3), shown, _number(timing.memory / 1e6)
        self._rows.append(f"| {name} | {' | '.join(cells)} |")
        return error

    def target(
        self, name: str, value: float, *, least: float = 0, most: float = math.inf, error: float | None = None
    ) -> None:
        """Add a figure with its bound, if it has one. With an `error`, that must be at most 1e-6 too."""
        bound = f"at least {least:,}" if least else f"at most {most:,}" if most < math.inf else ""
        met = least <= value <= most and (error is None or error <= 1e-6)
        verdict = "not measured" if math.isnan(value) else "" if not bound else "yes" if met else "**no**"
        accuracy = "" if error is None else ", within 1e-6"
        self._targets.append(f"| {name} | {_number(value)} | {bound}{accuracy} | {verdict} |")

    def __str__(self) -> str:
        tables = ("\n".join(table) for table in (self._rows, self._targets) if table[2:])
        return "\n\n".join([self._introduction, *tables, *self._absent])
