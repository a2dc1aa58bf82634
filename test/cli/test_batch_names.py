"""A batch finds its finished cases by their folders' names."""

from pathlib import Path

import gptr_ros
from gptr_ros.cli.batch import Case
from gptr_ros.io.files.settings import load_settings


def name(config=None, varied=(), assignments=()):
    settings = load_settings(config, [*varied, *assignments])
    return Case((Path("walk.bag"),), varied, settings, (), None, False).name


def test_new_settings_leave_the_names_that_release_0_1_gave(monkeypatch):
    monkeypatch.setattr(gptr_ros, "__version__", "0.1.0")
    assert name() == "walk-f71d8f0a"
    assert name("mid360", ("trajectory.group=se3",)) == "walk_trajectory_group=se3-a753d56e"


def test_a_new_setting_that_is_changed_changes_the_name():
    changes = [], ["imu.gravity=removed"], ["imu.gravity=included"], ["imu.accel_topic=/accel"]
    assert len({name(assignments=change) for change in changes}) == len(changes)
