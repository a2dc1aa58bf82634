"""The report's 3D view of map and path, which scene.js draws. Plotly would add 4.8 MB to every report."""

import base64
import json
from pathlib import Path

import matplotlib
import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.trajectory.trajectory import Trajectory

_MOST_POINTS = 50_000  # 400 kB, and few enough to turn smoothly without a GPU
_PATH_POINTS = 2000
_LEAST_SIZE = 0.5  # metres; a path at rest or a flat map still needs a scale


def scene_html(trajectory: Trajectory, points: Floats) -> str:
    """Coordinates count from the scene's centre, so that a map in UTM keeps its precision."""
    offsets = np.linspace(0, trajectory.end_ns - trajectory.start_ns, _PATH_POINTS)
    path = trajectory.states(trajectory.start_ns + offsets.astype(np.int64)).position
    if len(points) > _MOST_POINTS:
        points = points[np.random.default_rng(0).choice(len(points), _MOST_POINTS, replace=False)]
    bulk = np.percentile(points if len(points) else path, [1, 99], axis=0)
    low, high = np.vstack([bulk, path]).min(axis=0), np.vstack([bulk, path]).max(axis=0)
    centre, half_height = (low + high) / 2, max(high[2] - low[2], _LEAST_SIZE) / 2
    step = np.abs(points - centre).max(initial=_LEAST_SIZE) / np.iinfo(np.int16).max
    packed = np.round((points - centre) / step).astype("<i2")
    scene = {
        "points": base64.b64encode(packed.tobytes()).decode(),
        "step": step,
        "path": (path - centre).round(3).tolist(),
        "radius": max(float(np.linalg.norm(high - low)) / 2, _LEAST_SIZE),
        "heights": [-half_height, half_height],
        "colours": matplotlib.colormaps["viridis"](np.linspace(0, 0.9, 32), bytes=True).tolist(),
    }
    return (
        '<div><canvas width="1100" height="620" aria-label="The map and the path in 3D"></canvas>'
        "<p>Drag to turn, shift-drag to move, scroll to zoom, double-click to reset. "
        f"<label{'' if len(points) else ' hidden'}>Colour is height. Hide the top: "
        '<input type="range" max="100" value="100"></label></p>'
        f'<script type="application/json">{json.dumps(scene, separators=(",", ":"))}</script>'
        f"<script>{Path(__file__).with_suffix('.js').read_text('utf-8')}</script></div>"
    )
