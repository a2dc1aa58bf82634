"""What RViz would accept in silence. The nodes' tests compare the layouts with the real topics."""

import re
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[1]
LAYOUTS = {
    path.name: yaml.safe_load(path.read_text())["Visualization Manager"]
    for path in sorted((ROOT / "rviz").glob("*.rviz"))
}
LATCHED = {"/gptr/prior_map", "/gptr/grid"}


def test_the_launch_files_name_exactly_the_layouts():
    text = "".join(path.read_text() for path in (ROOT / "launch").glob("*.py"))
    assert set(re.findall(r"\w+\.rviz", text)) == set(LAYOUTS)


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_view_follows_the_robot(name):
    assert LAYOUTS[name]["Views"]["Current"]["Target Frame"] == "base_link"


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_lidars_layout_gets_the_maps_that_were_sent_before_it_opened(name):
    topics = [display["Topic"] for display in LAYOUTS[name]["Displays"] if "Topic" in display]
    latched = {t["Value"] for t in topics if t["Durability Policy"] == "Transient Local"}
    has_lidar = any(topic["Value"] == "/gptr/cloud" for topic in topics)
    assert latched == (LATCHED if has_lidar else set())
