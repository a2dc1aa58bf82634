"""How well a sensor holds the estimate at the moment, as its own evidence shows."""

from enum import Enum, auto


class Condition(Enum):
    TRACKING = auto()
    WEAK = auto()
    """It holds the estimate in part, or holds it poorly."""
    ABSENT = auto()
    """It has nothing to say: it is silent, covered or not placed yet."""
    CONTRADICTED = auto()
    """It has measurements, and the estimate does not explain them."""
