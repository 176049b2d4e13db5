"""The example models, which a wheel carries with it."""

from pathlib import Path
from typing import overload

from jaxrisk.errors import InputError, suggest
from jaxrisk.io.reading import parse_model
from jaxrisk.io.text import read_text
from jaxrisk.model import Portfolio


@overload
def example() -> dict[str, str]: ...
@overload
def example(name: str) -> Portfolio: ...
def example(name: str | None = None) -> Portfolio | dict[str, str]:
    """The example model of this name; without a name, a line about each example."""
    if name is None:
        return {name: example_text(name).partition("\n")[0].lstrip("# ") for name in _files()}
    return parse_model(example_text(name))


def example_text(name: str) -> str:
    """The model file of an example, with its comments."""
    files = _files()
    stem = str(name).removesuffix(".toml")
    if stem not in files:
        raise InputError(f"there is no example {name!r}. {suggest(stem, files)}")
    return read_text(files[stem])


def _files() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel holds a copy of the checkout's models folder.
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "models"
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}
