"""The relative error by distance, against evo."""

import numpy as np
import pytest
from evo.core import metrics, trajectory

from gptr_ros.geometry import rigid
from gptr_ros.messages.poses import Poses
from gptr_ros.report.accuracy import compare_poses


def test_relative_errors_equal_evos(rng):
    times = np.arange(200) * 10**8
    steps, turns = rng.normal(0.05, 0.05, (200, 3)), rng.normal(0, 0.05, (200, 3))
    steps[50:70] = 0
    true, found = (
        Poses(
            times,
            np.cumsum(steps + rng.normal(0, noise, (200, 3)), axis=0),
            rigid.quat_from_rotation(
                rigid.rotation_from_vector(
                    np.cumsum(turns + rng.normal(0, noise, (200, 3)), axis=0)
                )
            ),
        )
        for noise in (0, 0.005)
    )
    paths = [trajectory.PosePath3D(p.positions, np.roll(p.quats_xyzw, 1, 1)) for p in (true, found)]
    rows = compare_poses(found, true).summary()["relative"]
    assert [row["distance_m"] for row in rows] == [1, 5, 10]
    for row in rows:
        for key, relation in (
            ("translation_rmse_m", metrics.PoseRelation.translation_part),
            ("rotation_rmse_deg", metrics.PoseRelation.rotation_angle_deg),
            ("length_rmse_m", metrics.PoseRelation.point_distance),
        ):
            evo = metrics.RPE(
                relation,
                row["distance_m"],
                metrics.Unit.meters,
                all_pairs=True,
                pairs_from_reference=True,
            )
            evo.process_data(paths)
            assert row["pairs"] == len(evo.error)
            assert row[key] == pytest.approx(evo.get_statistic(metrics.StatisticsType.rmse), 1e-9)
