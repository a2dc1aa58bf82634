"""Where a LiDAR sits on a body whose motion is known: from its own motion, or from a map.

An error of a mount is a turn and then a shift of the LiDAR, both along the body's axes.
"""

from typing import NamedTuple

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid, so3
from gptr_ros.sensors.lidar.degeneracy import direction_text
from gptr_ros.sensors.lidar.scan_match import Match

KNOWN = np.repeat([np.radians(1), 0.03], 3)
"""A mount is known once no direction of it has a larger σ than this."""
_MOTION_SIGMA = np.repeat([0.005, 0.02], 3)  # of one odometry's step against another's
_SHARED_ERROR = 10.0  # how many points err together
_SLACKS = 1, 1, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0.02, 0, 0  # of the guess's σ


class MountEstimate(NamedTuple):
    body_T_lidar: Floats
    information: Floats

    @classmethod
    def about(cls, body_T_lidar: Floats, radians: float, metres: float) -> "MountEstimate":
        return cls(body_T_lidar, np.diag(np.repeat([radians, metres], 3) ** -2.0))

    @property
    def sigmas(self) -> tuple[float, float]:
        """Of the worst turn and the worst shift."""
        spread = np.linalg.inv(self.information)
        turn, shift = (np.linalg.eigvalsh(spread[i : i + 3, i : i + 3])[-1] ** 0.5 for i in (0, 3))
        return float(turn), float(shift)

    @property
    def axis_sigmas(self) -> Floats:
        return np.sqrt(np.diag(np.linalg.inv(self.information)))

    def unobservable(self) -> list[str]:
        """The directions that are not known, in words."""
        spread, names = np.linalg.inv(self.information), []
        for i, kind in (0, "turn about"), (3, "shift along"):
            variances, axes = np.linalg.eigh(spread[i : i + 3, i : i + 3])
            for axis in axes.T[variances > KNOWN[i] ** 2]:
                names.append(f"{kind} {direction_text(axis)}")
        return names

    def improved(self, mount: Floats, rows: Floats, residuals: Floats) -> "MountEstimate":
        """One Gauss–Newton step from `mount`, with this belief as the prior."""
        information = self.information + rows.T @ rows
        pull = self.information @ rigid.difference(mount, self.body_T_lidar) + rows.T @ residuals
        return MountEstimate(nudged(mount, -np.linalg.solve(information, pull)), information)


def nudged(mount: Floats, error: Floats) -> Floats:
    turn: Floats = np.array(so3.exp(error[:3].tolist()))
    return rigid.transform(turn @ mount[:3, :3], mount[:3, 3] + error[3:])


def steps(poses: Floats, apart: int) -> Floats:
    """From each pose to the one `apart` rows on, in its own frame, as a rotation vector and a shift."""
    back = np.swapaxes(poses[:-apart, :3], 1, 2)
    shifts = back @ (poses[apart:, 3] - poses[:-apart, 3])[..., None]
    return np.hstack([rigid.vector_from_rotation(back @ poses[apart:, :3]), shifts[..., 0]])


def mismatches(body: Floats, own: Floats, mount: Floats) -> Floats:
    """AX against XB, over σ, for each of the two sensors' `steps`."""
    swept = (rigid.rotation_from_vector(body[:, :3]) - np.eye(3)) @ mount[:3, 3]
    turned = (own.reshape(-1, 3) @ mount[:3, :3].T).reshape(-1, 6)
    return (body + np.pad(swept, [(0, 0), (3, 0)]) - turned) / _MOTION_SIGMA


def by_steps(body: Floats, mount: Floats) -> Floats:
    """(N, 6, 6): the Jacobian of the `mismatches` where they vanish, which needs only the body."""
    lever = rigid.rotation_from_vector(body[:, :3]) - np.eye(3)
    rows = np.zeros((len(body), 6, 6))
    rows[:, :3, :3], rows[:, 3:, 3:] = rigid.hat(body[:, :3]), lever
    rows[:, 3:, :3] = rigid.hat(body[:, 3:] + lever @ mount[:3, 3])
    return rows / _MOTION_SIGMA[:, None]


def from_motions(body: Floats, own: Floats, prior: MountEstimate | None) -> MountEstimate | None:
    """Hand–eye calibration, AX = XB, on the two sensors' `steps`. None where they disagree."""
    if prior is None:
        # The turns are the same vectors in two frames. So are the shifts, but for the lever arm.
        weights = np.repeat([1.0, 0.1], 3)
        sources, targets = ((part * weights).reshape(-1, 3) for part in (own, body))
        guess = rigid.align(np.vstack([sources, -sources]), np.vstack([targets, -targets]))
        prior = MountEstimate.about(guess, np.pi, 1.0)
    belief = prior
    for tolerance in 30, 20, 10, 6, 4, 3, 3, 3:
        mount = belief.body_T_lidar
        errors = mismatches(body, own, mount)
        roots = (1 + (errors**2).sum(axis=1, keepdims=True) / tolerance**2) ** -1.0
        rows = by_steps(body, mount) * roots[..., None]
        belief = prior.improved(mount, rows.reshape(-1, 6), (errors * roots).ravel())
    return belief if np.mean(roots > 0.5) > 0.4 else None


class ScanAlignment(NamedTuple):
    """Points in the LiDAR's frame, each with the body's pose at its time, and the map to lay them on."""

    points: Floats
    poses: Floats
    match: Match

    def closeness(self, mount: Floats, slack: float = 0.0) -> Floats:
        """From one for a point on its plane to zero for one far off or without."""
        _, residuals = self._linearize(mount, np.full(len(self.points), slack))
        return np.exp(-(residuals**2) / 8) * (residuals != 0)

    def fit(self, prior: MountEstimate, start: Floats) -> MountEstimate:
        """Point-to-plane alignment, with a slack that shrinks from the prior's own σ to nothing."""
        (turn, shift), belief = prior.sigmas, prior._replace(body_T_lidar=start)
        reach = np.minimum(shift + turn * np.linalg.norm(self.points, axis=1), 2.0) / 2
        for share in _SLACKS:
            rows, residuals = self._linearize(belief.body_T_lidar, share * reach)
            roots = ((1 + residuals**2 / 4) * _SHARED_ERROR) ** -0.5
            belief = prior.improved(belief.body_T_lidar, rows * roots[:, None], residuals * roots)
        return belief

    def _linearize(self, mount: Floats, slack: Floats) -> tuple[Floats, Floats]:
        arms, rotations = self.points @ mount[:3, :3].T, self.poses[:, :3]
        world = np.einsum("nij,nj->ni", rotations, arms + mount[:3, 3]) + self.poses[:, 3]
        planes = self.match(world, slack)
        normals = np.einsum("nji,nj->ni", rotations, planes[:, :3])
        residuals = np.einsum("ni,ni->n", planes[:, :3], world) + planes[:, 3]
        rows, (x, y, z), (a, b, c) = np.empty((6, len(arms))), arms.T, normals.T
        rows[0], rows[1], rows[2], rows[3:] = y * c - z * b, z * a - x * c, x * b - y * a, normals.T
        return rows.T, residuals
