"""A node discovers topics one by one, in any order, and must end up with the same rig."""

from itertools import permutations

import pytest

from gptr_ros.estimation.settings import Settings
from gptr_ros.messages.clouds import POINT_CLOUD
from gptr_ros.messages.features import FEATURES
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.types import IMU
from gptr_ros.rig.calibration import Calibration
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import Selection, select_topics
from gptr_ros.simulation.visual import stereo

STEREO = Calibration(tuple(stereo()))


def rigs_while_discovering(topics, settings):
    rig = Rig(Selection(), settings, STEREO)
    for count in range(1, len(topics) + 1):
        found = select_topics(topics[:count], settings, STEREO, preferred=rig.selection.topics)
        rig = rig.changed_to(found.filled_from(rig.selection))
        yield rig


@pytest.mark.parametrize(("prefer", "first"), [("", "/a/points"), ("/c/points", "/c/points")])
def test_the_first_lidar_follows_the_settings_and_the_names(prefer, first):
    lidars = [Topic(f"/{name}/points", POINT_CLOUD, "cdr") for name in "abc"]
    for order in permutations(lidars):
        *_, rig = rigs_while_discovering(order, Settings().changed("rig", prefer=prefer))
        assert rig.lidars[0].topic.name == first


def test_a_feature_topic_that_came_alone_gives_up_the_first_camera():
    left, right = (Topic(f"/cam{number}/features", FEATURES, "cdr") for number in range(2))
    alone, both = rigs_while_discovering([right, left], Settings())
    assert [stream.topic for stream in both.of("camera")] == [left, right]
    assert alone.of("camera")[0] not in both.of("camera")
    alone, both = rigs_while_discovering([left, right], Settings())
    assert alone.of("camera")[0] is both.of("camera")[0]


def test_an_imu_in_use_is_not_given_up_for_its_equal():
    imus = [Topic(f"/{name}/imu", IMU, "cdr") for name in "ab"]
    for order in permutations(imus):
        *_, rig = rigs_while_discovering(order, Settings())
        assert rig.imu.topic == order[0]
