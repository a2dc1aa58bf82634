"""The largest input that is taken. Each is above what users bring, and below what would exhaust a machine."""

CLOUD_POINTS = (
    5_000_000  # in a message or a scan's file; prior maps and `gptr register` have their own
)
FILE_POINTS = 100_000_000
IMAGE_PIXELS = 100_000_000
CHUNK_BYTES = 1 << 30  # of a bag's chunk or message, once unpacked
ARCHIVE_BYTES = 16 << 30  # of an .npz, once unpacked
TABLE_BYTES = 1 << 30
TREE_BYTES, TREE_VALUES, TREE_DEPTH = (
    4 << 20,
    200_000,
    32,
)  # of YAML and JSON, with aliases spelled out
MESSAGE_RATE = 50_000.0  # a second, on one topic
CALIBRATION_SECONDS = 3600.0
EXPORTED_STATES = 100_000_000
