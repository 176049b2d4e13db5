"""`jaxrisk average`."""

import math
from functools import partial
from typing import Annotated, Any

import typer

import jaxrisk
from jaxrisk.cli.destinations import check_outputs
from jaxrisk.cli.options import DEFAULT_LEVEL, AsJson, Into, Text, described, number_or_column
from jaxrisk.cli.output import origin_note, write_model
from jaxrisk.cli.progress import counting
from jaxrisk.cli.report import ReportFile, write_report
from jaxrisk.cli.table_options import index_file, ledger_options, reads_ledgers
from jaxrisk.cli.terminal import show
from jaxrisk.errors import InputError, NumericalError
from jaxrisk.estimation.averaging.result import Average
from jaxrisk.estimation.severity.families import FAMILIES
from jaxrisk.io.reading import load_base
from jaxrisk.presentation.averages import average_record, average_view, located, scope
from jaxrisk.presentation.records import strict_json
from jaxrisk.reporting.fit_pages import average_document
from jaxrisk.tables import read_table

_FAMILY_HELP = f"{', '.join(FAMILIES)}. Repeat it to average over several.  [default: lognormal]"
_PRIOR_HELP = "The prior over subsets: size, flat, hierarchical or inclusion.  [default: size]"


@reads_ledgers
def average(
    internal: Annotated[str, typer.Argument(metavar="INTERNAL", help="A table of your own losses.")],
    external: Annotated[str, typer.Argument(metavar="EXTERNAL", help="A table of others' losses.")],
    amount: Annotated[str, described("--amount", "COL", "The amount of each loss, in both tables.")],
    cell: Annotated[Text, described("--cell", "COL", "Average each cell that this column names.")] = None,
    family: Annotated[list[str] | None, described("--family", "F", _FAMILY_HELP)] = None,
    weights: Annotated[
        str,
        described(
            "--weights", "W", "Weigh subsets by relevance, or by likelihood, which depends on the unit."
        ),
    ] = "relevance",
    prior: Annotated[Text, described("--prior", "P", _PRIOR_HELP)] = None,
    risk_type: Annotated[
        Text, described("--risk-type", "COL", "Each external loss's type, for the hierarchical prior.")
    ] = None,
    probability: Annotated[
        Text,
        described("--probability", "X", "The prior chance of including a loss, as a number or a column."),
    ] = None,
    threshold: Annotated[
        Text,
        described("--threshold", "X", "Losses were recorded from this amount up. Give a number or a column."),
    ] = None,
    external_threshold: Annotated[
        Text,
        described("--external-threshold", "X", "The threshold of the external losses, or 0 for none."),
    ] = None,
    min_size: Annotated[int, described("--min-size", "N", "The fewest external losses in a subset.")] = 0,
    max_size: Annotated[
        int | None, described("--max-size", "N", "The most external losses in a subset.")
    ] = None,
    frequency: Annotated[
        float | None,
        described("--frequency", "MEAN", "The mean number of internal losses a year above the threshold."),
    ] = None,
    date: Annotated[
        Text, described("--date", "COL", "The date of each internal loss, for a frequency.")
    ] = None,
    count_family: Annotated[
        str, described("--count-family", "F", "The counts are poisson or negative_binomial.")
    ] = "poisson",
    start: Annotated[Text, described("--start", "DATE", "The first day, month or year of recording.")] = None,
    end: Annotated[Text, described("--end", "DATE", "The last day, month or year of recording.")] = None,
    level: Annotated[
        float, described("--level", "P", "The level of the quantiles and the capital.")
    ] = DEFAULT_LEVEL,
    method: Annotated[
        str, described("--method", "M", "Either enumerate the subsets or sample them; auto chooses.")
    ] = "auto",
    draws: Annotated[int | None, described("--draws", "N", "The steps of all chains, if sampling.")] = None,
    seed: Annotated[int, described("--seed", "N", "The random seed, if sampling.")] = 0,
    top: Annotated[int, described("--top", "N", "How many of the most probable subsets to list.")] = 10,
    output: Annotated[
        Text, described("--output", "MODEL", "Write the model file. Needs --frequency or --date.")
    ] = None,
    into: Into = None,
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
    check_outputs(files, output=output, into=into, report=report)
    if written := output or into:
        if frequency is None and date is None:
            flag = "--output" if output else "--into"
            raise InputError("needs --frequency or --date, since a model has a frequency too.", flag)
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
        cell=cell,
        into=None if into is None else load_base(into),
        **ledger,
    )
    if written:
        _write(result, mixture, written, into, files[:2])
    if report is not None:
        write_report(report, files, written, partial(average_document, result))
    if as_json:
        print(strict_json(average_record(result)))
    else:
        show(average_view(located(result, in_file=True)))


def _write(result: Any, mixture: bool, file: str, into: Text, tables: list[str]) -> None:
    is_one = isinstance(result, Average)
    cells = {"all": result} if is_one else result.cells
    mixture = mixture or (is_one and len(result.families) > 1)
    what = "mixture over models" if mixture else "averaged parameters"
    if mixture and result.mixture is None:
        raise InputError(
            "a model can hold the mixture over models of one cell only. Choose one cell with --where, and "
            "one --family for the others.",
            "--mixture",
        )
    notes = [origin_note(cells, "cell", "averaged over", *tables)] * bool(into)
    for name, one in cells.items():
        if math.isnan(one.comparison["mixture" if mixture else "averaged"].value_at_risk):
            of = "" if is_one else f" of the cell {name!r}"
            raise NumericalError(f"no capital was found for the {what}{of}, so no model was written.")
        notes += [line if is_one else f"Cell {name}. {line}" for line in scope(one).splitlines()]
    if mixture:
        notes.append(f"A few fits stand for all. They were chosen for the value at risk at {one.level}.")
    write_model(result.mixture if mixture else result.model, file, notes, what, into)
