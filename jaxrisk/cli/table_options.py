"""The options of every command that reads a table. Each settles what a file leaves open."""

import contextlib
from typing import Annotated, Any

from jaxrisk.cli.options import Text, described, options_of, with_options


def _reading(
    sheet: Annotated[Text, described("--sheet", "NAME", "The sheet of a workbook.")] = None,
    encoding: Annotated[Text, described("--encoding", "NAME", "The file's encoding, such as cp1250.")] = None,
    delimiter: Annotated[
        Text, described("--delimiter", "CHAR", "What stands between cells: , ; | or tab.")
    ] = None,
    decimal: Annotated[Text, described("--decimal", "MARK", "The decimal mark: point or comma.")] = None,
    day_first: Annotated[
        bool | None,
        described("--day-first/--month-first", "", "Whether 01/02/2024 is in February or in January."),
    ] = None,
    header_row: Annotated[int | None, described("--header-row", "N", "The line of the column names.")] = None,
    where: Annotated[
        list[str] | None, described("--where", "COL=VALUE", "Use only these rows. It may be repeated.")
    ] = None,
) -> None: ...


def _ledger(
    event: Annotated[
        Text, described("--event", "COL", "Sum the postings of each event that it names.")
    ] = None,
    inflation: Annotated[
        Text, described("--inflation", "X", "A yearly rate such as 0.03, or a table of a price index.")
    ] = None,
    prices: Annotated[
        int | None,
        described("--prices", "YEAR", "Bring amounts to this year's prices.  [default: the last loss's]"),
    ] = None,
) -> None: ...


READING, LEDGER = options_of(_reading), options_of(_ledger)


def reads_ledgers(command: Any) -> Any:
    """The command with the options of a table, and those that `ledger_options` takes out."""
    return with_options(command, (LEDGER | READING).values())


def ledger_options(options: dict[str, Any]) -> dict[str, Any]:
    """Take out of a command's options those that `fit`, `average` and `by_period` share."""
    found = {name: options.pop(name) for name in (*LEDGER, "where")}
    found["where"] = found["where"] or None
    if text := found["inflation"]:
        with contextlib.suppress(ValueError):
            found["inflation"] = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    return found


def index_file(ledger: dict[str, Any]) -> list[str]:
    """The file of the price index, if there is one. It is an input, which no output may replace."""
    return [ledger["inflation"]] if isinstance(ledger["inflation"], str) else []


def reads_tables(command: Any) -> Any:
    """The command with these options, which it passes on to `read_table`."""
    return with_options(command, READING.values())
