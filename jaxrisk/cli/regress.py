"""`jaxrisk regress`."""

import os
from functools import partial
from typing import Annotated, Any

import typer

import jaxrisk
from jaxrisk.cli.destinations import check_outputs
from jaxrisk.cli.embed import CellName, Hold, Tie, embedded, embedding_options
from jaxrisk.cli.options import AsJson, Text, described, number_or_column
from jaxrisk.cli.output import tell
from jaxrisk.cli.progress import stage
from jaxrisk.cli.report import ReportFile, write_report
from jaxrisk.cli.table_options import index_file, ledger_options, reads_ledgers
from jaxrisk.cli.terminal import show
from jaxrisk.errors import InputError
from jaxrisk.estimation.regression.examination import examine
from jaxrisk.io import save_fit
from jaxrisk.notices import Kind, notify
from jaxrisk.plots.regression import save_plots
from jaxrisk.presentation.records import strict_json
from jaxrisk.presentation.regression import regression_view, remarks
from jaxrisk.presentation.regression_record import regression_record
from jaxrisk.reporting.fit_pages import regression_document
from jaxrisk.tables import read_table

Table = Annotated[
    str, typer.Argument(metavar="TABLE", help="A row for each period or group; with --date, for each loss.")
]


@reads_ledgers
def regress(
    table: Table,
    frequency: Annotated[
        Text,
        described(
            "--frequency",
            "FORMULA",
            "The counts' formula, such as 'count ~ x'. Write '~ x' for totals alone.",
        ),
    ] = None,
    severity: Annotated[
        Text, described("--severity", "FORMULA", "The totals' formula, such as 'total ~ x'.")
    ] = None,
    exposure: Annotated[
        Text, described("--exposure", "COL", "A column that multiplies the expected count.")
    ] = None,
    count: Annotated[Text, described("--count", "COL", "The counts, if there is no --frequency.")] = None,
    count_family: Annotated[
        str,
        described(
            "--count-family",
            "F",
            "Either poisson or negative_binomial. Put zero_inflated_ first for extra zeros.",
        ),
    ] = "poisson",
    family: Annotated[
        str,
        described(
            "--family",
            "F",
            "One of gamma, inverse_gaussian or lognormal. Single losses may have any that `fit` ranks.",
        ),
    ] = "gamma",
    average: Annotated[
        bool, typer.Option("--average", help="The left of the severity's ~ is the mean loss, not the total.")
    ] = False,
    threshold: Annotated[
        Text,
        described("--threshold", "X", "Losses were recorded from this amount up. Give a number or a column."),
    ] = None,
    limit: Annotated[
        Text,
        described("--limit", "X", "A loss that reaches this amount is censored. Give a number or a column."),
    ] = None,
    likelihood: Annotated[
        str,
        described(
            "--likelihood", "L", "Either exact, or offset, in which only the mean grows with the count."
        ),
    ] = "exact",
    count_link: Annotated[str, described("--count-link", "LINK", "The link of the expected count.")] = "log",
    link: Annotated[
        str,
        described("--link", "LINK", "The link of one loss's mean or scale: log, identity, inverse or sqrt."),
    ] = "log",
    date: Annotated[
        Text, described("--date", "COL", "The date of each loss. Losses are summed into `count` and `total`.")
    ] = None,
    amount: Annotated[Text, described("--amount", "COL", "The amount of each dated loss.")] = None,
    period: Annotated[
        Text,
        described(
            "--period", "P", "What a row covers: month, quarter or year. Dated losses default to quarter."
        ),
    ] = None,
    covariates: Annotated[
        Text,
        described("--covariates", "TABLE", "The covariates of dated losses, with a row for each period."),
    ] = None,
    covariate_date: Annotated[
        Text, described("--covariate-date", "COL", "The column that dates the covariates.")
    ] = None,
    start: Annotated[
        Text, described("--start", "PERIOD", "The first period in which dated losses were observed.")
    ] = None,
    end: Annotated[
        Text, described("--end", "PERIOD", "The last period in which dated losses were observed.")
    ] = None,
    robust: Annotated[
        bool, typer.Option("--robust", help="Take p-values and intervals from the robust errors.")
    ] = False,
    backtest: Annotated[
        int | None, described("--backtest", "N", "Forecast the last N rows from the rest.")
    ] = None,
    diagnostics: Annotated[
        bool,
        typer.Option(
            "--diagnostics/--no-diagnostics", help="Show or skip the likelihood-ratio tests and residuals."
        ),
    ] = True,
    all_tests: Annotated[
        bool, typer.Option("--all-tests", help="Make those tests even for lognormal sums, which are slow.")
    ] = False,
    plots: Annotated[Text, described("--plots", "FILE", "Draw the diagnostics: .png, .svg or .pdf.")] = None,
    output: Annotated[Text, described("--output", "FIT", "Save the fit, for `jaxrisk forecast`.")] = None,
    report: ReportFile = None,
    output_model: Annotated[
        Text, described("--output-model", "MODEL", "Write the fit as a cell of a model, as `embed` does.")
    ] = None,
    model: Annotated[
        Text, described("--model", "MODEL", "The model to which --output-model adds the cell.")
    ] = None,
    tie: Tie = None,
    hold: Hold = None,
    cell: CellName = None,
    as_json: AsJson = False,
    **reading: Any,
) -> None:
    """Fit the counts and the sizes of losses to covariates.

    \b
    Example:
      jaxrisk regress motor.csv --exposure years \\
        --frequency 'claims ~ factor(zone)' --severity 'paid ~ age'
      jaxrisk regress events.csv --date date --amount amount --covariates macro.csv \\
        --frequency 'count ~ lag(unemployment, 1)' --severity 'total ~ volatility'
    """
    if all_tests and not diagnostics:
        raise InputError("contradicts --no-diagnostics. Give one of them.", "--all-tests")
    ledger = ledger_options(reading)
    check_outputs(
        [table, covariates, model, *index_file(ledger)],
        output=output,
        output_model=output_model,
        plots=plots,
        report=report,
    )
    if output_model is None and (model or tie or hold or cell):
        raise InputError(
            "is missing. --model, --tie, --hold and --cell are for writing a model.", "--output-model"
        )
    embedding = embedding_options(model, tie, hold, cell)
    frame = read_table(table, where=ledger.pop("where"), **reading)
    del reading["sheet"], reading["delimiter"], reading["header_row"]  # These are of the first table alone.
    stage("Fitting")
    fit = jaxrisk.regress(
        frame,
        frequency=frequency,
        severity=severity,
        exposure=exposure,
        count=count,
        count_family=count_family,
        family=family,
        likelihood=likelihood,
        count_link=count_link,
        link=link,
        period=period,
        average=average,
        threshold=number_or_column(threshold, list(frame.columns), "threshold"),
        limit=number_or_column(limit, list(frame.columns), "limit"),
        date=date,
        amount=amount,
        covariates=None if covariates is None else read_table(covariates, **reading),
        covariate_date=covariate_date,
        start=start,
        end=end,
        **ledger,
    )
    checks = examine(fit, diagnostics=diagnostics, all_tests=all_tests, backtest=backtest, progress=stage)
    record = regression_record(fit, checks, robust)
    if output is not None:
        save_fit(fit, output)
        tell(f"Wrote the fit to {output}")
    if plots is not None:
        save_plots(fit, os.path.expanduser(plots))
        tell(f"Wrote the plots to {plots}")
    if report is not None:
        write_report(
            report,
            [table, covariates, *index_file(ledger)],
            output,
            partial(regression_document, fit, record),
        )
    if output_model is not None:
        embedded(fit, embedding, output_model)
    if as_json:
        for remark in remarks(record):  # The summary holds these, and the record does not.
            notify(Kind.PREDICTION, remark)
        print(strict_json(record))
    else:
        show(regression_view(record))
