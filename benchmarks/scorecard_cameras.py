"""EuRoC's MH_01, which starts in motion, as it would be had the recording begun later."""

import shutil
from pathlib import Path

from gptr_ros.arrays import NS_PER_S


def begun_later(source: Path, folder: Path, seconds: float) -> Path:
    """A EuRoC folder whose tables lack their first `seconds`. The images are linked, not copied."""
    shutil.rmtree(folder, ignore_errors=True)
    listing = (source / "mav0/cam0/data.csv").read_text().splitlines()
    first_ns = int(listing[1].split(",")[0]) + round(seconds * NS_PER_S)
    for sensor in (source / "mav0").iterdir():
        (own := folder / "mav0" / sensor.name).mkdir(parents=True)
        for path in sensor.iterdir():
            if path.suffix != ".csv":
                (own / path.name).symlink_to(path.resolve())
                continue
            header, *rows = path.read_text().splitlines(keepends=True)
            kept = [row for row in rows if not seconds or int(row.split(",")[0]) >= first_ns]
            (own / path.name).write_text("".join([header, *kept]))
    return folder
