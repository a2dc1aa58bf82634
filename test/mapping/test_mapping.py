import numpy as np
from support import assert_close

from gptr_ros.mapping.grid import thin, thin_roughly
from gptr_ros.mapping.voxel_map import VoxelMap


def floor(rng, count, half=3.0, centre=(0, 0, 0)):
    return (
        np.column_stack([rng.uniform(-half, half, (count, 2)), rng.normal(0, 0.01, count)]) + centre
    )


def distances(voxels, points):
    planes = voxels.match(points, np.zeros(len(points)))
    found = planes[:, :3].any(axis=1)
    scaled = planes[found] / np.linalg.norm(planes[found, :3], axis=1, keepdims=True)
    return found, np.einsum("ni,ni->n", scaled[:, :3], points[found]) + scaled[:, 3]


def test_planes_keep_millimetres_far_from_the_origin(rng):
    centre, voxels = (5e5, 4e6, 100), VoxelMap(0.5, 0.02, 10_000)
    voxels.insert(floor(rng, 30_000, centre=centre))
    queries = floor(rng, 300, 2.0) * [1, 1, 0] + centre + [0, 0, 0.03]
    found, away = distances(voxels, queries)
    assert found.mean() > 0.95
    assert_close(np.abs(away), 0.03, 0.004)


def test_one_scan_line_and_a_bush_make_no_plane(rng):
    line = np.column_stack([np.linspace(-3, 3, 2000), rng.normal(0, 0.02, 2000), np.zeros(2000)])
    for points, most in (line, 0), (rng.normal(0, 1, (20_000, 3)), 0.02):
        voxels = VoxelMap(0.5, 0.02, 10_000)
        voxels.insert(points)
        assert distances(voxels, points)[0].mean() <= most


def test_the_map_is_bounded_and_keeps_what_is_near(rng):
    voxels = VoxelMap(0.5, 0.02, 3000)
    for x in range(0, 300, 3):
        voxels.insert(floor(rng, 3000, centre=(x, 0, 0)))
        assert voxels.count <= 3000
    assert distances(voxels, floor(rng, 100, 2, (290, 0, 0)))[0].all()
    assert not distances(voxels, floor(rng, 100, 2))[0].any()


def test_a_change_of_scale_keeps_the_planes(rng):
    voxels = VoxelMap(0.25, 0.02, 10_000)
    voxels.insert(floor(rng, 20_000))
    voxels.follow(1.0)
    assert voxels.size == 0.5
    assert distances(voxels, floor(rng, 200, 2))[0].mean() > 0.95


def test_thinning_is_even_in_space_and_in_time(rng):
    points = floor(rng, 50_000)
    kept = thin(points, 0.2)
    assert 900 < len(kept) < 1800
    assert abs(np.median(kept) / len(points) - 0.5) < 0.05
    assert len(thin(points[kept], 0.2)) == len(kept)


def test_rough_thinning_loses_few_voxels_and_doubles_fewer(rng):
    for size in 0.02, 0.2:
        points = floor(rng, 50_000)
        kept, voxels = thin_roughly(points, size), len(thin(points, size))
        assert 0.8 * voxels < len(thin(points[kept], size)) > 0.995 * len(kept)
        assert abs(np.median(kept) / len(points) - 0.5) < 0.05


def test_a_thin_wall_is_not_met_from_behind(rng):
    voxels, (above, below) = VoxelMap(0.5, 0.02, 10_000), np.array([[0, 0, 2.0], [0, 0, -2.0]])
    voxels.insert(floor(rng, 20_000), above)
    underside, slack = floor(rng, 200, 2.0, (0, 0, -0.05)), np.zeros(200)
    assert voxels.match(underside, slack, above).any(axis=1).all()
    assert voxels.match(underside, slack).any(axis=1).all()
    assert not voxels.match(underside, slack, below).any()
