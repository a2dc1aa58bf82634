"""The decorators that put Numba behind the hot loops, and the cache that they compile into."""

import functools
import hashlib
import logging
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast, get_type_hints

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])

# NaN keeps its meaning: the flags allow fused multiply-adds, and little else.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "nsz"}, "error_model": "numpy"}
_SCALARS = {float: "float64", int: "int64", bool: "boolean"}
_modules_with_helpers: set[str] = set()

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
    """Compile on import, or load from the cache, for exactly the annotated argument types.

    Other types raise TypeError, so nothing compiles in the middle of a run.
    """
    hints = get_type_hints(function, include_extras=True)
    types = [_SCALARS.get(h) or h.__metadata__[0] for name, h in hints.items() if name != "return"]
    config: Any = numba.config
    previous, config.CACHE_DIR = (
        config.CACHE_DIR,
        str(cache_folder() / _digest(function.__module__)),
    )
    try:
        with event.install_listener("numba:compile", _Announcer()):
            compiler = numba.njit(f"({', '.join(types)},)", cache=True, nogil=True, **_OPTIONS)
            return cast(F, compiler(function))
    finally:
        config.CACHE_DIR = previous


@functools.cache
def cache_folder() -> Path:
    """`GPTR_CACHE`, else the user's cache, else a private temporary folder."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = Path(os.environ.get("GPTR_CACHE") or user_cache / "gptr_ros")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        log.warning("Cannot write to %s, so every run compiles anew. Set GPTR_CACHE.", folder)
        return Path(tempfile.mkdtemp(prefix="gptr_ros_"))
    return folder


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


class _Announcer(event.Listener):
    """Says once in a process that the wait is for the compiler."""

    announced = False

    def on_start(self, _: object) -> None:
        if not _Announcer.announced:
            _Announcer.announced = True
            log.warning("Compiling the kernels. This takes about a minute, and only once.")

    def on_end(self, _: object) -> None:
        pass
