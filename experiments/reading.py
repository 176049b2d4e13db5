"""Reading synthetic files of the usual size and of ten times it: python -m experiments.reading

Each file is read in a new process. The time is the processor's, and the memory is the rise in the
process's peak as Linux reports it, which leaves out the process that opens a workbook.
"""

import multiprocessing
import os
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxrisk
from jaxrisk.tables import dates, labels, numbers


def write_losses(rows: int, file: Path) -> None:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "id": np.arange(rows),
            "date": np.datetime64("2010-01-01") + rng.integers(5000, size=rows),
            "cell": np.char.add("cell ", rng.integers(56, size=rows).astype(str)),
            "amount": rng.lognormal(10, 2, rows).round(2),
        }
    )
    (table.to_excel if file.suffix == ".xlsx" else table.to_csv)(file, index=False)


def write_bank(count: int, file: Path) -> None:
    """Copies of the large bank's cells, with a variance for every parameter of the cells."""
    bank = jaxrisk.example("large_bank")
    cells = {f"{name}_{copy}": cell for copy in range(count // 56) for name, cell in bank.cells.items()}
    paths = [p for p in jaxrisk.parameters(jaxrisk.Portfolio(cells, bank.causes)) if p.startswith("cells")]
    covariance = jaxrisk.Covariance(paths, np.eye(len(paths))) if "covariance" in file.name else None
    jaxrisk.save_model(jaxrisk.Portfolio(cells, bank.causes, covariance=covariance), file)


def peak() -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def read(file: Path) -> None:
    before, start = peak(), sum(os.times()[:4])
    if file.suffix == ".toml":
        jaxrisk.load_model(file)
    else:
        table = jaxrisk.read_table(file)
        dates(table, "date"), labels(table, "cell"), numbers(table, "amount")
    seconds, size = sum(os.times()[:4]) - start, file.stat().st_size / 1e6
    print(f"| {file.name} | {size:.2f} MB | {seconds:.2f} s | {peak() - before:.0f} MB |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for write, name, usual in (
            (write_losses, "losses.csv", 100_000),
            (write_losses, "losses.xlsx", 10_000),
            (write_bank, "cells.toml", 56),
            (write_bank, "cells_with_covariance.toml", 56),
        ):
            for size in (usual, 10 * usual):
                write(size, file := Path(folder, f"{size}_{name}"))
                reader = multiprocessing.get_context("spawn").Process(target=read, args=(file,))
                reader.start()
                reader.join()
