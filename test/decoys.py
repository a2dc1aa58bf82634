"""Simulated topics of a robot's other programs, which have the types of its sensors."""

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from gptr_ros.messages.clouds import POINT_CLOUD, Cloud, encode_cloud
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.messages.tf import TF_MESSAGE, encode_transforms
from gptr_ros.messages.types import IMU, NAV_SAT_FIX
from gptr_ros.sensors.imu.stream import encode_imu
from gptr_ros.sensors.lidar.streams.laser import LASER_SCAN
from gptr_ros.sensors.measurements import ImuSamples

STAMP_NS = 1_700_000_000 * 10**9
COMPOSER = Composer("cdr")
AROUND = np.random.default_rng(0).uniform(-5, 5, (300, 3))
AHEAD = AROUND * [0.2, 0.2, 0.1] + [0, 0, 2]


def cloud(name, frame, points=AROUND, *fields):
    columns = np.column_stack([points, *(np.linspace(0, 0.1, len(points)) for _ in fields)])
    records = unstructured_to_structured(columns.astype("f4"), names=[*"xyz", *fields])
    return Topic(name, POINT_CLOUD), encode_cloud(Cloud(STAMP_NS, frame, records), COMPOSER)


def laser(name, frame="laser", angles=(-np.pi, np.pi), ray_time=0.1 / 360):
    ranges = np.full(360, 3, "f4")
    numbers = *angles, np.ptp(angles) / 359, ray_time, 0.1, 0.1, 12.0
    header = COMPOSER.header(STAMP_NS, frame)
    scan = COMPOSER.make("sensor_msgs/LaserScan", header, *numbers, ranges, ranges[:0])
    return Topic(name, LASER_SCAN), COMPOSER.serialize(scan)


def imu(name, frame="imu"):
    samples = ImuSamples(np.array([STAMP_NS]), np.zeros((1, 3)), np.array([[0, 0, 9.8]]))
    return Topic(name, IMU), encode_imu(samples, frame, "cdr")[0]


def fix(name, frame="gps", status=0, service=1):
    fields = COMPOSER.make("sensor_msgs/NavSatStatus", status, service), 48.0, 11.0, 500.0
    header = COMPOSER.header(STAMP_NS, frame)
    message = COMPOSER.make("sensor_msgs/NavSatFix", header, *fields, np.eye(3).ravel(), 3)
    return Topic(name, NAV_SAT_FIX), COMPOSER.serialize(message)


def tf(*pairs):
    links = [(parent, child, np.eye(4)) for parent, child in pairs]
    return Topic("/tf", TF_MESSAGE), encode_transforms(STAMP_NS, links, COMPOSER)


SENSORS = [laser("/scan"), imu("/vn100/imu"), fix("/ublox/fix")]
DECOYS = [
    cloud("/local_costmap/clearing_endpoints", "odom"),
    cloud("/cost_cloud", "map", AROUND, "total_cost"),
    cloud("/oakd/points", "oakd_rgb_camera_optical_frame", AHEAD),
    cloud("/front/points", "front", AHEAD),
    cloud("/zed/cloud", "zed_left", AROUND, "rgb"),
    cloud("/obstacles", "base_link", AROUND[:0]),
    laser("/depth_scan", "camera_depth_frame"),
    imu("/d435i/imu", "d435i_imu_optical_frame"),
    fix("/gps/filtered", "base_link", status=2, service=0),
    fix("/navsat/global", "base_link", status=2, service=0),
]
SILENT = [Topic("/lidar_imu", IMU), Topic("/lidar_points", POINT_CLOUD), Topic("/fix", NAV_SAT_FIX)]
