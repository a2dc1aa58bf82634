"""A folder imports only those that come before it."""

import ast
import graphlib
import sys
from pathlib import Path

import pytest

import gptr_ros
from gptr_ros.sensors import registry

PACKAGE = Path(gptr_ros.__file__).parent
ORDER = [
    "kernels",
    "geometry",
    "trajectory",
    "solver",
    "factors",
    "batch",
    "mapping",
    "registration",
]
ORDER += ["messages", "tables", "rig", "sensors", "estimation"]
ORDER += ["loop_closure", "calibration", "io", "pipeline"]
ORDER += ["simulation", "report", "experiments", "cli", "nodes"]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (
                f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                for alias in node.names
            )


def imports(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        yield from imports_of(path)


@pytest.mark.parametrize(
    "folder", sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
)
def test_layers(folder):
    names = list(imports(folder))
    assert not {name[1] for name in names if name[0] == "gptr_ros" and name[1:]} & set(
        ORDER[ORDER.index(folder) + 1 :]
    )
    assert folder == "nodes" or "rclpy" not in {name[0] for name in names}
    assert folder == "report" or "matplotlib" not in {name[0] for name in names}


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p
        for p in PACKAGE.rglob("*.py")
    }
    graph = {}
    for name, path in modules.items():
        found = [
            node
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
        ]
        named = {f"{node.module}.{alias.name}" for node in found for alias in node.names}
        graph[name] = (named | {node.module for node in found}) & modules.keys()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


# The files above the sensors that do import a kind's folder, and why.
EXCEPTIONS = {
    "pipeline/calibration.py": "camera–IMU calibration is about those two kinds",
    "nodes/tracking.py": "the feature tracker is a node of the camera's own",
    "nodes/map_clouds.py": "it publishes the LiDAR's prior map before any sensor is built",
}


def test_what_runs_the_sensors_imports_no_kind():
    kinds = {path.parent.name for path in (PACKAGE / "sensors").glob("*/kind.py")}
    importing = {
        path.relative_to(PACKAGE).as_posix()
        for folder in ("pipeline", "nodes", "cli", "estimation", "report")
        for path in (PACKAGE / folder).rglob("*.py")
        if any(name[1:2] == ["sensors"] and name[2] in kinds for name in imports_of(path))
    }
    assert importing == set(EXCEPTIONS)


def test_each_folder_of_sensors_is_a_registered_kind():
    folders = {path.parent.name for path in (PACKAGE / "sensors").glob("*/__init__.py")}
    assert folders == {
        name for name, kind in registry.kinds().items() if kind.__module__.startswith("gptr_ros.")
    }


def test_io_builds_no_sensor():
    assert not [name for name in imports("io") if "front_end" in name]


def test_launch_files_need_only_the_standard_library_and_ros():
    """`ros2 launch` runs in the system's Python, which does not see the workspace's environment."""
    root = PACKAGE.parent
    waiting, seen, outside = list((root / "launch").glob("*.py")), set(), set()
    while waiting:
        seen.add(path := waiting.pop())
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                name = getattr(node, "module", node.names[0].name)
                outside.add(name.partition(".")[0])
                if name.startswith("gptr_ros."):
                    waiting += {root / f"{name.replace('.', '/')}.py"} - seen
    assert outside - sys.stdlib_module_names == {
        "gptr_ros",
        "launch",
        "launch_ros",
        "ament_index_python",
    }
