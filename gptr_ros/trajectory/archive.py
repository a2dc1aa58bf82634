"""The `trajectory.npz` container: plain arrays under a format version, and never a pickle."""

import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from gptr_ros.disk import read_arrays, replacing
from gptr_ros.errors import InputError

FORMAT_VERSION = 1


def write(path: str | os.PathLike[str], **entries: Any) -> None:
    with replacing(Path(path)) as file:
        np.savez(file, format_version=FORMAT_VERSION, **entries)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The entries, with scalars as Python values."""
    remedy = "Give the trajectory.npz that `gptr run` wrote."
    try:
        entries = read_arrays(path)
        version = int(entries.pop("format_version"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {remedy}") from error
    except (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a saved trajectory, or is damaged. {remedy}") from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade gptr_ros."
        )
    return {name: value.item() if value.ndim == 0 else value for name, value in entries.items()}
