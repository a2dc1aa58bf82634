"""Write a node's results: on request, at a reset, once the sensors have gone, and at Ctrl-C."""

import logging
import threading
from datetime import datetime
from pathlib import Path
from typing import Any

from std_srvs.srv import Trigger

from gptr_ros.errors import GptrError
from gptr_ros.nodes.inputs import Inputs
from gptr_ros.nodes.worker import Worker
from gptr_ros.pipeline.chapters import Maker
from gptr_ros.result import Result
from gptr_ros.rig.schema import NodeSettings

log = logging.getLogger(__name__)

_LOOK = 0.5  # seconds between looks at whether the sensors have gone


class Saver:
    def __init__(self, node: Any, settings: NodeSettings, worker: Worker, inputs: Inputs) -> None:
        self._settings, self._worker, self._inputs = settings, worker, inputs
        self._saved_until_ns, self._lock = 0, threading.Lock()
        node.create_service(Trigger, "gptr/save", self._on_request)

    def run(self, stop: threading.Event) -> None:
        while not stop.wait(_LOOK):
            self.save_what_was_dropped()
            if self._inputs.have_gone and not self._worker.backlog():
                self.save_what_is_new()

    def save_what_was_dropped(self) -> None:
        with self._lock:
            while unsaved := self._worker.pipeline.unsaved:
                result = unsaved.popleft()
                if self._settings.autosave:
                    self._autosave(result, report=False)

    def save_what_is_new(self) -> None:
        self.save_what_was_dropped()
        with self._lock:
            session = self._worker.pipeline.session
            update = session.last_update if session and self._settings.autosave else None
            if update and update.time_ns != self._saved_until_ns:
                self._saved_until_ns = update.time_ns
                self._autosave(self._so_far, report=True)

    def _autosave(self, result: Maker, report: bool) -> None:
        log.info("Writing the results. Turn that off with node.autosave.")
        try:
            log.info("Wrote %s.", self._save(result, report))
        except (GptrError, OSError) as error:
            log.error(
                "Cannot write the results: %s. Set node.save_folder, and call gptr/save.", error
            )

    def _on_request(self, _: Any, response: Any) -> Any:
        try:
            response.success, response.message = True, str(self._save(self._so_far, report=False))
        except (GptrError, OSError) as error:
            response.success, response.message = False, str(error)
        return response

    def _so_far(self) -> Result:
        with self._worker.lock:
            make_result = self._worker.pipeline.snapshot()
        return make_result()

    def _save(self, result: Maker, report: bool) -> Path:
        folder = (
            Path(self._settings.save_folder).expanduser().resolve()
            / f"{datetime.now():%Y-%m-%d_%H-%M-%S}"
        )
        result().save(folder, report)
        return folder
