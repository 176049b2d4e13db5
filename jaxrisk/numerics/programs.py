"""The one way to compile: a `Program`, which is kept in memory and in the user's cache.

Compiling takes a thousand times as long as running, and tracing is half of that. A program that is found
in the cache needs neither. Under a JAX transformation a program is a plain `jax.jit`.
"""

import functools
import importlib.util
import os
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, TypeVar

import jax
import numpy as np

from jaxrisk.numerics.cache import JAX_VERSION, USER_SETTINGS, user_cache
from jaxrisk.numerics.pytree import compiling, runs_now

T = TypeVar("T")
# Light work would never repay the time to optimise it. Brief work is a whole computation that ends about
# as soon as another thread could be woken.
Work = Literal["usual", "light", "brief"]

_LEVEL = "xla_backend_optimization_level"
# XLA refuses an option that it does not know, so each is kept to the versions that were tried. The first
# halves the time to compile, and the second makes a program quicker to load.
_OLD_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if JAX_VERSION == (0, 10) else {}
_ONE_MODULE = {"xla_cpu_parallel_codegen_split_count": 1} if JAX_VERSION <= (0, 12) else {}
_ONE_THREAD = {"xla_cpu_multi_thread_eigen": False} if JAX_VERSION <= (0, 12) else {}
# Each loaded program takes memory maps, of which a Linux process may have some 65,000.
_MOST_LOADED = 400

_loaded: OrderedDict[Hashable, jax.stages.Compiled] = OrderedDict()
_lock = threading.Lock()


def default_device() -> Any:
    """The device of all work that is not spread over several."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def prefer_quick_compiles() -> None:
    """Compile whatever is not a program twice as fast. Call it before JAX computes anything.

    It is for a process that ends after one answer. Flags that the user has set are left alone.
    The flags would reach a GPU's compiler too, so none is set if there may be one.
    """
    if not cpu_only():
        return
    given = os.environ.get("XLA_FLAGS", "")
    wanted = {_LEVEL: 0, **_OLD_EMITTERS, **_ONE_MODULE}
    flags = [f"--{name}={str(value).lower()}" for name, value in wanted.items() if name not in given]
    os.environ["XLA_FLAGS"] = " ".join([given, *flags]).strip()


def cpu_only() -> bool:
    """Whether JAX is sure to compute on the CPU. Unlike asking JAX, this leaves its settings open."""
    if jax.config.values["jax_platforms"]:
        return jax.config.values["jax_platforms"].split(",")[0] == "cpu"
    return not any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))


@functools.cache
def compiles_quickly() -> bool:
    """Whether this process has given up speed of running for speed of compiling."""
    return f"{_LEVEL}=0" in os.environ.get("XLA_FLAGS", "")


def compiler_options(work: Work, device: Any) -> dict[str, Any]:
    """XLA's options for this kind of work, but for those that the user has set."""
    if device.platform != "cpu":
        return {}
    wanted = {_LEVEL: int(work != "light"), **_OLD_EMITTERS, **_ONE_MODULE}
    wanted |= _ONE_THREAD if work == "brief" else {}
    return {name: value for name, value in wanted.items() if name not in USER_SETTINGS.get("XLA_FLAGS", "")}


class Program:
    """A compiled function with arguments by position. The `static` ones are told apart by their repr."""

    def __init__(
        self, function: Callable[..., Any], static: tuple[int, ...] = (), work: Work = "usual"
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static, self._work = function, static, work
        self._nested = jax.jit(function, static_argnums=static)

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else functools.partial(self, instance)

    def __call__(self, *arguments: Any) -> Any:
        dynamic = [given for place, given in enumerate(arguments) if place not in self._static]
        leaves, structure = jax.tree.flatten(dynamic)
        config: Any = jax.config
        device = default_device()
        kinds = tuple(_kind(leaf, device) for leaf in leaves)
        if None in kinds or not runs_now(()) or config.jax_disable_jit or config.jax_debug_nans:
            return _traced(self._nested, arguments)
        static = tuple(arguments[place] for place in self._static)
        key = self, static, structure, kinds, device, config.jax_enable_x64, config.jax_threefry_partitionable
        with _lock:
            if (compiled := _loaded.get(key)) is not None:
                _loaded.move_to_end(key)
        if compiled is not None and not compiling.get():
            return compiled(*dynamic)
        rehearsal = compiling.get()
        if rehearsal is None:
            while compiled is None:
                compiled = self._prepare(key, arguments, device)[1]()
            return compiled(*dynamic)
        if compiled is None and key not in rehearsal:
            outline, finish = self._prepare(key, arguments, device)
            rehearsal[key] = outline, _compilers().submit(finish)
        results = (compiled or rehearsal[key][0]).out_info
        return jax.tree.map(lambda result: np.zeros(result.shape, result.dtype), results)

    def _prepare(self, key: Any, arguments: tuple[Any, ...], device: Any) -> tuple[Any, Callable[[], Any]]:
        """The program as it is kept or newly lowered, and the slow step that makes it ready, if it can."""
        _, static, structure, kinds, _, *settings = key
        parts = list(_spelt_out((self._function, static, structure)))
        # The cache knows the source of this package alone, so a user's function or class is never kept.
        cache = None if None in parts else user_cache()
        name = repr((parts, structure, kinds, device.device_kind, device.id, settings))
        if cache is not None and (entry := cache.find(name)) is not None:
            return entry, lambda: (found := cache.load(name, entry, device)) and _remember(key, found)
        function = functools.wraps(self._function)(lambda *arguments: self._function(*arguments))
        if cache is not None and jax.config.values["jax_compilation_cache_dir"]:
            # What comes out of JAX's own cache is saved without its code, so take a name that is not there.
            function.__name__ += f"_{uuid.uuid4().hex}"
        options = compiler_options(self._work, device)
        lowered = _traced(
            jax.jit(function, static_argnums=self._static, compiler_options=options).lower, arguments
        )
        calls_libraries = cache is not None and "stablehlo.custom_call" in lowered.as_text()

        def finish() -> jax.stages.Compiled:
            compiled = _remember(key, lowered.compile())
            if cache is not None:
                cache.keep(name, compiled, calls_libraries)
            return compiled

        return lowered, finish


def _traced(trace: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    """A call that traces, and so is no part of any rehearsal around it."""
    if compiling.get() is None:
        return trace(*arguments)
    token = compiling.set(None)
    try:
        return trace(*arguments)
    finally:
        compiling.reset(token)


def _remember(key: Hashable, compiled: jax.stages.Compiled) -> jax.stages.Compiled:
    with _lock:
        _loaded[key] = compiled
        if len(_loaded) > _MOST_LOADED:
            _loaded.popitem(last=False)
    return compiled


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(4, os.cpu_count() or 1))


@np.errstate(all="ignore")  # As in JAX, the branch that `where` discards may overflow.
def rehearsed(compute: Callable[[], T]) -> T:
    """The result of a chain of programs, of which the new ones are compiled or loaded side by side.

    From the first new program on, each gives zeros, so that the next is traced meanwhile. The chain
    is then run again. So it must have no effects, and must come to an end whatever values it meets.
    """
    while compiling.get() is None:
        started: dict[Hashable, Any] = {}
        token = compiling.set(started)
        try:
            result = compute()
        except Exception:
            if not started:
                raise
        finally:
            compiling.reset(token)
        if not started:
            return result
        for _, future in started.values():
            future.result()
    return compute()


def is_rehearsing() -> bool:
    """Whether programs are giving zeros, so that a long loop may stop after its first turn."""
    return bool(compiling.get())


def in_earnest(compute: Callable[[], T]) -> T:
    """A result that needs nothing from the rehearsal around it, and is too dear to find more than once."""
    return _traced(compute, ())


def program(*static: int, work: Work = "usual") -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator that makes a `Program`, with the arguments at these positions static."""
    return lambda function: Program(function, static, work)


def forget_programs() -> None:
    """Free the memory of all loaded programs."""
    with _lock:
        _loaded.clear()


def _kind(leaf: Any, device: Any) -> Any:
    """What a program's code depends on in one argument; None if it is traced, or is on another device."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False
    if not isinstance(leaf, jax.Array):
        return type(leaf)
    if isinstance(leaf, jax.core.Tracer) or leaf.devices() != {device}:
        return None
    return leaf.shape, leaf.dtype, leaf.weak_type


def _spelt_out(value: Any) -> Iterator[str | None]:
    """The parts of a value as text that is the same in every process, with None for a part that has none."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        yield from _spelt_out((value.node_data(), *value.children()))
    elif isinstance(value, tuple | list):
        yield f"{type(value).__qualname__} of {len(value)}"
        for part in value:
            yield from _spelt_out(part)
    else:
        named = value if hasattr(value, "__qualname__") else type(value)
        text = f"{named.__module__}.{named.__qualname__}" if named is value else repr(value)
        known = str(named.__module__).partition(".")[0] in ("jaxrisk", "builtins", "collections", "numpy")
        yield text if known and "<" not in named.__qualname__ and " at 0x" not in text else None


def as_jax(array: Any) -> jax.Array:
    """A JAX array. Unlike `jnp.asarray`, this compiles nothing for each new shape."""
    return array if isinstance(array, jax.Array) else jax.device_put(array)
