"""`jaxrisk influence`."""

from typing import Annotated, Any

import typer

import jaxrisk
from jaxrisk.cli.average import average
from jaxrisk.cli.destinations import check_outputs
from jaxrisk.cli.fit import fit
from jaxrisk.cli.options import (
    DEFAULT_RTOL,
    AsJson,
    Rtol,
    Text,
    described,
    number_or_column,
    options_of,
    single_level,
    with_options,
)
from jaxrisk.cli.output import tell
from jaxrisk.cli.progress import counting
from jaxrisk.cli.sensitivity import Level, Measure, Top
from jaxrisk.cli.table_options import LEDGER, READING, index_file, ledger_options
from jaxrisk.cli.terminal import show
from jaxrisk.io.spreadsheet import write_csv
from jaxrisk.presentation.influences import influence_record, influence_view
from jaxrisk.presentation.records import strict_json
from jaxrisk.tables import read_table

_OF_FIT = (
    "date", "cell", "threshold", "family", "limit", "splice", "ground_up", "count_family", "period", "start",
    "end",
)  # fmt: skip
_OF_AVERAGE = (
    "frequency", "external_threshold", "weights", "prior", "risk_type", "probability", "min_size", "max_size",
    "method", "draws", "seed",
)  # fmt: skip


def influence(
    table: Annotated[str, typer.Argument(metavar="TABLE", help="A CSV or Excel file, a row for each loss.")],
    external: Annotated[
        Text, typer.Argument(metavar="EXTERNAL", help="A table of others' losses, to average over.")
    ] = None,
    *,
    amount: Annotated[str, described("--amount", "COL", "The amount of each loss.")],
    levels: Level = None,
    measure: Measure = "value_at_risk",
    refits: Annotated[
        int, described("--refits", "N", "Refit without each of the N most influential losses.")
    ] = 20,
    label: Annotated[Text, described("--label", "COL", "A column that identifies each loss.")] = None,
    output: Annotated[Text, described("--output", "FILE", "Write every loss's figures as CSV.")] = None,
    rtol: Rtol = DEFAULT_RTOL,
    top: Top = 20,
    as_json: AsJson = False,
    **options: Any,
) -> None:
    """Which losses drive capital: its derivative in each, and its change without each.

    With one table, the options are those of fit; with two, those of average.

    \b
    Example:
      jaxrisk influence losses.csv --amount amount --date date --family lognormal
      jaxrisk influence ours.csv theirs.csv --amount loss --frequency 12 \\
        --output influence.csv
    """
    level = single_level(levels, "influence")
    files = [file for file in (table, external) if file is not None]
    ledger = ledger_options(options)
    check_outputs([*files, *index_file(ledger)], output=output)
    reading = {name: options.pop(name) for name in READING if name in options}
    options |= ledger
    frames = [read_table(file, **reading) for file in files]
    for name, at in (("threshold", 0), ("limit", 0), ("external_threshold", -1), ("probability", -1)):
        options[name] = number_or_column(options[name], list(frames[at].columns), name)
    options["family"] = options["family"] or None
    options |= {"measure": measure.replace("-", "_"), "refits": refits, "label": label, "rtol": rtol}
    result = jaxrisk.influence(
        *frames, amount=amount, level=level, progress=counting("Leaving losses out"), **options
    )
    if output is not None:
        write_csv(result.to_frame(), output)
        tell(f"Wrote {len(result.losses):,} losses to {output}")
    if as_json:
        print(strict_json(influence_record(result)))
    else:
        show(influence_view(result, top))


_LENT = options_of(average) | options_of(fit)
with_options(influence, (_LENT[name] for name in (*_OF_FIT, *_OF_AVERAGE, *LEDGER, *READING)))
