"""What every launch file is made of: a node, a replay if there is a bag, and RViz."""

import os
from collections.abc import Sequence
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_prefix
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction, Shutdown
from launch.conditions import evaluate_condition_expression
from launch.launch_description import LaunchDescription
from launch.substitutions import TextSubstitution
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from gptr_ros.io.files.settings import share_folder

PRIOR_MAP = "map", "lidar.map", "A prior map to localize in: PCD, PLY, LAS, LAZ or a mesh."
ANCHORS = "anchors", "uwb.anchors", "The UWB anchors' positions: .npz, survey text, CSV or YAML."
CAMERAS = (
    (
        "calibration",
        "rig.calibration",
        "The cameras' lenses and mounts, in Kalibr's or Basalt's layout.",
    ),
    ("landmarks", "camera.landmarks", "Features of known place: id, x, y, z."),
    ("target", "camera.target", "An AprilGrid in view, whose frame is then the map."),
)
_SHOWN = [f"gptr/{name}" for name in ("odometry", "path", "cloud", "map", "markers")]
_SHOWN += ["feature_tracker/feature_img", "initialpose"]


def describe(
    executable: str,
    layout: str,
    config: str = "",
    files: Sequence[tuple[str, str, str]] = (),
    tracker: str = "",
) -> LaunchDescription:
    """Each of `files` is an extra argument's name, the setting that it gives, and its description.

    `tracker` is the default of an argument that starts the feature tracker, if there is to be one.
    """
    arguments = [
        ("config", config, "A preset's name or a settings file."),
        ("bag", "", "Play this once the node is ready: bags or folders of scans, between commas."),
        ("loop", "false", "Play the bag again and again."),
        ("rviz", "true", "Open RViz."),
        ("namespace", "", "For the node, its topics and its frames."),
        ("use_sim_time", "auto", "Follow /clock: true, false, or auto, which is true with a bag."),
        *((name, "", description) for name, _, description in files),
        *[
            (
                "tracker",
                tracker,
                "Track features in images: true, false, or auto, which is true with a calibration.",
            )
        ]
        * bool(tracker),
    ]

    def actions(context: Any) -> list[Any]:
        given = context.launch_configurations

        def is_on(name: str) -> bool:
            return bool(
                evaluate_condition_expression(context, [TextSubstitution(text=given[name])])
            )

        def text(name: str) -> ParameterValue:
            return ParameterValue(given[name], value_type=str)

        clock = {
            "use_sim_time": bool(given["bag"])
            if given["use_sim_time"] == "auto"
            else is_on("use_sim_time")
        }
        shared = {
            "package": "gptr_ros",
            "namespace": given["namespace"] or None,
            "output": "screen",
        }
        settings = {
            key: text(name) for name, key, *_ in (("config", "config"), *files) if given[name]
        }
        started = [
            Node(executable=executable, parameters=[clock | settings], on_exit=Shutdown(), **shared)
        ]
        if tracker and (
            bool(given["calibration"]) if given["tracker"] == "auto" else is_on("tracker")
        ):
            started.append(
                Node(executable="feature_tracker_node", parameters=[clock | settings], **shared)
            )
        if given["bag"]:
            playing = {
                "bag": text("bag"),
                "config": text("config"),
                "loop": is_on("loop"),
                "wait": True,
            }
            started.append(Node(executable="replay_node", parameters=[playing], **shared))
        return (
            [
                *started,
                _rviz(
                    layout,
                    given["namespace"].strip("/"),
                    clock,
                    any(map(given.get, ("map", "anchors", "landmarks", "target"))),
                ),
            ]
            if is_on("rviz")
            else started
        )

    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, default, text in arguments
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=actions)])


def _rviz(layout: str, namespace: str, clock: dict[str, bool], in_map: bool) -> Any:
    try:
        get_package_prefix("rviz2")
    except PackageNotFoundError:
        return LogInfo(msg="RViz is not installed, so the node runs without it.")
    if not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        return LogInfo(msg="There is no display, so the node runs without RViz.")
    path = share_folder() / "rviz" / layout
    arguments = ["-d", str(path)]
    if in_map:
        arguments += ["-f", "map"]
    elif namespace and "Fixed Frame: odom" in path.read_text():
        arguments += ["-f", f"{namespace}/odom"]
    remappings = [(f"/{name}", f"/{namespace}/{name}") for name in _SHOWN if namespace]
    return Node(
        package="rviz2",
        executable="rviz2",
        arguments=arguments,
        parameters=[clock],
        remappings=remappings,
    )
