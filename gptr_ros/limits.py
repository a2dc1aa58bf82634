"""The largest input that is taken. Each is above what users bring, and below what would exhaust a machine."""

CLOUD_POINTS = 5_000_000  # in a message, or in the file of a scan
FILE_POINTS = 100_000_000  # in a file that is read whole
IMAGE_PIXELS = 100_000_000
CHUNK_BYTES = 1 << 30  # of a bag's chunk or message, once unpacked
ARCHIVE_BYTES = 16 << 30  # of an .npz, once unpacked
TABLE_BYTES = 1 << 30
TREE_BYTES = 4 << 20  # of YAML and JSON
TREE_VALUES = 200_000  # with aliases spelled out
TREE_DEPTH = 32
MESSAGE_RATE = 50_000.0  # a second, on one topic
CALIBRATION_SECONDS = 3600.0
EXPORTED_STATES = 100_000_000
