"""What `gptr reproduce` shows of the papers' claims, and its options."""

import json

import pytest
from typer.testing import CliRunner

from gptr_ros import InputError
from gptr_ros.cli.app import app
from gptr_ros.experiments.kinematics import errors
from gptr_ros.simulation.batches import STATED, Case, range_rmse


def reproduce(out, *arguments):
    CliRunner().invoke(app, ["reproduce", *arguments, "--out", str(out)], catch_exceptions=False)
    return json.loads((out / "summary.json").read_text())


@pytest.mark.parametrize("group", ["so3xr3", "se3"])
def test_exact_kinematics_lead_in_the_rates(group):
    exact, rough = (errors(Case("split", 3.375, 0.1, group, k)) for k in ("exact", "approximate"))
    for name in "angular_velocity", "angular_acceleration", "gyro", "accelerometer":
        assert 100 * exact[name] < rough[name] < 0.1


def test_at_the_stated_variance_only_se3_keeps_to_the_fastest_screw():
    apart, screw = (
        range_rmse(Case("non-split", 3.375, 0.1, group, "exact"), noise=STATED)
        for group in ("so3xr3", "se3")
    )
    assert screw < 0.2 < apart


def test_seed_and_settings(tmp_path):
    given = "range-batch", "--quick", "--set=trajectory.group=so3xr3"
    given += "--set=trajectory.kinematics=exact", "--set=trajectory.knot_spacing=0.4"
    summary = reproduce(tmp_path, *given, "--seed=3", "--set=trajectory.linear_jerk=20")
    first = summary["cases"][0]
    assert len(summary["cases"]) == len(summary["cases_at_stated_variances"]) == 6
    case = Case("split", 0.375, 0.4, "so3xr3", "exact")
    assert first["position_rmse_m"] == range_rmse(case, 3, linear_jerk=20.0)
    assert first["position_rmse_m"] not in (range_rmse(case, 3), range_rmse(case, linear_jerk=20.0))
    with pytest.raises(InputError, match=r"lidar\.max_range has no part"):
        reproduce(tmp_path, "kinematics", "--set=lidar.max_range=9")
