"""Checks of the files that a command is to write, made before its work begins."""

import os

from jaxrisk.errors import InputError
from jaxrisk.plots.regression import PICTURE_FORMATS


def check_output(output: str, tables: list[str]) -> None:
    """Refuse a file that is one of the inputs, or that could not be written."""
    file = os.path.expanduser(output)
    if os.path.realpath(file) in (os.path.realpath(os.path.expanduser(table)) for table in tables):
        raise InputError("is a table that was read. Name another file, to keep the data.", "--output")
    if not file or os.path.isdir(file) or not os.path.isdir(os.path.dirname(file) or "."):
        raise InputError(f"cannot write {output!r}. Name a file in a folder that exists.", "--output")


def check_plots(file: str) -> None:
    """Refuse before the fit, which takes a while."""
    if os.path.splitext(file)[1].lower() not in PICTURE_FORMATS:
        raise InputError(f"must end in {', '.join(PICTURE_FORMATS)}, but is {file!r}.", "--plots")
    if os.path.isdir(file) or not os.path.isdir(os.path.dirname(file) or "."):
        raise InputError(f"cannot write {file!r}. Name a file in a folder that exists.", "--plots")
