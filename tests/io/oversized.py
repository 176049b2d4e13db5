"""Inputs past each limit. As a program, it tries them all under a cap, and prints each refusal as JSON."""

import io
import json
import resource
import struct
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import openpyxl

import jaxrisk as j
from jaxrisk import limits
from jaxrisk.estimation.regression.formula import lay_out, parse_formula

HEAD = 'format = 1\n[cells.a.frequency]\nfamily = "poisson"\nmean = 3\n'
CELL = j.Cell(j.Poisson(3), j.Exponential(1))


def written(content):
    Path("file").write_bytes(content.encode() if isinstance(content, str) else content)
    return "file"


def hollow(size):
    with open("file", "wb") as stream:
        stream.truncate(size)
    return "file"


def nested(depth):
    levels = (f'[cells.a.severity{".base" * n}]\nfamily = "shifted"\nshift = 1\n' for n in range(depth))
    return f'{HEAD}{"".join(levels)}[cells.a.severity{".base" * depth}]\nfamily = "exponential"\nmean = 1\n'


def workbook(*places):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for place in places:
        book.active[place] = 1
    book.save(stream)
    return stream.getvalue()


def expanding():
    """A workbook whose directory gives its first part a size past the limit."""
    content = bytearray(workbook("A1"))
    struct.pack_into(
        "<I", content, zipfile.ZipFile(io.BytesIO(content)).start_dir + 24, limits.WORKBOOK_BYTES
    )
    return content


def names(count):
    return list(map(str, range(count)))


def tables(key, count):
    return "format = 1\n" + "".join(f"[{key}.{name}]\n" for name in names(count))


def simulated(mean, years):
    return j.capital(j.Cell(j.Poisson(mean), j.Exponential(1)), method="monte-carlo", years=years)


def dense():
    """A cell for each pair of 30 causes, so that the elimination needs one table over all of them."""
    when = {(a, b): j.Poisson(1) for a in "01" for b in "01"}
    pairs = [[a, b] for a in names(30) for b in names(30) if a < b]
    cells = {str(pair): j.Cell(j.Conditional(pair, when), CELL.severity) for pair in pairs}
    return j.Portfolio(cells, dict.fromkeys(names(30), j.Cause(["0", "1"], [0.5, 0.5])))


def uncertain():
    return j.Portfolio({"a": CELL}, covariance=j.Covariance(["cells.a.frequency.mean"], [[1]]))


def many(count):
    return np.broadcast_to(np.float32(1), count)


# By name: what is tried, and words of the remedy.
CASES = {
    "model": (lambda: j.load_model(hollow(limits.TOML_BYTES + 1)), "256 MiB. Check that it is the file"),
    "fit": (lambda: j.load_fit(hollow(limits.TOML_BYTES + 1)), "256 MiB. Check that it is the file"),
    "endless file": (lambda: j.load_statements("/dev/zero"), "256 MiB. Check that it is the file"),
    "table": (lambda: j.read_table(hollow(limits.TABLE_BYTES + 1)), "1,024 MiB. Keep only the rows"),
    "padded table": (lambda: j.read_table(written("a," * 20_000 + "\n1,2" * 6000)), "Keep only the rows"),
    "long cell": (lambda: j.read_table(written("t" * 130_000)), "Add the data"),
    "workbook": (lambda: j.read_table(written(expanding())), "2,048 MiB. Save the table alone"),
    "stray cell": (lambda: j.read_table(written(workbook("A1", "XFD1048576"))), "Delete any stray cell"),
    "far cell": (lambda: j.read_table(written(workbook("XFD1048576"))), "cells. Delete any stray cell"),
    "nesting": (lambda: j.load_model(written(nested(limits.NESTING + 1))), "as one mixture"),
    "brackets": (lambda: j.load_model(written("a = " + "[" * 10**6)), "Check its brackets"),
    "key": (lambda: j.load_model(written("a" + ".a" * 10**5 + " = 1")), "Check its brackets"),
    "cells": (lambda: j.load_model(written(tables("cells", limits.CELLS + 1))), "Merge cells"),
    "causes": (
        lambda: j.Portfolio({"a": CELL}, dict.fromkeys(names(limits.CAUSES + 1), j.Cause(["a"], [1]))),
        "Merge causes",
    ),
    "states": (lambda: j.Cause(names(limits.STATES + 1), [1]), "Merge states"),
    "elimination": (lambda: j.aggregate(dense()), "Remove links among these, or merge states"),
    "covariance": (lambda: j.Covariance(names(limits.COVARIANCE_PATHS + 1), []), "Leave out the parameters"),
    "atoms": (lambda: j.Empirical(many(limits.LIST_ENTRIES + 1)), "fit a distribution"),
    "table of counts": (lambda: j.Table(many(limits.LIST_ENTRIES + 1)), "Group them"),
    "trials": (lambda: j.Binomial(limits.COUNT + 1, 0.5), "Give a smaller whole number"),
    "points": (lambda: j.aggregate(CELL, points=2**40), "from 64 to 4,194,304"),
    "years": (lambda: simulated(3, limits.SIMULATED_YEARS + 1), "such as 1000000"),
    "losses": (lambda: simulated(1e9, None), "Simulate fewer years"),
    "mean": (lambda: simulated(1e22, 10), "Use the method fft"),
    "replicates": (
        lambda: j.capital(uncertain(), interval="bootstrap", replicates=limits.REPLICATES + 1),
        "to 1,000,000",
    ),
    "terms": (lambda: parse_formula("*".join("abcdefghijklmnopqrstuvwxyz")), "Name the interactions"),
    "coefficients": (
        lambda: lay_out(parse_formula("a:b:c"), dict.fromkeys("abc", names(1000))),
        "merge levels",
    ),
}

if __name__ == "__main__":
    CELL.severity.variance.block_until_ready()  # JAX sets memory aside for its threads when it starts.
    in_use = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_DATA, (in_use + 2**31, in_use + 2**31))
    resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
    for name, (attempt, _) in CASES.items():
        start = time.process_time()
        try:
            attempt()
        except j.InputError as error:
            print(json.dumps([name, str(error)]), flush=True)
        print(f"{name}: {time.process_time() - start:.2f} s", file=sys.stderr, flush=True)
