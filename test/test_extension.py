"""A kind of sensor from outside the package: installed by pip, or registered by a program."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import mixes
import numpy as np
import pytest
from support import gptr

import gptr_ros
from gptr_ros import extension
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.sensors import registry
from gptr_ros.simulation.aiding import Aid, recorded_readings
from gptr_ros.simulation.scenarios import recorded, to_ns

EXAMPLE = Path(__file__).parents[1] / "examples" / "magnetometer"
PLUGIN = runpy.run_path(str(EXAMPLE / "gptr_magnetometer.py"))
FIELD = np.array([5.0, 20.0, -42.0])  # µT
MOTION = mixes.flown()


def magnetic(duration):
    times = np.arange(0.01, duration, 0.05)
    return to_ns(times), np.random.default_rng(0).normal(FIELD @ MOTION.poses(times)[0], 0.2)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The example as pip installs it, beside a plugin that cannot be imported."""
    folder = tmp_path_factory.mktemp("plugins")
    source = shutil.copytree(EXAMPLE, folder / "source")
    options = ["--quiet", "--no-deps", "--target", folder / "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    (broken := folder / "site" / "sonar-1.0.dist-info").mkdir()
    (broken / "METADATA").write_text("Name: sonar\nVersion: 1.0\n")
    (broken / "entry_points.txt").write_text("[gptr_ros.sensors]\nsonar = no_such_module:Kind\n")
    return folder / "site"


@pytest.fixture
def bag(site, tmp_path, monkeypatch):
    """An IMU, velocities and a magnetometer. Processes that start from here on see the plugins."""
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    composer = Composer("cdr")
    times_ns, fields = magnetic(5)
    messages = [
        composer.make(
            "sensor_msgs/MagneticField",
            composer.header(time_ns, "body"),
            composer.make("geometry_msgs/Vector3", *field / 1e6),
            np.zeros(9),
        )
        for time_ns, field in zip(times_ns.tolist(), fields, strict=True)
    ]
    raws = [composer.serialize(message) for message in messages]
    raws[40] = raws[40][:30]
    return mixes.bag_of(
        tmp_path,
        composer,
        mixes.recorded_imu(mixes.imu_samples(MOTION, 5), composer),
        recorded_readings(
            Aid(MOTION, 5).velocities(), "/dvl", "geometry_msgs/TwistStamped", composer, "body"
        ),
        recorded(Topic("/mag", "sensor_msgs/msg/MagneticField"), times_ns, raws),
    )


@pytest.fixture
def own_registry(monkeypatch):
    kinds = dict(registry.kinds())
    monkeypatch.setattr(registry, "kinds", lambda: kinds)


def test_an_installed_plugin_runs_in_the_command_and_a_broken_one_is_named(bag, tmp_path):
    named = "--set", "velocity.topic=/dvl"
    unasked = json.loads(gptr("inspect", bag, *named, "--json").stdout)
    assert "magnetometer.topic" in unasked["left_out"]["/mag"]

    done = gptr("run", bag, *named, "--set", "magnetometer.topic=/mag", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert "sonar" in done.stderr and "no_such_module" in done.stderr
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    counts = summary["sensors"]["mag"]["counts"]
    assert counts["used"] > 90 and counts["malformed"] == 1
    assert summary["sensors"]["mag"]["found"]["sigma"] == pytest.approx([0.2] * 3, rel=0.4)
    assert summary["parameters"]["mag_field"]["value"][2] == pytest.approx(FIELD[2], abs=2)


def test_an_installed_plugin_runs_in_a_node(bag, network):
    node = network.node("fusion_node", velocity__topic="/dvl", magnetometer__topic="/mag")
    probe = network.probe("/gptr/odometry", "/diagnostics")
    network.node("replay_node", bag=bag, wait=True).finish()
    counts = probe.diagnostics()
    node.interrupt()
    assert counts["resets"] == 0 and counts["/mag used"] > 70
    assert len(probe["/gptr/odometry"]) > 300
    assert "sonar" in node.output


def test_a_registered_kind_takes_arrays_and_holds_the_heading(own_registry):
    extension.register_kind(PLUGIN["MagnetometerKind"])

    def final_heading_error(with_magnetometer):
        pipeline = gptr_ros.Pipeline(settings={"magnetometer.bias": 0.01})
        times_ns, gyro, accel = mixes.imu_samples(MOTION, 8)
        pipeline.add_imu(times_ns, gyro + np.array([0, 0, 0.02]), accel)
        velocities = Aid(MOTION, 8).velocities()
        pipeline.add("velocity", velocities.times_ns, **velocities.arrays)
        if with_magnetometer:
            stamps, field = magnetic(8)
            pipeline.add("magnetometer", stamps, field=field, sigma=0.2)
        first, last = pipeline.finish().trajectory.states(times_ns[[0, -1]]).rotation
        true_first, true_last = MOTION.poses(np.array([0.0, 8.0]))[0]
        error = last @ true_last.T @ true_first @ first.T
        return abs(np.arctan2(error[1, 0], error[0, 0]))

    assert final_heading_error(True) < min(0.01, final_heading_error(False) / 3)


@pytest.mark.parametrize("name", ["lidar", "window", "changed", "two words"])
def test_a_name_that_cannot_be_a_section_is_refused(own_registry, name):
    with pytest.raises(gptr_ros.InputError, match="name"):
        extension.register_kind(type("Kind", (PLUGIN["MagnetometerKind"],), {"name": name}))


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (lambda by: [-by[0], *by[1:]], "by the rotation is wrong"),
        (lambda by: [by[0], np.swapaxes(by[1], 1, 2), by[2]], "'field' is wrong"),
        (lambda by: [by[0][..., :3], *by[1:]], "shape"),
        (lambda by: by[:2], "needs 3"),
    ],
)
def test_the_check_of_jacobians_names_the_wrong_one(rng, spoil, named):
    class Spoiled(PLUGIN["MagneticField"]):
        def evaluate(self, *inputs):
            residuals, jacobians = super().evaluate(*inputs)
            return residuals, spoil(jacobians)

    parameters = extension.Parameter("field", FIELD, 100), extension.Parameter("bias", [0, 0, 0], 1)
    arguments = np.arange(5.0), rng.normal(size=(5, 3)), *parameters
    assert extension.check_jacobians(PLUGIN["MagneticField"](*arguments)) < 1e-6
    with pytest.raises(gptr_ros.InputError, match=named):
        extension.check_jacobians(Spoiled(*arguments))
