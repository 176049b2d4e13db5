"""The example models and synthetic tables, which a wheel carries with it."""

import tomllib
from pathlib import Path
from typing import Any, overload

from jaxrisk.errors import InputError, suggest
from jaxrisk.io.reading import parse_model
from jaxrisk.io.text import read_text
from jaxrisk.model import Cover
from jaxrisk.tables import read_table

TABLES = {
    "internal.csv": "A firm's dated losses of 10,000 or more, for fit and average.",
    "external.csv": "Other firms' losses of 250,000 or more, for average.",
    "events.csv": "Dated losses that follow the economy, for regress.",
    "macro.csv": "Their covariates, by quarter.",
    "scenarios.csv": "Two paths of those covariates, for forecast.",
    "ledger.csv": "A bank's postings in four cells, for fit and average.",
    "industry.csv": "Other banks' losses in two of those cells, for average.",
    "register.csv": "Its experts' scenarios, for import register.",
    "correlations.csv": "Its cells' correlations, for import correlations.",
    "policy.toml": "Its insurance policy, to append to its model.",
}


@overload
def example() -> dict[str, str]: ...
@overload
def example(name: str) -> Any: ...
def example(name: str | None = None) -> Any:
    """The example model of this name; without a name, a line about each model.

    A name such as "events.csv" gives that synthetic table, as `read_table` reads it. "policy.toml"
    gives its covers, by name.
    """
    if name is None:
        return {name: example_text(name).partition("\n")[0].lstrip("# ") for name in _models()}
    if name == "policy.toml":
        return {key: Cover(**terms) for key, terms in tomllib.loads(example_text(name))["covers"].items()}
    return read_table(_file(name)) if name in TABLES else parse_model(example_text(name))


def example_text(name: str) -> str:
    """The file of an example, with its comments."""
    return read_text(_file(name))


def _file(name: str) -> Path:
    files = _models() | {table: _folder() / "synthetic" / table for table in TABLES}
    stem = str(name) if str(name) in files else str(name).removesuffix(".toml")
    if stem not in files:
        raise InputError(f"there is no example {name!r}. {suggest(stem, files)}")
    return files[stem]


def _models() -> dict[str, Path]:
    return {file.stem: file for file in sorted(_folder().glob("*.toml"))}


def _folder() -> Path:
    package = Path(__file__).parents[1]
    # A wheel holds a copy of the checkout's models folder.
    return package / "examples" if (package / "examples").is_dir() else package.parent / "models"
