"""How well a sensor holds the estimate at the moment, as its own evidence shows."""

from enum import Enum, auto
from typing import Literal

Code = Literal[
    "silent",
    "no_usable_data",
    "degenerate",
    "moving_scene",
    "poor_fit",
    "lost",
    "unconfirmed_start",
    "mount_unknown",
    "not_placed",
    "outside_map",
    "heading_unknown",
    "scale_unknown",
    "outliers",
    "outvoted",
    "disagreement",
    "clock_step",
    "corrected",
    "after_failure",
    "stopped",
    "other",
]
"""Why a span of the health is not ok. docs/troubleshooting.md explains each."""


class Condition(Enum):
    TRACKING = auto()
    WEAK = auto()
    """It holds the estimate in part, or holds it poorly."""
    ABSENT = auto()
    """It has nothing to say: it is silent, covered or not placed yet."""
    CONTRADICTED = auto()
    """It has measurements, and the estimate does not explain them."""
