"""The field's LiDAR conditions with a second LiDAR, which faces backwards and is placed by TF.

python benchmarks/scorecard_lidar.py FIELD CONDITION FOLDER     writes bag.bag and truth.tum
"""

import importlib
import sys
from pathlib import Path

import numpy as np

_ON_A_CAR = (-1.5, 0.0, -0.1)
_ON_A_ROBOT = (-0.3, 0.0, -0.2)
SECOND_LIDARS = {
    "lorries-leave": _ON_A_CAR,
    "convoy": _ON_A_CAR,
    "operator": _ON_A_ROBOT,
    "lift": _ON_A_ROBOT,
}
"""Where the second LiDAR is in each condition, in metres in the first one's frame."""


def write_doubled(field: Path, condition: str, folder: Path) -> None:
    """The field's modules have everyday names, so this is run in a process of its own."""
    sys.path.insert(0, str(field))
    make = importlib.import_module("make")
    mixes = importlib.import_module("mixes")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "bag.bag").unlink(missing_ok=True)
    rng = np.random.default_rng(5)
    place = SECOND_LIDARS[condition]
    motion, seconds = mixes.doubled(folder, rng, place, np.pi, *make.CASES[condition])
    make.save_truth(folder / "truth.tum", motion, seconds)


if __name__ == "__main__":
    if len(sys.argv) != 4 or sys.argv[2] not in SECOND_LIDARS:
        sys.exit(f"{__doc__}CONDITION is one of: {', '.join(SECOND_LIDARS)}")
    write_doubled(Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3]))
