"""What a calibration says of one sensor, and what the motion has not shown of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gptr_ros.arrays import Bools, Floats
from gptr_ros.calibration.rig.parts import PRIOR_SIGMAS
from gptr_ros.geometry import rigid
from gptr_ros.trajectory.curve import sandwich

_TURN, _SHIFT, _OFFSET = slice(0, 3), slice(3, 6), slice(6, 7)
_VAGUE = (
    np.radians(2),
    0.1,
    0.02,
)  # σ of a turn, a shift and an offset, from which it counts as unobserved
_LEAST_SWING = np.radians(
    2
)  # RMS; less of it shows a lever arm no better than the gyro's noise seems to


@dataclass
class Finding:
    """Its seven values are a turn about the body's axes, the shift, and the time offset."""

    name: str
    pose: Floats
    offset: float
    covariance: Floats
    applies: Bools
    """Whether each value means anything for this sensor. An antenna has no rotation."""
    residuals: tuple[float, float] | None = None
    """Their typical size in σ: with the given mount and clock, and with these."""
    unobserved: list[str] = field(default_factory=list)

    def keep_what_is_unobserved(self, given: Floats, attitudes: Floats) -> None:
        """At its `given` value, with a wide σ. The `attitudes` are the body's."""
        swings = attitudes - attitudes.mean(axis=0)
        sizes, axes = np.linalg.eigh(np.einsum("nij,nik->jk", swings, swings) / len(swings))
        directions = [
            np.pad(axis, (3, 1))
            for axis in axes.T[sizes < _LEAST_SWING**2]
            if self.applies[_SHIFT].any()
        ]
        for rows, vague in zip((_TURN, _SHIFT, _OFFSET), _VAGUE, strict=True):
            rest = np.eye(7) - sum((np.outer(each, each) for each in directions), np.zeros((7, 7)))
            variances, own = np.linalg.eigh(sandwich(rest, self.covariance)[rows, rows])
            if self.applies[rows].any():
                directions += [np.eye(7)[:, rows] @ each for each in own.T[variances > vague**2]]
        up = attitudes[:, 2].mean(axis=0)
        self.unobserved = list(dict.fromkeys(_in_words(self.name, each, up) for each in directions))
        if not len(held := np.array([*directions, *np.eye(7)[~self.applies]])):
            return
        to_given = rigid.vector_from_rotation(given[:3, :3] @ self.pose[:3, :3].T)
        if self.applies[
            _TURN
        ].any():  # only about what is open, or a large turn would leak into the rest
            to_given = _twist(to_given, held[held[:, _TURN].any(axis=1), _TURN])
        gain = self.covariance @ held.T @ np.linalg.inv(sandwich(held, self.covariance))
        step = (
            gain
            @ held
            @ np.concatenate([to_given, given[:3, 3] - self.pose[:3, 3], [-self.offset]])
        )
        self.pose = rigid.transform(
            rigid.rotation_from_vector(step[_TURN]) @ self.pose[:3, :3],
            self.pose[:3, 3] + step[_SHIFT],
        )
        self.offset += float(step[6])
        self.covariance = self.covariance + sandwich(
            gain @ held, np.diag(PRIOR_SIGMAS**2) - self.covariance
        )

    def summary(self, stamps_offset: float) -> dict[str, Any]:
        """`stamps_offset` is what the settings had already added, against the IMU."""
        values, sigmas = (
            rigid.xyz_rpy_from_transform(self.pose),
            np.sqrt(self.covariance.diagonal()),
        )
        nudged = [
            rigid.transform(turn @ self.pose[:3, :3])
            for turn in rigid.rotation_from_vector(1e-6 * np.eye(3))
        ]
        by_turn = 1e6 * (
            (np.array([rigid.xyz_rpy_from_transform(pose) - values for pose in nudged]).T[3:] + 180)
            % 360
            - 180
        )
        summary = {
            "xyz": values[:3],
            "xyz_sigma": sigmas[_SHIFT],
            "rpy_deg": values[3:],
            "rpy_deg_sigma": np.sqrt(sandwich(by_turn, self.covariance[_TURN, _TURN]).diagonal()),
            "time_offset_s": self.offset + stamps_offset,
            "time_offset_s_sigma": sigmas[6],
            "xyz_rpy": values,
            "sigma_m": sigmas[_SHIFT],
            "sigma_deg": np.degrees(sigmas[_TURN]),
            "unobservable": self.unobserved,
        }
        if self.residuals:
            summary["residual_sigmas"] = dict(zip(("before", "after"), self.residuals, strict=True))
        return summary


def _twist(turn: Floats, axes: Floats) -> Floats:
    if len(axes) != 1:
        return turn
    quat = rigid.quat_from_rotation(rigid.rotation_from_vector(turn))
    return np.asarray(2 * np.arctan2(quat[:3] @ axes[0], quat[3]) * axes[0])


def _in_words(name: str, direction: Floats, up: Floats) -> str:
    if direction[6]:
        return f"The clock of {name} is unobserved, and keeps its given offset. Changes of pace would show it."
    own = direction[_TURN] + direction[_SHIFT]
    axis, is_upright = "xyz"[np.abs(own).argmax()], abs(own @ up) > 0.9
    if direction[_TURN].any():
        what, motion = (
            f"rotation of {name} about the body's {axis}",
            "Turning about, or speeding up along, another axis",
        )
    elif is_upright:
        what, motion = (
            f"height of the lever arm of {name}, along the body's {axis},",
            "Rolling and pitching, as on ramps,",
        )
    else:
        what, motion = (
            f"lever arm of {name} along the body's {axis}",
            "Turning further about another axis",
        )
    return f"The {what} is unobserved, and keeps its given value. {motion} would show it."
