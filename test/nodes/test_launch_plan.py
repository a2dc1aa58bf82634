"""What the launch files' arguments mean, without ROS's launch."""

import pytest

from gptr_ros import InputError
from gptr_ros.io.files.settings import schema
from gptr_ros.nodes.launch_plan import (
    ANCHORS,
    CAMERAS,
    PRIOR_MAP,
    Launch,
    in_a_nodes_words,
    is_included,
)

FUSION = Launch("fusion_node", "fusion", (ANCHORS, *CAMERAS, PRIOR_MAP), "auto")


def test_every_argument_gives_a_real_setting():
    assert {a.setting for a in FUSION.arguments} - {key for key, _ in schema()} == {"", "config"}


def test_live_sensors_start_only_the_estimator():
    plan = FUSION.plan({"base_frame": "base", "publish_tf": "false"})
    parameters = {
        "use_sim_time": False,
        "config": "fusion",
        "node.base_frame": "base",
        "node.publish_tf": "false",
    }
    assert plan.processes == [("fusion_node", parameters)] and not plan.fixed_frame


def test_a_bag_and_a_calibration_add_a_replay_and_a_tracker(tmp_path):
    given = {
        "bag": str(tmp_path),
        "calibration": "c.json",
        "rate": "2",
        "start": "1.5",
        "ignore": "/a",
        "anchors": "a",
    }
    plan = FUSION.plan(given)
    assert [name for name, _ in plan.processes] == [
        "fusion_node",
        "feature_tracker_node",
        "replay_node",
    ]
    assert (
        plan.processes[2].parameters.items()
        > {"rate": 2.0, "start": 1.5, "ignore": "/a", "wait": True}.items()
    )
    assert plan.use_sim_time and plan.fixed_frame == "map"


def test_a_grid_is_localized_in_where_it_cannot_be_meant_for_nav2():
    for plan in FUSION.plan({"map": "a.yaml"}, is_whole=True), FUSION.plan({"prior_map": "a.yaml"}):
        assert plan.processes[0].parameters["lidar.map"] == "a.yaml" and not plan.notes


def test_nav2s_map_is_left_to_nav2():
    plan = FUSION.plan({"map": "grid.yaml", "use_sim_time": "True"})
    assert "lidar.map" not in plan.processes[0].parameters and "Nav2" in plan.notes[0]
    assert (
        FUSION.plan({"map": "grid.yaml", "prior_map": "a.ply"}).processes[0].parameters["lidar.map"]
        == "a.ply"
    )


@pytest.mark.parametrize(
    "given", [{"bag": "absent.bag"}, {"rate": "fast", "bag": "."}, {"tracker": "maybe"}]
)
def test_a_bad_argument_is_named(given):
    with pytest.raises(InputError, match=f"{next(iter(given))}:="):
        FUSION.plan(given)


def test_an_included_file_is_told_from_a_launched_one(tmp_path):
    ours = str(tmp_path / "lidar.launch.py")
    assert not is_included(ours, ["ros2", "launch", "gptr_ros", "lidar.launch.py"])
    assert not is_included(ours, ["ros2", "launch", ours])
    assert is_included(ours, ["ros2", "launch", "my_robot", "lidar.launch.py"])


def test_messages_name_what_the_user_can_set():
    text = "Give their file with --anchors, or in uwb.anchors. Or pass --ignore /imu, but not lidar.map_voxels."
    assert (
        in_a_nodes_words(text, True)
        == "Give their file with anchors:=. Or pass ignore:=/imu, but not lidar.map_voxels."
    )
    assert in_a_nodes_words(text, False).startswith(
        "Give their file with uwb.anchors. Or pass node.ignore /imu"
    )
