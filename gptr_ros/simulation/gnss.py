"""A simulated GNSS receiver."""

from collections.abc import Iterator

import numpy as np

from gptr_ros.geometry import geodesy
from gptr_ros.messages.poses import Poses
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.messages.types import NAV_SAT_FIX
from gptr_ros.sensors.gnss.stream import encode_fixes
from gptr_ros.sensors.measurements import Fixes
from gptr_ros.simulation.scenarios import Recorded, recorded

DATUM = 48.0, 11.0, 500.0  # of the simulated world's origin
_JUMP = 10.0  # σ


def fixes_along(
    antenna: Poses, rate: float, sigma: float, jumps: float = 0.0, seed: int = 0
) -> Fixes:
    """With white noise of `sigma` on each axis, and a share of `jumps` that are ten times as far off."""
    rng = np.random.default_rng([seed, 7])
    rows = np.unique(antenna.times_ns // round(1e9 / rate), return_index=True)[1]
    sigmas = sigma * np.where(rng.random((len(rows), 1)) < jumps, _JUMP, 1.0)
    places = geodesy.to_geodetic(
        antenna.positions[rows] + sigmas * rng.normal(size=(len(rows), 3)), np.array(DATUM)
    )
    return Fixes(antenna.times_ns[rows], places, np.tile(sigma**2 * np.eye(3), (len(rows), 1, 1)))


def recorded_fixes(fixes: Fixes, composer: Composer) -> Iterator[Recorded]:
    topic = Topic("/fix", NAV_SAT_FIX, composer.encoding)
    return recorded(topic, fixes.times_ns, encode_fixes(fixes, "gnss", composer))
