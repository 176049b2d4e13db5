"""Each measurement in a process of its own, so that none inherits programs, threads or memory."""

import importlib
import importlib.util
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from math import nan
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

ROOT = Path(__file__).parents[2]
PEERS = ("prospicio", "aggregate", "gemact", "glum", "statsmodels")
_SETTINGS = ("XLA_", "JAX_", "JAXRISK_", "OPENBLAS_", "OMP_", "MKL_", "PYTHONDONTWRITEBYTECODE")
_PATIENCE = 600
# Warm calls go on for so many seconds, within these numbers of calls.
_SECONDS, _FEWEST, _MOST = 1.5, 3, 2000
_WARMING = 3  # A plain call compiles a program for a model's structure when that comes for the third time.


class Timing(NamedTuple):
    """Seconds and bytes. Where there is no measurement they are NaN, and `absent` says why."""

    figure: Any = nan
    first: float = nan
    warm: float = nan
    memory: float = nan
    absent: str = ""


class Runner:
    """Measures `module.function(*arguments)`, which does the setting up and returns the work to time.

    The work gives its figure, or a function that derives the figure after the clock has stopped.
    """

    def __init__(self, quick: bool, motor: str | None, data: str | None) -> None:
        self.quick, self.motor, self.data, self.failed = quick, motor, data, False
        self._known: dict[str, Timing] = {}

    def __call__(self, name: str, *arguments: Any, once: bool = False) -> Timing:
        for peer in PEERS:
            if name.startswith(f"peers.{peer}") and not self.has(peer):
                return Timing(absent=f"skipped, since {peer} is not installed")
        order = json.dumps([name, arguments, 0 if once else _WARMING if self.quick else _MOST])
        if order not in self._known:
            with tempfile.TemporaryDirectory() as folder:  # A peer may print what it likes.
                file = Path(folder, "timing.json")
                ended = self.process(["-m", __name__, order, str(file)])
                self._known[order] = ended if ended.absent else Timing(*json.loads(file.read_text()))
        return self._known[order]

    def has(self, peer: str) -> bool:
        return importlib.util.find_spec(peer) is not None

    def process(self, arguments: list[str], **variables: str) -> Timing:
        """A whole Python process: its output as the figure, and its time as the first call's."""
        plain = {key: value for key, value in os.environ.items() if not key.startswith(_SETTINGS)}
        start = time.perf_counter()
        try:
            ended = subprocess.run(
                [sys.executable, *arguments],
                env=plain | {"JAXRISK_CACHE_DIR": ""} | variables,
                cwd=ROOT,
                capture_output=True,
                text=True,
                timeout=_PATIENCE,
            )
        except subprocess.TimeoutExpired:
            reason = f"no answer in {_PATIENCE} s"
        else:
            if ended.returncode == 0:
                return Timing(ended.stdout, time.perf_counter() - start)
            print(ended.stderr[-2000:], file=sys.stderr)
            reason = f"exit status {ended.returncode}"
        self.failed = True
        return Timing(absent=f"failed, with {reason}")


def _measure(name: str, arguments: list[Any], most: int) -> Timing:
    module, function = name.split(".")
    work = getattr(importlib.import_module(f"experiments.benchmark.{module}"), function)(*arguments)
    times: list[float] = []
    while len(times) <= most and (len(times) < _WARMING + _FEWEST or sum(times[_WARMING:]) < _SECONDS):
        start = time.perf_counter()
        result = work()
        result = result if callable(result) else np.asarray(result)  # This waits for JAX.
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    figure = np.asarray(result() if callable(result) else result)
    return Timing(figure.tolist(), times[0], statistics.median(times[_WARMING:] or [nan]), peak)


if __name__ == "__main__":
    Path(sys.argv[2]).write_text(json.dumps(_measure(*json.loads(sys.argv[1]))))
