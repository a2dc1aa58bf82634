"""The decorators that put Numba behind the hot loops, and the cache that they compile into."""

import functools
import hashlib
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast, get_type_hints

import numba
import numpy as np
from numba.core import event
from numba.core.caching import IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime.nrt import rtsys
from numba.extending import register_jitable

from gptr_ros.kernels import warmup

F = TypeVar("F", bound=Callable[..., Any])

# NaN keeps its meaning: the flags allow fused multiply-adds, and little else.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_SCALARS = {float: "float64", int: "int64", bool: "boolean"}
_modules_with_helpers: set[str] = set()
_loading = threading.RLock()

# glibc hands large temporaries back to the system and faults them in again, which costs more than
# the arithmetic on them. Freeing one large block teaches it to keep blocks up to that size.
np.empty(16 << 20, np.uint8)


def helper(function: F, forceinline: bool = False) -> F:
    """A function that kernels call, compiled for whichever types they pass. It stays plain Python.

    It may not allocate. In return it counts no references, which would cost more than its work.
    """
    _modules_with_helpers.add(function.__module__)
    return register_jitable(_nrt=False, forceinline=forceinline, **_OPTIONS)(function)


def inline(function: F) -> F:
    """A helper that is always merged into its caller."""
    return helper(function, forceinline=True)


def kernel(function: F) -> F:
    """A function that is compiled for exactly its annotated argument types. Others raise TypeError."""
    return cast(F, functools.update_wrapper(Kernel(function), function))


class Kernel:
    """It is loaded from the cache on its first call, so that a run pays only for what it uses."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._compiled = function, dict[bool, Callable[..., Any]]()
        names = function.__code__.co_varnames[: function.__code__.co_argcount]
        self._se3_at = names.index("se3") if "se3" in names else None

    def __call__(self, *arguments: Any) -> Any:
        se3 = self._se3_at is not None and arguments[self._se3_at] is not None
        return (self._compiled.get(se3) or self._first_call(se3))(*arguments)

    def load(self, se3: bool = False, may_compile: bool = True) -> bool:
        """Whether it is ready now."""
        se3 &= self._se3_at is not None
        with _loading, suppress(_NotCachedError):
            self._compiled[se3] = self._compiled.get(se3) or self._dispatcher(se3, may_compile)
        return se3 in self._compiled

    @property
    def _numba_type_(self) -> Any:
        """Lets one kernel call another."""
        self.load()
        return numba.typeof(self._compiled[False])

    def _first_call(self, se3: bool) -> Callable[..., Any]:
        with _loading:
            if not self.load(se3, may_compile=False):
                warmup.compile_beside(self._function.__module__, se3)
                self.load(se3)
        return self._compiled[se3]

    def _dispatcher(self, se3: bool, may_compile: bool) -> Any:
        hints = get_type_hints(self._function, include_extras=True)
        types = [
            _SCALARS.get(h) or h.__metadata__[0] for name, h in hints.items() if name != "return"
        ]
        signature = f"({', '.join(types)},)".replace("se3", "boolean" if se3 else "none")
        config: Any = numba.config
        folder = warmup.cache_folder() / (_digest(self._function.__module__) + "-se3" * se3)
        previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            dispatcher: Any = numba.njit(cache=True, nogil=True, **_OPTIONS)(self._function)
        finally:
            config.CACHE_DIR = previous
        dispatcher._cache._cache_file.__class__ = _CheckedFiles
        with nullcontext() if may_compile else _only_loading(dispatcher):
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher


class _CheckedFiles(IndexDataCacheFile):
    """A damaged file counts as missing, and is written anew. Numba would raise, or run damaged code."""

    def _dump(self, obj: Any) -> bytes:
        data: bytes = super()._dump(obj)
        return data + zlib.crc32(data).to_bytes(4, "big")  # pickle ignores what follows its end

    def _load_index(self) -> Any:
        with suppress(Exception):  # unpickling fails in as many ways as bytes can be wrong
            return super()._load_index()
        return {}

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        is_whole = zlib.crc32(data[:-4]).to_bytes(4, "big") == data[-4:] and any(data[-4:])
        return super()._load_data(name) if is_whole else None


@functools.cache
def _digest(name: str) -> str:
    """A hash of a module's source and of every module whose helpers it can reach.

    Numba's own cache key misses edits to callees in other files.
    """
    module = sys.modules[name]
    imported = {
        value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
        for value in vars(module).values()
    }
    digest = hashlib.sha256(f"{numba.__version__} {Path(__file__).read_text('utf-8')}".encode())
    digest.update(Path(str(module.__file__)).read_bytes())
    for other in sorted(imported & _modules_with_helpers - {name}):
        digest.update(_digest(other).encode())
    return digest.hexdigest()[:16]


@contextmanager
def _only_loading(dispatcher: Any) -> Iterator[None]:
    """Numba would first import its whole compiler, for 0.3 s and 40 MB. Cached code needs only its runtime."""
    context = dispatcher.targetctx
    with global_compiler_lock, event.install_listener("numba:compile", _Veto(dispatcher)):
        context.refresh = lambda: rtsys.initialize(context)
        try:
            yield
        finally:
            del context.refresh


class _NotCachedError(Exception):
    pass


class _Veto(event.Listener):
    """Stops a dispatcher from compiling what it has not found in the cache."""

    def __init__(self, dispatcher: object) -> None:
        self._dispatcher = dispatcher

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._dispatcher:
            raise _NotCachedError

    def on_end(self, _: object) -> None:
        pass
