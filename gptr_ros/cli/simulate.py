"""`gptr simulate`: write a scenario, and say what lies beside it."""

import inspect
import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from gptr_ros.errors import InputError
from gptr_ros.simulation import flight, mcd, rigs, scenarios

log = logging.getLogger(__name__)

_SCENARIOS: dict[str, Callable[..., Any]] = {
    "hall": scenarios.hall,
    "vehicle": scenarios.vehicle,
    "flight": flight.flight,
    "two-lidars": rigs.two_lidars,
    "mcd": mcd.mcd,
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
    log.info("Wrote %s. Its truth is on %s and in %s.", out, topic, scenarios.truth_path(out))
    if scenario == "flight":
        log.info("Its anchors are in %s.", flight.anchors_path(out))
