"""Compiled stages of a computation, and the ways to make a first call of them quick.

Compiling takes a thousand times as long as running. So a computation is cut into programs that several
others share, each is compiled while the next is traced, and a command keeps them on disk. Under a JAX
transformation none of this applies, and a program is a plain `jax.jit`.
"""

import contextvars
import functools
import gc
import os
import uuid
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ClassVar, Literal, Protocol, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

from jaxrisk.numerics.devices import cpu_only
from jaxrisk.numerics.pytree import eager, is_traced

T = TypeVar("T")
# Light work is on arrays so small that optimising it would never repay the time. Brief work is a whole
# computation that ends about as soon as another thread could be woken.
Work = Literal["usual", "light", "brief"]

_LEVEL = "xla_backend_optimization_level"
# XLA refuses an option that it does not know, so each is kept to the versions that were tried. The first
# halves the time to compile. The second saves a fifth, given that other programs occupy the other cores.
_VERSION = tuple(map(int, jaxlib.__version__.split(".")[:2]))
_OLD_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if _VERSION == (0, 10) else {}
_ONE_MODULE = {"xla_cpu_parallel_codegen_split_count": 1} if _VERSION <= (0, 12) else {}
_ONE_THREAD = {"xla_cpu_multi_thread_eigen": False} if _VERSION <= (0, 12) else {}
_REMEMBERED = 1024

_rehearsal: contextvars.ContextVar[Callable[[Callable[[], Any]], None] | None] = contextvars.ContextVar(
    "rehearsal", default=None
)


def prefer_quick_compiles() -> None:
    """Compile twice as fast, for programs half as fast. Call it before JAX computes anything.

    It is for a process that runs each program once or twice. Flags that the user has set are left alone.
    The flags would reach a GPU's compiler too, so none is set if there may be one.
    """
    if not cpu_only():
        return
    given = os.environ.get("XLA_FLAGS", "")
    wanted = {_LEVEL: 0, **_OLD_EMITTERS, **_ONE_MODULE}
    flags = [f"--{name}={str(value).lower()}" for name, value in wanted.items() if name not in given]
    os.environ["XLA_FLAGS"] = " ".join([given, *flags]).strip()


@functools.cache
def compiles_quickly() -> bool:
    """Whether this process has given up speed of running for speed of compiling."""
    return f"{_LEVEL}=0" in os.environ.get("XLA_FLAGS", "")


@functools.cache
def _options(work: Work) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    wanted = {
        _LEVEL: 0 if work == "light" else 1,
        **_OLD_EMITTERS,
        **(_ONE_THREAD if work == "brief" else _ONE_MODULE),
    }
    return {name: value for name, value in wanted.items() if name not in os.environ.get("XLA_FLAGS", "")}


class Store(Protocol):
    """Compiled programs that outlive the process."""

    def find(self, key: str) -> jax.stages.Compiled | None: ...

    def keep(self, key: str, compiled: jax.stages.Compiled) -> None: ...


class Program:
    """A jitted function with arguments by position. The `static` ones are told apart by their repr."""

    store: ClassVar[Store | None] = None

    def __init__(
        self, function: Callable[..., Any], static: tuple[int, ...] = (), work: Work = "usual"
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static, self._work = function, static, work
        self._nested = jax.jit(function, static_argnums=static)

    @functools.cached_property
    def _outermost(self) -> Any:
        return self._jit(self._function)

    def _jit(self, function: Callable[..., Any]) -> Any:
        # JAX takes compiler options on an outermost jit alone.
        return jax.jit(function, static_argnums=self._static, compiler_options=_options(self._work))

    def _renamed(self) -> Any:
        """A jit under a name that JAX's cache lacks: what comes from there is stored without its code."""
        function = functools.wraps(self._function)(lambda *arguments: self._function(*arguments))
        function.__name__ += f"_{uuid.uuid4().hex}"
        return self._jit(function)

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else functools.partial(self, instance)

    def __call__(self, *arguments: Any) -> Any:
        if not runs_now(arguments):
            return self._nested(*arguments)
        later, store = _rehearsal.get(), Program.store
        if store is None and later is None:
            return self._outermost(*arguments)
        key = "" if store is None else self._key(arguments)
        compiled = None if store is None else store.find(key)
        if compiled is None:
            # Two keys may lower to one module, so each program that is to be kept needs a name of its own.
            lowered = (self._outermost if store is None else self._renamed()).lower(*arguments)

            def finish() -> jax.stages.Compiled:
                made = lowered.compile()  # This fills the cache that a call of the jit looks in.
                if store is not None:
                    store.keep(key, made)
                return made

            if later is not None:
                later(finish)
                return jax.tree.map(_outline, lowered.out_info)
            compiled = finish()
        if later is not None:
            return jax.tree.map(_outline, compiled.out_info)
        return compiled(*self._dynamic(arguments))

    def _key(self, arguments: tuple[Any, ...]) -> str:
        static = tuple(arguments[place] for place in self._static)
        leaves, structure = jax.tree.flatten(self._dynamic(arguments))
        name = self._function.__module__, self._function.__qualname__
        return _spelt_out((name, static, structure, tuple(map(_kind, leaves))))

    def _dynamic(self, arguments: tuple[Any, ...]) -> list[Any]:
        return [given for place, given in enumerate(arguments) if place not in self._static]


_spelt_out = functools.lru_cache(maxsize=_REMEMBERED)(repr)


def program(*static: int, work: Work = "usual") -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator that makes a `Program`, with the arguments at these positions static."""
    return lambda function: Program(function, static, work)


def runs_now(arguments: Any) -> bool:
    """Whether a call with these arguments is outside every JAX transformation."""
    return not is_traced(arguments) and eager(()) is not None


def _kind(leaf: Any) -> tuple[tuple[int, ...], np.dtype, bool]:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def _outline(leaf: Any) -> jax.ShapeDtypeStruct:
    shape, dtype, weak_type = _kind(leaf)
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=weak_type)


_rehearsed: set[Hashable] = set()


def rehearse(function: Callable[..., Any], arguments: Any, *settings: Hashable) -> None:
    """Compile the programs of `function(*arguments, *settings)`, each while the next is traced.

    In a rehearsal programs give shapes without values, so the function may only hand results from one to
    the next. It is done once for each structure of the arguments, and changes no result.
    """
    leaves, structure = jax.tree.flatten(arguments)
    key = function, structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves), settings
    if key in _rehearsed or _rehearsal.get() is not None or not runs_now(leaves):
        return
    if len(_rehearsed) > _REMEMBERED:
        _rehearsed.clear()
    _rehearsed.add(key)
    started: list[Future[Any]] = []
    pool = ThreadPoolExecutor(min(4, os.cpu_count() or 1))
    token = _rehearsal.set(lambda finish: started.append(pool.submit(finish)))
    collects = gc.isenabled()
    gc.disable()  # Tracing makes next to no garbage, and looking for it takes a tenth of the time.
    try:
        function(*arguments, *settings)
        for future in started:
            future.result()
    finally:
        if collects:
            gc.enable()
        _rehearsal.reset(token)
        pool.shutdown(wait=False, cancel_futures=True)


def when(needed: Any, function: Callable[..., T], arguments: tuple[Any, ...], otherwise: Any) -> T:
    """The function's result if it is needed. Outside `jit` it is compiled only then."""
    if _rehearsal.get() is not None and isinstance(needed, jax.ShapeDtypeStruct):
        return otherwise
    known = eager(needed)
    if known is None:
        return jax.lax.cond(needed, lambda: function(*arguments), lambda: otherwise)
    return function(*arguments) if known else otherwise


def map_stack(function: Callable[..., T], *stacks: Any) -> T:
    """`jax.vmap`, which a stack of one does without, since that is much quicker to trace."""
    if len(jax.tree.leaves(stacks)[0]) != 1:
        return jax.vmap(function)(*stacks)
    found = function(*jax.tree.map(lambda stack: jax.lax.squeeze(stack, (0,)), stacks))
    return jax.tree.map(lambda leaf: jax.lax.expand_dims(jnp.asarray(leaf), (0,)), found)
