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
    "damaged_recording",
    "corrected",
    "after_failure",
    "stopped",
    "other",
]
"""Why a span of the health is not ok. Each stands in `ADVICE`."""

ADVICE: dict[Code, tuple[str, str]] = {
    "silent": ("It sends nothing.", "Check its driver and cable. It joins again by itself."),
    "no_usable_data": (
        "It sends, but is covered or has too little to go by.",
        "Uncover it, or give it more to see.",
    ),
    "degenerate": ("It sees nothing that holds some direction.", "Add wheels, a camera or fixes."),
    "moving_scene": (
        "It sees mostly things that move.",
        "None: the IMU is followed until that ends.",
    ),
    "poor_fit": (
        "It fits its map or tracks worse than usual.",
        "If that lasts, run `gptr calibrate`.",
    ),
    "lost": (
        "It has no place in its map, or has lost its tracks.",
        "Return to a known place, or add an IMU.",
    ),
    "unconfirmed_start": (
        "It began with scans that disagree.",
        "Start more slowly, among things that stand still.",
    ),
    "mount_unknown": (
        "The motion has not shown its mount.",
        "Turn about two axes, or state the mount.",
    ),
    "not_placed": (
        "The place of the frame that it measures in is not yet known.",
        "Move, or give an initial pose.",
    ),
    "outside_map": ("It has left the prior map.", "Return to the map, or extend that."),
    "heading_unknown": (
        "The motion has not shown the heading.",
        "Speed up and turn, or add wheels or a second antenna.",
    ),
    "scale_unknown": (
        "The motion has not shown one camera's scale.",
        "Speed up and slow down, or add a second camera.",
    ),
    "outliers": ("It has jumped, or hears reflections.", "Give it a clear line of sight."),
    "outvoted": (
        "It disagrees with the others, which are believed.",
        "Look for a slip, multipath or a wrong mount.",
    ),
    "disagreement": (
        "It disagrees, and nothing says which is right.",
        "Run `gptr calibrate`, or add a third sensor.",
    ),
    "clock_step": (
        "Its clock has stepped; the cause says by how much.",
        "Synchronize first, and only slew after that.",
    ),
    "damaged_recording": (
        "Some of its messages are lost to a damaged stretch of the bag.",
        "Copy the bag again from where it was recorded.",
    ),
    "corrected": (
        "A node has handed its estimate over to a new one.",
        "Copy `mended` from the summary to the settings.",
    ),
    "after_failure": (
        "Nothing has placed the estimate since it failed.",
        "Close a loop, or add a map, anchors or GNSS.",
    ),
    "stopped": ("An error has ended the run.", "See the cause, and run `gptr inspect`."),
    "other": ("A plugin gives no code.", "See the cause."),
}
"""What each code says of its sensor, and the remedy."""


class Condition(Enum):
    TRACKING = auto()
    WEAK = auto()
    """It holds the estimate in part, or holds it poorly."""
    ABSENT = auto()
    """It has nothing to say: it is silent, covered or not placed yet."""
    CONTRADICTED = auto()
    """It has measurements, and the estimate does not explain them."""
