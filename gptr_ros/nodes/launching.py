"""A launch plan as ROS's launch actions: a node, a replay if there is a bag, and RViz."""

import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_prefix
from launch.actions import DeclareLaunchArgument, GroupAction, LogInfo, OpaqueFunction, Shutdown
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from gptr_ros.errors import GptrError
from gptr_ros.nodes.launch_plan import (
    ANCHORS,
    CAMERAS,
    PRIOR_MAP,
    Launch,
    Plan,
    Process,
    in_namespace,
    is_included,
    is_on,
)
from gptr_ros.share import share_folder

__all__ = ["ANCHORS", "CAMERAS", "PRIOR_MAP", "declarations", "describe", "started"]

_TIME_TO_SAVE = "300"  # seconds after Ctrl-C


def describe(
    executable: str,
    layout: str,
    config: str = "",
    files: Sequence[Sequence[str]] = (),
    tracker: str = "",
) -> LaunchDescription:
    """The arguments are scoped, so that their defaults do not reach a launch file that includes this one."""
    launch = Launch(executable, config, files, tracker)

    def start(context: Any) -> list[Any]:
        launch_file = context.get_locals_as_dict().get("current_launch_file_path", "")
        return started(launch, layout, context.launch_configurations, launch_file)

    return LaunchDescription([GroupAction([*declarations(launch), OpaqueFunction(function=start)])])


def declarations(launch: Launch, but: Sequence[str] = ()) -> list[Any]:
    return [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, _, description, default in launch.arguments
        if name not in but
    ]


def started(launch: Launch, layout: str, given: dict[str, str], launch_file: str) -> list[Any]:
    """Where this is the whole launch, it ends with the estimator, and fails with any of its nodes."""
    is_whole = not is_included(launch_file, sys.argv)
    plan, namespace = launch.plan(given, is_whole), given["namespace"]

    def node(process: Process) -> Any:
        def on_exit(event: Any, context: Any) -> list[Any]:
            if not is_whole or context.is_shutdown:
                return []
            if event.returncode:
                raise GptrError(f"{process.executable} has failed, for the reason above.")
            return [Shutdown()] if process is plan.processes[0] else []

        values = {
            k: ParameterValue(v, value_type=str) if isinstance(v, str) else v
            for k, v in process.parameters.items()
        }
        return Node(
            package="gptr_ros",
            executable=process.executable,
            namespace=namespace or None,
            parameters=[values],
            output="screen",
            additional_env={"GPTR_LAUNCHED": "1"},
            sigterm_timeout=_TIME_TO_SAVE,
            on_exit=on_exit,
        )

    actions = [*(LogInfo(msg=note) for note in plan.notes), *map(node, plan.processes)]
    return (
        [*actions, _rviz(layout, namespace.strip("/"), plan)] if is_on(given, "rviz") else actions
    )


def _rviz(layout: str, namespace: str, plan: Plan) -> Any:
    try:
        get_package_prefix("rviz2")
    except PackageNotFoundError:
        return LogInfo(msg="RViz is not installed, so the node runs without it.")
    if not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        return LogInfo(msg="There is no display, so the node runs without RViz.")
    path = share_folder() / "rviz" / layout
    if namespace:  # RViz has no option for the frame that it follows
        folder = tempfile.mkdtemp(prefix="gptr_rviz_")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        text, path = in_namespace(path.read_text(), namespace), Path(folder, layout)
        path.write_text(text)
    arguments = ["-d", str(path)]
    if plan.fixed_frame:
        arguments += ["-f", plan.fixed_frame]
    return Node(
        package="rviz2",
        executable="rviz2",
        arguments=arguments,
        parameters=[{"use_sim_time": plan.use_sim_time}],
    )
