"""From a session to its result, and the content of summary.json."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import gptr_ros
from gptr_ros.arrays import NS_PER_S
from gptr_ros.errors import EstimationError, GptrError
from gptr_ros.estimation.health import failure_in, with_closures, without
from gptr_ros.estimation.snapshot import Snapshot
from gptr_ros.geometry import rigid
from gptr_ros.io.files.results import sample_times
from gptr_ros.pipeline.session import Session
from gptr_ros.result import Plotted, Result
from gptr_ros.sensors.checks import Fault
from gptr_ros.sensors.condition import Code
from gptr_ros.sensors.roles import Summarizes
from gptr_ros.trajectory.trajectory import Trajectory


class RunFacts(NamedTuple):
    """What the pipeline knows of a run, beyond its last session."""

    inputs: Sequence[str]
    corrections: Sequence[Fault]
    began: float
    failure: GptrError | None = None
    interrupted: bool = False


def result_maker(
    session: Session, snapshot: Snapshot, facts: RunFacts, anchor: bool
) -> Callable[[], Result]:
    """The smoothing is left to the returned function, which the session need not wait for."""
    journal, ended = session.journal.copy(), time.perf_counter()
    online_health = without(session.health(facts.failure), _resolved(session, snapshot))
    closed = session.loop_closer.so_far() if session.loop_closer else lambda: (None, [])

    def make() -> Result:
        correction, closures = closed()
        health, failure = online_health, facts.failure
        if not failure:
            health = with_closures(health, [(c["earlier_time_s"], c["time_s"]) for c in closures])
        if not failure and (text := failure_in(health)):
            failure = EstimationError(
                f"{text} The results are kept; `health` in the summary says which spans hold."
            )
        status = f"failed: {failure}" if failure else "done"
        if facts.interrupted and not facts.failure:
            status = "interrupted"
        final = snapshot.solved_again()
        estimate = final.result(anchor, correction)
        summary: dict[str, Any] = {"status": status, "health": health, "inputs": facts.inputs}
        summary |= _summarize(session, final, estimate.trajectory)
        wall = time.perf_counter() - facts.began
        summary["loop_closures"] = closures
        summary["mended"] = [{"fault": f.text, "settings": f.changes} for f in facts.corrections]
        summary["timing"] = {
            "wall_s": wall,
            "real_time_factor": summary["trajectory"]["duration_s"] / wall,
            "scan_to_scan_s": ended - session.began,
            "updates": len(journal.seconds),
            "first_update_s": journal.seconds[0],
            "median_update_s": float(np.median(journal.seconds)),
        }
        plotted = Plotted.of(final.body.platform)
        return Result(estimate, summary, failure, session.map_log, journal, plotted)

    return make


def extent(trajectory: Trajectory) -> dict[str, Any]:
    positions = trajectory.states(sample_times(trajectory, NS_PER_S // 10)).position
    return {
        "start_ns": trajectory.start_ns,
        "end_ns": trajectory.end_ns,
        "duration_s": (trajectory.end_ns - trajectory.start_ns) / NS_PER_S,
        "length_m": float(np.linalg.norm(np.diff(positions, axis=0), axis=1).sum()),
    }


def _resolved(session: Session, snapshot: Snapshot) -> set[tuple[Code, str]]:
    """What was unknown at first and is known now holds for all of the final trajectory."""
    codes: list[Code] = ["not_placed", "mount_unknown"]
    if snapshot.second_pass:
        codes.append("heading_unknown")
    sensors = session.platform.sensors
    return {(code, s.name) for code in codes for s in sensors if not (s.concern and s.code == code)}


def _summarize(session: Session, snapshot: Snapshot, trajectory: Trajectory) -> dict[str, Any]:
    rig, sensors = session.rig, session.sensors
    solution = snapshot.solution
    summary: dict[str, Any] = {
        "version": gptr_ros.__version__,
        "trajectory": extent(trajectory),
        "sensors": {
            stream.topic.sensor_name: {
                "topic": stream.topic.name,
                "type": stream.topic.type,
                "frame": stream.frame,
                "found": stream.findings() | sensor.findings(),
                "counts": {**stream.counts, **sensor.counts},
                "residual_rms_sigmas": {
                    kind: residuals.rms for kind, residuals in sensor.residuals.items()
                },
            }
            for stream, sensor in sensors.items()
        },
        "left_out": rig.left_out,
        "parameters": {
            parameter.name: {
                "value": solution.problem.value(parameter),
                "sigma": np.sqrt(np.diag(solution.covariance(parameter))),
                "unit": parameter.unit,
            }
            for parameter in solution.problem.places
        },
        "settings": rig.settings.model_dump(),
    }
    platform, world_T_solved = snapshot.body.platform, snapshot.given_T_solved
    for name, frame in platform.frames.items():
        if frame is not platform.world and frame.is_placed and world_T_solved is not None:
            pose = world_T_solved @ rigid.invert(frame.world_T_solved(solution.problem))
            summary.setdefault("frames", {})[name] = {"xyz_rpy": rigid.xyz_rpy_from_transform(pose)}
    for sensor in platform.all(Summarizes):
        sensor.add_to_summary(summary, solution)
    return summary
