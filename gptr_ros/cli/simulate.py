"""`gptr simulate`: write a scenario, and say what lies beside it."""

import glob
import inspect
import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from gptr_ros.errors import InputError
from gptr_ros.simulation import actuated, corridor, flight, mcd, rigs, scenarios, visual

log = logging.getLogger(__name__)

_SCENARIOS: dict[str, Callable[..., Any]] = {
    "hall": scenarios.hall,
    "vehicle": scenarios.vehicle,
    "flight": flight.flight,
    "two-lidars": rigs.two_lidars,
    "actuated": actuated.actuated,
    "mcd": mcd.mcd,
    "visual": visual.visual,
    "board": visual.board,
    "corridor": corridor.corridor,
}
_FLAGS = {"imu": "--no-imu", "moving": "--start"}


def simulate(scenario: str, out: Path, seed: int, options: Mapping[str, Any]) -> None:
    for option in options:
        takers = [
            name
            for name, make in _SCENARIOS.items()
            if option in inspect.signature(make).parameters
        ]
        if scenario not in takers:
            flag = _FLAGS.get(option, f"--{option.replace('_', '-')}")
            raise InputError(f"{flag} is for {' and '.join(takers)}. Leave it out.")
    _SCENARIOS[scenario](seed, **options).write(out)
    if scenario == "mcd":
        log.info("Wrote a bag for each sensor, calibration.yaml and pose_inW.csv to %s.", out)
        return
    topic = (flight if scenario == "flight" else scenarios).TRUTH_TOPIC
    files = sorted(path.name for path in out.parent.glob(f"{glob.escape(out.stem)}_*.*"))
    log.info("Wrote %s, with its truth on %s. Beside it: %s.", out, topic, ", ".join(files))
