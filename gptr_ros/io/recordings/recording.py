"""Any number of inputs of any kind, as one set of topics."""

import heapq
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from typing_extensions import Self

from gptr_ros.errors import InputError
from gptr_ros.io.recordings import ros2_bag
from gptr_ros.io.recordings.euroc import EurocFolder, euroc_root
from gptr_ros.io.recordings.kitti import KittiFolder, is_kitti
from gptr_ros.io.recordings.ros1_bag import Ros1Bag
from gptr_ros.io.recordings.scan_folder import ScanFolder, scan_files
from gptr_ros.io.recordings.sources import Message, Source
from gptr_ros.io.recordings.util_csv import UtilCsv
from gptr_ros.messages.clock_steps import with_steps_marked
from gptr_ros.messages.serialization import Headerless, Topic, lacks_header

log = logging.getLogger(__name__)

_MOST_LISTED = 12
_BAGS = ".bag", ".bag.active", *ros2_bag.SUFFIXES
_KINDS = "Give a ROS 1 or 2 bag, a folder of bags or scans, a EuRoC or KITTI folder, or a UTIL CSV."


class Damage(NamedTuple):
    """A topic's messages are lost between these times of recording. None is the file's start or end."""

    path: Path
    topic: str
    after_ns: int | None
    before_ns: int | None


class Recording(ExitStack):
    """Opens on entry. A topic that several inputs share, as a split bag's parts do, is one topic."""

    def __init__(self, paths: Sequence[Path]) -> None:
        super().__init__()
        self.inputs = paths
        self.paths = [part for path in paths for part in _parts_of(path)]
        self.topics: dict[str, Topic] = {}
        self.damage: dict[Damage, None] = {}
        """What reading has met so far, each once."""
        self._parts: dict[str, list[tuple[Path, Source, Topic]]] = {}

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            for path in self.paths:
                source = _open(path, stack)
                for topic in source.topics:
                    self._add(path, source, topic)
            self.push(stack.pop_all())
        return self

    def messages(
        self, name: str, is_wanted: Callable[[], bool] = lambda: True
    ) -> Iterator[Message]:
        """One topic's messages, in the order of their recording. Those that are not wanted may be empty."""
        parts = [
            self._guarded(
                path,
                name,
                topic.count_hint if isinstance(source, ros2_bag.IndexedMcap) else 0,
                source.messages(topic, is_wanted)
                if isinstance(source, Ros1Bag)
                else source.messages(topic),
            )
            for path, source, topic in self._parts[name]
        ]
        merged = parts[0] if len(parts) == 1 else heapq.merge(*parts, key=itemgetter(0))
        if lacks_header(self.topics[name].definition):
            return ((time_ns, Headerless.at(time_ns, raw)) for time_ns, raw in merged)
        return merged

    def marked(self, name: str) -> Iterator[Message]:
        """The same, and each knows the steps that its clock has taken."""
        return with_steps_marked(self.topics[name], self.messages(name))

    def find(self, name: str) -> Topic | None:
        """The topic of that name, with or without its first slash."""
        return next(
            (t for t in self.topics.values() if t.name.lstrip("/") == name.lstrip("/")), None
        )

    def listing(self) -> str:
        """The first topics with their types, for an error's text."""
        names = [f"{t.name} ({t.type.replace('/msg/', '/')})" for t in self.topics.values()]
        if len(names) > _MOST_LISTED:
            names[_MOST_LISTED:] = ["…"]
        return ", ".join(names) or "no topics"

    def _guarded(
        self, path: Path, topic: str, stated: int, messages: Iterator[Message | None]
    ) -> Iterator[Message]:
        """A reader may also pass over damage in silence. Then it gives fewer than the `stated` count."""
        last_ns, is_lost, count, widest = None, False, 0, (0, 0)
        try:
            for message in messages:
                if message and is_lost:
                    self._note(Damage(path, topic, last_ns, message[0]))
                is_lost = message is None
                if message:
                    if last_ns is not None and message[0] - last_ns > widest[1] - widest[0]:
                        widest = last_ns, message[0]
                    last_ns, count = message[0], count + 1
                    yield message
        except InputError:
            raise
        except Exception as error:
            is_lost = True
            log.debug("Reading %s has ended with: %s", path, _cause(error))
        if is_lost:
            self._note(Damage(path, topic, last_ns, None))
        elif count < stated and all(known[:2] != (path, topic) for known in list(self.damage)):
            self._note(Damage(path, topic, *widest if count > 1 else (None, None)))

    def _note(self, damage: Damage) -> None:
        if all(known.path != damage.path for known in list(self.damage)):
            log.warning(
                "%s is damaged part of the way through. Using what can be read.", damage.path
            )
        self.damage[damage] = None

    def _add(self, path: Path, source: Source, topic: Topic) -> None:
        known = self.topics.get(topic.name, topic._replace(count_hint=0))
        if known[:3] != topic[:3]:
            raise InputError(
                f"{topic.name} is {known.type} ({known.encoding}) and, in {path}, {topic.type} "
                f"({topic.encoding}). Run these inputs separately, or convert one of them."
            )
        self.topics[topic.name] = known._replace(count_hint=known.count_hint + topic.count_hint)
        self._parts.setdefault(topic.name, []).append((path, source, topic))


def _parts_of(path: Path) -> list[Path]:
    """A folder stands for the bags in it. One that is there both packed and unpacked counts once."""
    folder = path.parent if path.name == "metadata.yaml" else path
    files = sorted(
        f
        for f in folder.glob("[!.]*")
        if f.name.lower().endswith(_BAGS) and not f.name.lower().endswith(".orig.bag")
    )
    return [
        file
        for file in files
        if file.suffix.lower() != ".zstd" or file.with_suffix("") not in files
    ] or [path]


def _open(path: Path, stack: ExitStack) -> Source:
    if not path.exists():
        raise InputError(f"{path} does not exist. {_KINDS}")
    try:
        source = _recognize(path, stack)
    except InputError:
        raise
    except Exception as error:  # the readers raise whatever damaged bytes lead them to
        raise InputError(f"Cannot read {path}: {_cause(error)}. {_KINDS}") from error
    if source is None:
        raise InputError(f"{path} is not a recording. {_KINDS}")
    return source


def _recognize(path: Path, stack: ExitStack) -> Source | None:
    if path.is_dir():
        inner = [f for f in path.glob("[!.]*") if f.is_dir() and (is_kitti(f) or f.name == "scans")]
        return _recognize_folder(path) or (_recognize_folder(inner[0]) if len(inner) == 1 else None)
    if path.suffix.lower() == ".csv":
        return UtilCsv(path)
    if path.name.lower().endswith(ros2_bag.SUFFIXES):
        return ros2_bag.open_part(path, stack)
    return Ros1Bag(path, stack) if ".bag" in map(str.lower, path.suffixes) else None


def _recognize_folder(folder: Path) -> Source | None:
    if is_kitti(folder):
        return KittiFolder(folder)
    if root := euroc_root(folder):
        return EurocFolder(root)
    return ScanFolder(folder) if scan_files(folder) else None


def _cause(error: Exception) -> str:
    return str(error).partition("\n")[0].rstrip(".") or type(error).__name__
