"""`jaxrisk warm`."""

from typing import Annotated

import typer

import jaxrisk
from jaxrisk.cli.options import AsJson
from jaxrisk.cli.progress import counting
from jaxrisk.io import load_model
from jaxrisk.model.names import visible
from jaxrisk.presentation.records import strict_json

Models = Annotated[
    list[str] | None, typer.Argument(metavar="[MODEL]...", help="Compile only for the families of these.")
]


def warm(models: Models = None, as_json: AsJson = False) -> None:
    """Compile in advance, so that no later run waits.

    Without a model it compiles for all usual families, which takes some minutes.

    \b
    Example:
      jaxrisk warm
      jaxrisk warm bank.toml
    """
    folder = str(jaxrisk.warm(*map(load_model, models or ()), progress=counting("Compiling")))
    print(strict_json({"folder": folder}) if as_json else f"The programs are in {visible(folder)}")
