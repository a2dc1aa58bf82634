"""/diagnostics: whether the node is tracking or what it waits for, with rates, latency and drops."""

import logging
import math
import time
from collections.abc import Iterator
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from gptr_ros.estimation.health import Health
from gptr_ros.nodes.inputs import Inputs
from gptr_ros.nodes.odometry import OdometryPublisher
from gptr_ros.nodes.session_view import SessionView
from gptr_ros.nodes.worker import Worker

log = logging.getLogger(__name__)

_SILENCE, _LINE_PERIOD = 1.0, 5.0  # seconds
_LEVELS = {
    "ok": DiagnosticStatus.OK,
    "degraded": DiagnosticStatus.WARN,
    "failed": DiagnosticStatus.ERROR,
}


class Diagnostics:
    def __init__(
        self, node: Any, inputs: Inputs, worker: Worker, odometry: OdometryPublisher, needs: str
    ) -> None:
        """`needs` names the kind of topic that the node cannot start without."""
        self._node, self._name = node, node.get_fully_qualified_name().lstrip("/")
        self._inputs = inputs
        self._worker = worker
        self._odometry = odometry
        self._needs = needs
        self._publisher = node.create_publisher(DiagnosticArray, "diagnostics", 10)
        self._compiled = 0, 0
        self._before: dict[str, tuple[float, int]] = {}
        self._said, self._next_line = "", 0.0

    def note_compiling(self, done: int, total: int) -> None:
        self._compiled = done, total

    def publish(self) -> None:
        worker, view = self._worker, self._worker.view
        values: dict[str, object] = {
            "odometry rate (Hz)": self._rate("odometry", self._odometry.count),
            "odometry latency (ms)": round(1e3 * self._odometry.latency, 1),
            "update time (ms)": round(1e3 * worker.update_seconds, 1),
            "share of points used": round(worker.effort, 2),
            "dropped scans": worker.dropped_scans,
            "resets": worker.pipeline.restarts,
        }
        for stream in worker.pipeline.rig.streams:
            name, inlet = stream.topic.name, self._inputs.inlets.get(stream.topic.name)
            counts = {"malformed": 0, "lost": inlet.lost if inlet else 0, **stream.counts}
            counts |= view.sensors[stream].counts if view and stream in view.sensors else {}
            values[f"{name} rate (Hz)"] = self._rate(name, stream.counts["messages"])
            values |= {f"{name} {key.replace('_', ' ')}": count for key, count in counts.items()}

        for name, mount in view.mounts.items() if view else ():
            values[f"{name} mount sigma (deg)"] = round(math.degrees(mount.sigmas[0]), 3)
            values[f"{name} mount sigma (m)"] = round(mount.sigmas[1], 4)
        if self._is_compiling:
            values["kernels compiled"], values["kernels needed"] = self._compiled
        health = view.estimator.monitor.current() if view else Health(verdict="degraded", spans=[])
        healthy, message = self._state(health)
        values["health"] = verdict = health["verdict"]
        level = DiagnosticStatus.OK if healthy else DiagnosticStatus.WARN
        if message != self._said:
            self._said = message
            log.info("%s.", message[0].upper() + message[1:])
        if healthy and time.monotonic() > self._next_line:
            self._next_line, position = time.monotonic() + _LINE_PERIOD, self._odometry.position
            log.info(
                "At (%.2f, %.2f, %.2f) m; odometry at %.0f Hz.",
                *position,
                values["odometry rate (Hz)"],
            )
        status = DiagnosticStatus(
            level=DiagnosticStatus.ERROR if verdict == "failed" else level,
            name=f"{self._name}: estimator",
            message=message,
            hardware_id="gptr",
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        array = DiagnosticArray(status=[status, *(self._of_sensors(view, health) if view else ())])
        array.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(array)

    @property
    def _is_compiling(self) -> bool:
        return self._compiled[0] < self._compiled[1]

    def _of_sensors(self, view: SessionView, health: Health) -> Iterator[DiagnosticStatus]:
        """A status for each, with its worst span's code."""
        assert view.forecast
        now = view.forecast.end + time.monotonic() - view.last_update
        for sensor in list(view.session.platform.sensors):
            spans = [span for span in health["spans"] if span["sensor"] == sensor.name]
            worst = max(spans, key=lambda span: span["verdict"] == "failed", default=None)
            counted = view.counted_until.get(sensor.name, view.estimator.start)
            values = {
                "code": worst["code"] if worst else "ok",
                "time since it counted (s)": round(max(now - counted, 0.0), 2),
            }
            yield DiagnosticStatus(
                level=_LEVELS[worst["verdict"] if worst else "ok"],
                name=f"{self._name}: {sensor.name}",
                message=worst["cause"] if worst else "ok",
                hardware_id="gptr",
                values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
            )

    def _state(self, health: Health) -> tuple[bool, str]:
        if self._is_compiling:
            return False, "compiling the kernels, which `gptr warmup` does ahead of time"
        view, selection = self._worker.view, self._inputs.selection
        if not selection.locating(self._worker.pipeline.rig.settings):
            return False, f"waiting for {self._needs}"
        if not (view and view.forecast) or time.monotonic() - view.last_update > _SILENCE:
            return False, "waiting for usable messages on " + " and ".join(
                topic.name for topic in selection.topics
            )
        concerns = list(dict.fromkeys(span["cause"] for span in health["spans"]))
        if self._worker.effort < 1:
            concerns.append("overloaded, so points are thinned")
        has_failed = health["verdict"] == "failed"
        return not concerns, "; ".join(["failed" if has_failed else "tracking", *concerns])

    def _rate(self, name: str, count: int) -> float:
        now = time.monotonic()
        (then, before), self._before[name] = self._before.get(name, (0.0, count)), (now, count)
        return round(max(count - before, 0) / (now - then), 1)
