"""`jaxrisk fit`."""

import os
from functools import partial
from typing import Annotated, Any

import typer

import jaxrisk
from jaxrisk.cli.destinations import check_outputs
from jaxrisk.cli.options import DEFAULT_LEVEL, AsJson, Into, Text, described, number_or_column
from jaxrisk.cli.output import origin_note, tell, write_model
from jaxrisk.cli.progress import stage
from jaxrisk.cli.report import ReportFile, write_report
from jaxrisk.cli.table_options import index_file, ledger_options, reads_ledgers
from jaxrisk.cli.terminal import show
from jaxrisk.errors import InputError
from jaxrisk.estimation.severity.families import FITTABLE
from jaxrisk.io.reading import load_base
from jaxrisk.plots.severity import save_plots
from jaxrisk.presentation.loss_fits import fit_record, fit_view, scope
from jaxrisk.presentation.records import strict_json
from jaxrisk.reporting.fit_pages import fit_document
from jaxrisk.tables import read_table

_FAMILY_HELP = f"{', '.join(FITTABLE)}. Repeat it to rank several; leave it out to rank all but the last."


@reads_ledgers
def fit(
    table: Annotated[str, typer.Argument(metavar="TABLE", help="A CSV or Excel file, a row for each loss.")],
    amount: Annotated[str, described("--amount", "COL", "The amount of each loss.")],
    date: Annotated[Text, described("--date", "COL", "The date of each loss, for a frequency.")] = None,
    cell: Annotated[Text, described("--cell", "COL", "Fit each cell that this column names.")] = None,
    threshold: Annotated[
        Text,
        described("--threshold", "X", "Losses were recorded from this amount up. Give a number or a column."),
    ] = None,
    family: Annotated[list[str] | None, described("--family", "F", _FAMILY_HELP)] = None,
    limit: Annotated[
        Text,
        described("--limit", "X", "A loss that reaches this amount is censored. Give a number or a column."),
    ] = None,
    splice: Annotated[
        float | None, described("--splice", "X", "Fit a generalized Pareto tail from this amount on.")
    ] = None,
    ground_up: Annotated[
        bool, typer.Option("--ground-up", help="Model the unrecorded losses below the threshold too.")
    ] = False,
    count_family: Annotated[
        str, described("--count-family", "F", "The counts are poisson or negative_binomial.")
    ] = "poisson",
    period: Annotated[str, described("--period", "P", "Count losses by year, quarter or month.")] = "year",
    start: Annotated[Text, described("--start", "DATE", "The first day, month or year of recording.")] = None,
    end: Annotated[Text, described("--end", "DATE", "The last day, month or year of recording.")] = None,
    level: Annotated[
        float, described("--level", "P", "The level of the value at risk in a ranking.")
    ] = DEFAULT_LEVEL,
    capital: Annotated[
        bool,
        typer.Option(
            "--capital/--no-capital", help="Show each family's value at risk, or skip it to save time."
        ),
    ] = True,
    output: Annotated[Text, described("--output", "MODEL", "Write the model file. Needs --date.")] = None,
    into: Into = None,
    plots: Annotated[Text, described("--plots", "FILE", "Draw the diagnostics: .png, .svg or .pdf.")] = None,
    report: ReportFile = None,
    as_json: AsJson = False,
    **reading: Any,
) -> None:
    """Fit severities and frequencies to single losses, and write the model.

    \b
    Example:
      jaxrisk fit losses.csv --amount amount --date date --threshold 10000
      jaxrisk fit losses.csv --amount amount --date date --threshold 10000 \\
        --cell risk_type --family lognormal --output model.toml
    """
    ledger = ledger_options(reading)
    files = [table, *index_file(ledger)]
    check_outputs(files, output=output, into=into, plots=plots, report=report)
    if (written := output or into) and date is None:
        flag = "--output" if output else "--into"
        raise InputError("needs --date, since a model has a frequency as well as a severity.", flag)
    frame = read_table(table, **reading)
    stage("Fitting")
    result = jaxrisk.fit(
        frame,
        amount=amount,
        date=date,
        cell=cell,
        threshold=number_or_column(threshold, list(frame.columns), "threshold"),
        family=family or None,
        limit=number_or_column(limit, list(frame.columns), "limit"),
        splice=splice,
        ground_up=ground_up,
        count_family=count_family,
        period=period,
        start=start,
        end=end,
        level=level,
        capital=capital,
        into=None if into is None else load_base(into),
        **ledger,
    )
    if written:
        origin = [origin_note(result.cells, "cell", "fitted to", table)] * bool(into)
        write_model(result.model, written, [*origin, *scope(result)], into=into)
    if plots is not None:
        save_plots(result, os.path.expanduser(plots))
        tell(f"Wrote the plots to {plots}")
    if report is not None:
        write_report(report, files, written, partial(fit_document, result))
    if as_json:
        print(strict_json(fit_record(result)))
    else:
        show(fit_view(result))
