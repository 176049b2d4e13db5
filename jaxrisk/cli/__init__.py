"""The command line: arguments in, one library call, the result out. Each command has a file."""

import gc
import importlib
import io
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import jax
import typer

import jaxrisk
from jaxrisk.cli.command import Command, summary
from jaxrisk.cli.devices import with_devices
from jaxrisk.cli.output import INTERRUPTED
from jaxrisk.numerics.programs import prefer_quick_compiles

# Each is the function of this name in the module of this name.
COMMANDS = (
    "capital", "sensitivity", "deconvolve", "stress", "fit", "average", "calibrate", "influence", "regress",
    "forecast", "embed", "report", "warm", "example",
)  # fmt: skip
# Each has commands of its own: the `COMMANDS` of the module that is named here.
GROUPS = {"import": "imports"}


def application(names: Sequence[str] = (*COMMANDS, *GROUPS)) -> typer.Typer:
    """The command line with these commands. Importing them all takes a third as long as JAX does."""
    # Plain help and usage errors: they quote the user's words, which must not be read as markup.
    app = typer.Typer(
        add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False
    )
    app.callback(context_settings={"help_option_names": ["-h", "--help"]})(_overview)
    for name in names:
        if name in GROUPS:
            app.add_typer(_group(GROUPS[name]), name=name)
            continue
        command = getattr(importlib.import_module(f"jaxrisk.cli.{name}"), name)
        app.command(cls=Command, short_help=summary(command))(
            command if name == "example" else with_devices(command)
        )
    return app


def _group(module_name: str) -> typer.Typer:
    module = importlib.import_module(f"jaxrisk.cli.{module_name}")
    group = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help=module.HELP, short_help=module.HELP)
    for command in module.COMMANDS:
        group.command(cls=Command, short_help=summary(command))(with_devices(command))
    return group


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxrisk {jaxrisk.__version__}")
        raise typer.Exit


def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Capital figures from a loss model, with their error and what they depend on.

    \b
    Example:
      jaxrisk example bank > bank.toml
      jaxrisk capital bank.toml

    The exit status is 2 for bad input, and 3 if no trustworthy figure was found.
    """


def _prepare_compiler() -> None:
    """This depends on the device, so it waits until the options have been read."""
    prefer_quick_compiles()
    jax.config.update("jax_traceback_in_locations_limit", 0)  # Only a profiler would read them.


def main() -> None:
    """Run the command in `sys.argv`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot encode must not cost the user the figures.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        names = (*COMMANDS, *GROUPS)
        app = application([name for name in sys.argv[1:2] if name in names] or names)
        # Tracing makes millions of objects and next to no garbage, and looking for it takes a tenth longer.
        gc.freeze()
        gc.set_threshold(100_000)
        gc.enable()
        # Pictures go to files. A notebook hands its own backend down, and matplotlib may not have it here.
        os.environ["MPLBACKEND"] = "agg"
        # On Windows the arguments would be expanded as a shell does, and with them the ~ of a formula.
        app(prog_name="jaxrisk", obj=_prepare_compiler, windows_expand_args=False)
    except KeyboardInterrupt:
        raise SystemExit(INTERRUPTED) from None
    except SystemExit as end:
        if end.code == INTERRUPTED:
            # The command has cleaned up. An orderly exit would wait for XLA's threads, or crash under them.
            sys.stderr.flush()
            os._exit(INTERRUPTED)
        raise
