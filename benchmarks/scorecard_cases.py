"""The scorecard's rows: where each recording is, how it is spoiled, and how a run of it is scored."""

import functools
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scorecard_lidar
import yaml
from scorecard_cameras import begun_later
from spoiling import SPOILS, spoiled_copy

import gptr_ros
from gptr_ros.arrays import Floats
from gptr_ros.geometry import geodesy, rigid
from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.files.results import sample_times
from gptr_ros.io.recordings.bag_writer import write_bag
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.poses import Poses
from gptr_ros.messages.serialization import Composer, deserialize, stamp_of
from gptr_ros.pipeline.recorded_topics import read_truth
from gptr_ros.report.accuracy import Comparison, compare_poses, compare_trajectory
from gptr_ros.simulation.gnss import DATUM, fixes_along, recorded_fixes
from gptr_ros.simulation.look_alikes import identical_blocks, identical_floors
from gptr_ros.simulation.scenarios import LidarScenario, truth_path

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("GPTR_DATA", ROOT.parent / "shared" / "data"))
FIELD = DATA.parent / "field"
KEPT = Path(os.environ.get("GPTR_SCORECARD", ROOT / "out" / "scorecard"))


@dataclass(frozen=True)
class Case:
    inputs: Callable[[], Path]
    truth: Path | str | None = None
    """A file, or a topic. With none, the case named in `whole` stands in for it."""
    target: float | None = None
    options: dict[str, Any] = field(default_factory=dict)
    aligned: bool = True
    whole: str = ""
    may_fail: bool = False
    """Whether a verdict of `failed` is as good as meeting the target."""
    honest: bool = False
    """Whether it must be within 3σ for 95% of the time."""
    beats_online: bool = False
    """Whether the final error must be no larger than the online one."""
    beats_fixes: bool = False
    """Whether the final error must be no larger than that of the GNSS fixes themselves."""


class Score(NamedTuple):
    rmse: float
    verdict: str
    beyond_3_sigma: float = np.nan
    sigma: float = np.nan
    silently_wrong: float = 0.0
    """The share of the time that is called ok, and is over 1 m and 3σ off."""
    online_rmse: float = np.nan
    fixes_rmse: float = np.nan
    crash: str = ""
    """An exception that is none of the program's own errors."""

    def faults(self, case: Case) -> list[str]:
        if self.crash:
            return [self.crash]
        is_good = self.rmse <= (case.target or 0.1)
        checks = {
            "over its target": case.target
            and not is_good
            and not (case.may_fail and self.verdict == "failed"),
            "wrong in silence": self.silently_wrong > 0,
            "a good run called failed": is_good and self.verdict == "failed" and not case.may_fail,
            "σ too small": case.honest and self.beyond_3_sigma > 0.05,
            "worse than online": case.beats_online and not self.rmse <= self.online_rmse,
            "worse than the fixes": case.beats_fixes and not self.rmse <= self.fixes_rmse,
        }
        return [text for text, holds in checks.items() if holds]


@functools.lru_cache(maxsize=1)
def result_of(name: str) -> gptr_ros.Result:
    return gptr_ros.run(CASES[name].inputs(), **CASES[name].options)


def truth_of(case: Case) -> Poses | None:
    if case.truth is None and not case.whole:
        return None
    if case.truth is None:
        trajectory = result_of(case.whole).trajectory
        states = trajectory.states(times_ns := sample_times(trajectory))
        return Poses(times_ns, states.position, states.quat_xyzw)
    with Recording([CASES[case.whole].inputs() if case.whole else case.inputs()]) as recording:
        return read_truth(recording, str(case.truth))


def score(name: str) -> Score:
    case = CASES[name]
    truth = truth_of(case)
    try:
        result = gptr_ros.run(case.inputs(), **case.options) if case.whole else result_of(name)
    except gptr_ros.GptrError as error:
        return Score(np.inf, "refused" if isinstance(error, gptr_ros.InputError) else "failed")
    trajectory, verdict = result.trajectory, result.health["verdict"]
    if truth is None or not (comparison := compare_trajectory(trajectory, truth)):
        return Score(np.nan, verdict)
    rows = slice(None, None, len(comparison.times_ns) // 500 + 1)
    times_ns = comparison.times_ns[rows]
    errors = (
        _errors_from_the_start(trajectory, comparison, truth)
        if case.aligned
        else comparison.errors(False)
    )
    errors = np.abs(errors[rows])
    sigmas = np.sqrt(np.diagonal(trajectory.covariances(times_ns), axis1=1, axis2=2)[:, 3:6])
    beyond, seconds = (errors > 3 * sigmas).any(axis=1), (times_ns - trajectory.start_ns) / 1e9
    is_ok = np.ones(len(seconds), bool)
    for span in result.health["spans"]:
        is_ok &= (seconds < span["start_s"]) | (seconds > span["end_s"])
    wrong = is_ok & beyond & (np.linalg.norm(errors, axis=1) > 1)
    size = np.median(np.linalg.norm(sigmas, axis=1))
    online = compare_poses(result.journal.online_poses(trajectory.end_ns), truth)
    return Score(
        comparison.rmse(case.aligned),
        verdict,
        beyond.mean(),
        size,
        wrong.mean(),
        online_rmse=online.rmse(case.aligned) if online else np.nan,
        fixes_rmse=_rmse_of_fixes(case, truth) if case.beats_fixes else np.nan,
    )


def _rmse_of_fixes(case: Case, truth: Poses) -> float:
    """Of /fix, against a truth that is east, north and up from the datum in the case's settings."""
    datum = yaml.safe_load(case.options["config"].read_text())["gnss"]["datum"]
    with Recording([case.inputs()]) as recording:
        topic = recording.topics["/fix"]
        fixes = [deserialize(raw, topic) for _, raw in recording.messages(topic.name)]
    times_ns = np.array([stamp_of(fix) for fix in fixes])
    places = np.array([(fix.latitude, fix.longitude, fix.altitude) for fix in fixes])
    unturned = np.tile([0.0, 0.0, 0.0, 1.0], (len(fixes), 1))
    poses = Poses(times_ns, geodesy.to_local(places, np.array(datum)), unturned)
    comparison = compare_poses(poses, truth)
    return comparison.rmse(aligned=False) if comparison else np.nan


def _errors_from_the_start(
    trajectory: gptr_ros.Trajectory, comparison: Comparison, truth: Poses
) -> Floats:
    """An odometry's σ is against its first pose. A truth of another frame on the body is aligned as a whole."""
    first = trajectory.states(comparison.times_ns[:1])
    true_rotation = rigid.rotation_from_quat(
        truth.quats_xyzw[truth.times_ns.searchsorted(comparison.times_ns[0])]
    )
    turn = first.rotation[0] @ true_rotation.T
    moves = comparison.estimated - comparison.estimated[0], comparison.true - comparison.true[0]
    own, whole = (moves[0] - moves[1] @ r.T for r in (turn, comparison.truth_T_world[:3, :3].T))
    return whole if np.linalg.norm(whole) < np.linalg.norm(own) / 3 else own


def real(path: str, truth: str | None = None, target: float | None = None, **more: Any) -> Case:
    is_topic = truth and truth.startswith("/")
    return Case(
        lambda: DATA / path, truth if is_topic or not truth else DATA / truth, target, **more
    )


def generated(script: str, name: str) -> Path:
    """The bag that one of the field's scripts writes, beside its truth."""
    if not (KEPT / name / "truth.tum").exists():
        command = [sys.executable, "-B", script, name, str(KEPT.resolve() / name)]
        subprocess.run(command, cwd=FIELD, check=True, stdout=subprocess.DEVNULL)
    return KEPT / name / "bag.bag"


def mix(name: str, target: float | None = None, has_anchors: bool = False, **more: Any) -> Case:
    """A mix of sensors with GNSS, whose settings give the truth's datum."""
    options = {"config": KEPT / name / "settings.yaml"}
    if has_anchors:
        options["anchors"] = KEPT / name / "anchors.csv"
    made = functools.partial(generated, "mixes.py", name)
    return Case(made, KEPT / name / "truth.tum", target, options, aligned=False, **more)


def aligned_mix(name: str, target: float) -> Case:
    return Case(functools.partial(generated, "mixes.py", name), KEPT / name / "truth.tum", target)


def filmed(name: str, target: float) -> Case:
    """One camera's tracks and an IMU."""
    options = {"calibration": KEPT / name / "camchain.yaml"}
    return replace(aligned_mix(name, target), options=options, honest=True)


def condition(name: str, target: float, **more: Any) -> Case:
    made = functools.partial(generated, "make.py", name)
    if "anchor" in name:
        more |= {"options": {"anchors": KEPT / name / "anchors.csv"}, "aligned": False}
    return Case(made, KEPT / name / "truth.tum", target, **more)


def with_two_lidars(name: str) -> Case:
    """A condition with a second LiDAR, which must do as well as with one."""
    folder = KEPT / f"{name}-two-lidars"

    def made() -> Path:
        if not (folder / "truth.tum").exists():
            command = [sys.executable, "-B", scorecard_lidar.__file__, FIELD, name, folder]
            subprocess.run(command, check=True)
        return folder / "bag.bag"

    return Case(made, folder / "truth.tum", CASES[name].target, honest=True)


def simulated(name: str, scenario: Callable[[], LidarScenario], target: float) -> Case:
    bag = KEPT / name.replace(" ", "_")

    def made() -> Path:
        if not truth_path(bag).exists():
            scenario().write(bag)
        return bag

    return Case(made, truth_path(bag), target)


def ring_with_fixes() -> Path:
    ring, folder = CASES["ring"].inputs(), KEPT / "ring with fixes"
    if not (folder / "fixes.bag").exists():
        folder.mkdir(exist_ok=True)
        (folder / "ring.bag").symlink_to(ring)
        fixes = fixes_along(read_poses(ring.with_name("truth.tum")), rate=5, sigma=2, jumps=0.05)
        write_bag(folder / "fixes.bag", recorded_fixes(fixes, Composer("ros1")))
    return folder


def spoiled(name: str, how: str, target: float | None = None) -> Case:
    whole = CASES[name]
    inputs = functools.partial(
        spoiled_copy, whole.inputs, how, KEPT / f"{name}, {how}".replace("/", " ")
    )
    return replace(whole, inputs=inputs, target=target, whole=name, honest=False)


def util(flight: str) -> Case:
    anchors = DATA / "util" / f"anchor_{flight.partition('-')[0]}.npz"
    options = {"config": "util", "anchors": anchors}
    return real(f"util/{flight}.bag", "/pose_data", 0.5, options=options, aligned=False)


def radio(folder: str, target: float, **options: Any) -> Case:
    options["anchors"] = DATA / folder / "anchors.csv"
    return real(f"{folder}/bag.bag", f"{folder}/truth.tum", target, options=options, aligned=False)


def isas() -> Case:
    """Its anchors are in the bag, in a frame with z down."""
    bag, anchors = DATA / "isas/ISAS-Walk1.bag", KEPT / "isas_anchors.csv"

    def with_anchors() -> Path:
        with Recording([bag]) as recording:
            raw = next(recording.messages("/anchor_list"))[1]
            listed = deserialize(raw, recording.topics["/anchor_list"]).anchor
        rows = (f"{a.id},{a.position.x},{-a.position.y},{-a.position.z}\n" for a in listed)
        KEPT.mkdir(parents=True, exist_ok=True)
        anchors.write_text("".join(rows))
        return bag

    return Case(
        with_anchors, "/vive/transform/tracker_1_ref", 0.11, {"config": "isas", "anchors": anchors}
    )


_BASALT = DATA / "formats/calibration/basalt/tumvi_512_ds_calib.json"
CASES = {
    "car": real("car"),
    "kitti": real("kitti", "kitti/truth.tum", 0.2),
    "ouster": real("ouster/accelerating.bag"),
    "livox/shack": real("livox/shack", "livox/shack/reference.tum", 1.0, may_fail=True),
    "livox/campus": real("livox/campus", "livox/campus/reference.tum", 1.0, may_fail=True),
    "turtlebot4": real("planar/turtlebot4"),
    **{
        name: real(f"planar/{name}/bag.bag", f"planar/{name}/truth.tum", 0.15)
        for name in ("csail", "intel")
    },
    "nodding": real("planar/nodding.bag", options={"settings": {"actuator.axis": [0, 1, 0]}}),
    "tumvi": real(
        "tumvi/images", "tumvi/images/mav0/mocap0/data.csv", 0.03, options={"calibration": _BASALT}
    ),
    **{f"util/{path.stem}": util(path.stem) for path in sorted((DATA / "util").glob("*.bag"))},
    **{name: condition(name, 0.01) for name in ("no-gravity", "split-imu", "instant", "deskewed")},
    **{
        f"euroc-mh01 from {start} s": Case(
            functools.partial(
                begun_later, DATA / "euroc-mh01", KEPT / f"euroc-mh01-{start}", start
            ),
            DATA / "euroc-mh01/truth.tum",
            0.015,
        )
        for start in range(6)
    },
    "starloc": radio("starloc", 0.25, config=DATA / "starloc/settings.yaml"),
    "linktrack": radio("linktrack", 0.12),
    "isas": isas(),
    "labyrinth": radio("labyrinth", 0.15),
    "plaza": radio("plaza", 0.6),
    "miluv": radio("miluv", 0.45, config=DATA / "miluv/settings.yaml"),
    "misplaced-anchor": condition("misplaced-anchor", 0.1),
    "swapped-anchors": condition("swapped-anchors", 0.15),
    "outside-anchors": condition("outside-anchors", 0.5),
    "ring": condition("ring", 0.1),
    "ring with fixes": Case(
        ring_with_fixes,
        KEPT / "ring/truth.tum",
        0.4,
        {"settings": {"gnss.topic": "auto", "gnss.datum": DATUM}},
        aligned=False,
    ),
    # 0.3 in the outages, which are a quarter of the time, and 0.1 with fixes.
    "gnss": real("gnss/bag.bag", "gnss/truth.tum", 0.17, aligned=False, honest=True),
    "out-of-reach": mix("out-of-reach", 0.06, has_anchors=True, beats_online=True),
    "late-gnss": mix("late-gnss", 0.06, has_anchors=True, beats_online=True),
    "fixes-alone": mix("fixes-alone", beats_fixes=True),
    "crawl": mix("crawl", 0.06),
    "glide": mix("glide", beats_fixes=True),
    "lever": mix("lever", 0.1),
    "bad-first-fix": mix("bad-first-fix", 0.035),
    "delayed-fixes": mix("delayed-fixes", 0.03),
    "multipath": mix("multipath", 0.1),
    "stuck": aligned_mix("stuck", 0.15),
    "skid": aligned_mix("skid", 0.02),
    "clock-step": aligned_mix("clock-step", 0.1),
    "clocks-step": aligned_mix("clocks-step", 0.1),
    "spin": filmed("spin", 0.08),
    "shutter": filmed("shutter", 0.04),
    "cruise": filmed("cruise", 0.15),
    "berlin": real("berlin/bag.bag", "berlin/truth.tum", aligned=False),
    "flat": condition("flat", 0.02),
    "lorries-leave": condition("lorries-leave", 0.1),
    # The targets of these three are RKO-LIO's errors.
    "convoy": condition("convoy", 5.7, honest=True),
    "operator": condition("operator", 8.2, honest=True),
    "lift": condition("lift", 4.2, honest=True),
}
CASES |= {f"{name}, two LiDARs": with_two_lidars(name) for name in scorecard_lidar.SECOND_LIDARS}
# A wrong closure would be off by a block or a storey.
CASES |= {
    name: simulated(name, functools.partial(place, seed), 0.1)
    for place in (identical_blocks, identical_floors)
    for seed in range(10)
    for name in [f"{place.__name__.replace('_', ' ')} {seed}"]
}
_OF_RATE = "early scans lost", "half rate", "third rate"
CASES |= {
    f"car, {how}": spoiled("car", how, 0.1 if how in _OF_RATE else None)
    for how in SPOILS
    if "IMU" not in how
}
CASES |= {f"kitti, {how}": spoiled("kitti", how) for how in SPOILS}
for _name in "turtlebot4", "livox/shack", "tumvi", "util/0426-traj3":
    CASES |= {
        f"{_name}, {how}": spoiled(_name, how)
        for how in ("some lost", "half rate", "later start", "it stops")
    }
