"""Time jaxrisk beside its peers, and print Markdown: python -m experiments.benchmark [CASE ...]"""

import argparse
import importlib.metadata
import os
import platform
import re
import time
from pathlib import Path

from experiments.benchmark.cases import CASES
from experiments.benchmark.processes import PEERS, Runner

LEGEND = """\
Each row is a fresh process with default settings and no compilation cache. The first call includes compiling,
but not the imports before it. Warm is the median of the calls after the third. Errors are relative,
unless a case says otherwise."""


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor() or platform.machine()
    return f"{processor}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f} at the start"


def version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--motor", metavar="FILE", help="the Australian motor policies (dataCar), as CSV")
    parser.add_argument("--data", metavar="FOLDER", help="the public tables that the case `waiting` names")
    parser.add_argument(
        "--quick", action="store_true", help="few calls and small tables, to see that it runs"
    )
    options = parser.parse_args()
    for name in (name for name in options.cases if name not in CASES):
        parser.error(f"there is no case {name!r}. Choose from {', '.join(CASES)}.")
    if options.motor and not Path(options.motor).is_file():
        parser.error(f"there is no file {options.motor}.")
    files = (name and os.path.abspath(name) for name in (options.motor, options.data))
    run, start = Runner(options.quick, *files), time.perf_counter()
    versions = ", ".join(map(version, ("jaxrisk", "jax", "numpy", "pandas", *PEERS)))
    print(
        f"# Benchmark\n\n{machine()}. Python {platform.python_version()}, {versions}.\n\n{LEGEND}", flush=True
    )
    if options.quick:
        print("\nThis is a quick run, whose times and verdicts mean little.")
    for name in options.cases or CASES:
        print(f"\n## {name}\n\n{CASES[name](run)}", flush=True)
    print(f"\nThe run took {time.perf_counter() - start:.0f} s.")
    raise SystemExit(int(run.failed))


if __name__ == "__main__":
    main()
