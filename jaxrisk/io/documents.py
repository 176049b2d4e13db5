"""What the readers of TOML files share: the parsing, the format's number, and the check of keys."""

import contextlib
import re
import sys
import tomllib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from jaxrisk import limits
from jaxrisk.errors import InputError, suggest
from jaxrisk.model.names import dotted

TOO_DEEP = (
    f"is nested too deeply: the limit is {limits.NESTING} levels, or fewer if Python's stack runs out. "
    "Check its brackets, and write a mixture of mixtures as one mixture."
)
# The quantifiers are possessive, so that the search is linear in the text.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){20,}+""")


@contextlib.contextmanager
def within_stack() -> Iterator[None]:
    """Refuse what is too deep for Python to walk, or even to quote in a message."""
    try:
        yield
    except RecursionError:
        raise InputError(TOO_DEEP) from None


def parse_toml(text: str, remedy: str | None = None) -> dict[str, Any]:
    """The tables of a text. `remedy` is for a file that a program wrote, and no person should mend.

    Call it, and read its result, `within_stack`.
    """
    if any(key[0].count(".") >= limits.KEY_PARTS for key in _LONG_KEY.finditer(text)):
        raise InputError(TOO_DEEP)
    try:
        document = tomllib.loads(text)
    except ValueError as error:
        if remedy is not None:
            raise InputError(f"is damaged, or of another kind: {error!s:.200}. {remedy}") from None
        raise _syntax_error(text, str(error)) from None
    _check_sizes(document)
    return document


def refuse_newer(document: dict[str, Any], newest: int) -> None:
    """To be called first, since a newer format may differ in anything else."""
    number = document.get("format")
    if type(number) is int and number > newest:
        raise InputError(
            f"is {number}, so a newer jaxrisk wrote this file: this one reads format {newest}. "
            "Upgrade jaxrisk.",
            "format",
        )


def check_format(document: dict[str, Any], newest: int) -> None:
    """Refuse a file that does not say `format = newest`."""
    refuse_newer(document, newest)
    number = document.get("format")
    if type(number) is not int or number != newest:
        found = "missing" if number is None else f"{number!r:.60}"
        raise InputError(f"is {found}. Begin the file with the line: format = {newest}", "format")


def check_keys(table: Any, what: str, known: Collection[str], required: Sequence[str] = ()) -> None:
    """Refuse what is no table, has a key that is not `known`, or lacks a `required` one."""
    if not isinstance(table, dict):
        raise InputError(
            f"must be a table with the keys of {what} ({', '.join(known)}), but is {table!r:.60}."
        )
    for key in table:
        if key not in known:
            raise InputError(f"is not a key of {what}. {suggest(key, known)}", dotted(key))
    for key in required:
        if key not in table:
            raise InputError(f"is missing. Add it: {what} needs {', '.join(required)}.", key)


def _syntax_error(text: str, message: str) -> InputError:
    place = re.search(r"\(at line (\d+), column \d+\)$", message)
    line = (text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]).strip(" \t")
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        remedy = 'Use straight quotes (") in place of curly ones.'
    elif line.startswith("```"):
        remedy = "Delete the lines of backticks around the text."
    elif re.search(r"[^\S \t]|[\u200b\ufeff]", line):
        remedy = "It has a no-break or invisible space, as pasted text often does. Type the line again."
    elif place and place[1] == "1" and "=" not in line and re.match(r"[^\[].*[,;\t]", line):
        remedy = "If this is a table of losses, `jaxrisk fit` makes a model file of it."
    elif re.search("twice|overwrite|Duplicate", message):
        remedy = "Give each table and each key once."
    else:
        remedy = "Put text in quotes, write numbers like 1500000 or 0.25, and close every bracket."
    return InputError(f"is not valid TOML: {message:.300}, in {line[:100]!r}. {remedy}")


def _check_sizes(document: dict[str, Any]) -> None:
    """tomllib takes integers of any length, which Python can neither make floats of nor always print."""
    waiting: list[tuple[str, Any]] = list(document.items())
    while waiting:
        key, value = waiting.pop()
        if isinstance(value, dict):
            waiting += value.items()
        elif isinstance(value, list):
            waiting += [(key, entry) for entry in value if type(entry) is not float]
        elif isinstance(value, int) and abs(value) > sys.float_info.max:
            raise InputError(f"has a number of over 300 digits under the key {key!r:.60}. Correct it.")
