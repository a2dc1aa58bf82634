"""A simulated floor of long corridors, driven by a robot with a 180° 2D LiDAR and poor wheels."""

import itertools

import numpy as np
from scipy.ndimage import gaussian_filter1d

import gptr_ros
from gptr_ros.geometry import rigid
from gptr_ros.simulation.scenarios import to_ns

HALF_WIDTH, DOOR, TICK = 1.2, 0.9, 0.2
BEARINGS = np.radians(np.arange(-90, 90))


def walls(blocks, size, rng, alike=False):
    """Ends (N, 2) as complex numbers. Corridors run between the blocks, whose doors may all be `alike`."""
    outer = -HALF_WIDTH * (1 + 1j), size * complex(*blocks) + HALF_WIDTH * (1 + 1j)
    boxes = [(*outer, -1)] + [
        (size * complex(i, j) - outer[0], size * complex(i + 1, j + 1) + outer[0], 1)
        for i, j in itertools.product(*map(range, blocks))
    ]
    ends = []
    for low, high, inwards in boxes:
        corners = [low, complex(high.real, low.imag), high, complex(low.real, high.imag)]
        for a, b in zip(corners, [*corners[1:], low], strict=True):
            along, chain, way = (b - a) / abs(b - a), [a], 0.0
            while (way := way + (4.0 if alike else rng.uniform(2, 7))) < abs(b - a) - 2:
                depth = 1j * along * inwards * (0.2 if alike else rng.choice([0.15, 0.3, 1.0]))
                near, far = a + way * along, a + (way + DOOR) * along
                chain += [near, near + depth, far + depth, far]
            ends += itertools.pairwise([*chain, b])
    return np.array(ends)


def route(crossings, size, speed=0.8):
    """Times, places and headings, from crossing to crossing."""
    corners = size * np.array([complex(*each) for each in crossings])
    way = np.append(0, np.cumsum(np.abs(np.diff(corners))))
    places = np.interp(np.arange(0, way[-1], speed * TICK), way, corners)
    places = gaussian_filter1d(places.real, 4) + 1j * gaussian_filter1d(places.imag, 4)
    return TICK * np.arange(len(places)), places, np.unwrap(np.angle(np.gradient(places)))


def scan(ends, place, heading, rng):
    starts, spans = ends[:, 0] - place, ends[:, 1] - ends[:, 0]
    near = np.abs(starts) < 30 + np.abs(spans)
    starts, spans, rays = starts[near], spans[near], np.exp(1j * (heading + BEARINGS))[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        crossing = (rays.conj() * spans).imag
        ranges, shares = (
            (starts.conj() * spans).imag / crossing,
            (starts.conj() * rays).imag / crossing,
        )
    ranges = np.where((ranges > 0) & (shares >= 0) & (shares <= 1), ranges, np.inf).min(axis=1)
    ranges = ranges + rng.normal(0, 0.015, len(ranges))
    points = (ranges[ranges < 30] * np.exp(1j * BEARINGS[ranges < 30]))[:, None]
    return np.hstack([points.real, points.imag, 0 * points.real])


def wheels(places, headings, rng, stalls=()):
    """They curve and are 3% too long. At each of the `stalls` they stand for a second, and then catch up."""
    steps = np.diff(places) / np.exp(1j * headings[:-1])
    turns = np.diff(headings) * 1.04 + np.abs(steps) * (0.01 + rng.normal(0, 0.03, len(steps)))
    angles = np.append(0, np.cumsum(turns))
    steps = steps * rng.normal(1.03, 0.03, len(steps)) * np.exp(1j * angles[:-1])
    path = np.append(0, np.cumsum(steps))
    for first in (round(time / TICK) for time in stalls):
        path[first : first + 5], angles[first : first + 5] = path[first], angles[first]
    quats = rigid.quat_from_rotation(rigid.rotation_from_vector(np.outer(angles, [0, 0, 1])))
    return np.column_stack([path.real, path.imag, 0 * angles]), quats


def drive(
    blocks,
    size,
    crossings,
    seed=0,
    every=3,
    wheels_every=1,
    alike=False,
    stalls=(),
    turn=None,
    **settings,
):
    """The result, and its aligned errors. Scans come `every` so many ticks, from a LiDAR under a `turn`."""
    rng = np.random.default_rng(seed)
    ends, (times, places, headings) = walls(blocks, size, rng, alike), route(crossings, size)
    positions, quats = wheels(places, headings, rng, stalls)
    pipeline, times_ns = (
        gptr_ros.Pipeline(settings={"odometry.mount": [0.0] * 6} | settings),
        to_ns(times),
    )
    for i, time_ns in enumerate(times_ns):
        if not i % wheels_every:
            pipeline.add_odometry([time_ns], positions[[i]], quats[[i]])
        if not i % every:
            points = scan(ends, places[i], headings[i], rng)
            pipeline.add_scan(time_ns, points if turn is None else points @ turn)
    result = pipeline.finish()
    rows = np.flatnonzero(
        (times_ns >= result.trajectory.start_ns) & (times_ns <= result.trajectory.end_ns)
    )[::every]
    own = result.trajectory.states(times_ns[rows]).position @ [1, 1j, 0]
    own, true = own - own.mean(), places[rows] - places[rows].mean()
    return result, np.abs(own * np.exp(1j * np.angle(np.vdot(own, true))) - true)
