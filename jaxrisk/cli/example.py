"""`jaxrisk example`."""

from typing import Annotated

import typer

from jaxrisk import io
from jaxrisk.cli.options import AsJson
from jaxrisk.cli.output import show
from jaxrisk.io.examples import TABLES
from jaxrisk.presentation import examples_report, strict_json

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
        show(examples_report(io.example(), TABLES))
    elif as_json:
        print(strict_json({"name": name, "text": io.example_text(name)}))
    else:
        print(io.example_text(name), end="")
