"""sensor_msgs/Image and CompressedImage, as 8-bit grey or colour."""

import os
import re
from typing import Any, NamedTuple

import numpy as np

from gptr_ros import limits
from gptr_ros.arrays import Pixels
from gptr_ros.errors import MessageError
from gptr_ros.messages import serialization

IMAGE, COMPRESSED_IMAGE = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
os.environ.setdefault(
    "OPENCV_IO_MAX_IMAGE_PIXELS", str(limits.IMAGE_PIXELS)
)  # read as OpenCV loads
_CHANNELS = {"mono": 1, "rgb": 3, "bgr": 3, "rgba": 4, "bgra": 4}
_BAYER = {"rggb": "BG", "bggr": "RG", "gbrg": "GR", "grbg": "GB"}  # OpenCV names the second row


class Image(NamedTuple):
    stamp_ns: int
    pixels: Pixels


def is_image(topic: serialization.Topic) -> bool:
    """image_transport's zstd has the type of a JPEG or PNG, but is neither."""
    is_other = "depth" in topic.name.lower() or topic.name.endswith("/zstd")
    return topic.type in (IMAGE, COMPRESSED_IMAGE) and not is_other


class ImageDecoder:
    """A 16-bit camera may fill only its low bits, so the brightest value so far sets the scale."""

    def __init__(self, topic: serialization.Topic) -> None:
        self._topic, self._spare_bits = topic, 0

    def __call__(self, raw: bytes) -> Image:
        fields = serialization.Cursor(raw, self._topic.encoding)
        pixels = (_uncompressed if self._topic.type == IMAGE else _compressed)(fields)
        return self.eight_bit(fields.header.stamp_ns, pixels)

    def eight_bit(self, stamp_ns: int, pixels: Any) -> Image:
        if pixels.dtype != np.uint8:
            self._spare_bits = max(self._spare_bits, int(pixels.max()).bit_length() - 8)
            pixels = (pixels >> self._spare_bits).astype(np.uint8)
        return Image(stamp_ns, np.ascontiguousarray(pixels))


def decode_colour(raw: bytes, topic: serialization.Topic) -> Pixels:
    """Rows, columns, and red, green and blue. A grey image has the three alike."""
    fields = serialization.Cursor(raw, topic.encoding)
    pixels = (_uncompressed if topic.type == IMAGE else _compressed)(fields, in_colour=True)
    pixels = ImageDecoder(topic).eight_bit(0, pixels).pixels
    return pixels if pixels.ndim == 3 else np.dstack([pixels] * 3)


def _compressed(fields: serialization.Cursor, in_colour: bool = False) -> Any:
    import cv2

    fields.text()
    data, kind = fields.array("u1"), cv2.IMREAD_COLOR if in_colour else cv2.IMREAD_GRAYSCALE
    try:
        pixels = cv2.imdecode(data, kind | cv2.IMREAD_ANYDEPTH)
    except cv2.error:
        pixels = None
    if pixels is None or pixels.dtype.kind != "u":
        raise MessageError("its data is not a whole JPEG or PNG image")
    return pixels[..., ::-1] if in_colour else pixels


def _uncompressed(fields: serialization.Cursor, in_colour: bool = False) -> Any:
    import cv2

    height, width, name = fields.count(), fields.count(), fields.text().lower()
    big_endian, step, data = fields.take("u1", 1)[0], fields.count(), fields.array("u1")
    if packed := {"yuv422": 1, "uyvy": 1, "yuv422_yuy2": 2, "yuyv": 2}.get(name):
        channels, size = 2, 1
    elif named := re.fullmatch(r"(mono|rgba?|bgra?|bayer_[rgb]{4})(8|16)", name):
        channels, size = _CHANNELS.get(named[1], 1), int(named[2]) // 8
    elif named := re.fullmatch(r"(8|16)uc([134])", name):
        channels, size = int(named[2]), int(named[1]) // 8
    else:
        raise MessageError(f"its encoding {name!r} is not grey, colour, Bayer or YUV 4:2:2")
    if not (0 < width * channels * size <= step and 0 < height * step <= len(data)):
        raise MessageError(f"its {len(data)} bytes cannot be {width} × {height} pixels of {name}")
    rows = data[: height * step].reshape(height, step)[:, : width * channels * size]
    pixels = rows.copy().view(f"{'>' if big_endian else '<'}u{size}").astype(f"u{size}", copy=False)
    pixels = pixels.reshape(height, width, channels)
    if in_colour and channels > 2:
        return pixels[..., :3] if name.startswith("rgb") else pixels[..., 2::-1]
    if in_colour and packed and width % 2 == 0:
        return cv2.cvtColor(
            pixels, cv2.COLOR_YUV2RGB_UYVY if packed == 1 else cv2.COLOR_YUV2RGB_YUY2
        )
    if in_colour and (pattern := _BAYER.get(name[6:10])):
        return cv2.cvtColor(pixels[..., 0], getattr(cv2, f"COLOR_Bayer{pattern}2RGB"))
    if name.startswith("bayer"):  # this blur weighs red, green and blue alike at every pixel
        return cv2.GaussianBlur(pixels[..., 0], (3, 3), 0)
    if channels < 3:
        return pixels[..., 2 - packed if packed else 0]
    return cv2.cvtColor(
        pixels, cv2.COLOR_RGB2GRAY if name.startswith("rgb") else cv2.COLOR_BGR2GRAY
    )


def encode_image(stamp_ns: int, frame: str, pixels: Any, composer: serialization.Composer) -> bytes:
    """Grey of 8 or 16 bits, or BGR."""
    name = "bgr8" if pixels.ndim == 3 else f"mono{8 * pixels.itemsize}"
    fields = *pixels.shape[:2], name, 0, pixels[0].nbytes, np.frombuffer(pixels.tobytes(), np.uint8)
    return composer.serialize(
        composer.make("sensor_msgs/Image", composer.header(stamp_ns, frame), *fields)
    )


def encode_compressed(stamp_ns: int, frame: str, kind: str, data: bytes) -> bytes:
    return serialization.cdr_fields(
        stamp_ns, frame, [serialization.counted(kind.encode() + b"\0"), serialization.counted(data)]
    )
