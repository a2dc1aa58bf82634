"""What a solved batch says: the calibration, how sure it is, and the trajectory."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.calibration.batch import Batch
from gptr_ros.factors.imu import gravity_vector
from gptr_ros.factors.scaled_imu import scale_matrices
from gptr_ros.geometry import rigid
from gptr_ros.rig.calibration import Calibration, ImuScale
from gptr_ros.solver.factor import Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.trajectory import state
from gptr_ros.trajectory.curve import sandwich
from gptr_ros.trajectory.trajectory import Trajectory, unpack

# The largest σ at which a parameter counts as calibrated. For intrinsics, it is that of a pixel's place.
_LARGEST_SIGMAS = {
    "turn": np.radians(0.5),
    "shift": 0.01,
    "time_offset": 0.002,
    "scale": 0.01,
    "intrinsics": 2.0,
}
_LARGEST_RESIDUAL = 2.0  # pixels


@dataclass(frozen=True)
class Outcome:
    batch: Batch
    solution: Solution

    def sigma(self, parameter: Parameter) -> Floats:
        return np.sqrt(np.diag(self.solution.covariance(parameter)))

    def undetermined(self) -> list[str]:
        """The parameters that the recording does not fix."""
        sigmas = {p.name: self.sigma(p).max() for p in self.solution.problem.places}
        for camera in self.batch.cameras.values():
            if (lens := camera.view.parameters.intrinsics).free:
                model = camera.view.model.with_intrinsics(self.solution.problem.value(lens))
                ring = np.array([[-1, 0], [1, 0], [0, -1], [0, 1], [0, 0]]) * 0.4 + 0.5
                by_lens = model.jacobians(model.unproject(ring * [model.width, model.height]))[2]
                spread = sandwich(np.nan_to_num(by_lens), self.solution.covariance(lens))
                sigmas[lens.name] = np.sqrt(np.trace(spread, axis1=1, axis2=2).max())
        return [
            n
            for n, sigma in sigmas.items()
            for kind, most in _LARGEST_SIGMAS.items()
            if n.endswith(kind) and sigma > most
        ]

    def fault(self) -> str:
        """Why this is no calibration, if it is none."""
        for name, camera in self.batch.cameras.items():
            if camera.sigma > _LARGEST_RESIDUAL:
                return (
                    f"The corners of {name} lie {camera.sigma:.1f} px from where the calibration puts them. "
                    "Check its intrinsics or pass --intrinsics, and for a rolling shutter set camera.readout."
                )
        if names := self.undetermined():
            return (
                f"The recording does not fix {', '.join(names)}. Record again with more motion about and along "
                "all three axes, and with the target all over the image."
            )
        return ""

    def calibration(self, given: Calibration) -> Calibration:
        value, cameras = self.solution.problem.value, []
        for camera, unknowns in zip(given.cameras, self.batch.cameras.values(), strict=True):
            turn, shift, offset, intrinsics = map(value, unknowns.view.parameters)
            mount = rigid.transform(
                unknowns.view.rotation @ rigid.rotation_from_vector(turn), shift
            )
            model = camera.model.with_intrinsics(intrinsics)
            cameras.append(
                replace(camera, model=model, imu_T_camera=mount, time_offset=float(offset[0]))
            )
        before = given.imu_scale or ImuScale()
        scale = ImuScale(*np.matmul(scale_matrices(*map(value, self.batch.scales)), before))
        return replace(given, cameras=tuple(cameras), imu_scale=scale)

    def gravity(self) -> tuple[Floats, Floats]:
        """In the target's frame, with its σ."""
        gravity, by_tilt = gravity_vector(self.solution.problem.value(self.batch.imu.gravity_tilt))
        back = self.batch.solved_T_target[:3, :3].T
        spread = sandwich(back @ by_tilt, self.solution.covariance(self.batch.imu.gravity_tilt))
        return back @ gravity, np.sqrt(np.diag(spread))

    def trajectory(self, origin_ns: int) -> Trajectory:
        """The IMU's, in the target's frame."""
        curve, spread = self.solution.problem.curve, self.solution.covariances
        knots, jacobian = state.change_world(curve.knots, rigid.invert(self.batch.solved_T_target))
        model = vars(curve.model).copy()
        for blocks in spread.knots, spread.cross:  # in place: they are most of a long run's memory
            for part in np.array_split(blocks, len(blocks) // 256 + 1):
                part[:] = sandwich(jacobian, part)
        return Trajectory(
            unpack(knots),
            origin_ns + round(curve.start * 1e9),
            model.pop("dt"),
            **model,
            covariances=spread.knots,
            cross_covariances=spread.cross,
            end_ns=origin_ns + round(self.batch.span[1] * 1e9),
        )

    def summary(self, calibration: Calibration, errors: Mapping[str, Floats]) -> dict[str, Any]:
        problem, unsure, cameras = self.solution.problem, self.undetermined(), {}
        parameters = {
            p.name: {
                "value": problem.value(p),
                "sigma": self.sigma(p),
                "unit": p.unit,
                "calibrated": p.name not in unsure,
            }
            for p in problem.places
        }
        parameters["gravity"] |= dict(
            zip(("value", "sigma", "unit"), (*self.gravity(), "m/s²"), strict=True)
        )
        for (name, unknowns), camera in zip(
            self.batch.cameras.items(), calibration.cameras, strict=True
        ):
            assert camera.imu_T_camera is not None
            parameters[f"{name}_turn"]["value"] = rigid.vector_from_rotation(
                camera.imu_T_camera[:3, :3]
            )
            cameras[name] = {
                "T_imu_cam": camera.imu_T_camera,
                "xyz_rpy": rigid.xyz_rpy_from_transform(camera.imu_T_camera),
                "time_offset_s": camera.time_offset,
                "intrinsics": dict(zip(camera.model.names, camera.model.intrinsics, strict=True)),
                "corners_used": len(errors[name]),
                "corners_rejected": unknowns.rejected,
                "reprojection_rms_px": float(np.sqrt(2 * np.nanmean(errors[name] ** 2))),
            }
        return {"cameras": cameras, "parameters": parameters}
