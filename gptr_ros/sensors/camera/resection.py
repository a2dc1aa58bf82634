"""A camera's pose from its rays to points of known place."""

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.geometry import rigid

_FEWEST, _MOST = 8, 48


def resect(rays: Floats, points: Floats, tolerance: float) -> Floats | None:
    """world_T_camera, if most rays pass within `tolerance` radians of their points."""
    import cv2

    seen = np.flatnonzero(np.isfinite(rays[:, 0]))
    if len(seen) < _FEWEST:
        return None
    seen = seen[:: len(seen) // _MOST + 1]
    # A fisheye's rays need not lie before its image plane, so the plane is turned to face them.
    facing = rigid.level(rays[seen].sum(axis=0))
    rays, middle = rays[seen] @ facing.T, points[seen].mean(axis=0)
    ahead = rays[:, 2] > 0.1
    rays, points = rays[ahead], points[seen[ahead]] - middle
    if len(rays) < _FEWEST:
        return None
    flat = rays[:, :2] / rays[:, 2:]
    try:
        for share in 0.95, 0.5:
            if share > 0.5:
                found, turn, shift = cv2.solvePnP(
                    points, flat, np.eye(3), None, flags=cv2.SOLVEPNP_SQPNP
                )
            else:
                found, turn, shift, _ = cv2.solvePnPRansac(
                    points,
                    flat,
                    np.eye(3),
                    None,
                    reprojectionError=tolerance,
                    flags=cv2.SOLVEPNP_SQPNP,
                )
            if found:
                rotation = np.asarray(cv2.Rodrigues(turn)[0], dtype=float)
                local = points @ rotation.T + shift.ravel()
                cosines = (local * rays).sum(axis=1) / np.linalg.norm(local, axis=1)
                if np.mean(cosines > np.cos(tolerance)) >= share:
                    return rigid.transform(rotation.T @ facing, middle - rotation.T @ shift.ravel())
    except cv2.error:  # the points lie on one line
        pass
    return None
