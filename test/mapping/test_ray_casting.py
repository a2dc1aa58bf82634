import numpy as np
import pytest

from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.io.files.map_log import MapLog
from gptr_ros.io.files.rays import read_rays, write_rays
from gptr_ros.mapping.ray_casting import cast_rays
from gptr_ros.simulation import scenes

ROOM = scenes.room(10, 8, 3).solids
WALL = 5.0


def box(centre, half):
    return scenes.solid(scenes.BOX, centre, half, [0, 0, 0])


def scanned(rng, steepest, *furniture):
    """From along the x axis, at a height of 1 m, while a person walks by at y = -2."""
    log = MapLog()
    for time in np.linspace(0, 4, 200):
        person = box([2 * time - 4, -2, 0.9], [0.2, 0.2, 0.9])
        origin, bearings = np.array([time - 2, 0.01, 1]), rng.uniform(-np.pi, np.pi, 3000)
        rays = np.c_[np.cos(bearings), np.sin(bearings), rng.uniform(-1, 1, 3000) * steepest]
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        scene = scenes.Scene(np.vstack([ROOM, person, *furniture]))
        ranges = scene.cast(np.tile(origin, (3000, 1)), rays, 50) + rng.normal(0, 0.01, 3000)
        log.add_rays(time, origin, origin + rays * ranges[:, None])
    return log


def placed_by(pose):
    return lambda times: np.tile(pose, (len(times), 1, 1))


def around(grid, cells, place, reach=0.1):
    low, high = ((np.add(place, d) - grid.origin) // grid.resolution for d in (-reach, reach))
    return cells[int(low[0]) : int(high[0]) + 1, int(low[1]) : int(high[1]) + 1]


def test_a_2d_lidar_clears_a_passer_by_and_nothing_behind_a_wall(rng):
    fans = scanned(rng, 0, box([0, 2, 1], [0.1, 0.1, 1])).fans(placed_by(np.eye(4)))
    grid = cast_rays(fans.gathered(), 0.05, (0.2, 1.5))
    assert around(grid, grid.free, (0, -2), 1.5).all()
    assert around(grid, grid.occupied, (0, 1.9)).any()
    assert around(grid, grid.occupied, (WALL, 0)).any(axis=0).all()
    assert not around(grid, grid.free | grid.occupied, (WALL + 0.25, 0)).any()


def test_rays_over_a_box_and_under_a_table_clear_neither_even_in_utm(rng):
    low, table = box([1, 2, 0.2], [0.3, 0.3, 0.2]), box([-1, 2, 0.7], [0.4, 0.4, 0.03])
    lamp, mat = box([3, 2, 2.2], [0.3, 0.3, 0.2]), box([-3, 2, 0.02], [0.3, 0.3, 0.02])
    far = np.array([500_000.0, 4_000_000, 300])
    fans = scanned(rng, 0.6, low, table, lamp, mat).fans(placed_by(rigid.transform(np.eye(3), far)))
    grid = cast_rays(fans.gathered(), 0.05, (0.2, 1.5))
    grid = grid._replace(origin=grid.origin - far[:2])
    for front in (1, 1.7), (-1, 1.6):
        assert around(grid, grid.occupied, front).any(axis=1).all()
    for place in (3, 2), (-3, 2):
        assert around(grid, grid.free, place, 0.4).all()
    assert around(grid, grid.free, (0, -2), 1.5).mean() > 0.995


def test_the_rays_of_joined_sessions_are_written_and_a_damaged_file_is_refused(rng, tmp_path):
    first, second = MapLog(), MapLog()
    for log, times in (first, (0, 1, 2)), (second, (2, 3)):
        for time in times:
            log.add_rays(time, np.array([time, 0.0, 0]), np.tile([time, 2.0, 0], (time + 1, 1)))
    turn = rigid.transform_from_xyz_rpy([0, 0, 0, 0, 0, 90])
    write_rays(path := tmp_path / "rays.npz", second.after(first, 2).fans(placed_by(turn)))
    rays = read_rays(path)
    assert rays.counts.tolist() == [1, 2, 3, 4] and np.allclose(rays.origins[:, 1], range(4))
    assert np.allclose(rays.vectors, [-2, 0, 0])
    np.savez(path, **rays._replace(counts=rays.counts + 1)._asdict())
    with pytest.raises(InputError, match="damaged"):
        read_rays(path)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match="damaged"):
        read_rays(path)
