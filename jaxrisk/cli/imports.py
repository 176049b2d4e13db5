"""The commands of `jaxrisk import`."""

import os
from collections.abc import Callable
from typing import Annotated, Any

import typer

import jaxrisk
from jaxrisk.cli.destinations import check_outputs
from jaxrisk.cli.options import AsJson, Into, Text, described, number_or_column
from jaxrisk.cli.output import origin_note, write_model
from jaxrisk.cli.table_options import reads_tables
from jaxrisk.cli.terminal import show
from jaxrisk.errors import InputError
from jaxrisk.estimation.severity.quantile_matching import MATCHABLE
from jaxrisk.model.imported import Imported
from jaxrisk.presentation import imports as shown
from jaxrisk.presentation.blocks import View
from jaxrisk.presentation.copula import copula_record, copula_view
from jaxrisk.presentation.records import strict_json
from jaxrisk.tables import read_table

HELP = "Import scenarios, events, a network or correlations."

Output = Annotated[Text, described("--output", "MODEL", "Write the model file.")]
_FAMILY_HELP = f"For --quantile: {', '.join(MATCHABLE)}.  [default: lognormal]"


@reads_tables
def register(
    table: Annotated[
        str, typer.Argument(metavar="TABLE", help="A CSV or Excel file, a row for each scenario.")
    ],
    name: Annotated[str, described("--name", "COL", "The scenario's name, which its cell takes.")],
    frequency: Annotated[
        str, described("--frequency", "COL", "The losses a year, as a number or as text such as 1 in 20.")
    ],
    return_period: Annotated[
        bool, typer.Option("--return-period", help="Read a bare number there as years between losses.")
    ] = False,
    quantiles: Annotated[
        list[str] | None,
        described(
            "--quantile", "COL=P", "Amounts that a single loss is below with probability P. Repeat it."
        ),
    ] = None,
    family: Annotated[Text, described("--family", "F", _FAMILY_HELP)] = None,
    low: Annotated[Text, described("--low", "COL", "The least loss, for a PERT severity.")] = None,
    mode: Annotated[Text, described("--mode", "COL", "The likeliest loss.")] = None,
    high: Annotated[Text, described("--high", "COL", "The greatest loss.")] = None,
    output: Output = None,
    into: Into = None,
    as_json: AsJson = False,
    **reading: Any,
) -> None:
    """Make a cell of each scenario, and show what it implies.

    \b
    Example:
      jaxrisk import register register.csv --name scenario --frequency frequency \\
        --quantile typical=0.5 --quantile severe=0.95 --output model.toml
      jaxrisk import register register.csv --name scenario --frequency frequency \\
        --low least --mode likely --high worst --into model.toml
    """
    check_outputs([table], output=output, into=into)
    result = jaxrisk.import_register(
        read_table(table, keep_sums=True, **reading),
        name=name,
        frequency=frequency,
        return_period=return_period,
        quantiles=_levels(quantiles or []),
        family=family,
        low=low,
        mode=mode,
        high=high,
        into=into,
    )
    _write(result, table, output, into)
    _print(result, as_json, shown.register_record, shown.register_view)


@reads_tables
def events(
    table: Annotated[str, typer.Argument(metavar="TABLE", help="A CSV or Excel file, a row for each event.")],
    rate: Annotated[str, described("--rate", "COL", "The expected number of the event in a year.")],
    amount: Annotated[str, described("--amount", "COL", "The event's loss, or with --cv its mean.")],
    cv: Annotated[
        Text, described("--cv", "X", "Make each loss a gamma with this sd / mean. Give a number or a column.")
    ] = None,
    cell: Annotated[str, described("--cell", "NAME", "The new cell.")] = "events",
    output: Output = None,
    into: Into = None,
    as_json: AsJson = False,
    **reading: Any,
) -> None:
    """Make one cell of an event loss table.

    \b
    Example:
      jaxrisk import events events.csv --rate rate --amount loss --cv 0.5 \\
        --output model.toml
    """
    check_outputs([table], output=output, into=into)
    frame = read_table(table, keep_sums=True, **reading)
    variation = number_or_column(cv, list(frame.columns), "cv")
    result = jaxrisk.import_events(frame, rate=rate, amount=amount, cv=variation, cell=cell, into=into)
    _write(result, table, output, into)
    _print(result, as_json, shown.events_record, shown.events_view)


def network(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A BIF or XDSL file, which may be gzipped.")],
    output: Output = None,
    into: Into = None,
    as_json: AsJson = False,
) -> None:
    """Make causes of the nodes of a Bayesian network.

    The cells of the model that is given to --into may name them already.

    \b
    Example:
      jaxrisk import network controls.xdsl --into cells.toml --output model.toml
    """
    check_outputs([file], output=output, into=into)
    result = jaxrisk.import_network(file, into=into)
    _write(result, file, output, into)
    _print(result, as_json, shown.network_record, shown.network_view)


@reads_tables
def correlations(
    table: Annotated[
        Text, typer.Argument(metavar="[TABLE]", help="A matrix whose rows and columns name the cells.")
    ] = None,
    family: Annotated[
        Text, described("--family", "F", "The copula, gaussian or t.  [default: the model's, or gaussian]")
    ] = None,
    degrees_of_freedom: Annotated[
        float | None, described("--degrees-of-freedom", "N", "Make it a t copula with N degrees of freedom.")
    ] = None,
    nearest: Annotated[
        bool, typer.Option("--nearest", help="If the matrix is not valid, take the nearest valid one.")
    ] = False,
    output: Output = None,
    into: Into = None,
    as_json: AsJson = False,
    **reading: Any,
) -> None:
    """Join a model's cells by a copula with these correlations.

    Without a table, the matrix is the one that is typed in the model.

    \b
    Example:
      jaxrisk import correlations experts.csv --into model.toml
      jaxrisk import correlations --into model.toml --nearest
    """
    if output is not None and into is None:
        raise InputError("needs --into, since a copula joins the cells of a model.", "--output")
    check_outputs([table], output=output, into=into)
    result = jaxrisk.import_correlations(
        None if table is None else read_table(table, keep_sums=True, **reading),
        family=family,
        degrees_of_freedom=degrees_of_freedom,
        nearest=nearest,
        into=into,
    )
    if into is not None:
        notes = [] if table is None else [f"The correlations were imported from {os.path.basename(table)}."]
        write_model(result.model, output or into, notes, into=into, has_new_copula=True)
    assert result.copula is not None
    cells = result.model.cells if result.model else ()
    if as_json:
        print(strict_json(copula_record(result.copula, cells)))
    else:
        show(copula_view(result.copula, cells))


COMMANDS = (register, events, network, correlations)


def _levels(pairs: list[str]) -> dict[str, float]:
    levels: dict[str, float] = {}
    for pair in pairs:
        column, _, text = (part.strip() for part in pair.rpartition("="))
        try:
            level = float(text[:-1]) / 100 if text.endswith("%") else float(text)
        except ValueError:
            column = ""
        if not column:
            raise InputError(
                f"is {pair!r:.60}. Give a column and a probability, such as severe=0.95.", "--quantile"
            )
        if levels.setdefault(column, level) != level:
            raise InputError(f"gives {column!r} two probabilities. Keep one.", "--quantile")
    return levels


def _write(result: Imported, source: str, output: Text, into: Text) -> None:
    if file := output or into:
        note = origin_note(
            result.cells or result.causes, "cell" if result.cells else "cause", "imported from", source
        )
        write_model(result.model, file, [note], into=into, causes=result.causes)


def _print(
    result: Imported, as_json: bool, record: Callable[[Imported], Any], view: Callable[[Imported], View]
) -> None:
    if as_json:
        print(strict_json(record(result)))
    else:
        show(view(result))
