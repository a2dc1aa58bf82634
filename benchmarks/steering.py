"""Whether a robot could steer by the node: the steps of its odometry, and its memory and age over a long run.

python benchmarks/steering.py [MINUTES]. The node's worker and publisher run in lockstep with the messages.
"""

import resource
import sys
import time

import numpy as np
from scorecard_cases import CASES, DATA, ROOT

sys.path.insert(0, str(ROOT / "test"))
import lockstep
import mixes

from gptr_ros.messages.serialization import Composer
from gptr_ros.simulation.aiding import Aid, recorded_readings
from gptr_ros.simulation.gnss import recorded_fixes
from gptr_ros.simulation.scenarios import EPOCH_NS

SILENCE = 10  # seconds in each minute


def steps():
    flights = {name: case for name, case in CASES.items() if name.startswith("util/")}
    runs = {"turtlebot4": (DATA / "planar" / "turtlebot4", {})}
    runs |= {
        n: (c.inputs(), {"uwb.anchors": str(c.options["anchors"])}) for n, c in flights.items()
    }
    print(
        "| Recording | Largest step (m) | (°) | Longest pause (s) | Saved |\n|---|---|---|---|---|"
    )
    for name, (path, settings) in runs.items():
        messages = lockstep.messages_of(path)
        node = lockstep.played(messages, settings, rate=125)
        saved = node.pipeline.snapshot()().summary["trajectory"]["duration_s"]
        share = saved * 1e9 / (messages[-1][0] - messages[0][0])
        print(
            "| {} | {:.3f} | {:.1f} | {:.2f} | {:.0%} |".format(name, *node.largest_steps(), share),
            flush=True,
        )


def endurance(minutes):
    """A simulated flight with an IMU, fixes and velocities. Each minute another of them falls silent."""
    motion, composer, seconds = mixes.flown(), Composer("cdr"), 60.0 * minutes
    streams = [
        mixes.recorded_imu(mixes.imu_samples(motion, seconds), composer),
        recorded_fixes(mixes.fixes(motion, seconds), composer),
        recorded_readings(
            Aid(motion, seconds, rate=10).velocities(0.03),
            "/twist",
            "geometry_msgs/TwistStamped",
            composer,
        ),
    ]
    by_minute = [[] for _ in range(minutes + 1)]
    for turn, stream in enumerate(streams):
        for message in stream:
            minute, second = divmod((message[0] - EPOCH_NS) // 10**9, 60)
            if minute % len(streams) != turn or not 30 <= second < 30 + SILENCE:
                by_minute[minute].append(message)
    topics = {topic for _, topic, _ in by_minute[0]}
    node = lockstep.LockstepNode(topics, {"velocity.topic": "/twist"}, rate=10)
    print("| Minute | Peak memory (MB) | Odometry's median age (ms) | CPU (s) |\n|---|---|---|---|")
    for minute, messages in enumerate(by_minute[:minutes], 1):
        began = time.process_time()
        node.sent.clear()
        node.verdicts.clear()
        node.play(sorted(messages, key=lambda message: message[0]))
        ages = np.array([sent for sent, _ in node.sent["gptr/odometry"]]) - node.poses().times_ns
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        age, cpu = np.median(ages) / 1e6, time.process_time() - began
        print(f"| {minute} | {memory:.0f} | {age:.0f} | {cpu:.1f} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        endurance(int(sys.argv[1]))
    else:
        steps()
