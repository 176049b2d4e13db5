"""Checks of the files that a command is to write, made before its work begins."""

import os
from collections.abc import Sequence
from pathlib import Path

from jaxrisk.errors import InputError, as_typed
from jaxrisk.files import check_writable, same_file
from jaxrisk.plots.style import PICTURE_FORMATS


def check_outputs(inputs: Sequence[str | None], **outputs: str | None) -> None:
    """Refuse an output that is an input or another output, or that could not be written.

    Each is passed under the name of its flag. None stands for a file that was not asked for. The model
    `into` is an output, unless `output` is given: then it is an input, which only that one may replace.
    """
    if outputs.get("into") is not None and outputs.get("output") is not None:
        check_outputs([outputs.pop("into")], **outputs | {"output": None})
    earlier: dict[str, str] = {}
    for name, file in outputs.items():
        if file is None:
            continue
        flag = as_typed(name)
        if any(source is not None and same_file(file, source) for source in inputs):
            raise InputError("is a file that was read. Name another, to keep the original.", flag)
        for other in (other for other, taken in earlier.items() if same_file(file, taken)):
            raise InputError(f"is the same file as {other}. Name another.", flag)
        if name == "plots" and os.path.splitext(file)[1].lower() not in PICTURE_FORMATS:
            raise InputError(f"must end in {', '.join(PICTURE_FORMATS)}, but is {file!r}.", flag)
        if not os.path.basename(file):
            raise InputError(f"cannot write {file!r}. Name a file in a folder that exists.", flag)
        try:
            check_writable(Path(os.path.expanduser(file)))
        except InputError as error:
            raise InputError(f"{file!r} {error.reason}", flag) from None
        earlier[flag] = file
