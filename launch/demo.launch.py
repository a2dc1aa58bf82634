"""lidar.launch.py on a simulated hand-held Mid-360, in a loop. It needs no data."""

import atexit
import shutil
import tempfile
from pathlib import Path

from launch.actions import ExecuteProcess, GroupAction, OpaqueFunction, RegisterEventHandler
from launch.event_handlers import OnProcessExit
from launch_ros.substitutions import ExecutableInPackage

from gptr_ros.nodes.launch_plan import Launch
from gptr_ros.nodes.launching import declarations, started
from launch import LaunchDescription


def generate_launch_description():
    folder = tempfile.mkdtemp(prefix="gptr_demo_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    bag = str(Path(folder, "simulated_hall"))
    simulate = ExecuteProcess(
        cmd=[ExecutableInPackage("gptr", "gptr_ros"), "simulate", "hall", "--out", bag],
        name="simulate",
        output="screen",
    )
    launch = Launch("lidar_node", config="mid360")

    def once_simulated(context):
        given = context.launch_configurations | {"bag": bag, "loop": "true"}

        def play(event, _):
            return started(launch, "lidar.rviz", given, __file__) if event.returncode == 0 else None

        return [RegisterEventHandler(OnProcessExit(target_action=simulate, on_exit=play)), simulate]

    actions = [*declarations(launch, but=("bag", "loop")), OpaqueFunction(function=once_simulated)]
    return LaunchDescription([GroupAction(actions)])
