"""Write a rig's calibration: as settings, as a URDF, and as a table of anchors."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import yaml

from gptr_ros.arrays import Floats, Ints
from gptr_ros.disk import replacing
from gptr_ros.geometry import rigid


def write_settings(path: Path, values: Mapping[str, Any]) -> None:
    """From dotted keys, in ROS 2's parameter layout."""
    tree: dict[str, Any] = {}
    for key, value in values.items():
        *sections, last = key.split(".")
        branch = tree
        for section in sections:
            branch = branch.setdefault(section, {})
        is_number = np.asarray(value).dtype.kind == "f"
        branch[last] = (np.round(value, 9) + 0.0).tolist() if is_number else value
    with replacing(path) as file:
        file.write(
            yaml.safe_dump(
                {"/**": {"ros__parameters": tree}}, default_flow_style=None, width=200
            ).encode()
        )


def write_urdf(path: Path, body: str, mounts: Mapping[str, Floats]) -> None:
    """A fixed joint from the body's link to each sensor's."""
    robot = ElementTree.Element("robot", name="rig")
    for name in body, *mounts:
        ElementTree.SubElement(robot, "link", name=name)
    for name, pose in mounts.items():
        values = rigid.xyz_rpy_from_transform(pose)
        xyz, rpy = (
            " ".join(f"{value:.9f}" for value in part)
            for part in (values[:3], np.radians(values[3:]))
        )
        joint = ElementTree.SubElement(robot, "joint", name=f"{body}_to_{name}", type="fixed")
        ElementTree.SubElement(joint, "parent", link=body)
        ElementTree.SubElement(joint, "child", link=name)
        ElementTree.SubElement(joint, "origin", xyz=xyz, rpy=rpy)
    ElementTree.indent(robot)
    with replacing(path) as file:
        file.write(ElementTree.tostring(robot, encoding="utf-8", xml_declaration=True) + b"\n")


def write_anchors(path: Path, ids: Ints, positions: Floats, sigmas: Floats) -> None:
    with replacing(path) as file:
        rows, header = np.column_stack([ids, positions, sigmas]), "id,x,y,z,sigma_x,sigma_y,sigma_z"
        np.savetxt(file, rows, ["%d", *["%.4f"] * 6], ",", header=header, comments="")
