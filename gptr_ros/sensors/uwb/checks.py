"""What UWB's first minute shows: anchors that are not where their file says, and an IMU on another clock."""

from typing import cast

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.console import quiet
from gptr_ros.errors import InputError
from gptr_ros.messages.stream import Measurements
from gptr_ros.rig.rig import Rig
from gptr_ros.sensors.checks import Check, Fault, joined
from gptr_ros.sensors.imu.attitude_guess import InertialPrediction
from gptr_ros.sensors.imu.buffer import ImuBuffer
from gptr_ros.sensors.imu.replay import averaged
from gptr_ros.sensors.imu.stream import is_crazyflie
from gptr_ros.sensors.measurements import NO_ANCHOR, Anchors, ImuSamples, Ranges
from gptr_ros.sensors.timeline import scattered
from gptr_ros.sensors.uwb.anchors import require_anchors
from gptr_ros.sensors.uwb.path_fit import PathFit, closing_in
from gptr_ros.sensors.uwb.wrong_anchors import Rows, find_moves, with_moves

_LOOKS = 3.0, 10.0, 19.0, 35.0, 60.0  # seconds of measurements at which they are judged
_RATE = 80.0  # measurements a second that are looked at
_FEWEST = 100
_LEAST_OFFSET = 0.15  # seconds; a path's accelerations date nothing more finely


class UwbCheck(Check):
    def __init__(self) -> None:
        self._looks, self._ranges, self._samples = list(_LOOKS), list[Ranges](), list[ImuSamples]()
        self._has_leapt = False

    def of_prepared(self, rig: Rig, batch: Measurements) -> list[Fault]:
        if not (self._looks and rig.of("uwb") and len(batch.times_ns)):
            return []
        is_wanted = (
            isinstance(batch, ImuSamples) and self._ranges and not (rig.lidars or rig.of("camera"))
        )
        if is_wanted and abs(self._age(batch)) < 2 * _LOOKS[-1]:
            self._samples.append(cast(ImuSamples, batch))
        if not isinstance(batch, Ranges):
            return []
        if self._ranges and not -_LOOKS[0] < self._age(batch) < self._looks[0] + _LOOKS[-1]:
            if not self._has_leapt:  # one stamp may be wrong; a second shows a gap
                self._has_leapt = True
                return []
            self._ranges, self._samples = [], []
        self._has_leapt = False
        self._ranges.append(batch)
        if self._age(batch) <= self._looks[0]:
            return []
        del self._looks[0]
        found = self._look(rig)
        if not self._looks:
            self._ranges, self._samples = [], []
        return found

    def _age(self, batch: Measurements) -> float:
        return float(batch.times_ns[-1] - self._ranges[0].times_ns[0]) / NS_PER_S

    def _look(self, rig: Rig) -> list[Fault]:
        try:
            anchors = with_moves(require_anchors(rig.settings.uwb), rig.settings.uwb.moved_anchors)
        except InputError:
            return []  # building the sensor says so
        origin_ns = int(self._ranges[0].times_ns[0])
        if len((rows := self._rows(anchors, origin_ns)).times) < _FEWEST:
            return []
        has_moved_two = len(rig.settings.uwb.moved_anchors) > 4
        if (
            moves := {}
            if has_moved_two
            else find_moves(rows, anchors.positions, rig.settings.uwb.noise)
        ):
            return [_of_moves(rig, anchors, moves)]
        return self._of_clock(rig, rows, anchors, origin_ns) if self._samples else []

    def _rows(self, anchors: Anchors, origin_ns: int) -> Rows:
        every = Ranges(*map(np.concatenate, zip(*self._ranges, strict=True)))
        times = (every.times_ns - origin_ns) / NS_PER_S
        ids = np.stack(
            [
                every.anchors,
                np.where(every.references == NO_ANCHOR, every.anchors, every.references),
            ]
        )
        places = np.minimum(anchors.ids.searchsorted(ids), len(anchors.ids) - 1)
        kept = (anchors.ids[places] == ids).all(axis=0) & (times >= 0) & (times <= times[-1])
        (rows,) = np.nonzero(kept & scattered(len(times), _RATE * times[-1] / len(times)))
        rows = rows[np.argsort(times[rows], kind="stable")]
        return Rows(times[rows], every.values[rows], *places[:, rows])

    def _of_clock(self, rig: Rig, rows: Rows, anchors: Anchors, origin_ns: int) -> list[Fault]:
        assert rig.imu
        samples = joined(self._samples)
        buffer = ImuBuffer("", rig.settings.imu, (2e-3, 2e-2))
        buffer.crazyflie, buffer.expects_rectification = is_crazyflie(rig.selection.topics), True
        with quiet():
            buffer.add((samples.times_ns - origin_ns) / NS_PER_S, samples)
            means = averaged(buffer.between(0, rows.times[-1]))
        fit = PathFit(rows.times, rows.geometry(anchors.positions))
        if len(means) < _FEWEST or rig.settings.imu.gravity == "removed":
            return []
        path = fit.solve(
            anchors.positions.mean(axis=0), closing_in(2.0, 2 * rig.settings.uwb.noise)
        )
        offset = InertialPrediction.of(means.times, means["samples"], path.times).time_offset(
            path.positions
        )
        if offset is None or abs(offset) < _LEAST_OFFSET:
            return []
        text = f"The stamps of {rig.imu.topic.name} are {-offset:+.2f} s off those of {rig.of('uwb')[0].topic.name}."
        return [Fault(text, {"imu.time_offset": rig.settings.imu.time_offset + offset})]


def _of_moves(rig: Rig, anchors: Anchors, moves: dict[int, Floats]) -> Fault:
    names = [int(anchors.ids[row]) for row in moves]
    if len(moves) == 2:
        text = (
            f"Anchors {names[0]} and {names[1]} are swapped: each is where the file has the other."
        )
    else:
        ((row, place),) = moves.items()
        distance, (x, y, z) = np.linalg.norm(place - anchors.positions[row]), place
        text = f"Anchor {names[0]} is {distance:.1f} m from its stated place: "
        text += f"the data put it at ({x:.2f}, {y:.2f}, {z:.2f})."
    rows = (
        v
        for name, place in zip(names, moves.values(), strict=True)
        for v in (name, *place.round(3).tolist())
    )
    return Fault(text, {"uwb.moved_anchors": (*rig.settings.uwb.moved_anchors, *rows)})
