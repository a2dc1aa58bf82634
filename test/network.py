"""Real ROS processes on a private loopback network, for the tests and the benchmarks."""

import json
import os
import signal
import struct
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import yaml

from gptr_ros.messages import serialization
from gptr_ros.messages.poses import Poses, pose_values

ROOT = Path(__file__).parents[1]
INTERFACES = Path(sys.prefix, "interfaces", "install")
PATIENCE = 120  # seconds; only a hang should take this long


class Process:
    def __init__(self, command, environment, log, **options):
        self._log = log
        with log.open("w") as file:
            self.popen = subprocess.Popen(
                command,
                env=environment,
                cwd=log.parent,
                text=True,
                **{"stdout": file, "stderr": file, **options},
            )

    @property
    def output(self):
        return self._log.read_text()

    def wait_for(self, text, times=1):
        wait_until(lambda: self.output.count(text) >= times or self.popen.poll() is not None)
        assert self.output.count(text) >= times, self.output
        return self

    def finish(self):
        assert self.popen.wait(PATIENCE) == 0, self.output

    def stop(self):
        """Politely first, so that it frees its shared memory."""
        if self.popen.stdin:  # the probe leaves when that ends
            with suppress(BrokenPipeError):
                self.popen.stdin.close()
        self.popen.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.popen.wait(5)
        self.popen.kill()

    def interrupt(self):
        self.popen.send_signal(signal.SIGINT)
        self.finish()
        assert "Traceback" not in self.output


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


class Network(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self._count = folder, 0
        holder = subprocess.Popen(
            ["unshare", "-n", "sh", "-c", "ip link set lo up && echo up && read _"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        self.enter_context(holder)
        isolated = holder.stdout.readline() == b"up\n"  # not everyone may unshare
        self._enter = ["nsenter", "-n", "-t", str(holder.pid)] if isolated else []

    def start(self, *command, interfaces=False, **options):
        variables = os.environ | {
            "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
            "ROS_DOMAIN_ID": str(20 + os.getpid() % 70),
        }
        variables |= {"ROS_LOG_DIR": str(self.folder)}
        if interfaces:
            assert INTERFACES.is_dir(), "run `make test`, which builds the interface packages"
            added = {
                "PYTHONPATH": next(INTERFACES.glob("lib/python*/*-packages")),
                "LD_LIBRARY_PATH": INTERFACES / "lib",
            }
            variables |= {
                name: f"{path}:{variables.get(name, '')}".rstrip(":")
                for name, path in added.items()
            }
        self._count += 1
        process = Process(
            [*self._enter, *map(str, command)],
            variables,
            self.folder / f"{self._count}.log",
            **options,
        )
        self.enter_context(process.popen)
        self.callback(process.stop)
        return process

    def node(self, executable, *arguments, interfaces=False, **parameters):
        """A parameter's `__` stands for its dot. Unless one asks for it, nothing is saved at the end."""
        if executable != "replay_node":
            parameters = {"node__autosave": False} | parameters
        settings = [
            part
            for key, value in parameters.items()
            for part in ("-p", f"{key.replace('__', '.')}:={value}")
        ]
        command = Path(sys.executable).with_name(executable), "--ros-args", *arguments, *settings
        return self.start(*command, interfaces=interfaces)

    def probe(self, *topics, interfaces=False):
        log = self.folder / f"messages{self._count}"
        command = sys.executable, ROOT / "test" / "ros" / "probe.py", log, *topics
        return Probe(
            self.start(
                *command, interfaces=interfaces, stdin=subprocess.PIPE, stdout=subprocess.PIPE
            ),
            log,
        )


class Probe:
    def __init__(self, process, log):
        self._process, self._log, self._read, self._messages = process, log, 0, defaultdict(list)
        self.ask("publishers", "/clock")

    def ask(self, verb, name):
        print(json.dumps([verb, name]), file=self._process.popen.stdin, flush=True)
        line = self._process.popen.stdout.readline()
        assert line, self._process.output
        return json.loads(line)

    def timed(self, name):
        """Arrival times and messages, so far."""
        with self._log.open("rb") as file:
            file.seek(self._read)
            while len(head := file.read(16)) == 16:
                arrival, label_size, size = struct.unpack("<dII", head)
                if len(body := file.read(label_size + size)) < label_size + size:
                    break
                topic, self._read = (
                    serialization.Topic(*body[:label_size].decode().split()),
                    file.tell(),
                )
                self._messages[topic.name].append(
                    (arrival, serialization.deserialize(body[label_size:], topic))
                )
        return self._messages[name]

    def __getitem__(self, name):
        return [message for _, message in self.timed(name)]

    def diagnostics(self, name="/diagnostics"):
        """The values of the next report."""
        seen = len(self[name])
        wait_until(lambda: len(self[name]) > seen + 1)
        values = {pair.key: pair.value for pair in self[name][-1].status[0].values}
        return {key: value if key == "health" else float(value) for key, value in values.items()}


def poses_of(messages):
    values = np.array([pose_values(message) for message in messages])
    return Poses(
        np.array([serialization.stamp_of(message) for message in messages]),
        values[:, :3],
        values[:, 3:],
    )


def twists_of(odometry):
    return np.array(
        [
            [
                getattr(v, axis)
                for v in (m.twist.twist.linear, m.twist.twist.angular)
                for axis in "xyz"
            ]
            for m in odometry
        ]
    )


def check_layout(name, probe, topics):
    """An RViz layout shows exactly these topics, with their real types, QoS and frame."""
    manager = yaml.safe_load((ROOT / "rviz" / name).read_text())["Visualization Manager"]
    assert manager["Global Options"]["Fixed Frame"] == probe["/gptr/odometry"][-1].header.frame_id
    displays = {
        display["Topic"]["Value"]: display for display in manager["Displays"] if "Topic" in display
    }
    for latched in {"/gptr/prior_map", "/gptr/grid"} - set(topics):  # not every node has them
        displays.pop(latched, None)
    assert set(displays) == set(topics)
    for topic, display in displays.items():
        ((kind, *offered),) = probe.ask("publishers", topic)
        shows = display["Class"].rpartition("/")[2]
        assert kind.rpartition("/")[2] == {"Map": "OccupancyGrid"}.get(shows, shows)
        assert offered == [
            display["Topic"][f"{policy} Policy"].upper().replace(" ", "_")
            for policy in ("Reliability", "Durability")
        ]
