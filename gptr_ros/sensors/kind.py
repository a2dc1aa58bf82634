"""All that the program knows of one kind of sensor. A new kind is a subclass of this, and one registration."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gptr_ros.errors import InputError, MessageError
from gptr_ros.mapping.local_map import MapListener
from gptr_ros.messages import serialization
from gptr_ros.messages.serialization import Topic
from gptr_ros.messages.stream import Measurements, Stream, runs, shifted
from gptr_ros.rig.given_mounts import GivenMounts
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import Offer
from gptr_ros.rig.settings import Section, SensorSettings
from gptr_ros.sensors.checks import Check, CrossCheck
from gptr_ros.sensors.platform import Platform
from gptr_ros.sensors.roles import RunAlone
from gptr_ros.sensors.sensor import Sensor


class Context(NamedTuple):
    """What a kind is given to build a sensor from."""

    rig: Rig
    mounts: GivenMounts
    run_alone: RunAlone
    platform: Platform
    sensors: Mapping[Stream, Sensor]
    """Those that are built already."""
    on_mapped: MapListener | None = None
    is_live: bool = False
    predecessor: Platform | None = None
    """The sensors of the live estimate that this one goes on from. What defines the world is taken over."""

    def frame_of(self, stream: Stream) -> str:
        """The name of the outside frame that a stream measures in. Sensors with one name share one alignment."""
        return stream.settings.frame or stream.reference_frame or stream.topic.sensor_name

    def sibling(self, kind: str) -> Sensor | None:
        """The kind's first sensor, if that is built."""
        return next((self.sensors[s] for s in self.rig.of(kind) if s in self.sensors), None)


class SensorKind(ABC):
    """The defaults suit a sensor with one measurement a message, which is used only where its topic is named.

    Such a kind gives `name`, `message_types`, `decode`, `arrays` and `sensor`.
    """

    name: str
    """Of its section of settings, and what `Pipeline.add` knows it by."""
    plural = ""
    """The table of each sensor's own settings: `lidars` in lidars.NAME.mount. Empty if there is none."""
    settings: type[Section] = SensorSettings
    shared_keys: Sequence[str] = ("topic",)
    """The settings that cannot differ between its sensors."""
    message_types: Sequence[str]
    locates = False
    """Whether an estimate can start from it."""
    is_single = False
    """Whether a run takes only one."""
    arrays: Callable[..., Measurements]
    """A method that takes `times_ns` and a program's arrays by keyword, checks them, and packs them.

    What is wrong with them raises `InputError`.
    """

    def sections(self) -> dict[str, type[Section]]:
        return {self.name: self.settings}

    def topic_keys(self) -> dict[str, str]:
        """The settings that name topics, each under the name that a node's remapping may use in its place."""
        return {self.name: f"{self.name}.topic"}

    def takes(self, topic: Topic) -> bool:
        return topic.type in self.message_types

    def choose(self, offer: Offer) -> Sequence[Topic]:
        """The topics to use, the first sensor's first. It tells the offer why it leaves the others out."""
        key = f"{self.name}.topic"
        found = offer.usable(key, self.takes)
        if getattr(offer.settings, self.name).topic:
            return found
        offer.leave_out(found, f"it is used only when named, as in {key}")
        return []

    def streams(self, topics: Sequence[Topic], rig: Rig) -> list[Stream]:
        return [
            self.stream(t, rig.settings.of_sensor(self.name, t.sensor_name, first=not i))
            for i, t in enumerate(topics)
        ]

    def stream(self, topic: Topic, settings: Any) -> Stream:
        return RowStream(topic, self, settings)

    def decode(self, message: Any, settings: Any) -> Mapping[str, Any]:
        """One message as one row of the keywords of `arrays`. It may raise `MessageError`."""
        raise NotImplementedError

    def frames(self, message: Any) -> tuple[str, str]:
        """The TF frame of the sensor itself, and the outside frame that it measures in, if any."""
        return message.header.frame_id, ""

    def preload(self, rig: Rig, is_needed: bool) -> None:
        """Read the files that it will need, so that a bad one stops the program at once."""

    @abstractmethod
    def sensor(self, stream: Stream, context: Context) -> Sensor | None:
        """The front end that a stream feeds, which may be a sibling's. None if it cannot join the running window."""

    def is_asked_for(self, stream: Stream, rig: Rig) -> bool:
        """One that is not is left out if it proves unusable, where another would end the run."""
        return True

    def checks(self) -> list[Check]:
        return []

    def cross_check(self, rig: Rig, mounts: GivenMounts, run_alone: RunAlone) -> CrossCheck | None:
        return None

    def conventions(self, rig: Rig, batches: Sequence[Any]) -> dict[str, Any]:
        """For `gptr inspect`: what its first stream's first seconds show, beyond that stream's findings."""
        return {}


class RowStream(Stream):
    """A topic whose kind decodes each message to a row."""

    batch = 50

    def __init__(self, topic: Topic, kind: SensorKind, settings: Any) -> None:
        super().__init__(topic)
        self._kind, self.settings = kind, settings
        self.time_offset: float = getattr(settings, "time_offset", 0.0)

    def _decode(self, raws: Sequence[bytes]) -> list[Measurements]:
        messages = [serialization.deserialize(raw, self.topic) for raw in raws]
        try:
            rows = [self._kind.decode(message, self.settings) for message in messages]
            columns = {key: np.array([row[key] for row in rows]) for key in rows[0]}
            batch = self._kind.arrays(list(map(serialization.stamp_of, messages)), **columns)
            frames = self._kind.frames(messages[0])
        except InputError as error:
            raise MessageError(str(error).partition(". ")[0].rstrip(".")) from error
        except (
            Exception
        ) as error:  # a plugin's decoder may fail in any way, and must not stop a node
            raise MessageError(f"it cannot be decoded as {self._kind.name} ({error!r})") from error
        self.frame, self.reference_frame = (frame.lstrip("/") for frame in frames)
        return self._prepared(batch)

    def _prepared(self, batch: Any) -> list[Measurements]:
        return runs(shifted(batch, self.time_offset))

    def _note_frame(self, raw: bytes) -> None:
        """Its kind has said which frame is which."""
