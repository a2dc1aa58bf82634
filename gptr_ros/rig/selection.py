"""Choose which topics to use, and say why each other one is left out. Each kind of sensor picks its own."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from operator import attrgetter

from gptr_ros.errors import InputError
from gptr_ros.messages.serialization import Topic
from gptr_ros.rig.calibration import Calibration
from gptr_ros.rig.evidence import Evidence, Judge, Witness, of_header
from gptr_ros.rig.schema import BaseSettings

_DERIVED = "map", "regist", "deskew", "filter", "depth", "camera", "gptr"
SILENT = "no message has come"


@dataclass(frozen=True)
class Selection:
    by_kind: Mapping[str, tuple[Topic, ...]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    spare_imus: tuple[Topic, ...] = ()
    """The next best first."""

    def of(self, kind: str) -> tuple[Topic, ...]:
        return self.by_kind.get(kind, ())

    @property
    def topics(self) -> list[Topic]:
        return [topic for topics in self.by_kind.values() for topic in topics]

    def locating(self, settings: BaseSettings) -> list[Topic]:
        """Those of the kinds that an estimate can start from."""
        return [t for name, kind in settings.kinds.items() if kind.locates for t in self.of(name)]

    def with_topics(self, kind: str, topics: Iterable[Topic]) -> "Selection":
        return replace(self, by_kind={**self.by_kind, kind: tuple(topics)})

    def filled_from(self, earlier: "Selection") -> "Selection":
        """A sensor that has only gone quiet may return, so it is dropped only for a successor or a reason."""
        kept = {
            kind: topics
            for kind, topics in earlier.by_kind.items()
            if set(self.of(kind)) <= set(topics)
            and not any(t.name in self.left_out for t in topics)
        }
        return replace(self, by_kind={**self.by_kind, **kept})


def select_topics(
    topics: Iterable[Topic],
    settings: BaseSettings,
    calibration: Calibration | None = None,
    ignored: Collection[str] = (),
    kinds: Collection[str] | None = None,
    preferred: Collection[Topic] = (),
    witness: Witness | None = None,
) -> Selection:
    """`kinds` limits what is looked for. A `preferred` topic comes before its equals."""
    calibration = calibration or Calibration()
    offer = Offer(topics, settings, calibration, ignored, kinds, preferred, witness)
    by_kind = {kind: offer.chosen(kind) for kind in settings.kinds}
    used = {topic.name for topics in by_kind.values() for topic in topics}
    left_out = {name: reason for name, reason in offer.left_out.items() if name not in used}
    return Selection(by_kind, left_out, offer.missing, offer.spare_imus)


class Offer:
    """The topics on offer, as a kind of sensor sees them while it chooses."""

    def __init__(
        self,
        topics: Iterable[Topic],
        settings: BaseSettings,
        calibration: Calibration,
        ignored: Collection[str],
        kinds: Collection[str] | None,
        preferred: Collection[Topic],
        witness: Witness | None = None,
    ) -> None:
        self.witness = witness or Witness()
        self.settings, self.calibration, self.preferred = settings, calibration, preferred
        self._every, self._ignored = sorted(topics), names_in(",".join(ignored))
        self._chosen: dict[str, tuple[Topic, ...]] = {
            kind: () for kind in settings.kinds if kinds is not None and kind not in kinds
        }
        self._keys = _naming_keys(settings)
        self.topics = [topic for topic in self._every if _plain(topic) not in self._ignored]
        self.left_out: dict[str, str] = {}
        self.missing: list[str] = []
        self.spare_imus: tuple[Topic, ...] = ()

    def chosen(self, kind: str) -> tuple[Topic, ...]:
        """A kind may ask this of another."""
        if kind not in self._chosen:
            self._chosen[kind] = ()
            self._chosen[kind] = tuple(self.settings.kinds[kind].choose(self))
        return self._chosen[kind]

    def named(self, key: str) -> list[str]:
        return [name for name, naming in self._keys.items() if naming == key]

    def usable(self, key: str, fits: Callable[[Topic], bool]) -> list[Topic]:
        """The fitting topics that the setting `key` allows: in its order, then rig.prefer's, then by name."""
        found, named = [], self.named(key)
        is_off = attrgetter(key)(self.settings).lstrip("/") == "none"
        for topic in filter(fits, self._every):
            if _plain(topic) in self._ignored:
                self.leave_out([topic], "ignored")
            elif self._keys.get(_plain(topic), key) != key:
                continue  # another setting names it
            elif is_off or (named and _plain(topic) not in named):
                self.leave_out([topic], f"{key} is none" if is_off else f"{key} chooses another")
            else:
                found.append(topic)
        absent = set(named) - set(self._ignored) - set(map(_plain, found))
        self.missing.extend(f"{key} names /{name}" for name in sorted(absent))
        return sorted(found, key=lambda topic: self.rank(key, topic))

    def heard(self, topics: Iterable[Topic], judge: Judge = of_header) -> dict[Topic, Evidence]:
        """Those on which a message has come, in order. One that a setting names needs no evidence."""
        found = {}
        for topic in topics:
            is_named = _plain(topic) in self._keys
            if evidence := Evidence() if is_named else self.witness.evidence(topic, judge):
                found[topic] = evidence
            else:
                self.leave_out([topic], SILENT)
        return found

    def rank(self, key: str, topic: Topic) -> int:
        order = self.named(key) + names_in(
            f"{self.settings.rig.prefer},{self.calibration.imu_topic}"
        )
        places = (i for i, name in enumerate(order) if f"/{topic.name}".endswith(f"/{name}"))
        return next(places, len(order))

    def leave_out(self, topics: Iterable[Topic], reason: str, but: Collection[Topic] = ()) -> None:
        """The first reason that is given for a topic stands."""
        for topic in topics:
            if topic not in but:
                self.left_out.setdefault(topic.name, reason)


def names_in(setting: str) -> list[str]:
    """The topics that a setting names, each without its first slash."""
    return [name.strip().removeprefix("/") for name in setting.split(",") if name.strip()]


def imu_keys(settings: BaseSettings) -> tuple[str, str, str]:
    """The settings that say which IMU is used. A check may correct them."""
    return settings.imu.topic, settings.imu.accel_topic, settings.rig.prefer


def looks_derived(name: str) -> bool:
    """A map, another program's output or a depth camera's cloud has the same type as a sensor's data."""
    return any(word in name.lower() for word in _DERIVED)


def _plain(topic: Topic) -> str:
    return topic.name.removeprefix("/")


def _naming_keys(settings: BaseSettings) -> dict[str, str]:
    """For each topic that a setting names, that setting's key."""
    keys: dict[str, str] = {}
    for key in (key for kind in settings.kinds.values() for key in kind.topic_keys().values()):
        for name in names_in(attrgetter(key)(settings)):
            if name not in ("auto", "none") and keys.setdefault(name, key) != key:
                raise InputError(
                    f"{keys[name]} and {key} both name /{name}. A topic goes to one kind of sensor: clear one."
                )
    return keys
