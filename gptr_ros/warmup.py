"""Compile every kernel at once, so that no later command has to."""

import hashlib
import importlib
from pathlib import Path

from gptr_ros.compiled import cache_folder

_PACKAGE = Path(__file__).parent


def warm_up(always: bool = False) -> None:
    """Importing a module compiles its kernels. A marker records that this version has been through it."""
    sources = {path: path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))}
    sources = {path: text for path, text in sources.items() if b"\n@kernel\n" in text}
    marker = cache_folder() / f"warm-{hashlib.sha256(b''.join(sources.values())).hexdigest()[:16]}"
    if always or not marker.exists():
        for path in sources:
            importlib.import_module(
                ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts)
            )
        marker.touch()
