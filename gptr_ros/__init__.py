"""Continuous-time motion estimation on a third-order Gaussian process.

The names in `__all__`, here and in `gptr_ros.extension`, are the public Python API.
Everything else may change between releases.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from gptr_ros.errors import EstimationError, GptrError, InputError

if TYPE_CHECKING:
    from gptr_ros.pipeline.pipeline import Pipeline
    from gptr_ros.pipeline.run import run
    from gptr_ros.registration.api import Registration, register
    from gptr_ros.result import Result
    from gptr_ros.trajectory.trajectory import States, Trajectory

__version__ = "0.1.0"
__all__ = [
    "EstimationError",
    "GptrError",
    "InputError",
    "Pipeline",
    "Registration",
    "Result",
    "States",
    "Trajectory",
    "register",
    "run",
]

_HOMES = {
    "Pipeline": "pipeline.pipeline",
    "run": "pipeline.run",
    "Result": "result",
    "Registration": "registration.api",
    "register": "registration.api",
    "States": "trajectory.trajectory",
    "Trajectory": "trajectory.trajectory",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())  # a library prints only when asked


def __getattr__(name: str) -> Any:
    """Load the compiled part on first use, so that `gptr --help` need not wait for it."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
