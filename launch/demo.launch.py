"""lidar.launch.py on a simulated hand-held Mid-360, in a loop. It needs no data."""

import atexit
import shutil
import sys
import tempfile
from pathlib import Path

from launch.actions import ExecuteProcess, RegisterEventHandler, SetLaunchConfiguration
from launch.event_handlers import OnProcessExit

from gptr_ros.nodes.launching import describe
from launch import LaunchDescription


def generate_launch_description():
    folder = tempfile.mkdtemp(prefix="gptr_demo_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    bag = str(Path(folder, "simulated_hall"))
    simulate = ExecuteProcess(
        cmd=[sys.executable, "-m", "gptr_ros", "simulate", "hall", "--out", bag],
        name="simulate",
        output="screen",
    )
    *arguments, start = describe("lidar_node", "lidar.rviz", config="mid360").entities

    def play(event, _):
        if event.returncode == 0:
            return [
                SetLaunchConfiguration("bag", bag),
                SetLaunchConfiguration("loop", "true"),
                start,
            ]
        return None

    arguments = [argument for argument in arguments if argument.name not in ("bag", "loop")]
    return LaunchDescription(
        [
            *arguments,
            RegisterEventHandler(OnProcessExit(target_action=simulate, on_exit=play)),
            simulate,
        ]
    )
