"""Write serialized messages as a ROS 1 or ROS 2 bag."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gptr_ros.errors import InputError
from gptr_ros.messages.serialization import Encoding, Topic, typestore


def encoding_for(path: Path) -> Encoding:
    return "ros1" if path.suffix == ".bag" else "cdr"


def write_bag(
    path: Path, messages: Iterable[tuple[int, Topic, bytes]], compressed: bool = False
) -> None:
    """The name picks the format: .bag, .mcap, .db3, or else a ROS 2 folder. It appears when whole."""
    if path.exists():
        raise InputError(f"{path} exists already. Remove it, or choose another name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    single_file = path.suffix in (".mcap", ".db3")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as scratch:
        draft = Path(scratch, path.stem if single_file else path.name)
        with _writer(draft, path.suffix, compressed) as writer:
            connections: dict[Topic, Any] = {}
            for time_ns, topic, raw in messages:
                if topic not in connections:
                    connections[topic] = _connect(writer, topic)
                writer.write(connections[topic], time_ns, raw)
        (next(draft.glob(f"*{path.suffix}")) if single_file else draft).rename(path)


def _writer(path: Path, suffix: str, compressed: bool) -> Any:
    from rosbags import rosbag1, rosbag2

    if suffix == ".bag":
        writer = rosbag1.Writer(path)
        if compressed:
            writer.set_compression(writer.CompressionFormat.BZ2)
        return writer
    storage = rosbag2.StoragePlugin.MCAP if suffix == ".mcap" else rosbag2.StoragePlugin.SQLITE3
    return rosbag2.Writer(path, version=8, storage_plugin=storage)


def _connect(writer: Any, topic: Topic) -> Any:
    from rosbags import interfaces as qos
    from rosbags.typesys import get_types_from_msg

    store = typestore(topic.encoding)
    if topic.definition:
        standard, store = store, type(store)()
        store.register(standard.fielddefs | get_types_from_msg(topic.definition, topic.type))
    if topic.name != "/tf_static":
        return writer.add_connection(topic.name, topic.type, typestore=store)
    if topic.encoding == "ros1":
        return writer.add_connection(topic.name, topic.type, typestore=store, latching=1)
    never = qos.QosTime(0, 0)
    kept = (
        qos.QosHistory.KEEP_LAST,
        1,
        qos.QosReliability.RELIABLE,
        qos.QosDurability.TRANSIENT_LOCAL,
    )
    latched = qos.Qos(*kept, never, never, qos.QosLiveliness.AUTOMATIC, never, False)
    return writer.add_connection(
        topic.name, topic.type, typestore=store, offered_qos_profiles=[latched]
    )
