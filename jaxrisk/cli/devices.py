"""`--device` and `--distributed`, which every command that computes is given here."""

import contextlib
import functools
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import jax
import typer

from jaxrisk.cli.options import options_of, with_options
from jaxrisk.errors import InputError
from jaxrisk.files import writes_files
from jaxrisk.notices import collected

ADDRESS, COUNT, INDEX = "JAX_COORDINATOR_ADDRESS", "JAXRISK_PROCESS_COUNT", "JAXRISK_PROCESS_INDEX"
_BY_HAND = f"set {ADDRESS} (HOST:PORT of process 0), {COUNT} and {INDEX} (from 0) for each process."

Device = Annotated[
    str | None,
    typer.Option(
        "--device",
        metavar="D",
        help="cpu or gpu; or one of several, such as gpu:1.  [default: every GPU that JAX finds, or the CPU]",
    ),
]
Distributed = Annotated[
    bool,
    typer.Option(
        "--distributed", help="Share batches with the other processes of a cluster job. The first reports."
    ),
]


def _added(context: typer.Context, device: Device = None, distributed: Distributed = False) -> None: ...


def with_devices(command: Callable[..., None]) -> Callable[..., None]:
    """The command with both options. The context's `obj`, if any, is called just before JAX starts."""

    @functools.wraps(command)
    def run(context: typer.Context, device: str | None, distributed: bool, **arguments: Any) -> None:
        kind, index = _parse(device, distributed)
        with contextlib.ExitStack() as stack:
            if kind == "cpu":  # Merely finding a GPU would claim most of its memory.
                stack.enter_context(_setting("jax_platforms", "cpu"))
            if context.obj is not None:
                context.obj()
            if distributed:
                _join()
            if kind is not None:
                stack.enter_context(_setting("jax_default_device", _find(kind, index)))
            if distributed:
                _connect()
                if jax.process_index():
                    stack.enter_context(_silence())
            command(**arguments)

    return with_options(run, options_of(_added).values())


def _parse(device: str | None, distributed: bool) -> tuple[str | None, int | None]:
    if device is None:
        return None, None
    found = re.fullmatch(r"(cpu|gpu)(?::?([0-9]{1,6}))?", device.strip().lower())
    if found is None:
        raise InputError(
            f"must be cpu or gpu, with an index if you like, as in gpu:1, but is {device!r:.60}.", "--device"
        )
    if found[2] and distributed:
        raise InputError(
            f"names one device, but --distributed uses all. Write --device {found[1]}; "
            "JAX_LOCAL_DEVICE_IDS chooses each process's GPUs.",
            "--device",
        )
    return found[1], int(found[2]) if found[2] else None


def _find(kind: str, index: int | None) -> Any:
    """JAX's default device: one device, or the name of a kind."""
    try:
        devices = jax.local_devices(backend=kind)
    except (RuntimeError, AssertionError):  # The second, if JAX_PLATFORMS names only absent ones.
        platforms = os.environ.get("JAX_PLATFORMS")
        remedy = (
            "For an NVIDIA GPU on Linux, install the extra `cuda` (pip install '.[cuda]' in jaxrisk's "
            "folder) and check that nvidia-smi lists the card. Or use --device cpu."
        )
        hidden = f" JAX_PLATFORMS is {platforms!r:.60}, which hides all other kinds." if platforms else ""
        raise InputError(f"JAX finds no {kind.upper()} here.{hidden} {remedy}", "--device") from None
    if index is not None and index >= len(devices):
        names = f"{kind}:0" + (f" to {kind}:{len(devices) - 1}" if len(devices) > 1 else "")
        raise InputError(f"there is no {kind}:{index}. Use {names}, or {kind} for all.", "--device")
    return kind if index is None else devices[index]


@contextlib.contextmanager
def _setting(name: str, value: Any) -> Iterator[None]:
    """For all threads, unlike JAX's own context managers."""
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


def _join() -> None:
    """Join the job that the environment describes, or else the one that JAX detects."""
    settings: dict[str, Any] = {}
    if COUNT in os.environ or INDEX in os.environ:
        address, count, index = (os.environ.get(name, "") for name in (ADDRESS, COUNT, INDEX))
        for name, sound in (
            (ADDRESS, re.fullmatch(r".+:[0-9]{1,5}", address)),
            (COUNT, count.isdecimal() and int(count) > 0),
            (INDEX, index.isdecimal() and count.isdecimal() and int(index) < int(count)),
        ):
            if not sound:
                value = f"is {os.environ[name]!r:.60}" if name in os.environ else "is not set"
                raise InputError(f"{name} {value}. To start by hand, {_BY_HAND}", "--distributed")
        settings = {
            "coordinator_address": address,
            "num_processes": int(count),
            "process_id": int(index),
            "cluster_detection_method": "deactivate",
        }
    try:
        jax.distributed.initialize(**settings)
    except (ValueError, RuntimeError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"found no job to join ({cause}). Start it with srun or mpirun, or {_BY_HAND}", "--distributed"
        ) from None


def _connect() -> None:
    """Make the first exchange now, while the processes are in step, since it waits for 30 seconds at most."""
    from jax.experimental.multihost_utils import sync_global_devices

    # Gloo greets on the process's standard output, where it would spoil the JSON.
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        sync_global_devices("jaxrisk")
    finally:
        os.dup2(kept, 1)
        os.close(kept)


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    """No results, warnings or files. An error is still told, since it may be this host's alone."""
    token = writes_files.set(False)
    try:
        with (
            open(os.devnull, "w", encoding="utf-8", errors="replace") as nowhere,
            contextlib.redirect_stdout(nowhere),
            contextlib.redirect_stderr(nowhere),
            collected(),
            warnings.catch_warnings(record=True),
        ):
            yield
    finally:
        writes_files.reset(token)
