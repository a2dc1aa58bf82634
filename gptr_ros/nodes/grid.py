"""The occupancy grid of the run so far. It is cast anew each time, so it follows closed loops."""

import array
import logging
import threading
import time
from typing import Any

import numpy as np
from nav_msgs.msg import OccupancyGrid as GridMessage
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time

from gptr_ros.errors import GptrError
from gptr_ros.mapping.occupancy import HEIGHTS, RESOLUTION, OccupancyGrid
from gptr_ros.mapping.ray_casting import cast_rays
from gptr_ros.nodes.session_view import SessionView
from gptr_ros.nodes.worker import Worker

log = logging.getLogger(__name__)

_LOOK, _PERIOD = 0.25, 2.0  # seconds between looks for subscribers, and the least between grids
_DUTY = 0.1  # the most of the time that goes into grids
_MOST_RAYS = 3_000_000  # a few seconds' work
_MOST_CELLS = 16_000_000  # a larger site gets coarser cells, so that the message stays deliverable
_UNKNOWN, _FREE, _OCCUPIED = -1, 0, 100


class GridPublisher:
    def __init__(self, node: Any, worker: Worker) -> None:
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._publisher = node.create_publisher(GridMessage, "gptr/grid", latched)
        self._worker, self._complaint = worker, ""

    def run(self, stop: threading.Event) -> None:
        """A new session's grid is sent at once: RViz forgets even latched messages when the clock goes back."""
        shown, due = (0, 0.0), 0.0
        while not stop.wait(_LOOK):
            view, began = self._worker.view, time.monotonic()
            if not (view and view.rig.lidars and self._publisher.get_subscription_count()):
                continue
            state = id(view), view.last_update
            if state[0] != shown[0] or (state != shown and began > due):
                self._try_to_publish(view)
                shown, due = state, began + max(_PERIOD, (time.monotonic() - began) / _DUTY)

    def _try_to_publish(self, view: SessionView) -> None:
        try:
            self._publish(view)
        except GptrError as error:
            if str(error) != self._complaint:
                log.warning("There is no grid on gptr/grid. %s", error)
            self._complaint = str(error)
        except Exception:
            log.exception("The grid has met a bug. The estimate goes on.")

    def _publish(self, view: SessionView) -> None:
        with self._worker.lock:
            update = view.session.last_update
            if not update or self._worker.pipeline.session is not view.session:
                return
            make_result, (frame, frame_T_solved) = self._worker.pipeline.snapshot(), view.world()
            stamp_ns = update.time_ns + view.stamps.offset_ns
        # A result is in the map's frame where there is one, and else in the solver's.
        frame_T_result = np.eye(4) if frame == view.frames.map else frame_T_solved
        fans = make_result().fans(_MOST_RAYS, frame_T_result)
        if len(fans.counts):
            rays = fans.gathered()
            reach = np.abs(rays.vectors[:, :2]).max(axis=0).astype(float)
            area = np.prod(np.ptp(rays.origins[:, :2], axis=0) + 2 * reach)
            coarser = max(np.ceil(np.sqrt(area / _MOST_CELLS) / RESOLUTION), 1)
            grid = cast_rays(rays, float(coarser * RESOLUTION), HEIGHTS)
            self._publisher.publish(_message(grid, frame, stamp_ns))


def _message(grid: OccupancyGrid, frame: str, stamp_ns: int) -> GridMessage:
    message, cells = GridMessage(), np.full(grid.free.shape, _UNKNOWN, np.int8)
    cells[grid.free], cells[grid.occupied] = _FREE, _OCCUPIED
    message.header.frame_id, info = frame, message.info
    message.header.stamp = info.map_load_time = Time(nanoseconds=stamp_ns).to_msg()
    info.resolution, info.width, info.height = grid.resolution, len(cells), len(cells.T)
    info.origin.position.x, info.origin.position.y = grid.origin.tolist()
    info.origin.orientation.w = 1.0
    message.data = array.array("b", cells.T.tobytes())
    return message
