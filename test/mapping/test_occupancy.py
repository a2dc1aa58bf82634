import numpy as np
import pytest

from gptr_ros.errors import InputError
from gptr_ros.mapping.occupancy import occupancy_grid

PATH = np.linspace([1, 1, 0.5], [3, 1, 0.6], 50)


def block(*spans):
    axes = [np.arange(low, high + 0.01, 0.12) for low, high in spans]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)


def kinds_at(grid, *places):
    cells = ((np.array(places) - grid.origin) / grid.resolution).astype(int)
    return "".join("#" if grid.occupied[i, j] else ".?"[not grid.free[i, j]] for i, j in cells)


def test_a_sloping_floor_in_utm_is_free_and_a_walls_far_side_unknown():
    floor, ceiling = (block((0, 10), (-4, 6), (z, z)) for z in (0, 2.5))
    points = np.vstack([floor, ceiling, block((6, 6), (-4, 6), (0, 2.5))])
    points[:, 2] += 0.05 * points[:, 0]
    far = np.array([500_000.0, 4_000_000, 300])
    grid = occupancy_grid(points + far, PATH + far, 0.05, (0.2, 1.5))
    places = np.array([[5, 4], [6.01, 1], [8, 1], [-0.3, 1]]) + far[:2]
    assert kinds_at(grid, *places) == ".#??"
    beyond = int((far[0] + 6.2 - grid.origin[0]) / 0.05)
    assert not grid.free[beyond:].any() and not grid.occupied[beyond:].any()


def test_a_2d_map_is_free_only_before_its_walls():
    grid = occupancy_grid(block((6, 6), (-4, 6), (0.5, 0.5)), PATH, 0.05, (0.2, 1.5))
    assert kinds_at(grid, (5, 2), (6.01, 1), (6.3, 1), (1, 5)) == ".#??"


def test_a_map_without_a_floor_or_too_fine_a_grid_is_refused():
    points = block((0, 5), (0, 5), (2, 3))
    for resolution, cause in (0.05, "no floor"), (1e-4, "larger --resolution"):
        with pytest.raises(InputError, match=cause):
            occupancy_grid(points, PATH, resolution, (0.2, 1.5))
