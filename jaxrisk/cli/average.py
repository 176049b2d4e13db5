"""`jaxrisk average`."""

import math
from functools import partial
from typing import Annotated, Any

import typer

import jaxrisk
from jaxrisk.cli.destinations import check_outputs
from jaxrisk.cli.options import DEFAULT_LEVEL, AsJson, Text, described, number_or_column
from jaxrisk.cli.output import write_model
from jaxrisk.cli.progress import counting
from jaxrisk.cli.report import ReportFile, write_report
from jaxrisk.cli.table_options import index_file, ledger_options, reads_ledgers
from jaxrisk.cli.terminal import show
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.estimation.severity.families import FAMILIES
from jaxrisk.presentation.averages import average_record, average_view, scope
from jaxrisk.presentation.records import strict_json
from jaxrisk.reporting.fit_pages import average_document
from jaxrisk.tables import read_table

_FAMILY_HELP = f"{', '.join(FAMILIES)}. Repeat it to average over several.  [default: lognormal]"
_PRIOR_HELP = "size, flat, hierarchical or inclusion.  [default: size]"


@reads_ledgers
def average(
    internal: Annotated[str, typer.Argument(metavar="INTERNAL", help="A table of your own losses.")],
    external: Annotated[str, typer.Argument(metavar="EXTERNAL", help="A table of others' losses.")],
    amount: Annotated[str, described("--amount", "COL", "The amount of each loss, in both tables.")],
    family: Annotated[list[str] | None, described("--family", "F", _FAMILY_HELP)] = None,
    weights: Annotated[
        str, described("--weights", "W", "relevance, or the paper's likelihood, which depends on the unit.")
    ] = "relevance",
    prior: Annotated[Text, described("--prior", "P", _PRIOR_HELP)] = None,
    risk_type: Annotated[Text, described("--risk-type", "COL", "For the hierarchical prior.")] = None,
    probability: Annotated[
        Text, described("--probability", "X", "For the inclusion prior: a number or a column.")
    ] = None,
    threshold: Annotated[
        Text, described("--threshold", "X", "A number or a column: losses were recorded at or above it.")
    ] = None,
    external_threshold: Annotated[
        Text,
        described("--external-threshold", "X", "That of the external losses, if it differs; 0 for none."),
    ] = None,
    min_size: Annotated[int, described("--min-size", "N", "The fewest external losses in a subset.")] = 0,
    max_size: Annotated[int | None, described("--max-size", "N", "The most.")] = None,
    frequency: Annotated[
        float | None,
        described("--frequency", "MEAN", "Internal losses a year above the threshold, for capital."),
    ] = None,
    date: Annotated[Text, described("--date", "COL", "The internal dates, to fit the frequency.")] = None,
    count_family: Annotated[
        str, described("--count-family", "F", "poisson or negative_binomial.")
    ] = "poisson",
    start: Annotated[Text, described("--start", "DATE", "The first day, month or year of recording.")] = None,
    end: Annotated[Text, described("--end", "DATE", "The last day, month or year of recording.")] = None,
    level: Annotated[float, described("--level", "P", "Of the quantiles and the capital.")] = DEFAULT_LEVEL,
    method: Annotated[str, described("--method", "M", "enumerate, sample, or auto to choose.")] = "auto",
    draws: Annotated[int | None, described("--draws", "N", "The steps of all chains, if sampling.")] = None,
    seed: Annotated[int, described("--seed", "N", "The random seed, if sampling.")] = 0,
    top: Annotated[int, described("--top", "N", "How many of the most probable subsets to list.")] = 10,
    output: Annotated[
        Text, described("--output", "MODEL", "Write the model file. Needs --frequency or --date.")
    ] = None,
    mixture: Annotated[
        bool, typer.Option("--mixture", help="Write the mixture over models, not the averaged parameters.")
    ] = False,
    report: ReportFile = None,
    as_json: AsJson = False,
    **reading: Any,
) -> None:
    """A severity averaged over subsets of external losses, and its capital.

    \b
    Example:
      jaxrisk average ours.csv theirs.csv --amount loss
      jaxrisk average ours.csv theirs.csv --amount loss --threshold 10000 \\
        --external-threshold 1e6 --date date --output model.toml
    """
    ledger = ledger_options(reading)
    files = [internal, external, *index_file(ledger)]
    check_outputs(files, output=output, report=report)
    if output is not None:
        if frequency is None and date is None:
            raise InputError("needs --frequency or --date, since a model has a frequency too.", "--output")
    elif mixture:
        raise InputError("says what --output writes. Give --output too.", "--mixture")
    ours, theirs = (read_table(file, **reading) for file in (internal, external))
    columns = list(theirs.columns)
    result = jaxrisk.average(
        ours,
        theirs,
        amount=amount,
        family=family or "lognormal",
        weights=weights,
        prior=prior,
        threshold=number_or_column(threshold, list(ours.columns), "--threshold"),
        external_threshold=number_or_column(external_threshold, columns, "--external-threshold"),
        risk_type=risk_type,
        probability=number_or_column(probability, columns, "--probability"),
        min_size=min_size,
        max_size=max_size,
        frequency=frequency,
        date=date,
        count_family=count_family,
        start=start,
        end=end,
        level=level,
        method=method,
        draws=draws,
        seed=seed,
        top=top,
        progress=counting("Fitting subsets"),
        **ledger,
    )
    if output is not None:
        _write(result, mixture or len(result.families) > 1, output)
    used = result._run[1]  # The external losses as they were fitted, after the ledger's options.
    lines, amounts = list(used.frame.index), used.values
    if report is not None:
        write_report(report, files, output, partial(average_document, result, lines, amounts))
    if as_json:
        print(strict_json(average_record(result)))
    else:
        show(average_view(result, lines, amounts))


def _write(result: Any, mixture: bool, output: str) -> None:
    what = "mixture over models" if mixture else "averaged parameters"
    if math.isnan(result.comparison["mixture" if mixture else "averaged"].value_at_risk):
        raise NumericalError(f"no capital was found for the {what}, so no model was written.")
    notes = scope(result).splitlines()
    if mixture:
        notes.append(f"A few fits stand for all. They were chosen for the value at risk at {result.level}.")
    write_model(result.mixture if mixture else result.model, output, notes, what)
