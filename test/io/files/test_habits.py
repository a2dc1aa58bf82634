"""Tables that are written in random habits give the clean result, and doubtful ones name their cause."""

from random import Random

import numpy as np
import pytest
from support import assert_close

from gptr_ros import InputError
from gptr_ros.estimation.settings import Settings
from gptr_ros.geometry import rigid
from gptr_ros.io.files.poses import read_poses, read_stamped, read_track
from gptr_ros.io.recordings.euroc import _imu_layout
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.pipeline.recorded_topics import with_own_calibration
from gptr_ros.sensors.camera.target_files import read_landmarks
from gptr_ros.sensors.uwb.anchors import read_anchors
from gptr_ros.sensors.uwb.settings import UwbSettings
from gptr_ros.sensors.uwb.stream import RANGE, UwbStream

POSITIONS = np.random.default_rng(0).uniform(-9, 9, (6, 3))
QUATS = rigid.quat_from_rotation(rigid.rotation_from_vector(POSITIONS / 5))
TIMES = 1_700_000_000_125_000_000 + 250_000_000 * np.arange(6)
IDS = [3, 4, 7, 10, 11, 20]
LENGTHS = {"": 1, "m": 1, "mm": 1e-3, "cm": 0.01, "ft": 0.3048, "in": 0.0254, "inches": 0.0254}
STYLES = "{}_{}", "{} [{}]", "{} ({})", "{}[{}]", "{}/{}"


def titled(random, names, units, values):
    unit, style = random.choice(list(units)), random.choice(STYLES)
    titles = [style.format(name, unit) if unit else name for name in names]
    return dict(zip(titles, (values / units[unit]).T.tolist(), strict=True))


def lengths(random):
    prefix = random.choice(["", "", "p", "pos_", "field.pose.pose.position.", "Position "])
    names = random.choice([[prefix + axis for axis in "xyz"]] * 3 + [["east", "north", "height"]])
    return titled(random, names, LENGTHS, POSITIONS)


def times(random):
    late, (whole, part) = TIMES + 150_000_000, np.divmod(TIMES, 10**9)
    return random.choice(
        [
            {
                random.choice(["t", "time", "Time [s]", "timestamp"]): (
                    TIMES / 10**6 / 1000
                ).tolist()
            },
            {random.choice(["t", "time_ms", "stamp (ms)"]): TIMES // 10**6},
            {random.choice(["timestamp", "TimeUS", "t [µs]"]): TIMES // 1000},
            {"sec": whole, "nanosec": part},
            {"tv_sec": whole, "tv_usec": part // 1000},
            {"%time": late, "field.header.seq": range(6), "field.header.stamp": TIMES},
            {"Time": (late / 1e9).tolist(), "header.stamp.secs": whole, "header.stamp.nsecs": part},
        ]
    )


def saved(random, path, columns):
    mark = random.choice(",,;\t ")
    columns |= random.choice([{}, {"remark": ["good"] * 6}, {"sigma_x": [0.5] * 6}])
    order = random.sample(list(columns), len(columns))
    titles = [title.replace("Position ", "Position_") if mark == " " else title for title in order]
    rows = [[str(columns[title][i]) for title in order] for i in range(6)]
    if index := random.choice([None, None, "index", *[" ", "Unnamed: 0"] * (mark != " ")]):
        titles, rows = [index.strip(), *titles], [[str(i), *row] for i, row in enumerate(rows)]
    if mark == ";" and random.random() < 0.5:
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    case, quote = random.choice([str, str.lower, str.title]), random.choice(["{}", "{}", '"{}"'])
    header, *lines = (mark.join(map(quote.format, row)) for row in (map(case, titles), *rows))
    above = random.choice([[], ["Hall B"], ["# made by a script", ""]])
    text = "\n".join(
        [*above, random.choice(["", "#"]) + header, *lines, *[""] * random.randrange(3)]
    )
    encoding = random.choice(["utf-8", "utf-8-sig", "utf-16"])
    path.write_bytes(text.replace("\n", random.choice(["\n", "\r\n"])).encode(encoding))
    return path


def test_points_in_random_habits(tmp_path):
    for random in map(Random, range(200)):
        title = random.choice(["id", "ID", "anchor_id", "beacon", "no"])
        path = saved(random, tmp_path / "a.csv", {title: IDS} | lengths(random))
        for ids, positions in read_anchors(path), read_landmarks(path):
            assert ids.tolist() == IDS and np.allclose(positions, POSITIONS), path.read_bytes()


def test_poses_in_random_habits(tmp_path):
    for random in map(Random, range(200)):
        prefix = random.choice(["q", "q_", "quat_", "field.pose.pose.orientation.", "rotation."])
        turns = {prefix + axis: QUATS[:, i].tolist() for i, axis in enumerate("xyzw")}
        columns = times(random) | lengths(random) | (turns := random.choice([turns, turns, {}]))
        stamps, positions, quats = read_track(path := saved(random, tmp_path / "a.csv", columns))
        assert (stamps == TIMES).all() and np.allclose(positions, POSITIONS), path.read_bytes()
        assert np.allclose(quats, QUATS) if turns else quats is None


def test_an_imu_in_random_habits(tmp_path):
    for random in map(Random, range(100)):
        gyro, accel = random.choice(
            [("w_RS_S_", "a_RS_S_"), ("g", "a"), ("angular_velocity.", "linear_acceleration.")]
        )
        rates, forces = {"": 1, "rad/s": 1, "deg/s": np.pi / 180}, {"m/s^2": 1, "g": 9.80665}
        columns = titled(random, [gyro + axis for axis in "xyz"], rates, QUATS[:, :3])
        columns |= titled(random, [accel + axis for axis in "xyz"], forces, POSITIONS)
        path = saved(random, tmp_path / "a.csv", columns | times(random))
        stamps, values = read_stamped(path, 6, "", _imu_layout)
        assert (stamps == TIMES).all(), path.read_bytes()
        assert np.allclose(values, np.hstack([QUATS[:, :3], POSITIONS])), path.read_bytes()


def test_a_unit_that_a_title_and_a_setting_both_name_is_converted_once(tmp_path):
    (tmp_path / "imu0").mkdir()
    titles = [f"g{axis} [deg/s]" for axis in "xyz"] + [f"a{axis}" for axis in "xyz"]
    rows = [f"{time_ns},90,0,0,0,0,1" for time_ns in TIMES]
    (tmp_path / "imu0/data.csv").write_text("\n".join([",".join(["t", *titles]), *rows]))
    stated = Settings().changed("imu", gyro_unit="deg/s", accel_unit="g")
    imu = with_own_calibration(stated, [tmp_path]).imu
    assert (imu.gyro_unit, imu.accel_unit) == ("rad/s", "g")


@pytest.fixture
def table(tmp_path):
    def write(text, name="a.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


def test_a_clean_imu_file_with_the_accelerometer_first(table):
    titles = [f"{k}_RS_S_{a} [{u}]" for k, u in (("a", "m s^-2"), ("w", "rad s^-1")) for a in "xyz"]
    path = table(f"#timestamp [ns],{','.join(titles)}\n5,4,5,6,1,2,3\n")
    assert read_stamped(path, 6, "", _imu_layout)[1].tolist() == [[1, 2, 3, 4, 5, 6]]


@pytest.mark.parametrize(
    "text",
    [
        ",0,1,2\n0,1.5,2.0,3.0\n1,4.0,5.0,-6.0",
        "0,1,2,3\n0,1.5,2.0,3.0\n1,4.0,5.0,-6.0",
        ",0,1,2,3\n0,1,4.0,5.0,-6.0\n1,0,1.5,2.0,3.0",
        "id,x,y,z\n,mm,mm,mm\n0,1500,2000,3000\n1,4000,5000,-6000",
        "# units: cm\n0,150,200,300\n1,400,500,-600",
        "Anchors in mm\nid,x,y,z\n0,1500,2000,3000\n1,4000,5000,-6000",
        "id,x,y,z,unit\n0,150,200,300,cm\n1,4,5,-6,m",
        "id,x (cm) surveyed,y (cm) surveyed,z (cm) surveyed\n0,150,200,300\n1,400,500,-600",
        "id,z_map,y_map,x_map\n0,3,2,1.5\n1,-6,5,4",
        "id,x (east),y (north),z (up)\n0,1.5,2,3\n1,4,5,-6",
        "# Anchors in Hall M\n# accuracy (cm)\n0 1.5 2 3\n1 4 5 -6",
        "id,x,y,z\n0,1.5,2,3\n1,4,5,-6\nTotal,5.5,7,-3",
        "Hall B,,,,\n,0,1,2,\n0,1.5,2.0,3.0,\n1,4.0,5.0,-6.0,",
        "id,north,east,down\n0,2,1.5,-3\n1,5,4,6",
        "row,kennung,x,y,z\n0,1,4,5,-6\n1,0,1.5,2,3",
        "name,wall,id,kind,x,y,z,by\nb,n,1,u,4,5,-6,me\na,s,0,u,1.5,2,3,me",
        "id,x,y,z,sigma_x,sigma_y,sigma_z\n0,1.5,2,3,0.1,0.1,0.1\n1,4,5,-6,0.1,0.1,0.1",
    ],
)
def test_further_forms_of_anchors(table, text):
    ids, positions = read_anchors(table(text))
    assert ids.tolist() == [0, 1]
    assert_close(positions, [[1.5, 2, 3], [4, 5, -6]])


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_anchors, "id,lat,lon,alt\n0,48.1,11.5,500", "latitudes"),
        (read_anchors, "0,48.1,11.5,5\n1,48.1001,11.5,5\n2,48.1,11.5002,7", "latitudes"),
        (read_track, "t,latitude,longitude,height\n0.5,48.1,11.5,500", "latitudes"),
        (read_anchors, "0,1,2\n1.5,2.0,3.0\n4.0,5.0,6.0", "header of numbers"),
        (read_anchors, "id,x [mm],y,z\n0,1,2,3", "unit of"),
        (read_anchors, "id,y,x,tiefe\n0,1,2,3", "Name the columns"),
        (read_poses, "5000000 0 0 0 0 0 0 1\n9000000 1 0 0 0 0 0 1", "unit of the times"),
        (read_poses, "1 0 0 0 0 1 0 0 0 0 1 0\n" * 3, "times.txt"),
    ],
)
def test_doubtful_tables_are_refused(table, read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(table(text))


@pytest.mark.parametrize("row", ["{us}", "{i} {s}.0", "{s} 0"])
def test_sparse_stamps_without_a_header(table, row):
    seconds = 1_700_000_000 + 5 * np.arange(20)
    lines = (
        row.format(us=s * 10**6, s=s, i=i) + " 1 2 3 0 0 0.6 0.8" for i, s in enumerate(seconds)
    )
    poses = read_poses(table("\n".join(lines)))
    assert (poses.times_ns == seconds * 10**9).all() and (poses.positions == [1, 2, 3]).all()


def test_kittis_poses_take_their_times_from_a_file_or_from_the_scans(table):
    rows = np.dstack([rigid.rotation_from_quat(QUATS), POSITIONS]).reshape(-1, 12)
    np.savetxt(path := table("", "poses.txt"), rows, "%.6e")
    assert (read_poses(path, lambda count: TIMES[:count].tolist()).times_ns == TIMES).all()
    table("".join(f"{i / 10:e}\n" for i in range(6)), "times.txt")
    poses = read_poses(path)
    assert (poses.times_ns == 10**8 * np.arange(6)).all()
    assert np.allclose(np.hstack(poses[1:]), np.hstack([POSITIONS, QUATS]), atol=1e-5)
    table("Tr: 0 -1 0 0 0 0 -1 0 1 0 0 -0.3\n", "calib.txt")
    table("1 0 0 0 0 1 0 0 0 0 1 2\n" * 6, "poses.txt")  # along the camera's axis
    assert_close(read_poses(path).positions[0], [2, 0, 0])


@pytest.mark.parametrize(
    ("names", "frames"),
    [
        (("Door", "north wall", "DW1A2B"), ("anchor_door", "north_wall", "tag_1/DW1A2B")),
        (("A1", "B1", "A2"), ("A1", "anchor_b1", "a2")),
        (("anchor-4", "gate", "7"), ("anchor_4", "gate", "anchor_7")),
    ],
)
def test_anchors_that_are_named_by_words(table, names, frames):
    path = table("".join(f"{name},{x},0,0\n" for x, name in enumerate(names)))
    (ids, positions), make = read_anchors(path), Composer("cdr")
    raws = [
        make.serialize(make.make("sensor_msgs/Range", make.header(5, frame), 1, 0, 0, 9, 1.5, 0))
        for frame in frames
    ]
    (heard,) = UwbStream(Topic("/uwb", RANGE), UwbSettings(anchors=str(path)), 0).decode(raws)
    assert [positions[ids == anchor, 0].item() for anchor in heard.anchors] == [0, 1, 2]
