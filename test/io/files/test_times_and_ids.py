"""Times in any unit, and tables whose first column has no title."""

import numpy as np
import pytest

from gptr_ros.io.files.poses import read_poses, read_stamped
from gptr_ros.io.recordings.kitti import _read_stamps
from gptr_ros.io.recordings.util_csv import UtilCsv
from gptr_ros.sensors.camera.target_files import read_landmarks
from gptr_ros.sensors.uwb.anchors import read_anchors

DATE_NS = 1_700_000_000_123_000_000


def written(path, header, row, times):
    path.write_text(header + "".join(row.format(t=t, i=i) + "\n" for i, t in enumerate(times)))
    return path


@pytest.mark.parametrize("step_ns", [1_000_000, 5_000_000, 1_000_000_000])
@pytest.mark.parametrize("unit", [1, 1000, 1_000_000])
def test_dates_in_any_unit(tmp_path, unit, step_ns):
    true = DATE_NS + step_ns * np.arange(9)
    path, times = tmp_path / "a.csv", true // unit
    for header, row in ("", "{t},1"), ("time,a\n", "{t},1"), (",time,a\n", "{i},{t},1"):
        assert (read_stamped(written(path, header, row, times), 1, "")[0] == true).all()
    poses = read_poses(written(path, "#t x y z qx qy qz qw\n", "{t} 1 2 3 0 0 0 1", times))
    assert (poses.times_ns == true).all() and (poses.quats_xyzw[:, 3] == 1).all()
    assert np.abs(list(_read_stamps(written(path, "", "{t}", times)).values()) - true).max() < 999
    flight = UtilCsv(written(path, "t_tdoa,idA,idB,tdoa_meas\n", "{t},0,1,0.5", times))
    assert np.abs([t for t, _ in flight.messages(flight.topics[0])] - true).max() < 999


@pytest.mark.parametrize(
    ("title", "first", "step", "unit"),
    [
        ("t", 1_700_000_000_000, 5_000_000, 1),  # half an hour after a boot
        ("t", 1_700_000_000_000_000, 5_000_000, 1),  # three weeks after it
        ("t [ms]", 40, 5, 1_000_000),
        ("time_us", 40, 5000, 1000),
    ],
)
def test_times_that_are_no_dates(tmp_path, title, first, step, unit):
    times = first + step * np.arange(9)
    for mark in "#", "":
        path = written(tmp_path / "a.csv", f"{mark}{title},a\n", "{t},1", times)
        assert (read_stamped(path, 1, "")[0] == times * unit).all()


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (",x,y,z\n", "{t},1.5,2,3"),
        ("\tx\ty\tz\n", "{t}\t1.5\t2\t3"),
        ("x y z\n", "{t} 1.5 2 3"),
        (",id,x,y,z\n", "{i},{t},1.5,2,3"),
        (",,x,y,z\n", "{i},{t},1.5,2,3"),
    ],
)
@pytest.mark.parametrize("read", [read_anchors, read_landmarks])
def test_ids_without_a_title(tmp_path, read, header, row):
    ids, positions = read(written(tmp_path / "a.csv", header, row, [10, 11, 14]))
    assert ids.tolist() == [10, 11, 14] and (positions == [1.5, 2, 3]).all()
