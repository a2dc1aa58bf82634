#!/usr/bin/env python3
"""Install what gptr_ros needs in a ROS 2 workspace. Run it in the workspace's root, with ROS sourced.

rosdep installs the keys of package.xml. What it lacks or has too old goes from setup.py's list into
`venv`, an environment that also sees the system's packages.
"""

import argparse
import ast
import importlib.metadata
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = Path("venv")


def requirements() -> list[str]:
    """setup.py's `install_requires`, read without running it."""
    nodes = ast.walk(ast.parse((ROOT / "setup.py").read_text("utf-8")))
    keywords = {node.arg: node.value for node in nodes if isinstance(node, ast.keyword)}
    return ast.literal_eval(keywords["install_requires"])


def numpy_bound() -> str:
    """ROS's compiled modules work only with the major version of NumPy that they were built for."""
    try:
        major = int(importlib.metadata.version("numpy").partition(".")[0])
    except importlib.metadata.PackageNotFoundError:
        major = 1
    return f"numpy<{major + 1}"


def run(*command: object, remedy: str) -> None:
    words = list(map(str, command))
    print("+", *words, flush=True)
    if not shutil.which(words[0]) or subprocess.run(words).returncode:
        sys.exit(f"`{' '.join(words[:3])}` failed. {remedy}")


def prepare(with_rosdep: bool) -> None:
    if not Path("src").is_dir():
        sys.exit("There is no `src` here. Run this in the root of the workspace.")
    if with_rosdep:
        if "ROS_DISTRO" not in os.environ:
            sys.exit("ROS 2 is not sourced. Run `. /opt/ros/jazzy/setup.bash`, or your release's.")
        run(
            *("rosdep", "install", "--from-paths", ROOT, "--ignore-src", "--default-yes"),
            remedy="Install ros-dev-tools and run `sudo rosdep init; rosdep update`, or pass --no-rosdep.",
        )
    run(
        *(sys.executable, "-m", "venv", "--system-site-packages", VENV),
        remedy="Install python3-venv.",
    )
    (VENV / "COLCON_IGNORE").touch()
    run(
        *(VENV / "bin" / "pip", "install", numpy_bound(), *requirements()),
        remedy="Its own message, above, has the cause. Check that PyPI can be reached.",
    )
    print("Ready. Build with: venv/bin/python -m colcon build --packages-select gptr_ros")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--no-rosdep", action="store_true", help="leave the system's packages alone"
    )
    parser.add_argument("--list", action="store_true", help="only print the Python requirements")
    options = parser.parse_args()
    if options.list:
        print(*requirements(), sep="\n")
    else:
        prepare(with_rosdep=not options.no_rosdep)


if __name__ == "__main__":
    main()
