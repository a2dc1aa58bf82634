"""The cameras' front end. All of a rig's cameras are one sensor, since they share their landmarks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S, Floats
from gptr_ros.factors.pose import Pose
from gptr_ros.geometry import rigid
from gptr_ros.rig.calibration import Camera
from gptr_ros.sensors.camera.drift import Drift
from gptr_ros.sensors.camera.initialization import adjust, likeliest_scale
from gptr_ros.sensors.camera.known_points import KnownPoints
from gptr_ros.sensors.camera.landmarks import Landmarks
from gptr_ros.sensors.camera.optics import Optics
from gptr_ros.sensors.camera.scale import OBSERVED, BlindTravel, bias_hides_scale, scale_sigma
from gptr_ros.sensors.camera.settings import CameraSettings
from gptr_ros.sensors.camera.standstill import NO_PARALLAX, Standstill
from gptr_ros.sensors.camera.target_files import known_points
from gptr_ros.sensors.camera.tracker import FeatureTracker
from gptr_ros.sensors.camera.tracks import Tracks
from gptr_ros.sensors.condition import Condition
from gptr_ros.sensors.measurements import Features, Frame
from gptr_ros.sensors.platform import SITE, Platform
from gptr_ros.sensors.roles import Beacons, Mapper
from gptr_ros.sensors.sensor import Measures, Sensor
from gptr_ros.solver.factor import Factor, Parameter
from gptr_ros.solver.levenberg_marquardt import Solution
from gptr_ros.solver.problem import Problem
from gptr_ros.trajectory import state

_MONOCULAR_START = 1.5  # seconds, in which acceleration has to show the scale
_LONGEST_START = 4.5  # seconds; a longer window is too slow to solve at every update
_SLOW_IMU = 30.0  # Hz; below this, the samples miss much of the acceleration that shows the scale
_SLOW_SCALE, _LOST_SCALE = 0.05, 0.5  # relative σ of the scale with such an IMU, and of a wrong one
_READJUST = 0.5  # seconds, in which most landmarks stay in view
_TURNING = 0.25  # rad/s, at which a usual readout moves the outer rows by a pixel
_UNDER_WAY = 0.2  # m/s, from which depths show again
_MOST_OUTLIERS = 0.5  # beyond half, the robust loss no longer knows which side is right
_SMOOTHING = 0.1  # the newest update's share in the running share of outliers
_FEW_FEATURES = 8  # fewer do not fix a pose against outliers


class VisualSensor(Sensor):
    measures = Measures.ODOMETRY | Measures.SCENE

    def __init__(
        self,
        name: str,
        cameras: Sequence[Camera],
        settings: CameraSettings,
        platform: Platform,
        landmarks: Landmarks | None = None,
    ) -> None:
        super().__init__(name)
        self._cameras, self._settings, self._platform = cameras, settings, platform
        self._optics = Optics(
            cameras, platform.body, settings.refine, settings.readout, settings.readout_sigma
        )
        self._tracker: FeatureTracker | None = None
        self._tracks = Tracks(self._optics, settings, self.counts)
        self.landmarks = landmarks
        self.alignment = platform.frame(self, SITE) if landmarks else None
        self._known = (
            KnownPoints(self._optics, self.alignment, settings, self.counts)
            if self.alignment
            else None
        )
        self.holds_from, self._drift = np.inf, Drift()
        self.spent: Sequence[int] = ()
        self._heard: set[int] = set()
        self._counted, self._outlier_share = (0, 0), 0.0
        self._solved_until = self._end = -np.inf
        self._standstill = Standstill(self._tracks)
        self._adjusted_at, self._is_scale_open = -np.inf, False
        self._blind, self._has_slow_imu = BlindTravel(), False

    @property
    def start_duration(self) -> float:
        return _MONOCULAR_START if self._lacks_scale else 0.0

    @property
    def drift(self) -> Floats:
        return self._drift.covariance

    @property
    def beacons(self) -> Beacons | None:
        known = self.landmarks
        return Beacons("known landmarks", known.ids, known.positions) if known else None

    def prepare(self, measurements: Frame | Features) -> Features:
        """Turn an image into features, and put features on the IMU's clock."""
        if isinstance(measurements, Frame):
            target = known_points(self._settings)[1]
            self._tracker = self._tracker or FeatureTracker(
                self._cameras, self._settings.most_tracks, target
            )
            measurements = self._tracker.track(measurements)
        offsets_ns = np.array([round(camera.time_offset * NS_PER_S) for camera in self._cameras])
        return measurements._replace(
            times_ns=measurements.times_ns + offsets_ns[measurements.cameras]
        )

    def add(self, times: Floats, measurements: Features) -> None:
        _, cameras, ids, pixels = measurements
        rays, times = np.full((len(times), 3), np.nan), times.copy()
        for i in np.unique(cameras).tolist():
            own, camera = cameras == i, self._cameras[i]
            rays[own] = camera.model.unproject(pixels[own])
            times[own] = camera.row_times(times[own], pixels[own], self._settings.readout)
            if i not in self._heard:
                self._heard.add(i)
                self.parameters = [*self.parameters, *self._optics.views[i].parameters]
        free = np.isfinite(rays[:, 0])
        if self._known and self.landmarks:
            known, points = self.landmarks.find(ids)
            both, free = known & free, ~known & free
            self._known.add(
                times[both], cameras[both], points[both[known]], pixels[both], rays[both]
            )
        self._tracks.add(times[free], cameras[free], ids[free], pixels[free], rays[free])

    def factors(self, start: float, end: float) -> list[Factor]:
        body = self._optics.body
        factors = [body.wrap(factor) for factor in self._tracks.factors(start, end)]
        if self._known and self.alignment:
            factors += [self.alignment.wrap(body.wrap(f)) for f in self._known.factors(start, end)]
        return factors + self._standstill.factors(start, end)

    def start(self, problem: Problem, end: float, others: Sequence[Factor]) -> Problem:
        """Bundle adjustment from a standstill, and once more with the depths that it has found.

        One camera's start then stays in the window, to be adjusted anew, until its scale is observed.
        """
        if self._is_led or len(self._tracks.rows) < 20:
            return problem
        problem = problem.with_parameters(self._readouts(problem))
        first = np.array([problem.curve.start])
        held = Pose(first, problem.curve.poses(first), np.repeat([1.0, 1e-3], 3))

        def factors() -> list[Factor]:
            return [*others, held, *self.factors(first[0], end)]

        for _ in range(2):
            problem = adjust(self._tracks, problem, end, factors).problem
        if self._lacks_scale and self._has_moved(problem, end):
            solution = likeliest_scale(self._tracks, problem, end, factors)
            problem, self._adjusted_at, self.holds_from = solution.problem, end, first[0]
            self._note_scale(solution, end)
        return problem

    def begin(self, problem: Problem, end: float) -> None:
        self._end, start = end, problem.curve.start
        if imu := self._optics.body.imu:
            samples = imu.copy_samples().measured(start, end)
            self._has_slow_imu = 0 < len(samples) < _SLOW_IMU * (end - start)

    def revise(self, problem: Problem) -> Problem:
        before, self._solved_until = self._solved_until, self._end
        if self._known:
            self._known.place(problem, self._end)
        if self._adjusted_at + _READJUST <= self._end and self.holds_from <= problem.curve.start:
            problem = self._readjusted(problem)
        self._tracks.cast(problem, self._end)
        lens = None
        if self._lacks_scale:
            lever, since = self._lever(problem), max(before, problem.curve.start)
            self._standstill.judge(problem.curve.knots[-1], lever, since, self._end)
            if self.holds_from == np.inf:
                lens = rigid.apply(self._optics.body.track_T_body(problem), lever[None])[0]
        else:
            self._standstill.release()
        problem = replace(problem, prior=replace(problem.prior, only_camera=lens))
        problem = problem.with_parameters(self._readouts(problem))
        return self._tracks.admit(problem, self._end, as_bearings=self._standstill.pivots)

    def associate(self, solution: Solution, end: float, first_round: bool) -> bool:
        self._end, kinds = end, (kind for kind in (self._tracks, self._known) if kind)
        if first_round and self.holds_from < np.inf:
            self._note_scale(solution, self._solved_until)
            self._judge(len(solution.problem.landmarks.keys), solution.problem)
        settled = [
            kind.gate(solution.problem, self._solved_until, end, first_round) for kind in kinds
        ]
        return all(settled)

    def retire(self, solution: Solution, until: float) -> None:
        residuals, spent = self._tracks.retire(solution.problem, until, self._end)
        self.record("feature", residuals)
        self.spent, seen = spent.tolist(), len(solution.problem.landmarks.keys) - len(spent)
        if self._known:
            self.record("known landmark", residuals := self._known.retire(solution.problem, until))
            seen += len(residuals) + len(self._known.rows)
        self._standstill.retire(until)
        self._note_drift(solution.problem, until)
        self._note_scale(solution, self._solved_until)
        self._judge(seen, solution.problem)
        if self.alignment and self.alignment.is_pending and not self.concern:
            self.report(self.condition, "no known landmark has been seen yet", "not_placed")

    def findings(self) -> dict[str, Any]:
        kind = self._known if self._known and not self.counts["landmarks"] else self._tracks
        return {"cameras": len(self._heard), "noise_px": round(kind.noise.sigma, 3)}

    @property
    def _is_led(self) -> bool:
        """A LiDAR, once it has data, is better at finding the first motion."""
        return any(lidar.counts["received"] for lidar in self._platform.all(Mapper)[:1])

    @property
    def _lacks_scale(self) -> bool:
        return (
            len(self._heard) == 1
            and not self._is_led
            and not (self._known and len(self._known.rows))
        )

    def _has_moved(self, problem: Problem, end: float) -> bool:
        self._tracks.cast(problem, end)
        ends = np.arange(end, problem.curve.start, -_READJUST)
        swings = [swing for swing in map(self._tracks.parallax, ends) if swing < np.inf]
        return max(swings, default=np.inf) >= NO_PARALLAX

    def _readjusted(self, problem: Problem) -> Problem:
        start, end, imu = problem.curve.start, self._end, self._optics.body.imu
        if not imu:
            return problem
        self._adjusted_at, inertial = end, imu.factors(start, end)
        return likeliest_scale(
            self._tracks, problem, end, lambda: [*inertial, *self.factors(start, end)]
        ).problem

    def _lever(self, problem: Problem) -> Floats:
        return problem.value(self._optics.views[min(self._heard)].parameters.shift)

    def _readouts(self, problem: Problem) -> list[Parameter]:
        """Without a turn they would take up the depths' errors. Known landmarks' factors have none."""
        rates = np.linalg.norm(problem.curve.knots[:, state.OMEGA], axis=1)
        if self._known or np.median(rates) < _TURNING:
            return []
        return [self._optics.views[i].readout for i in sorted(self._heard)]

    def _note_drift(self, problem: Problem, until: float) -> None:
        if not self._lacks_scale or self._platform.measures(Measures.POSITION):
            return
        knot, seconds = problem.curve.knots[0], until - problem.curve.start
        way, depth = seconds * float(np.linalg.norm(knot[state.VELOCITY])), 1 / self._tracks.typical
        self._drift.travel(way, depth, self._tracks.angular_noise)
        if self._has_slow_imu:
            self._drift.doubt(_SLOW_SCALE * float(np.linalg.norm(knot[state.POSITION])))
        if self._standstill.pivots:
            self._drift.pivot(knot, seconds, float(np.linalg.norm(self._lever(problem))), depth)
        elif way > seconds * _UNDER_WAY:
            self._drift.end_pivot()

    def _note_scale(self, solution: Solution, end: float) -> None:
        """A body that stands still has no scale to get wrong."""
        parallax = self._tracks.parallax(end) if self._lacks_scale else 0.0
        moves = parallax >= NO_PARALLAX and not self._standstill.pivots
        self._is_scale_open = moves and scale_sigma(solution) > OBSERVED
        if 2 * NO_PARALLAX < parallax < np.inf and moves and self.holds_from == np.inf:
            self._blind.note(end, self._is_scale_open)
        if not self._is_scale_open or end > self.holds_from + _LONGEST_START:
            self.holds_from = np.inf

    def _judge(self, seen: int, problem: Problem) -> None:
        used, rejected = self.counts["used"], self.counts["rejected"]
        new_used, new_rejected = used - self._counted[0], rejected - self._counted[1]
        self._counted = used, rejected
        if new_used + new_rejected:
            self._outlier_share += _SMOOTHING * (
                new_rejected / (new_used + new_rejected) - self._outlier_share
            )
        way = float(np.linalg.norm(problem.curve.knots[-1, state.POSITION]))
        if self._outlier_share > _MOST_OUTLIERS:
            self.report(
                Condition.CONTRADICTED,
                f"most features of {self.name} disagree with the estimate: check the calibration",
                "lost",
            )
        elif seen < _FEW_FEATURES:
            self.report(
                Condition.ABSENT, f"{self.name} has few features to go by", "no_usable_data"
            )
        elif self._lacks_scale and bias_hides_scale(problem, self._optics.body.imu):
            self.report(
                Condition.CONTRADICTED if self._has_slow_imu else Condition.WEAK,
                f"the scale of {self.name} may be wrong, as it takes an absurd accelerometer bias: "
                "check the calibration and imu.accel_bias",
                "scale_unknown",
            )
            self._drift.doubt(_LOST_SCALE * way)
        elif self._is_scale_open and self._blind.is_too_long:
            self.report(
                Condition.CONTRADICTED,
                f"{self.name} has travelled without ever finding the scale: "
                "start at rest, or add a second camera or wheels",
                "scale_unknown",
            )
            self._drift.doubt(_LOST_SCALE * way)
        elif self._is_scale_open:
            self.report(
                Condition.WEAK,
                f"{self.name} has no sure scale until the body accelerates",
                "scale_unknown",
            )
        else:
            self.report(Condition.TRACKING)
