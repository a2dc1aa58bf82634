"""A node finds its sensors among other programs' topics, over real DDS."""

import re
import sys

import pytest
from decoys import DECOYS, SENSORS, SILENT
from network import ROOT, wait_until


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 10))]
)
def test_the_sensors_are_chosen_in_any_order_and_the_rest_are_let_go(network, seed):
    node = network.node("fusion_node", rig__prefer="/vn100/imu").wait_for("Waiting for")
    others = network.start(sys.executable, ROOT / "test" / "ros" / "neighbours.py", seed)
    sensors = [topic.name for topic, _ in SENSORS]
    for topic in *SILENT, *(topic for topic, _ in DECOYS):
        node.wait_for(f"Left out {topic.name}: ")
    # A topic of empty clouds may yet be a LiDAR that is spinning up.
    heard = " ".join(["All are there. Heard:", *sorted([*sensors, "/obstacles"])])
    wait_until(lambda: others.output.splitlines()[-1] == heard)
    choices = [line.split(", ") for line in re.findall(r"Chose (/.*)\.", node.output)]
    assert set(choices[-1]) - {"/tf"} == set(sensors)
    # Until the real one appears, a camera's IMU is the best there is.
    assert set().union(*choices) <= {*sensors, "/tf", "/d435i/imu"}


@pytest.mark.long
def test_a_driver_that_restarts_keeps_its_place(network, hall_bag):
    node = network.node("lidar_node", config="mid360").wait_for("Waiting for")
    network.node("replay_node", bag=hall_bag, wait=True, start=5.0).finish()
    before = node.wait_for("Waiting for usable").output
    network.node("replay_node", bag=hall_bag, paused=True).wait_for("Playing")
    network.probe("/diagnostics").diagnostics()
    assert "Chose /livox/lidar, /livox/imu." in before
    assert not re.search("Left out|Chose no topic", node.output)
