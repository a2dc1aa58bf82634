"""Publish the sensors and the decoys, appearing in an order that a seed gives: neighbours.py SEED"""

import itertools
import random
import struct
import sys
import time
from pathlib import Path

import rclpy

from gptr_ros.nodes.subscriptions import message_class

sys.path.append(str(Path(__file__).parents[1]))
from decoys import DECOYS, SENSORS, SILENT


def main():
    rclpy.init()
    node, outlets = rclpy.create_node("neighbours"), []
    waiting = [*SENSORS, *DECOYS, *((topic, None) for topic in SILENT)]
    random.Random(int(sys.argv[1])).shuffle(waiting)
    while not node.count_publishers("/gptr/odometry"):  # or it would discover them all at once
        time.sleep(0.05)
    for tick in itertools.count():
        if waiting and tick % 2 == 0:
            topic, raw = waiting.pop()
            outlets.append((node.create_publisher(message_class(topic.type), topic.name, 10), raw))
        stamp = struct.pack("<iI", *divmod(time.time_ns(), 10**9))
        for publisher, raw in outlets:
            if raw:
                publisher.publish(raw[:4] + stamp + raw[12:])
        heard = [p.topic_name for p, raw in outlets if raw and p.get_subscription_count()]
        print("All are there." * (not waiting), "Heard:", *sorted(heard), flush=True)
        time.sleep(0.1)


if __name__ == "__main__":
    main()
