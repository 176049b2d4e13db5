"""The options of every command that reads a table. Each settles what a file leaves open."""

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
) -> None: ...


READING = options_of(_reading)


def reads_tables(command: Any) -> Any:
    """The command with these options, which it passes on to `read_table`."""
    return with_options(command, READING.values())
