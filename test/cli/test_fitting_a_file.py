"""`gptr run` on a file of poses."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from gptr_ros import InputError, Trajectory
from gptr_ros.cli.app import app
from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import read_poses

T = np.arange(0, 4, 0.01)
PATH = np.column_stack([np.cos(T), np.sin(T), 0.1 * T])
TURNS = np.random.default_rng(1).normal(np.outer(3 * T, [0, 0, 1]), [0, 0, 1e-3])
QUATS = rigid.quat_from_rotation(rigid.rotation_from_vector(TURNS))
NOISY = np.random.default_rng(0).normal(PATH, 0.002)
NOISY[100] += 1
FILES = {
    "a.tum": ("", " ", [100 + T, NOISY, QUATS]),
    "euroc.csv": (
        "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []",
        ",",
        [np.rint(1e9 * (100 + T)), NOISY, np.roll(QUATS, 1, axis=1)],
    ),
    "named.csv": ("speed,z,y,x,time", ",", [T, NOISY[:, ::-1], 100 + T]),
    "bare.txt": ("", " ", [100 + T, NOISY]),
}


def run(folder, name, *options):
    header, delimiter, columns = FILES[name]
    np.savetxt(
        folder / name, np.column_stack(columns), "%.14g", delimiter, header=header, comments=""
    )
    arguments = "run", folder / name, "--out", folder / "out", *options
    CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return json.loads((folder / "out" / "summary.json").read_text())


@pytest.mark.parametrize("name", FILES)
def test_each_layout_gives_the_path_and_its_noise(tmp_path, name):
    fit = run(tmp_path, name, "--no-report")["fit"]
    assert fit["sigma_m"] == pytest.approx(0.002, rel=0.1) and fit["outliers"] == 1
    written = read_poses(tmp_path / "out" / "trajectory.tum")
    assert np.abs(written.positions - PATH).max() < 0.003
    if len(FILES[name][2]) == 3 and name != "named.csv":
        assert np.abs(written.quats_xyzw - rigid.unbroken(QUATS)).max() < 3e-3
    else:
        assert fit["sigma_rad"] is None


def test_given_settings_hold_even_at_their_defaults(tmp_path, caplog):
    np.savetxt(truth := tmp_path / "truth.tum", np.column_stack([100 + T, PATH, QUATS]))
    given = "knot_spacing=0.05", "linear_jerk=1,2,3", "fit_sigma=0.01,0.02", "group=se3"
    options = [f"--set=trajectory.{each}" for each in given]
    summary = run(tmp_path, "a.tum", *options, "--set=lidar.max_range=9", "--ground-truth", truth)
    expected = {"knot_spacing": 0.05, "linear_jerk": [1, 2, 3], "sigma_m": 0.01, "sigma_rad": 0.02}
    assert summary["fit"] | expected == summary["fit"] and "lidar.max_range" in caplog.text
    assert summary["error"]["final"]["position_rmse_unaligned_m"] < 0.002
    assert Trajectory.load(tmp_path / "out" / "trajectory.npz").group == "se3"
    assert (tmp_path / "out" / "report.html").read_text().count("<img") == 4


def test_what_cannot_be_fitted_is_refused(tmp_path):
    with pytest.raises(InputError, match="fitted alone"):
        run(tmp_path, "a.tum", tmp_path)
    for text, cause in ("0 0 0 0\n1 1 1 1", "4 different times"), ("id,x,y,z\n0,1,2,3", "line 2"):
        (path := tmp_path / "few.csv").write_text(text)
        with pytest.raises(InputError, match=cause):
            CliRunner().invoke(app, ["run", str(path), "--out", "unused"], catch_exceptions=False)
