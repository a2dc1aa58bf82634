"""What a launch file's arguments mean: which nodes to start, and with which parameters. It needs no ROS."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gptr_ros.errors import InputError


class Argument(NamedTuple):
    name: str
    setting: str
    """The node's parameter that it gives, unless it is empty."""
    description: str
    default: str = ""


PRIOR_MAP = Argument(
    "map",
    "lidar.map",
    "Prior maps to localize in: PCD, PLY, LAS, LAZ, meshes or map_server's YAML.",
)
ANCHORS = Argument(
    "anchors", "uwb.anchors", "The UWB anchors' positions: .npz, survey text, CSV or YAML."
)
CAMERAS = (
    Argument(
        "calibration",
        "rig.calibration",
        "The cameras' lenses and mounts, in Kalibr's or Basalt's layout.",
    ),
    Argument("landmarks", "camera.landmarks", "Features of known place: id, x, y, z."),
    Argument("target", "camera.target", "An AprilGrid in view, whose frame is then the map."),
)
_BESIDE_NAV2 = Argument(
    "prior_map", "lidar.map", "The same as map, which a parent such as Nav2's may have taken."
)
_OF_THE_NODE = (
    Argument("ignore", "node.ignore", "Topics to leave out, between commas."),
    Argument("imu_topic", "imu.topic", "The IMU's topic, or none. By default it is found by type."),
    Argument("gnss_topic", "gnss.topic", "A NavSatFix topic to use, or auto."),
    Argument("odometry_topic", "odometry.topic", "The wheels' odometry."),
    Argument("base_frame", "node.base_frame", "The frame whose odometry is published."),
    Argument("odom_frame", "node.odom_frame", "The continuous frame, by default odom."),
    Argument("map_frame", "node.map_frame", "The fixed frame, by default map."),
    Argument("publish_tf", "node.publish_tf", "Broadcast TF: true, the default, or false."),
    Argument(
        "only_map_to_odom", "node.only_map_to_odom", "Leave odom → base to the robot, as AMCL does."
    ),
    Argument("restamp", "node.restamp", "Stamp the outputs by the node's clock, not the sensors'."),
    Argument(
        "autosave",
        "node.autosave",
        "Write the results at Ctrl-C and at a bag's end: true or false.",
    ),
    Argument("save_folder", "node.save_folder", "Where results go, by default out."),
)
_LOOP_CLOSURE = Argument(
    "loop_closure", "node.loop_closure", "Close loops, and broadcast map → odom."
)
_LIDAR_TOPIC = Argument("lidar_topic", "lidar.topic", "The clouds' topics, between commas.")
_UWB_TOPIC = Argument("uwb_topic", "uwb.topic", "The UWB topics, between commas.")
_CAMERA_TOPIC = Argument("camera_topic", "camera.topic", "The images' topics, between commas.")
_OF_ITS_SENSORS = {
    "lidar_node": [_LIDAR_TOPIC, _LOOP_CLOSURE],
    "uwb_node": [_UWB_TOPIC],
    "visual_node": [_CAMERA_TOPIC],
    "fusion_node": [_LIDAR_TOPIC, _UWB_TOPIC, _CAMERA_TOPIC, _LOOP_CLOSURE],
}
_FILES = PRIOR_MAP, ANCHORS, *CAMERAS


class Process(NamedTuple):
    executable: str
    parameters: dict[str, Any]


class Plan(NamedTuple):
    processes: list[Process]
    """The estimator comes first."""
    use_sim_time: bool
    fixed_frame: str
    """For RViz. Empty leaves that to its layout."""
    notes: list[str]


class Launch(NamedTuple):
    """One launch file. `tracker` is the default of an argument that starts the feature tracker, if it has one."""

    executable: str
    config: str = ""
    files: Sequence[Sequence[str]] = ()
    tracker: str = ""

    @property
    def arguments(self) -> list[Argument]:
        files = [Argument(*file) for file in self.files]
        own = [
            Argument("config", "config", "A preset's name or a settings file.", self.config),
            Argument(
                "bag",
                "",
                "Play this once the node is ready: bags or folders of scans, between commas.",
            ),
            Argument("loop", "", "Play the bag again and again.", "false"),
            Argument(
                "rate", "", "The bag's speed, as a multiple of real time, at the most.", "1.0"
            ),
            Argument("start", "", "Seconds of the bag to skip.", "0.0"),
            Argument("rviz", "", "Open RViz.", "true"),
            Argument("namespace", "", "For the node, its topics and its frames."),
            Argument(
                "use_sim_time",
                "",
                "Follow /clock: true, false, or auto, which is true with a bag.",
                "auto",
            ),
            *files,
        ]
        if PRIOR_MAP in files:
            own.append(_BESIDE_NAV2)
        if self.tracker:
            text = (
                "Track features in images: true, false, or auto, which is true with a calibration."
            )
            own.append(Argument("tracker", "", text, self.tracker))
        return [*own, *_OF_ITS_SENSORS[self.executable], *_OF_THE_NODE]

    def plan(self, values: Mapping[str, str], is_whole: bool = False) -> Plan:
        """Unless this is the whole launch, a grid in `map` may be meant for Nav2 alone."""
        given, notes = {a.name: values.get(a.name, a.default) for a in self.arguments}, []
        if not is_whole and given.get("map", "").lower().endswith((".yaml", ".yml")):
            notes.append(
                f"map:={given.pop('map')} is an occupancy grid, so gptr leaves it to Nav2. "
                "To localize in it, give it as prior_map."
            )
        settings = {
            a.setting: given[a.name] for a in self.arguments if a.setting and given.get(a.name)
        }
        clock = is_on(given, "use_sim_time", auto=bool(given["bag"]))
        processes = [Process(self.executable, {"use_sim_time": clock, **settings})]
        if self.tracker and is_on(given, "tracker", auto=bool(given["calibration"])):
            processes.append(Process("feature_tracker_node", processes[0].parameters))
        if given["bag"]:
            processes.append(Process("replay_node", _replay(given)))
        frame = given["odom_frame"]
        has_world = any(file.setting in settings for file in _FILES if file.name != "calibration")
        has_fixes = given["gnss_topic"] not in ("", "none")
        switches = "only_map_to_odom", "loop_closure"
        if (
            has_world
            or has_fixes
            or any(given.get(name) and is_on(given, name) for name in switches)
        ):
            frame = (given["map_frame"] or "map") + ("_origin" if "lidar.map" in settings else "")
        return Plan(processes, clock, frame, notes)


def in_namespace(layout: str, namespace: str) -> str:
    """An RViz layout's text, for the topics and frames of a node in this namespace."""
    return re.sub(
        r"(Value: /|Fixed Frame: (?=odom)|(?=gptr_base))",
        lambda found: f"{found[1]}{namespace}/",
        layout,
    )


def is_on(given: Mapping[str, str], name: str, auto: bool | None = None) -> bool:
    meanings = {"true": True, "1": True, "false": False, "0": False, "auto": auto}
    if (meaning := meanings.get(given[name].lower())) is None:
        raise InputError(f"{name}:={given[name]} must be true or false.")
    return meaning


def is_included(launch_file: str, command: Sequence[str]) -> bool:
    """Whether another launch file includes this one, and not the `ros2 launch` of this command line."""
    path = Path(launch_file)
    is_named = "gptr_ros" in command and path.name in command
    return not (is_named or any(Path(word).resolve() == path.resolve() for word in command))


def in_a_nodes_words(text: str, is_launched: bool) -> str:
    """A message names options of `gptr run`. A node has parameters, and under launch arguments."""
    for name, setting, *_ in (*_FILES, *(a for a in _OF_THE_NODE if a.setting.startswith("node."))):
        if is_launched:
            text = re.sub(
                rf"--{name} (?=/)|--{name}\b|\b{re.escape(setting)}\b(?!_)", f"{name}:=", text
            )
            text = text.replace(f"{name}:=, or in {name}:=", f"{name}:=")
        else:
            text = re.sub(rf"--{name}\b(, or in {setting})?", setting, text)
    return text


def _replay(given: Mapping[str, str]) -> dict[str, Any]:
    for name in filter(None, map(str.strip, given["bag"].split(","))):
        if not Path(name).expanduser().exists():
            raise InputError(f"bag:={name} does not exist. Check the path.")
    parameters: dict[str, Any] = {name: given[name] for name in ("bag", "config", "ignore")}
    for name in "rate", "start":
        try:
            parameters[name] = float(given[name])
        except ValueError as error:
            raise InputError(f"{name}:={given[name]} must be a number.") from error
    return parameters | {"loop": is_on(given, "loop"), "wait": True}
