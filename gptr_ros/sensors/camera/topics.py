"""Match a calibration's cameras to a recording's topics."""

from collections.abc import Sequence
from dataclasses import replace

from gptr_ros.errors import InputError
from gptr_ros.messages import serialization
from gptr_ros.rig.calibration import Calibration, Camera


def source_of(name: str) -> str:
    """A camera's raw topic, for any of its transports."""
    return "/" + name.removesuffix("/compressed").lstrip("/")


def match_images(
    cameras: Sequence[Camera], images: Sequence[serialization.Topic]
) -> dict[int, serialization.Topic]:
    """By the topic that a camera names or, if none is there, in the order of the topics' names."""
    named = {
        i: topic
        for i, camera in enumerate(cameras)
        for topic in reversed(images)
        if camera.topic and source_of(topic.name).endswith(source_of(camera.topic))
    }
    if named or not images:
        return named
    distinct = list({source_of(topic.name): topic for topic in reversed(images)}.values())[::-1]
    numbered = {
        i: t for i in range(len(cameras)) for t in distinct if f"cam{i}" in t.name.split("/")
    }
    if not numbered and len(distinct) > len(cameras):
        raise InputError(
            f"The calibration has {len(cameras)} cameras, and does not say which of "
            f"{', '.join(topic.name for topic in distinct)} they are. Name them in camera.topic."
        )
    return numbered or dict(enumerate(distinct))


def with_topics(calibration: Calibration, images: dict[int, serialization.Topic]) -> Calibration:
    cameras = (
        replace(c, topic=images[i].name) if i in images else c
        for i, c in enumerate(calibration.cameras)
    )
    return replace(calibration, cameras=tuple(cameras))
