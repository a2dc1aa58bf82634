"""lidar_node on a computer too slow for the hall, however fast this one is."""

import time

from gptr_ros.nodes.main import lidar_node
from gptr_ros.sensors.lidar.points import PointBuffer

SECONDS_A_POINT = 120e-6  # its 1500 points to match then take nearly twice a scan's period

add = PointBuffer.add


def add_slowly(self, times, scan, mapper):
    time.sleep(SECONDS_A_POINT * min(len(scan.to_match), scan.budget))
    add(self, times, scan, mapper)


PointBuffer.add = add_slowly
lidar_node()
