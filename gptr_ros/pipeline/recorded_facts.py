"""What a summary takes from the recording itself: its damaged stretches, and the frames of its static TF."""

from typing import Any

import numpy as np

from gptr_ros.arrays import NS_PER_S
from gptr_ros.estimation.health import Concern, with_span
from gptr_ros.io.files.body_frames import frames_on_body
from gptr_ros.io.recordings.playback import static_frames
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.rig.rig import Rig

_SAME_CLOCK_NS = 60 * NS_PER_S  # between the first time of recording and the trajectory's start
_SHORTEST_SPAN = 0.1  # seconds, for damage at which the trajectory begins or ends


class RecordedFacts:
    def __init__(self, recording: Recording) -> None:
        """While it is open, and after it has been played."""
        self._frames, self._damage = static_frames(recording), list(recording.damage)
        firsts = (next(recording.messages(d.topic), None) for d in self._damage)
        self._first_ns = min((first[0] for first in firsts if first), default=0)

    def add_to(self, summary: dict[str, Any], rig: Rig) -> None:
        lidar = next((stream.topic.sensor_name for stream in rig.lidars), "")
        summary["frames_on_body"] = frames_on_body(summary, self._frames, rig.body_frame, lidar)
        origin_ns, duration = (summary["trajectory"][key] for key in ("start_ns", "duration_s"))
        if abs(self._first_ns - origin_ns) > _SAME_CLOCK_NS:
            origin_ns = self._first_ns
        names = {sensor["topic"]: name for name, sensor in summary["sensors"].items()}
        for path, topic, after_ns, before_ns in self._damage:
            if topic in names:
                since = -np.inf if after_ns is None else (after_ns - origin_ns) / NS_PER_S
                until = np.inf if before_ns is None else (before_ns - origin_ns) / NS_PER_S
                cause = f"{path.name} is damaged, and messages of {topic} are lost"
                summary["health"] = with_span(
                    summary["health"],
                    min(since, duration - _SHORTEST_SPAN),
                    min(max(until, _SHORTEST_SPAN), duration),
                    Concern("damaged_recording", names[topic], cause),
                )
