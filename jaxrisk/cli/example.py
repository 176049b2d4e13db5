"""`jaxrisk example`."""

from typing import Annotated

import typer

from jaxrisk import io
from jaxrisk.cli.options import AsJson
from jaxrisk.cli.terminal import show
from jaxrisk.io.examples import TABLES
from jaxrisk.presentation.blocks import Notes, Table
from jaxrisk.presentation.records import strict_json

Name = Annotated[str | None, typer.Argument(metavar="[NAME]", help="The example to print.")]


def example(name: Name = None, as_json: AsJson = False) -> None:
    """List the example models and tables, or print one.

    \b
    Example:
      jaxrisk example
      jaxrisk example bank > bank.toml
      jaxrisk example events.csv > events.csv
    """
    if name is None and as_json:
        print(strict_json({"examples": io.example(), "tables": TABLES}))
    elif name is None:
        models = Table(("Example", "Model"), list(io.example().items()), names=2)
        tables = Table(("Example", "Synthetic file"), list(TABLES.items()), names=2)
        show([models, tables, Notes(["To start from one: jaxrisk example bank > bank.toml"])])
    elif as_json:
        print(strict_json({"name": name, "text": io.example_text(name)}))
    else:
        print(io.example_text(name), end="")
