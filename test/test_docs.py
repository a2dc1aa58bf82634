import json
import re
import runpy
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
from support import gptr

from gptr_ros.io.files.settings import load_settings, schema
from gptr_ros.sensors.condition import ADVICE, Code
from gptr_ros.simulation.scenarios import hall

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


@pytest.mark.parametrize("name", ["settings", "reference"])
def test_a_generated_page_is_current(name):
    page = subprocess.check_output(
        [sys.executable, ROOT / "scripts" / f"{name}_page.py"], text=True
    )
    assert page == (ROOT / "docs" / f"{name}.md").read_text(), "run `make docs`"


def test_the_reference_has_every_code_and_every_key_of_a_summary():
    assert list(ADVICE) == list(get_args(Code))
    source = "".join(path.read_text() for path in (ROOT / "gptr_ros").rglob("*.py"))
    written = re.findall(r'\bsummary(?:\["(\w+)"\] =|\.setdefault\("(\w+)")', source)
    known = runpy.run_path(str(ROOT / "scripts" / "reference_page.py"))["SUMMARY"]
    assert {"".join(key) for key in written} - {"residual_sigmas"} <= set(known)


def test_each_equation_links_to_a_function_that_exists():
    links = re.findall(r"\[`(\w+)`\]\(([\w./]+)\)", (ROOT / "docs" / "theory.md").read_text())
    assert len(links) > 15
    for name, path in links:
        assert re.search(rf"(def|class) {name}\b", (ROOT / "docs" / path).read_text()), name


def tutorial(language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.DOTALL
    )


def test_the_tutorials_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for program, *arguments in map(str.split, "".join(tutorial("sh")).splitlines()):
        if program == "gptr":
            assert (done := gptr(*arguments)).returncode == 0, done.stderr
    exec(*tutorial("python"), {})
    assert re.fullmatch(
        r"Up to [12]\.\d m/s, and x is known to \d+\.\d mm.\n", capsys.readouterr().out
    )
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["health"]["verdict"] == "ok" and (tmp_path / "grid.pgm").exists()
    assert set(summary) <= set(
        runpy.run_path(str(ROOT / "scripts" / "reference_page.py"))["SUMMARY"]
    )


def test_the_tutorials_node(network):
    hall(0, 3.0).write(network.folder / "hall.bag")
    node, replay = (
        [Path(sys.executable).with_name(program), *arguments]
        for program, *arguments in map(str.split, tutorial("sh")[-1].splitlines())
    )
    running = network.start(*node).wait_for("Waiting for")
    network.start(*replay).finish()
    running.wait_for("Wrote").interrupt()
    assert list(network.folder.glob("out/*/trajectory.tum"))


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
