"""The streams of the chosen topics, with the settings and the calibration that hold for them."""

import copy
from collections.abc import Sequence
from dataclasses import replace

from gptr_ros.errors import InputError
from gptr_ros.messages.stream import Stream
from gptr_ros.rig.calibration import Calibration
from gptr_ros.rig.schema import BaseSettings
from gptr_ros.rig.selection import Selection, imu_keys, select_topics
from gptr_ros.rig.whole_rig import on_chosen_body


class Rig:
    def __init__(
        self, selection: Selection, settings: BaseSettings, calibration: Calibration | None = None
    ) -> None:
        settings, calibration = on_chosen_body(selection, settings, calibration or Calibration())
        self.selection, self.settings, self.calibration = selection, settings, calibration
        self.left_out = dict(selection.left_out)
        self._streams: dict[str, list[Stream]] = {
            name: kind.streams(selection.of(name), self)
            for name, kind in settings.kinds.items()
            if selection.of(name)
        }

    @property
    def streams(self) -> list[Stream]:
        """In the registry's order. The first one's clock is the trajectory's."""
        return [stream for streams in self._streams.values() for stream in streams]

    def of(self, kind: str) -> list[Stream]:
        return self._streams.get(kind, [])

    def kind_of(self, stream: Stream) -> str:
        return next(kind for kind, streams in self._streams.items() if stream in streams)

    def stream(self, name: str) -> Stream | None:
        return next((stream for stream in self.streams if stream.topic.name == name), None)

    @property
    def imu(self) -> Stream | None:
        """Its frame is the body's."""
        return next(iter(self.of("imu")), None)

    @property
    def lidars(self) -> list[Stream]:
        """Without an IMU, the first one's frame is the body's."""
        return [stream for stream in self.of("lidar") if not stream.optional]

    @property
    def body_frame(self) -> str:
        """Empty without an IMU or a LiDAR: other messages do not name the body."""
        return next((stream.frame for stream in (self.imu, *self.lidars) if stream), "")

    @property
    def locating(self) -> list[Stream]:
        """The streams that an estimate can start from."""
        kinds = (name for name in self._streams if self.settings.kinds[name].locates)
        return [stream for kind in kinds for stream in self.of(kind) if not stream.optional]

    def key_of(self, stream: Stream, field: str) -> str:
        """The key that sets this for the one sensor. Where it has no siblings, that is its kind's."""
        kind = self.settings.kinds[self.kind_of(stream)]
        if kind.plural and (getattr(self.settings, kind.plural) or self.of(kind.name)[1:]):
            return f"{kind.plural}.{stream.topic.sensor_name}.{field}"
        return f"{kind.name}.{field}"

    def with_settings(self, settings: BaseSettings) -> "Rig":
        """With streams that have decoded nothing yet, and with the IMU that these settings choose."""
        selection = self.selection
        if imu_keys(settings) != imu_keys(self.settings):
            imus = *selection.of("imu"), *selection.spare_imus
            new = select_topics(imus, settings, self.calibration, kinds=["imu"])
            selection = replace(
                selection.with_topics("imu", new.of("imu")), spare_imus=new.spare_imus
            )
        return Rig(selection, settings, self.calibration)

    def changed_to(self, selection: Selection) -> "Rig":
        """Streams keep what they have learnt and counted, unless their place among their kind has changed."""
        rig = Rig(selection, self.settings, self.calibration)
        for kind, streams in rig._streams.items():
            for place, old in enumerate(self.of(kind)[: len(streams)]):
                if old.topic == streams[place].topic:
                    streams[place] = old
        return rig

    def only(self, streams: Sequence[Stream]) -> "Rig":
        """These streams, in this order within each kind."""
        rig = copy.copy(self)
        rig._streams = {
            kind: [s for s in streams if s in own] for kind, own in self._streams.items()
        }
        return rig

    def require_data(self) -> None:
        """For a recording whose streams have each been read until a message was usable."""
        for stream in list(self.streams):
            if stream.first_ns is None and not stream.optional:
                cause, kind = stream.last_error or stream.why_empty, self.kind_of(stream)
                if not self.settings.kinds[kind].is_asked_for(stream, self):
                    self._streams[kind].remove(stream)
                    self.left_out[stream.topic.name] = cause
                    continue
                name = stream.topic.name
                raise InputError(
                    f"No message on {name} is usable: {cause}. Correct that, or pass --ignore {name}."
                )

    def describe(self) -> list[str]:
        lines = []
        for stream in self.streams:
            found = "".join(
                f"; {key.replace('_', ' ')}: {value}" for key, value in stream.findings().items()
            )
            lines.append(
                f"Using {stream.topic.name} ({stream.topic.type.replace('/msg/', '/')}{found})."
            )
        return lines + [f"Left out {topic}: {reason}." for topic, reason in self.left_out.items()]
