"""Checks of the files that a command is to write, made before its work begins."""

import os

from jaxrisk.errors import InputError
from jaxrisk.plots.regression import PICTURE_FORMATS


def check_output(output: str, inputs: list[str]) -> None:
    """Refuse a file that is one of the inputs, or that could not be written."""
    file = os.path.expanduser(output)
    for source in map(os.path.expanduser, inputs):
        if os.path.exists(file) and os.path.exists(source) and os.path.samefile(file, source):
            raise InputError("is a file that was read. Name another, to keep the original.", "--output")
    if not file or os.path.isdir(file) or not os.path.isdir(os.path.dirname(file) or "."):
        raise InputError(f"cannot write {output!r}. Name a file in a folder that exists.", "--output")


def check_plots(file: str) -> None:
    """Refuse before the fit, which takes a while."""
    if os.path.splitext(file)[1].lower() not in PICTURE_FORMATS:
        raise InputError(f"must end in {', '.join(PICTURE_FORMATS)}, but is {file!r}.", "--plots")
    if os.path.isdir(file) or not os.path.isdir(os.path.dirname(file) or "."):
        raise InputError(f"cannot write {file!r}. Name a file in a folder that exists.", "--plots")
