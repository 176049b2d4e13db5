"""`jaxrisk embed`, and the options that `jaxrisk regress` shares with it."""

from typing import Annotated, Any

import typer

import jaxrisk
from jaxrisk.cli.destinations import check_outputs
from jaxrisk.cli.forecast import Fit
from jaxrisk.cli.options import AsJson, Text, described
from jaxrisk.cli.output import tell
from jaxrisk.cli.terminal import show
from jaxrisk.errors import InputError
from jaxrisk.io import load_fit, save_model
from jaxrisk.io.reading import load_base
from jaxrisk.model import Portfolio
from jaxrisk.presentation.embedding import embedded_record, embedded_view
from jaxrisk.presentation.records import strict_json

Base = Annotated[
    Text, typer.Argument(metavar="MODEL", help="A model file with the causes. It need have no cells.")
]
Tie = Annotated[
    list[str] | None,
    described("--tie", "COVARIATE=CAUSE", "Let a covariate follow a cause. May be repeated."),
]
Hold = Annotated[
    list[str] | None,
    described("--hold", "COVARIATE=VALUE", "Fix a covariate or the exposure. May be repeated."),
]
CellName = Annotated[
    Text, described("--cell", "NAME", "The new cell; by default `all`, if it is the only one.")
]


def embed(
    fit: Fit,
    model: Base = None,
    tie: Tie = None,
    hold: Hold = None,
    cell: CellName = None,
    period: Annotated[
        Text, described("--period", "P", "What a fitted row covers, if the fit does not say.")
    ] = None,
    output: Annotated[Text, described("--output", "MODEL", "Write the model with the new cell.")] = None,
    as_json: AsJson = False,
) -> None:
    """Add a regression to a model, as a cell that depends on its causes.

    \b
    Example:
      jaxrisk embed fit.toml economy.toml --tie unemployment=jobless \\
        --hold staff=1200 --cell fraud --output model.toml
    """
    check_outputs([fit, model], output=output)
    options = embedding_options(model, tie, hold, cell)
    result = embedded(load_fit(fit), options, output, period)
    record = embedded_record(result, options["model"])
    if as_json:
        print(strict_json(record))
    else:
        show(embedded_view(record))


def embedding_options(
    model: Text, tie: list[str] | None, hold: list[str] | None, cell: Text
) -> dict[str, Any]:
    """The arguments of `embed`, read from files and options."""
    base = None if model is None else load_base(model)
    return {
        "model": base,
        "tie": _pairs(tie, "--tie", "CAUSE"),
        "hold": _pairs(hold, "--hold", "VALUE"),
        "cell": cell,
    }


def embedded(
    fit: jaxrisk.Regression, options: dict[str, Any], output: Text, period: Text = None
) -> Portfolio:
    """The model with the fit in it, written to `output` if there is one."""
    result = jaxrisk.embed(fit, period=period, **options)
    if output is not None:
        save_model(result, output)
        tell(f"Wrote the model to {output}")
    return result


def _pairs(pairs: list[str] | None, option: str, right: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for pair in pairs or ():
        name, sign, value = (part.strip() for part in pair.partition("="))
        if not sign:
            raise InputError(f"{pair!r} names no {right.lower()}. Write {option} COVARIATE={right}.", option)
        if found.setdefault(name, value) != value:
            raise InputError(f"{name!r} cannot be both {found[name]!r} and {value!r}. Keep one.", option)
    return found
