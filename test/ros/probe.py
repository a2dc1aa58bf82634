"""A listener and a caller in a process of its own: probe.py LOG TOPIC...

It appends each message to LOG as it arrives, and answers each JSON request on its input with a line.
"""

import json
import math
import select
import struct
import sys
import time

import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from rcl_interfaces.srv import DescribeParameters, ListParameters
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_srvs.srv import Trigger

from gptr_ros.messages.serialization import Topic
from gptr_ros.nodes.subscriptions import Inlet


def call(node, kind, name, **fields):
    client = node.create_client(kind, name)
    assert client.wait_for_service(30), name
    time.sleep(0.2)  # for the server to find the way back
    future = client.call_async(kind.Request(**fields))
    rclpy.spin_until_future_complete(node, future, timeout_sec=60)
    return future.result()


def answer(node, verb, name):
    if verb == "trigger":
        response = call(node, Trigger, name)
        return [response.success, response.message]
    if verb == "initial pose":  # x, y and yaw, as RViz sends them
        publisher, message = (
            node.create_publisher(PoseWithCovarianceStamped, "initialpose", 1),
            PoseWithCovarianceStamped(),
        )
        pose, message.header.frame_id = message.pose.pose, "map"
        pose.position.x, pose.position.y, yaw = name
        pose.orientation.z, pose.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
        while not publisher.get_subscription_count():
            time.sleep(0.05)
        time.sleep(0.3)
        return publisher.publish(message)
    if verb == "parameters":
        names = call(node, ListParameters, f"{name}/list_parameters").result.names
        return {
            d.name: d.description
            for d in call(
                node, DescribeParameters, f"{name}/describe_parameters", names=names
            ).descriptors
        }
    offers = node.get_publishers_info_by_topic(name)
    return [
        [offer.topic_type, offer.qos_profile.reliability.name, offer.qos_profile.durability.name]
        for offer in offers
    ]


def main():
    rclpy.init()
    node, wanted, inlets = rclpy.create_node("probe"), set(sys.argv[2:]), []
    with open(sys.argv[1], "ab", buffering=0) as log:
        while True:
            for name, types in node.get_topic_names_and_types() if wanted else ():
                if name in wanted:
                    wanted.remove(name)
                    qos = QoSProfile(depth=1000)
                    if name.endswith(("prior_map", "tf_static")):
                        qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
                    inlets.append(Inlet(node, Topic(name, types[0]), qos))
            for inlet in inlets:
                for raw in inlet.drain():
                    label = f"{inlet.topic.name} {inlet.topic.type}".encode()
                    log.write(
                        struct.pack("<dII", time.monotonic(), len(label), len(raw)) + label + raw
                    )
            if select.select([sys.stdin], [], [], 0.002)[0]:
                if not (line := sys.stdin.readline()):
                    return
                print(json.dumps(answer(node, *json.loads(line))), flush=True)


if __name__ == "__main__":
    main()
