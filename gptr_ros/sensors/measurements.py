"""What the decoders hand to the front ends: arrays, with one integer time a row."""

from typing import NamedTuple

from gptr_ros.arrays import Floats, Ints, Pixels


class Scan(NamedTuple):
    """Valid points in the LiDAR's frame, in any order."""

    times_ns: Ints
    points: Floats
    intensities: Floats


class Sweeps(NamedTuple):
    """A scan of an actuated LiDAR, in the frame of its joint's fixed side and in order of time."""

    times_ns: Ints
    points: Floats
    intensities: Floats
    swept: Floats  # how far the joint has travelled since the start, in radians


class OdometryPoses(NamedTuple):
    """Another odometry's poses, (N, 4, 3), in a frame of its own."""

    times_ns: Ints
    poses: Floats


class ImuSamples(NamedTuple):
    times_ns: Ints
    gyro: Floats
    accel: Floats


class Features(NamedTuple):
    """Where cameras saw points. An id is one point, in whichever camera."""

    times_ns: Ints
    cameras: Ints
    ids: Ints
    pixels: Floats


class Frame(NamedTuple):
    """One camera's image, with one time."""

    times_ns: Ints
    camera: int
    pixels: Pixels


NO_ANCHOR = -1


class Ranges(NamedTuple):
    """Metres from a tag to an anchor: less those to a reference anchor for TDoA, else two-way."""

    times_ns: Ints
    values: Floats
    anchors: Ints
    references: Ints  # NO_ANCHOR for a two-way range
    tags: Ints


class Fixes(NamedTuple):
    """A GNSS antenna's places: latitude and longitude in degrees, and metres above the ellipsoid."""

    times_ns: Ints
    places: Floats
    covariances: Floats  # east, north and up


class Readings(NamedTuple):
    """Rows of any small measurement, each with the covariance of its residual.

    An axis whose variance is zero is not stated, and one of `LEFT_OUT` is not measured.
    """

    times_ns: Ints
    values: Floats
    covariances: Floats


LEFT_OUT = 1e12


class Anchors(NamedTuple):
    ids: Ints
    positions: Floats
