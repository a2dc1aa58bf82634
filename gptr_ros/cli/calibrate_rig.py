"""`gptr calibrate` with no target: a recording of a rig's motion in, its mounts, clocks and anchors out."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import gptr_ros
from gptr_ros.calibration.rig import results as rig_results
from gptr_ros.cli.calibrate import Request
from gptr_ros.errors import EstimationError
from gptr_ros.estimation.settings import Settings
from gptr_ros.io.files import results, rig_outputs
from gptr_ros.io.files.calibration_outputs import CAMCHAIN, write_camchain
from gptr_ros.io.files.settings import flatten
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.pipeline.recorded_topics import read_truth
from gptr_ros.pipeline.rig_calibration import RigOutcome, calibrate_rig
from gptr_ros.report.accuracy import compare_trajectory
from gptr_ros.trajectory.states import unpack
from gptr_ros.trajectory.trajectory import Trajectory

log = logging.getLogger(__name__)

_VAGUE_ANCHOR = 0.3  # metres of σ
_OF_THIS_RUN = "trajectory.", "calibration.", "kinds"  # settings that say nothing of the rig


def calibrate(request: Request, ignored: Sequence[str], survey: bool) -> dict[str, Any]:
    began, out = time.perf_counter(), request.out
    with Recording(request.inputs) as recording, threadpool_limits(1):
        truth = read_truth(recording, request.ground_truth)
        outcome = calibrate_rig(recording, request.settings, ignored, survey)
    rig, batch = outcome.recorded.rig, outcome.batch
    results.prepare_folder(out)
    summary: dict[str, Any] = {"status": "done", "version": gptr_ros.__version__}
    summary |= {"inputs": list(map(str, request.inputs)), "mounts": _mounts(outcome)}
    values = _changed(rig.settings.model_dump())
    if batch:
        summary["world"], world_T_batch = rig_results.world_of(batch, outcome.site, rig)
        trajectory = rig_results.trajectory_in(batch, world_T_batch)
        values |= rig_results.settings_of(batch, outcome.findings, rig, survey)
        summary["parameters"] = {
            p.name: {
                "value": batch.solution.value(p),
                "sigma": batch.solution.sigma(p),
                "unit": p.unit,
            }
            for p in batch.problem.places
            if not p.name.endswith(("_turn", "_shift", "_frame", "anchors"))
        }
        if survey and outcome.site:
            positions, sigmas = rig_results.anchors_in(batch, outcome.site, world_T_batch)
            summary["anchors"] = {
                str(anchor): {"xyz": xyz, "xyz_sigma": sigma}
                for anchor, xyz, sigma in zip(
                    outcome.site.ids.tolist(), positions, sigmas, strict=True
                )
            }
            path = _unless_it_is_the_input(out / "anchors.csv", rig.settings.uwb.anchors)
            rig_outputs.write_anchors(path, outcome.site.ids, positions, sigmas)
            values["uwb.anchors"] = str(path.resolve())
    elif path_of_camera := outcome.path:
        start_ns = outcome.recorded.origin_ns + round(path_of_camera.start * 1e9)
        trajectory = Trajectory(unpack(path_of_camera.knots), start_ns, path_of_camera.model.dt)
    else:
        raise EstimationError(
            "No sensor beside the IMU has anything to calibrate from. See `gptr inspect`."
        )
    if outcome.cameras:
        assert rig.imu
        own = replace(
            rig.calibration, cameras=tuple(outcome.cameras.values()), imu_topic=rig.imu.topic.name
        )
        write_camchain(out / CAMCHAIN, own)
        values["rig.calibration"] = str((out / CAMCHAIN).resolve())
    results.write_trajectory(out, trajectory, {})
    rig_outputs.write_settings(out / "rig.yaml", values)
    rig_outputs.write_urdf(out / "rig.urdf", *_links(outcome))
    summary |= {
        "timing": {"wall_s": time.perf_counter() - began},
        "settings": rig.settings.model_dump(),
    }
    if comparison := compare_trajectory(trajectory, truth) if truth else None:
        summary["error"] = {"final": comparison.summary()}
    results.write_summary(out, summary)
    if request.report:
        from gptr_ros.report.rig_report import write_report

        write_report(out / "report.html", summary, batch, trajectory)
    _say(summary, out)
    return summary


def _changed(settings: dict[str, Any]) -> dict[str, Any]:
    """What the user has said of the rig, such as its topics, goes into rig.yaml too."""
    defaults = flatten(Settings().model_dump())
    return {
        key: list(value) if isinstance(value, tuple) else value
        for key, value in flatten(settings).items()
        if value != defaults.get(key) and not key.startswith(_OF_THIS_RUN)
    }


def _mounts(outcome: RigOutcome) -> dict[str, Any]:
    rig = outcome.recorded.rig
    assert rig.imu
    added = {
        s.topic.sensor_name: getattr(s.settings, "time_offset", s.time_offset) for s in rig.streams
    }
    added |= {f"cam{i}": camera.time_offset for i, camera in enumerate(rig.calibration.cameras)}
    return {
        name: {"parent": rig.imu.topic.sensor_name}
        | found.summary(
            added.get(name, rig.settings.uwb.time_offset) - rig.settings.imu.time_offset
        )
        for name, found in outcome.findings.items()
    }


def _links(outcome: RigOutcome) -> tuple[str, dict[str, Any]]:
    """Each goes by its messages' frame if that is its own, and else by its name."""
    rig = outcome.recorded.rig
    frames = {s.topic.sensor_name: s.frame for s in rig.streams if rig.kind_of(s) != "uwb"}
    body, links = rig.body_frame or "imu", dict[str, Any]()
    for name, found in outcome.findings.items():
        is_own = (frame := frames.get(name)) and list(frames.values()).count(frame) == 1
        link = str(frame) if is_own else name
        links[f"{link}_link" if link in (body, *links) else link] = found.pose
    return body, links


def _unless_it_is_the_input(path: Path, given: str) -> Path:
    """A rough file in the output folder is kept, under another name."""
    if given and path.exists() and path.samefile(given):
        path.replace(path.with_name("anchors-given.csv"))
    return path


def _say(summary: dict[str, Any], out: Path) -> None:
    for name, mount in summary["mounts"].items():
        log.info(
            "%s: (%.4f, %.4f, %.4f) m, (%.2f, %.2f, %.2f)°, %+.2f ms; σ up to %.3g mm, %.3g°, %.3g ms.",
            *(name, *mount["xyz_rpy"], 1e3 * mount["time_offset_s"]),
            *(
                1e3 * mount["sigma_m"].max(),
                mount["sigma_deg"].max(),
                1e3 * mount["time_offset_s_sigma"],
            ),
        )
        for sentence in mount["unobservable"]:
            log.warning("%s", sentence)
    if anchors := summary.get("anchors"):
        log.info("Surveyed %d anchors. Their frame is %s.", len(anchors), summary["world"])
        if vague := [
            name for name, anchor in anchors.items() if np.max(anchor["xyz_sigma"]) > _VAGUE_ANCHOR
        ]:
            log.warning(
                "The σ of anchor %s is over %g m. Carry the tag further, higher and lower, and nearer to each.",
                ", ".join(vague),
                _VAGUE_ANCHOR,
            )
    log.info("Wrote %s.", out / "rig.yaml")
