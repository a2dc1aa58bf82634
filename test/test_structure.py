"""A folder imports only those that come before it."""

import ast
import graphlib
import sys
from pathlib import Path

import pytest

import gptr_ros

PACKAGE = Path(gptr_ros.__file__).parent
ORDER = ["kernels", "geometry", "trajectory", "solver", "factors", "mapping", "registration"]
ORDER += ["messages", "tables", "rig", "sensors", "estimation"]
ORDER += ["loop_closure", "calibration", "io", "pipeline"]
ORDER += ["simulation", "report", "experiments", "cli", "nodes"]


def imports(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                yield from (
                    f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                    for alias in node.names
                )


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


def test_the_estimator_knows_sensors_only_by_their_interface():
    kinds = {path.parent.name for path in (PACKAGE / "sensors").glob("*/__init__.py")}
    own = [name for name in imports("estimation") if name[1:2] == ["sensors"] and name[2] in kinds]
    assert {name[3] for name in own} == {"settings"}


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
