"""What RViz would accept in silence. The nodes' tests compare the layouts with the real topics."""

import re
from pathlib import Path

import pytest
import yaml

from gptr_ros.nodes.launch_plan import in_namespace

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
    assert LAYOUTS[name]["Views"]["Current"]["Target Frame"] == "gptr_base"


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_lidars_layout_gets_the_maps_that_were_sent_before_it_opened(name):
    topics = [display["Topic"] for display in LAYOUTS[name]["Displays"] if "Topic" in display]
    latched = {t["Value"] for t in topics if t["Durability Policy"] == "Transient Local"}
    has_lidar = any(topic["Value"] == "/gptr/cloud" for topic in topics)
    assert latched == (LATCHED if has_lidar else set())


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_namespace_reaches_every_topic_and_every_frame_but_map(name):
    text = in_namespace((ROOT / "rviz" / name).read_text(), "r1")
    layout = yaml.safe_load(text)["Visualization Manager"]
    topics = [p["Topic"]["Value"] for p in layout["Displays"] + layout["Tools"] if "Topic" in p]
    assert {topic.split("/")[1] for topic in topics} == {"r1"}
    assert layout["Global Options"]["Fixed Frame"] in ("r1/odom", "map")
    assert layout["Views"]["Current"]["Target Frame"] == "r1/gptr_base"
