"""A whole recording through a pipeline: `gptr_ros.run`, and all of `gptr run` but its files."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from gptr_ros.errors import InputError
from gptr_ros.estimation.estimator import Update
from gptr_ros.estimation.settings import Settings
from gptr_ros.io.files.settings import assignments_for, settings_from
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.pipeline.pipeline import Pipeline
from gptr_ros.pipeline.recorded_facts import RecordedFacts
from gptr_ros.pipeline.recorded_topics import read_truth
from gptr_ros.pipeline.session import Host, Session
from gptr_ros.result import Result

PathLike = str | os.PathLike[str]
Pose = str | Sequence[float]
Watcher = Callable[[Session, Update], bool]  # is shown each update, and returns whether to go on


def run(
    inputs: PathLike | Sequence[PathLike],
    *,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    ignore: str | Sequence[str] = (),
    map: PathLike | Sequence[PathLike] | None = None,
    anchors: PathLike | None = None,
    calibration: PathLike | Sequence[PathLike] | None = None,
    landmarks: PathLike | None = None,
    target: PathLike | None = None,
    initial_pose: Pose | Mapping[str, Pose] | None = None,
    ground_truth: PathLike | None = None,
) -> Result:
    """Estimate a trajectory from a recording. The keywords are the options of `gptr run`.

    `initial_pose` is x, y, z, roll, pitch and yaw in metres and degrees, or a dict of those by sensor name.
    Input that cannot be used raises `InputError`. An estimate that fails part of the way is returned,
    with the cause in its `failure`.
    """
    files = assignments_for(
        prior_map=map, anchors=anchors, calibration=calibration, landmarks=landmarks, target=target
    )
    result = run_recording(
        _paths(inputs),
        settings_from(config, settings, files),
        [ignore] if isinstance(ignore, str) else ignore,
        _pose_options(initial_pose),
        None if ground_truth is None else str(ground_truth),
    )
    if isinstance(result.failure, InputError):
        raise result.failure
    return result


def run_recording(
    inputs: Sequence[Path],
    settings: Settings,
    ignored: Sequence[str] = (),
    initial_poses: Sequence[str] = (),
    ground_truth: str | None = None,
    watcher: Watcher | None = None,
) -> Result:
    """It raises only if nothing was estimated."""
    pipeline = Pipeline(settings=settings, host=Host(initial_poses=initial_poses))
    interrupted = False
    with Recording(inputs) as recording:
        truth = read_truth(recording, ground_truth)
        with closing(pipeline.play(recording, ignored)) as updates:
            for update in updates:
                assert pipeline.session
                if interrupted := bool(watcher and not watcher(pipeline.session, update)):
                    break
        recorded = RecordedFacts(recording)
    result = pipeline.conclude(interrupted)
    recorded.add_to(result.summary, pipeline.rig)
    if truth:
        result.score(truth)
    return result


def _paths(inputs: Any) -> list[Path]:
    listed = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    if not (
        isinstance(listed, Sequence)
        and listed
        and all(isinstance(p, str | os.PathLike) for p in listed)
    ):
        raise InputError(f"The input must be a path or a list of paths, not {inputs!r}.")
    return [Path(path) for path in listed]


def _pose_options(poses: Any) -> list[str]:
    """As `--initial-pose` would give them."""
    if poses is None:
        return []
    if isinstance(poses, Mapping):
        return [f"{name}={_pose_options(pose)[0]}" for name, pose in poses.items()]
    words = [str(word) for word in np.ravel(poses)]
    return words if all("," in word for word in words) else [",".join(words)]
