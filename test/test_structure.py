"""A folder imports only those that come before it."""

import ast
from pathlib import Path

import pytest

import gptr_ros

PACKAGE = Path(gptr_ros.__file__).parent
ORDER = ["geometry", "trajectory", "solver", "factors", "mapping", "sensors", "estimation"]
ORDER += ["calibration", "registration", "io"]
ORDER += ["simulation", "report", "cli", "nodes"]


def imports(folder):
    for path in (PACKAGE / folder).glob("*.py"):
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
