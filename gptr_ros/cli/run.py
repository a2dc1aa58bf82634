"""`gptr run`: a recording in, a folder of results out."""

import itertools
import logging
import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gptr_ros.cli.console import polite_interrupt, progress_bar, quiet
from gptr_ros.cli.run_inputs import (
    choose_topics,
    initial_body_pose,
    read_truth,
    start_poses,
    with_start_hint,
)
from gptr_ros.errors import EstimationError, GptrError, InputError
from gptr_ros.estimation.estimator import Estimator, Update
from gptr_ros.estimation.settings import Settings
from gptr_ros.io import outputs
from gptr_ros.io.assembly import Assembly
from gptr_ros.io.cameras import load_calibration
from gptr_ros.io.examination import clock_faults, cross_check
from gptr_ros.io.faults import Fault, mended, of_gyro_size
from gptr_ros.io.playback import play, read_ahead, static_frames
from gptr_ros.io.poses import read_poses
from gptr_ros.io.recording import Recording
from gptr_ros.io.rig import Rig
from gptr_ros.report.accuracy import compare_poses, compare_trajectory
from gptr_ros.report.journal import Journal
from gptr_ros.report.remarks import say
from gptr_ros.report.summary import summarize
from gptr_ros.sensors.measurements import ImuSamples

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    inputs: Sequence[Path]
    out: Path
    settings: Settings
    ignored: Sequence[str] = ()
    initial_poses: Sequence[str] = ()
    ground_truth: str | None = None
    report: bool = True


class _FaultsError(Exception):
    def __init__(self, found: Sequence[Fault]) -> None:
        self.found = found


def run(request: Request) -> Journal:
    """A fault of units, clocks or mounts shows within seconds. The run then begins again with the mending settings."""
    request, mends = (
        replace(request, settings=with_start_hint(request.settings, request.initial_poses)),
        list[Fault](),
    )
    with Recording(request.inputs) as recording, polite_interrupt() as interrupted:
        while True:
            try:
                with ExitStack() as stack:
                    return _finish(_Job(request, recording, stack, mends), interrupted)
            except _FaultsError as error:
                for fault in error.found:
                    again = (
                        sum(fault.changes.keys() == earlier.changes.keys() for earlier in mends) > 1
                    )
                    request = replace(
                        request,
                        settings=mended(
                            request.settings, [fault._replace(mendable=False) if again else fault]
                        ),
                    )
                    log.warning("%s Going on with %s.", fault.text, fault.remedy)
                    mends.append(fault)


def _finish(job: "_Job", interrupted: threading.Event) -> Journal:
    """Whatever ends the run early, the estimate up to there is written before the error is raised."""
    failure, first = None, job.rig.streams[0]
    try:
        with progress_bar("Estimating", first.topic.count_hint) as show:
            for update in job.updates():
                job.note(update)
                show(first.counts["messages"])
                if interrupted.is_set():
                    break
        if not interrupted.is_set():
            job.require_fix()
    except GptrError as error:
        failure = error
    if job.journal.times_ns:
        job.write(
            f"failed: {failure}" if failure else "interrupted" if interrupted.is_set() else "done"
        )
    if failure:
        raise failure
    if interrupted.is_set():
        raise KeyboardInterrupt
    if not job.journal.times_ns:
        raise EstimationError(
            "There is no estimate: the input has too few usable measurements. See `gptr inspect`."
        )
    return job.journal


class _Job:
    def __init__(
        self, request: Request, recording: Recording, stack: ExitStack, mends: Sequence[Fault]
    ) -> None:
        self._request, self._began, self._mends = request, time.perf_counter(), mends
        self._next_check = 0.0
        calibration = load_calibration(request.settings)
        choice = choose_topics(
            recording, request.settings, request.ignored, calibration, request.ground_truth
        )
        self.rig = Rig(choice, request.settings, calibration)
        self._truth = read_truth(recording, request.ground_truth)
        batches = play(recording, self.rig.streams)
        batches = itertools.chain(list(itertools.islice(batches, 1)), batches)
        self.rig.require_data()  # by now each stream has been read up to its first usable message

        if found := clock_faults(recording, self.rig):
            raise _FaultsError(found)
        self._map, self.journal = outputs.MapLog(), Journal()
        poses = start_poses(request.initial_poses, self.rig)
        mounts = self.rig.mounts(static_frames(recording), poses)
        self._sensors = Assembly(self.rig, mounts, self._map.add).sensors
        sensors = list(dict.fromkeys(self._sensors.values()))
        self._estimator = Estimator(
            sensors, request.settings, initial_body_pose(poses, self.rig, self._sensors, mounts)
        )
        for line in self.rig.describe():
            log.info("%s", line)
        self._streamed_ns = 0
        staged = ((stream, self.rig.stage(batch)) for _, stream, batch in batches)
        self._batches = stack.enter_context(closing(read_ahead(staged)))

    def updates(self) -> Iterator[Update]:
        estimator, self._started = self._estimator, time.perf_counter()
        try:
            for stream, batch in self._batches:
                if isinstance(batch, ImuSamples):
                    self._start_again(of_gyro_size(self.rig, batch))
                estimator.add(self._sensors[stream], batch)
                for update in estimator.updates():
                    yield update
                    if estimator.is_suspect and update.end > self._next_check:
                        self._cross_check(update.end)
            yield from estimator.updates(finishing=True)
        except EstimationError:
            self._cross_check(estimator.schedule.solved_until or 0.0)
            raise

    def _cross_check(self, now: float) -> None:
        """On a recording of its own, as another thread is reading ours."""
        if self.rig.can_cross_check and self._next_check < math.inf:
            with quiet(), Recording(self._request.inputs) as recording:
                found = cross_check(recording, self.rig, now).faults
            self._next_check = 2 * now + 10 if found is None else math.inf
            self._start_again(found or [])

    def _start_again(self, found: Sequence[Fault]) -> None:
        if found:
            for name in ("trajectory.tum", "online.tum") if self.journal.times_ns else ():
                (self._request.out / name).unlink(missing_ok=True)
            raise _FaultsError(found)

    def note(self, update: Update) -> None:
        """Stream both pose files. The final trajectory replaces this one, which outlasts a kill."""
        out, problem = self._request.out, update.solution.problem
        if not self.journal.times_ns:
            outputs.prepare_folder(out)
            self._streamed_ns = self._estimator.schedule.nanoseconds(problem.curve.start)
        self.journal.note(update, self._estimator.sensors)
        if self._estimator.body.awaits_world:
            self._streamed_ns = update.time_ns
            (out / "online.tum").touch()
            return  # there is no pose in the given world to tell of yet
        times = np.arange(self._streamed_ns, update.time_ns, outputs.PERIOD_NS, dtype=np.int64)
        self._streamed_ns += len(times) * outputs.PERIOD_NS
        times = np.append(times, update.time_ns)
        poses = outputs.poses_of(
            times, self._estimator.body.poses(problem, self._estimator.schedule.seconds(times))
        )
        outputs.append_poses(out / "trajectory.tum", poses.rows(slice(-1)))
        outputs.append_poses(out / "online.tum", poses.rows(slice(-1, None)))

    def require_fix(self) -> None:
        body = self._estimator.body
        localizer = body.localizer
        if body.awaits_world and not localizer:
            causes = "; ".join(sensor.concern for sensor in self._estimator.sensors if sensor.tie)
            raise EstimationError(
                f"No fix: {causes}. The results are odometry, in the frame of the start."
            )
        if localizer and localizer.world_T_solved is None:
            ambiguous = localizer.verdict and localizer.verdict.outcome == "ambiguous"
            remedy = (
                "Give a rough --initial-pose."
                if ambiguous
                else "Check that it is of this place, in metres, with z up."
            )
            raise (EstimationError if ambiguous else InputError)(
                f"No fix: {localizer.explanation()}. {remedy} The results are odometry, in the frame of the start."
            )

    def write(self, status: str) -> None:
        self._ended = time.perf_counter()
        request, snapshot = self._request, self._estimator.close()
        trajectory, world_T_online, lidars = snapshot.result()
        outputs.write_trajectory(request.out, trajectory, lidars)
        if len(self._map):
            self._map.write(request.out / "map.ply", world_T_online)

        summary: dict[str, Any] = {"status": status, "inputs": list(map(str, request.inputs))}
        summary |= summarize(self.rig, self._sensors, request.settings, snapshot, trajectory)
        summary["mended"] = [
            {"fault": fault.text, "settings": fault.changes} for fault in self._mends
        ]
        summary["timing"] = self._timing(summary["trajectory"]["duration_s"])
        comparison = compare_trajectory(trajectory, self._truth) if self._truth else None
        if self._truth and comparison:
            summary["error"] = {"final": comparison.summary()}
            streamed = request.out / "online.tum"
            if streamed.read_text().count("\n") > 2 and (
                online := compare_poses(read_poses(streamed), self._truth)
            ):
                summary["error"]["online"] = online.summary()
        elif self._truth:
            log.warning(
                "The ground truth does not cover the trajectory's times. Is it on the same clock?"
            )
        outputs.write_summary(request.out, summary)
        if request.report:
            from gptr_ros.report.run_report import write_report

            points, sensors = self._map.sample(1_000_000, world_T_online), self._estimator.sensors
            write_report(
                request.out / "report.html",
                summary,
                trajectory,
                sensors,
                self.journal,
                points,
                comparison,
            )
        say(summary)
        log.info("Wrote %s.", request.out / "report.html" if request.report else request.out)

    def _timing(self, duration: float) -> dict[str, float]:
        wall, updates = time.perf_counter() - self._began, np.array(self.journal.seconds)
        return {
            "wall_s": wall,
            "real_time_factor": duration / wall,
            "scan_to_scan_s": self._ended - self._started,
            "updates": len(updates),
            "first_update_s": updates[0],
            "median_update_s": float(np.median(updates)),
        }
