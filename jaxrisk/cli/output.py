"""Results go to standard output; warnings and errors go to standard error, with an exit status."""

import contextlib
import errno
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import jax
import typer

from jaxrisk.cli.progress import status_line
from jaxrisk.errors import InputError, NumericalError, in_command
from jaxrisk.io.additions import with_additions
from jaxrisk.io.reading import FORMAT
from jaxrisk.io.text import in_file, read_text, write_text
from jaxrisk.io.writing import check_size, format_model
from jaxrisk.model import Model, as_portfolio
from jaxrisk.model.names import visible
from jaxrisk.notices import Kind, Notice, collected, notices_so_far

BAD_INPUT = 2
NUMERICAL_FAILURE = 3
INTERRUPTED = 130


def tell(message: str) -> None:
    """Print on standard error. Further lines are indented, so that a name cannot pose as a message."""
    print(visible(message, keep="\n").replace("\n", "\n  "), file=sys.stderr, flush=True)


def write_model(
    model: Model | None,
    file: str,
    notes: Iterable[str],
    what: str = "model",
    into: str | None = None,
    **additions: Any,
) -> None:
    """Write a model under comments, which a report shows: the notes, and any warning that it lacks.

    The text of the file `into` is kept, and `with_additions` puts the rest of the model after it.
    """
    covariance = None if model is None else model.covariance
    held = "" if covariance is None else "\n".join(text for _, text in covariance._estimation.caveats)
    portfolio = None if model is None else as_portfolio(model)
    own = tuple(text for cell in portfolio.cells.values() for text in cell._warnings) if portfolio else ()
    lacking = (text for _, text in notices_so_far() if text not in held and not text.endswith(own))
    notes = [*notes, *(f"Warning: {text}" for text in lacking)]
    if into is not None:
        with in_file(into) as place:
            text = with_additions(read_text(place), portfolio, notes, **additions)
    elif portfolio is None:
        text = with_additions(f"format = {FORMAT}", None, notes, **additions)
    else:
        text = "".join(f"# {visible(note)}\n" for note in notes) + format_model(portfolio)
        check_size(text)
    with in_file(file) as place:
        write_text(place, text)
    tell(f"Wrote the {what} to {file}")


def origin_note(names: Collection[str], kind: str, how: str, *files: str) -> str:
    """Where some new cells or causes came from, as in "The cell 'fraud' was fitted to losses.csv."."""
    first, *others = names
    what = f"The {kind}s from {first!r} to {others[-1]!r} were" if others else f"The {kind} {first!r} was"
    return f"{what} {how} {' and '.join(map(os.path.basename, files))}."


@contextlib.contextmanager
def guarded(flags: Mapping[str, str]) -> Iterator[None]:
    """Print each warning of a command as one line, and each foreseen failure as a message with a status.

    `flags` holds the command's flags under the names of the library's arguments.
    """
    token = in_command.set(True)
    # Other libraries' warnings are caught too, so that each takes one line.
    with collected() as notices, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)  # Whatever the filters in the user's environment.
        try:
            with status_line():
                yield
            sys.stdout.flush()
        except KeyboardInterrupt:
            raise typer.Exit(INTERRUPTED) from None
        except BrokenPipeError:
            # Whoever reads only the first lines, as with `head`, still needs the doubts about them.
            _print_warnings(notices, caught)
            raise
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            sys.stdout = open(os.devnull, "w")  # noqa: SIM115  Python flushes it again as it exits.
            raise _failure("the disk is full. Free some space, or print elsewhere.", BAD_INPUT) from None
        except InputError as error:
            # What the reader of a table skipped or guessed is often the cause.
            _print_warnings([notice for notice in notices if notice.kind in (Kind.INPUT, Kind.FIT)], [])
            raise _failure(_naming_the_flag(error, flags), BAD_INPUT) from None
        except NumericalError as error:
            raise _failure(str(error), NUMERICAL_FAILURE) from None
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "out of memory" not in str(error).lower():
                raise
            remedy = "Ask for a larger --rtol, or give cells fewer parents."
            raise _failure(f"this machine ran out of memory. {remedy}", NUMERICAL_FAILURE) from None
        finally:
            in_command.reset(token)
    _print_warnings(notices, caught)


def _naming_the_flag(error: InputError, flags: Mapping[str, str]) -> str:
    """The error's message. One about a key of a file begins with the file's name, and stays as it is."""
    in_argument = error.path in flags and str(error).startswith(f"{error.path}: ")
    return f"{flags[error.path]}: {error.reason}" if in_argument else str(error)


def _print_warnings(notices: list[Notice], caught: list[warnings.WarningMessage]) -> None:
    for notice in notices:
        tell(f"Warning: {notice.text}")
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        tell(f"Warning: {message}")


def _failure(message: str, status: int) -> typer.Exit:
    tell(f"Error: {message}")
    return typer.Exit(status)
