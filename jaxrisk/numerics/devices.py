"""Which devices compute, and the one function that spreads work over them, on one host or on many."""

import functools
import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrisk.errors import InputError
from jaxrisk.numerics.programs import Program, Work, compiler_options

Kernel = Callable[[Any, Any, Any], Any]

_AXIS = "chunks"
_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec(_AXIS)


def batch_devices() -> tuple[Any, ...]:
    """Those of all processes, unless one device has been chosen."""
    chosen = jax.config.values["jax_default_device"]
    return (chosen,) if isinstance(chosen, jax.Device) else tuple(jax.devices(chosen))


def on_devices(
    kernel: Kernel, static: Any, shared: Any, chunks: Iterable[Any], work: Work = "usual"
) -> Iterator[Any]:
    """`kernel(static, shared, chunk)` for each of some chunks of one shape, in order and in NumPy.

    In each round every device takes one chunk, and computes what a lone device would. So results do not
    depend on the number of devices. Every process must make the same call, and each gets all the results.
    `static` must be hashable.
    """
    devices, rest = batch_devices(), iter(chunks)
    first = list(itertools.islice(rest, 2))
    chunks = itertools.chain(first, rest)
    if len(first) > 1 and len(devices) > 1:
        yield from _in_rounds(kernel, static, shared, chunks, devices, work)
        return
    if len(first) > 1 and devices[0].platform != "cpu":
        shared = jax.device_put(shared)
    started = (_on_one(kernel, work)(static, shared, chunk) for chunk in chunks)
    yield from (jax.tree.map(np.asarray, found) for found in _one_ahead(started))


def _in_rounds(
    kernel: Kernel, static: Any, shared: Any, chunks: Iterator[Any], devices: tuple[Any, ...], work: Work
) -> Iterator[Any]:
    mesh, together = Mesh(np.array(devices), (_AXIS,)), jax.process_count() > 1
    placed = _place(shared, NamedSharding(mesh, _WHOLE))
    # Such as a forecast's level. The rest of `static` may be functions, which processes cannot compare.
    options = [leaf for leaf in jax.tree.leaves(static) if isinstance(leaf, str | int | float)]

    def started() -> Iterator[tuple[int, Any]]:
        while own := list(itertools.islice(chunks, len(devices))):
            stack = jax.tree.map(lambda *parts: np.stack(parts), *own, *own[-1:] * (len(devices) - len(own)))
            if together:
                _check_agreement((options, shared, stack))
            split = _place(stack, NamedSharding(mesh, _SPLIT))
            yield len(own), _on_mesh(kernel, mesh, work)(static, placed, split)

    for count, found in _one_ahead(started()):
        stack = _gathered(found, tiled=True) if together else jax.device_get(found)
        yield from (jax.tree.map(lambda leaf, at=at: leaf[at], stack) for at in range(count))


@functools.cache
def _on_one(kernel: Kernel, work: Work) -> Program:
    return Program(kernel, (0,), work)


@functools.cache
def _on_mesh(kernel: Kernel, mesh: Mesh, work: Work) -> Callable[..., Any]:
    def spread(static: Any, shared: Any, stack: Any) -> Any:
        def on_one(shared: Any, own: Any) -> Any:
            found = kernel(static, shared, jax.tree.map(lambda leaf: leaf[0], own))
            return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[None], found)

        # Devices never talk, so there is nothing for the check to find, and it refuses most loops.
        mapped = jax.shard_map(
            on_one, mesh=mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT, check_vma=False
        )
        return mapped(shared, stack)

    return jax.jit(spread, static_argnums=0, compiler_options=compiler_options(work, mesh.devices.flat[0]))


def _one_ahead(started: Iterator[Any]) -> Iterator[Any]:
    """Each only once the next has been started, so that a device does not wait while the host reads."""
    waiting = list(itertools.islice(started, 1))
    for following in started:
        yield waiting.pop()
        waiting.append(following)
    yield from waiting


def _place(tree: Any, sharding: NamedSharding) -> Any:
    """Every process holds the whole, so each fills its own devices and nothing crosses the network."""

    def place(leaf: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    return jax.tree.map(lambda leaf: place(np.asarray(leaf)), tree)


def _gathered(tree: Any, tiled: bool) -> Any:
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(tree, tiled=tiled)


def _check_agreement(inputs: Any) -> None:
    """Rows of unlike models or seeds would be joined into one plausible, wrong result."""
    checksum = 0
    for leaf in jax.tree.leaves(inputs):
        checksum = zlib.crc32(np.asarray(leaf).tobytes(), checksum)
    checksums = np.ravel(_gathered(np.uint32(checksum), tiled=False))
    for process in np.flatnonzero(checksums != checksums[0])[:1]:
        raise InputError(
            f"the processes 0 and {process} were given different numbers. Start each with the same "
            "files, options and seed, and the same versions, on the same kind of machine."
        )
