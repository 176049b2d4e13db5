"""`jaxrisk calibrate`."""

import sys
from typing import Annotated, Any

import jaxrisk
from jaxrisk.analysis.calibration.statements import Statement
from jaxrisk.cli.destinations import check_outputs
from jaxrisk.cli.options import (
    DEFAULT_RTOL,
    AsJson,
    Given,
    ModelFile,
    Rtol,
    Text,
    described,
    parse_states,
    with_options,
)
from jaxrisk.cli.output import tell, write_model
from jaxrisk.cli.table_options import READING
from jaxrisk.cli.terminal import show
from jaxrisk.errors import InputError
from jaxrisk.io import load_model
from jaxrisk.io.statements import load_statements
from jaxrisk.presentation.calibration import calibration_record, calibration_view, verdict
from jaxrisk.presentation.records import strict_json
from jaxrisk.tables import read_table

Texts = list[str] | None


def calibrate(
    model: ModelFile,
    parameters: Annotated[
        list[str],
        described("--parameter", "PATH", "A parameter to fit, or all under a path. May be repeated."),
    ],
    total: Annotated[
        Texts,
        described("--total", "X:YEARS", "A year's total exceeds X once in so many years. May be repeated."),
    ] = None,
    loss: Annotated[
        Texts,
        described("--loss", "X:YEARS", "A single loss above X comes once in so many years. May be repeated."),
    ] = None,
    mean: Annotated[list[float] | None, described("--mean", "X", "A year's total is X on average.")] = None,
    statements: Annotated[Text, described("--statements", "FILE", "A TOML file of statements.")] = None,
    totals: Annotated[
        Text,
        described("--totals", "TABLE", "Fit to observed totals, with a row for each period."),
    ] = None,
    amount: Annotated[Text, described("--amount", "COL", "The column of the observed totals.")] = None,
    cell: Annotated[
        Text, described("--cell", "NAME", "The cell that the statements or totals are about.")
    ] = None,
    given: Given = None,
    output: Annotated[Text, described("--output", "MODEL", "Write the calibrated model.")] = None,
    rtol: Rtol = DEFAULT_RTOL,
    as_json: AsJson = False,
    **reading: Any,
) -> None:
    """Fit chosen parameters to experts' statements, or to observed totals.

    \b
    Example:
      jaxrisk calibrate bank.toml --parameter cells.internal_fraud.severity \\
        --total 40e6:20 --loss 10e6:5 --output calibrated.toml
      jaxrisk calibrate bank.toml --parameter causes.economy.probabilities.recession \\
        --totals years.csv --amount total
    """
    portfolio = load_model(model)
    check_outputs([model, statements, totals], output=output)
    stated = [] if statements is None else load_statements(statements)
    for kind, texts in (("total", total), ("loss", loss), ("mean", mean)):
        stated += [_statement(kind, str(text)) for text in texts or ()]
    if not stated and totals is None:
        raise InputError(
            "there is nothing to calibrate to. Give --total, --loss, --mean, --statements or --totals."
        )
    frame = None
    if totals is not None:
        frame = read_table(totals, **reading)
    states = parse_states(portfolio, given, "--given")
    if sys.stderr.isatty():
        tell("Compiling the search, which can take a minute.")
    result = jaxrisk.calibrate(
        portfolio, parameters, stated or None, totals=frame, amount=amount, cell=cell, given=states, rtol=rtol
    )
    if output is not None:
        what = "closest fit" if result.met is False else "model"
        write_model(result.model, output, [f"{verdict(result)}."], what)
    if as_json:
        print(strict_json(calibration_record(result)))
    else:
        show(calibration_view(result))


def _statement(kind: str, text: str) -> Statement:
    try:
        fields: dict = dict(
            zip([kind] + ["years"] * (kind != "mean"), map(float, text.split(":")), strict=True)
        )
    except ValueError:
        remedy = f"Write --{kind} 40e6:20." + " For a table of observed totals, use --totals." * (
            kind == "total"
        )
        raise InputError(
            f"{text!r} is not an amount and a return period in years. {remedy}", f"--{kind}"
        ) from None
    try:
        return Statement(**fields)
    except InputError as error:
        part = "return period" if error.path == "years" else "amount"
        raise InputError(f"the {part} in {text!r} {error.reason}", f"--{kind}") from None


with_options(calibrate, (option for name, option in READING.items() if name != "day_first"))
