"""`gptr run`: a recording in, a folder of results out."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gptr_ros.arrays import Floats, Ints
from gptr_ros.cli.terminal import polite_interrupt
from gptr_ros.console import progress_bar
from gptr_ros.errors import GptrError
from gptr_ros.estimation.estimator import Update
from gptr_ros.estimation.settings import Settings
from gptr_ros.io.files import results
from gptr_ros.messages.poses import Poses
from gptr_ros.pipeline.run import run_recording
from gptr_ros.pipeline.session import Session
from gptr_ros.report.remarks import say
from gptr_ros.result import Result

log = logging.getLogger(__name__)

_STREAMED = "trajectory.tum", "online.tum"
_WRITE_PERIOD = 0.25  # seconds


@dataclass(frozen=True)
class Request:
    inputs: Sequence[Path]
    out: Path
    settings: Settings
    ignored: Sequence[str] = ()
    initial_poses: Sequence[str] = ()
    ground_truth: str | None = None
    report: bool = True


def run(request: Request) -> Result:
    """Whatever ends the run early, the estimate up to there is written before the error is raised."""
    out, streamer = request.out, _PoseStreamer(request.out)
    with polite_interrupt() as interrupted:
        with progress_bar("Estimating") as show:

            def watch(session: Session, update: Update) -> bool:
                streamer.append(session, update)
                first = session.rig.streams[0]
                show(first.counts["messages"], first.topic.count_hint)
                return not interrupted.is_set()

            try:
                result = run_recording(
                    request.inputs,
                    request.settings,
                    request.ignored,
                    request.initial_poses,
                    request.ground_truth,
                    watch,
                )
            except GptrError:
                streamer.discard()
                raise
        result.write_into(out, request.report)
    say(result.summary)
    log.info("Wrote %s.", out / "report.html" if request.report else out)
    if interrupted.is_set():
        raise KeyboardInterrupt
    if result.failure:
        raise result.failure
    return result


class _PoseStreamer:
    """Both pose files grow with the run, so that they outlast a kill. The result replaces them."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._next_ns = folder, 0
        self._session: Session | None = None
        self._waiting: list[tuple[Ints, Floats]] = []
        self._last: dict[str, Poses] = {}
        self._write_at = 0.0

    def append(self, session: Session, update: Update) -> None:
        estimator, problem = session.estimator, update.solution.problem
        if session is not self._session:
            self.discard()
            results.prepare_folder(self._folder)
            self._session = session
            self._next_ns = estimator.schedule.nanoseconds(problem.curve.start)
        if estimator.body.awaits_world:  # there is no pose in the given world to tell of yet
            self._next_ns = update.time_ns
            return
        times = np.arange(self._next_ns, update.time_ns, results.PERIOD_NS, dtype=np.int64)
        self._next_ns += len(times) * results.PERIOD_NS
        times = np.append(times, update.time_ns)
        self._waiting.append(
            (times, estimator.body.poses(problem, estimator.schedule.seconds(times)))
        )
        if time.monotonic() > self._write_at:
            self._write()

    def _write(self) -> None:
        times, poses = map(np.concatenate, zip(*self._waiting, strict=True))
        is_newest = np.zeros(len(times), bool)
        is_newest[np.cumsum([len(part) for part, _ in self._waiting]) - 1] = True
        for name, rows in zip(_STREAMED, (~is_newest, is_newest), strict=True):
            if rows.any():
                self._last[name] = results.poses_of(times[rows], poses[rows], self._last.get(name))
                results.append_poses(self._folder / name, self._last[name])
        self._waiting, self._write_at = [], time.monotonic() + _WRITE_PERIOD

    def discard(self) -> None:
        """The poses of a session that the pipeline has dropped."""
        self._waiting = []
        for name in _STREAMED if self._session else ():
            (self._folder / name).unlink(missing_ok=True)
