"""Continuous-time motion estimation on a third-order Gaussian process.

The names in `__all__` are the public Python API. Everything else may change between releases.
"""

from typing import TYPE_CHECKING, Any

from gptr_ros.errors import EstimationError, GptrError, InputError

if TYPE_CHECKING:
    from gptr_ros.registration.api import Registration, register
    from gptr_ros.trajectory.trajectory import States, Trajectory

__version__ = "0.1.0"
__all__ = [
    "EstimationError",
    "GptrError",
    "InputError",
    "Registration",
    "States",
    "Trajectory",
    "register",
]


def __getattr__(name: str) -> Any:
    """Load the compiled part on first use, so that `gptr --help` need not wait for it."""
    if name in ("Registration", "register"):
        from gptr_ros.registration import api

        return getattr(api, name)
    if name in __all__:
        from gptr_ros.trajectory import trajectory

        return getattr(trajectory, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
