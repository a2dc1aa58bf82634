"""The executables: start a node, spin it, and leave promptly and cleanly on Ctrl-C."""

import gc
import importlib.metadata
import importlib.util
import logging
import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any, Protocol

from gptr_ros.errors import GptrError, InputError
from gptr_ros.nodes.launch_plan import in_a_nodes_words

_GRACE = 0.3  # seconds that a thread gets to notice the end


class Runnable(Protocol):
    """A node with loops of its own beside the executor. The first loop to return ends the process."""

    def loops(self) -> list[Callable[[threading.Event], None]]: ...

    def close(self) -> None:
        """The loops have been told to stop."""


class _ToRos(logging.Handler):
    def __init__(self, node: Any) -> None:
        super().__init__()
        self._logger = node.get_logger()

    def emit(self, record: logging.LogRecord) -> None:
        # rclpy ties a severity to each line of code that logs.
        text = in_a_nodes_words(self.format(record), is_launched="GPTR_LAUNCHED" in os.environ)
        if record.levelno >= logging.ERROR:
            self._logger.error(text)
        elif record.levelno >= logging.WARNING:
            self._logger.warning(text)
        else:
            self._logger.info(text)


def _distribution() -> str:
    """ROS 2's, whose names rise through the alphabet."""
    if name := os.environ.get("ROS_DISTRO"):
        return name
    wheels = (each.name.replace("_", "-").split("-") for each in importlib.metadata.distributions())
    return next((words[1] for words in wheels if words[::2] == ["ros", "rclpy"]), "jazzy")


def _make_room_for_clouds() -> None:
    """One cloud overflows Fast DDS's default shared memory, and holds up the small messages behind it."""
    from gptr_ros.share import share_folder

    chosen = any(name.startswith(("FASTRTPS_", "FASTDDS_")) for name in os.environ)
    if not chosen and os.path.isdir("/dev/shm") and shutil.disk_usage("/dev/shm").free > 256 << 20:
        prefix = "FASTDDS" if _distribution() >= "kilted" else "FASTRTPS"
        is_local = os.environ.get("ROS_LOCALHOST_ONLY") == "1"
        name = "fastdds_localhost.xml" if is_local else "fastdds.xml"
        os.environ[f"{prefix}_DEFAULT_PROFILES_FILE"] = str(share_folder() / "config" / name)


def _run(name: str, build: Callable[[Any], Runnable]) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    stop, signals = threading.Event(), (signal.SIGINT, signal.SIGTERM)
    for number in signals:  # while loading or compiling there is nothing to save
        signal.signal(number, lambda *_: os._exit(0))
    if importlib.util.find_spec("rclpy") is None:
        print(
            'Error: ROS 2 is not here. Source its setup file, or run: pip install ".[ros]"',
            file=sys.stderr,
        )
        sys.exit(2)
    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.signals import SignalHandlerOptions

    _make_room_for_clouds()
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node, logger, status = rclpy.create_node(name), logging.getLogger("gptr_ros"), 0
    logger.addHandler(_ToRos(node))
    logger.setLevel(logging.INFO)
    executor = SingleThreadedExecutor()
    executor.add_node(node)

    def spin(stop: threading.Event) -> None:
        while not stop.is_set():
            executor.spin_once(timeout_sec=0.1)

    def guarded(loop: Callable[[threading.Event], None]) -> None:
        nonlocal status
        try:
            loop(stop)
        except GptrError as error:
            logger.error("%s", error)
            status = 2 if isinstance(error, InputError) else 1
        except Exception:
            logger.exception("The node has met a bug.")
            status = 1
        stop.set()

    try:
        runnable = build(node)
    except GptrError as error:
        logger.error("%s", error)
        sys.exit(2)
    threads = [
        threading.Thread(target=guarded, args=[loop], daemon=True)
        for loop in (spin, *runnable.loops())
    ]
    gc.freeze()  # a full collection over all that was imported would stall the odometry
    sys.setswitchinterval(0.001)
    for number in signals:
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    for thread in threads:
        thread.start()
    while not stop.wait(0.1):
        pass
    for thread in threads:
        thread.join(_GRACE)
    guarded(lambda _: runnable.close())
    if not any(thread.is_alive() for thread in threads):
        node.destroy_node()
        rclpy.shutdown()
    sys.stdout.flush()
    os._exit(status)  # a thread that is still in the middle of a solve is not waited for


def _estimating(kind: str | None, needs: str) -> Callable[[Any], Runnable]:
    def build(node: Any) -> Runnable:
        from gptr_ros.nodes.shell import Shell

        return Shell(node, kind, needs)

    return build


def lidar_node() -> None:
    _run("lidar_node", _estimating("lidar", "a point cloud topic"))


def uwb_node() -> None:
    _run("uwb_node", _estimating("uwb", "a UWB topic"))


def visual_node() -> None:
    _run("visual_node", _estimating("camera", "a topic of features"))


def fusion_node() -> None:
    _run(
        "fusion_node",
        _estimating(None, "a topic of point clouds, UWB, features or fixes, or one that is named"),
    )


def feature_tracker_node() -> None:
    def build(node: Any) -> Runnable:
        from gptr_ros.nodes.tracking import Tracking

        return Tracking(node)

    _run("feature_tracker_node", build)


def replay_node() -> None:
    def build(node: Any) -> Runnable:
        from gptr_ros.nodes.replay import Replay

        return Replay(node)

    _run("replay_node", build)
