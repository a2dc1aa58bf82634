import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from gptr_ros.io.files.settings import load_settings, schema

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").glob("*.md")]


@pytest.mark.parametrize(
    "code",
    re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL),
    ids=len,
)
def test_each_python_example_prints_what_it_says(hall_bag, tmp_path, monkeypatch, capsys, code):
    (tmp_path / "hall").symlink_to(hall_bag)
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert capsys.readouterr().out == code.rpartition("# ")[2]


def test_the_settings_page_is_current():
    page = subprocess.check_output(
        [sys.executable, ROOT / "scripts" / "settings_page.py"], text=True
    )
    assert page == (ROOT / "docs" / "settings.md").read_text(), "run `make docs`"


def test_every_link_and_setting_in_the_manual_exists():
    keys = dict(schema())
    for page in PAGES:
        text = page.read_text()
        assert [
            link
            for link in re.findall(r"\]\(([\w./-]+)", text)
            if not (page.parent / link).exists()
        ] == []
        named = re.findall(
            r"`((?:window|lidar|imu|uwb|node|camera|odometry|gnss|actuator)\.(?!yaml)[a-z_]+)`",
            text,
        )
        assert [key for key in named if key not in keys] == []


def test_a_sensor_from_outside_the_package():
    path = ROOT / "examples" / "position_sensor.py"
    assert runpy.run_path(str(path))["main"]() < 0.3 and path.read_text().count("\n") < 100


def test_the_example_that_runs_and_plots_a_recording(hall_bag, tmp_path):
    main = runpy.run_path(str(ROOT / "examples" / "run_recording.py"))["main"]
    assert main(str(hall_bag), str(tmp_path / "path.png")).summary["trajectory"]["length_m"] > 3
    assert (tmp_path / "path.png").read_bytes().startswith(b"\x89PNG")


def test_the_example_that_loops_over_its_own_arrays(capsys):
    assert runpy.run_path(str(ROOT / "examples" / "own_arrays.py"))["main"]() < 0.01
    speeds = re.findall(r"([\d.]+) m/s", capsys.readouterr().out)
    assert list(map(float, speeds)) == pytest.approx([1.0] * 4, abs=0.03)


def test_the_robot_page_shows_a_valid_settings_file(tmp_path):
    (text,) = re.findall(
        r"```yaml\n(.*?) *```", (ROOT / "docs" / "your-robot.md").read_text(), re.DOTALL
    )
    (path := tmp_path / "robot.yaml").write_text(text)
    assert load_settings(str(path)).imu.gyro_unit == "deg/s"
