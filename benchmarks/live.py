"""lidar_node over real DDS at real speed, on a simulated hall: live.py [SECONDS] [--no-imu] [--two-lidars] [--one-core]

With --one-core, the node has one core and the replay the others, and the LiDAR is a vehicle's, of 64 beams.
Nobody then listens to the node's clouds: storing them would hold up the replay, and make the odometry look late.

Ten minutes, which take 3 GB of temporary disk, also show how memory grows.
"""

import os
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from measure import scratch

sys.path.append(str(Path(__file__).parents[1] / "test"))
from network import Network, poses_of, twists_of

from gptr_ros.messages.serialization import stamp_of
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.simulation.instruments import SPINNING_64
from gptr_ros.simulation.rigs import two_lidars
from gptr_ros.simulation.scenarios import EPOCH_NS, hall, vehicle


def megabytes(process):
    return int(Path(f"/proc/{process.popen.pid}/statm").read_text().split()[1]) * 4096 / 2**20


def main():
    duration = next((float(word) for word in sys.argv[1:] if word[0].isdigit()), 30.0)
    scenario = hall(seed=100, duration=duration, imu="--no-imu" not in sys.argv)
    first, *others = sorted(os.sched_getaffinity(0))
    if is_pinned := "--one-core" in sys.argv:
        scenario = replace(vehicle(100, duration, imu=bool(scenario.imu)), lidar=SPINNING_64)
    rig = (
        two_lidars(100, duration, imu=bool(scenario.imu))
        if "--two-lidars" in sys.argv
        else scenario
    )
    with scratch() as folder, Network(Path(folder)) as network:
        rig.write(Path(folder, "bag"))
        if is_pinned:
            os.sched_setaffinity(0, [first])  # which each new process inherits
        node = network.node("lidar_node", interfaces=True).wait_for("Waiting for")
        if is_pinned:
            os.sched_setaffinity(0, others)
        probe = network.probe(
            "/gptr/odometry",
            "/diagnostics",
            "/clock",
            *["/gptr/cloud", "/gptr/map", "/gptr/path"] * (duration < 100 and not is_pinned),
        )
        # Like a sensor, the replay does not wait for a node that falls behind.
        replay = network.node(
            "replay_node", bag="bag", wait=True, keep_step=False, ignore="/ground_truth"
        ).wait_for("Playing")
        memory = []
        while replay.popen.poll() is None:
            memory.append(megabytes(node))
            time.sleep(1)
        counts, timed = probe.diagnostics(), probe.timed("/gptr/odometry")
        began = time.monotonic()
        node.interrupt()
        leaving = time.monotonic() - began
        # When the bag's clock read zero, from the tick that arrived soonest.
        zero = min(
            arrival - (tick.clock.sec - EPOCH_NS // 10**9 + tick.clock.nanosec / 1e9)
            for arrival, tick in probe.timed("/clock")
        )

    arrivals, odometry = (
        np.array([arrival for arrival, _ in timed]) - zero,
        [message for _, message in timed],
    )
    times = np.array([stamp_of(message) - EPOCH_NS for message in odometry]) / 1e9
    true_speeds = np.linalg.norm(
        (scenario.motion if scenario.imu else scenario.lidar_motion).rates(times)[1], axis=1
    )
    speed_errors = np.linalg.norm(twists_of(odometry)[:, :3], axis=1) - true_speeds
    received = [count for key, count in counts.items() if key.endswith(" messages")]
    print(
        f"Position RMSE, aligned   {compare_poses(poses_of(odometry), scenario.truth).rmse(aligned=True):.4f} m"
    )
    print(f"Speed RMSE               {np.sqrt(np.mean(speed_errors**2)):.3f} m/s")
    print(f"Rate                     {len(times) / np.ptp(times):.0f} Hz")
    print(f"Age, median and 99%      {np.percentile(arrivals - times, [50, 99]).round(3) * 1e3} ms")
    print(f"After the first scan     {arrivals[0] - 0.1:.2f} s")
    print(f"Scans and IMU received   {received}")
    print(
        f"Scans dropped, thinned   {counts['dropped scans']}, {counts[f'{scenario.layout.cloud_topic} thinned scans']}"
    )
    print(
        f"Memory, 1 min and end    {memory[min(60, len(memory) - 1)]:.0f} and {memory[-1]:.0f} MB"
    )
    print(f"Leaving on Ctrl-C        {leaving:.2f} s")


if __name__ == "__main__":
    main()
