"""No module of the package imports itself by way of others, even for annotations or inside a function."""

import ast
import graphlib
from pathlib import Path

import jaxrisk

ROOT = Path(jaxrisk.__file__).parent
MODULES = {
    ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in ROOT.rglob("*.py")
}


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                yield module if (module := f"{node.module}.{alias.name}") in MODULES else node.module


def test_the_package_has_no_import_circle():
    graph = {name: set(imported_by(file)) & MODULES.keys() for name, file in MODULES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # It raises an error that names a circle.
    assert order.index("jaxrisk.errors") < order.index("jaxrisk.io")
