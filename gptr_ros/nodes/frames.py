"""Which frames a node publishes in (REP-105), given what TF knows."""

from dataclasses import dataclass

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.estimation.settings import NodeSettings
from gptr_ros.nodes.tf import NoTf


@dataclass(frozen=True)
class Frames:
    odom: str
    base: str
    body_T_base: Floats
    map: str | None = None  # only where a sensor fixes the world

    @property
    def world(self) -> str:
        return self.map or self.odom


def resolve(settings: NodeSettings, namespace: str, tf: NoTf, body_frame: str) -> Frames:
    """Without a base frame, the root of the sensor's own tree stands in: no frame gets two parents."""
    prefix = (namespace.strip("/") + "/").lstrip("/")
    odom = settings.odom_frame or f"{prefix}odom"
    lineage = tf.lineage(body_frame)
    fixed = [
        i
        for i, frame in enumerate(lineage)
        if i and frame.rpartition("/")[2] in ("odom", "map", "world")
    ]
    root = lineage[min(fixed, default=len(lineage)) - 1]
    usual = [f"{prefix}base_footprint", "base_footprint", f"{prefix}base_link", "base_link"]
    wanted = (
        [settings.base_frame]
        if settings.base_frame
        else [frame for frame in usual if frame == root] + usual[2:]
    )
    for base in *wanted, root:
        if base == body_frame and base in wanted:
            return Frames(odom, base, np.eye(4))
        if base != body_frame and (body_T_base := tf.lookup(body_frame, base)) is not None:
            return Frames(odom, base, body_T_base)
    return Frames(odom, prefix + (body_frame.removeprefix(prefix) or "base_link"), np.eye(4))
