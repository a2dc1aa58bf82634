"""Maps as clouds. RViz takes only float32, which would put a UTM map's points on a grid of half a metre.

So a prior map gets a frame of its own nearby, `map_origin`, in which far points are published.
"""

from typing import Any

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid
from gptr_ros.messages.clouds import Cloud, encode_cloud
from gptr_ros.messages.serialization import Composer
from gptr_ros.nodes.tf import NoTf
from gptr_ros.rig.schema import BaseSettings
from gptr_ros.sensors.lidar.prior_maps import load_prior_map

_FLOAT32_REACH = 4000.0  # metres, within which a float32 keeps millimetres
_ROUNDING = 100.0  # metres, of the origin


class MapClouds:
    def __init__(self, map_frame: str) -> None:
        self._map_frame, self.origin_frame = map_frame, f"{map_frame}_origin"
        self.origin: Floats = np.zeros(3)
        self._prior: tuple[Any, bytes] | None = None

    def publish_prior(self, node: Any, tf: NoTf, settings: BaseSettings) -> None:
        points = load_prior_map(settings.lidar).samples
        centre = np.median(points, axis=0)
        origin = _ROUNDING * np.round(centre / _ROUNDING) * (np.abs(centre).max() > _FLOAT32_REACH)
        if tf.fix((self._map_frame, self.origin_frame, rigid.transform(np.eye(3), origin))):
            self.origin = origin
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        publisher = node.create_publisher(PointCloud2, "gptr/prior_map", latched)
        self._prior = publisher, self.encode(0, self._map_frame, points)
        self.send_prior()

    def send_prior(self) -> None:
        """RViz forgets even latched messages when the clock goes back."""
        if self._prior:
            publisher, message = self._prior
            publisher.publish(message)

    def encode(self, stamp_ns: int, frame: str, points: Floats) -> bytes:
        """Without TF, far points keep their precision as float64."""
        if frame == self._map_frame and self.origin.any():
            frame, points = self.origin_frame, points - self.origin
        is_far = np.abs(points).max(initial=0) > 10 * _FLOAT32_REACH
        records = unstructured_to_structured(
            points.astype("<f8" if is_far else "<f4"), names=list("xyz")
        )
        return encode_cloud(Cloud(stamp_ns, frame, records), Composer("cdr"))
