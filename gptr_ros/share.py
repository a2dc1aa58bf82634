"""The installed data files. Launch files import this under ROS's own Python, which lacks our dependencies."""

from pathlib import Path

from gptr_ros.errors import InputError


def share_folder() -> Path:
    """Where config/, launch/ and rviz/ are: the checkout, or `share` under the install's prefix."""
    package = Path(__file__).parent
    for folder in (
        package.resolve().parent,
        *(prefix / "share" / "gptr_ros" for prefix in package.parents),
    ):
        if (folder / "config" / "mid360.yaml").exists():
            return folder
    raise InputError("The presets were not installed with the package. Install gptr_ros again.")
