"""Files that are cut short, packed, too large or lying, and the decoders under any bytes."""

import io
import os
import resource
import shutil
import zipfile

import numpy as np
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st
from support import gptr

from gptr_ros import InputError, Trajectory
from gptr_ros.io.files.poses import read_poses
from gptr_ros.io.files.settings import load_settings
from gptr_ros.io.recordings.bag_writer import encoding_for, write_bag
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.report.page import Page
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import Selection
from gptr_ros.sensors.uwb.anchors import read_anchors
from gptr_ros.simulation.actuated import Actuated, actuated
from gptr_ros.simulation.corridor import corridor
from gptr_ros.tables.point_files import read_points

PAYLOADS = [b"\0\1\0\0" + np.random.default_rng(i).bytes(20_000) for i in range(300)]


def written(path, first=0, end=300, pack=bytes, **options):
    topic = Topic("/a", "std_msgs/msg/UInt8MultiArray", encoding_for(path))
    write_bag(path, ((10**9 + i, topic, pack(PAYLOADS[i])) for i in range(first, end)), **options)
    return path


def read(path):
    with Recording([path]) as recording:
        return [raw for _, raw in recording.messages("/a")]


@pytest.mark.parametrize("name", ["a.bag", "packed.bag", "a.mcap", "a.db3", "folder"])
def test_a_bag_cut_short_gives_its_whole_messages(tmp_path, caplog, name):
    path = written(tmp_path / name, compressed=name == "packed.bag")
    file = next(path.glob("*.db3")) if path.is_dir() else path
    os.truncate(file, file.stat().st_size * 7 // 10)
    found = read(path)
    assert (
        150 < len(found) <= 211 and found == PAYLOADS[: len(found)] and "cut short" in caplog.text
    )


def test_a_ros1_bag_whose_chunks_overlap_in_time(tmp_path, rng):
    topic = Topic("/a", "std_msgs/msg/UInt8MultiArray", "ros1")
    order = np.argsort(np.arange(300) + rng.uniform(0, 60, 300) * (np.arange(300) < 150))
    write_bag(tmp_path / "a.bag", ((10**9 + int(i), topic, PAYLOADS[i]) for i in order))
    assert read(tmp_path / "a.bag") == PAYLOADS


def test_a_ros1_bag_that_was_never_closed(tmp_path):
    data = written(tmp_path / "a.bag").read_bytes()
    index = int.from_bytes(data[(at := data.index(b"index_pos=") + 10) : at + 8], "little")
    (tmp_path / "b.bag.active").write_bytes(data[:at] + bytes(8) + data[at + 8 : index])
    assert read(tmp_path / "b.bag.active") == PAYLOADS


def test_parts_that_are_packed_in_either_way_with_no_metadata(tmp_path):
    (folder := tmp_path / "bag").mkdir()
    written(folder / "bag_0.db3", 0, 100)
    written(folder / "bag_1.mcap", 100, 200, zstandard.compress)
    (folder / "bag_2.db3.zstd").write_bytes(
        zstandard.compress(written(tmp_path / "c.db3", 200).read_bytes())
    )
    assert read(folder) == PAYLOADS


def damaged(raw, data):
    changed = bytearray(raw)
    for place, value in data.draw(
        st.lists(
            st.tuples(st.integers(0, len(raw) - 1), st.sampled_from([0, 127, 240, 255])), max_size=6
        )
    ):
        changed[place] = value
    return bytes(changed[: data.draw(st.none() | st.integers(0, len(raw)))])


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A first message of every kind that we decode, in both encodings."""
    rig, found = actuated(0, 0.2), []
    for composer in map(Composer, ("cdr", "ros1")):
        by_tf = Actuated(rig.motion, rig.scene, 0.2, 0, through_tf=True)
        for stream in (
            *rig.streams(composer),
            *by_tf.streams(composer),
            *corridor(0, 0.2).streams(composer),
        ):
            found += [message[1:] for message in list(stream)[-1:] if len(message[2]) < 50_000]
    return found


@given(st.data())
def test_damaged_messages_give_finite_measurements_or_are_counted(samples, data):
    from gptr_ros.rig.calibration import Calibration
    from gptr_ros.simulation.visual import stereo

    topic, raw = data.draw(
        st.sampled_from([sample for sample in samples if "truth" not in sample[0].name])
    )
    kinds = {
        "LaserScan": "lidar",
        "JointState": "lidar",
        "TFMessage": "lidar",
        "Range": "uwb",
        "PointCloud": "camera",
    }
    kind = topic.type.rpartition("/")[2]
    selection = Selection({kinds.get(kind, kind.lower()): (topic,)})
    (stream,) = Rig(selection, load_settings(None), Calibration(stereo())).streams
    for batch in stream.decode([damaged(raw[:400], data) + raw[400:]]):
        assert all(np.isfinite(column).all() for column in batch if column.dtype.kind == "f")
    assert stream.counts["messages"] == 1


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    for name in "a.bag", "a.mcap", "a.db3":
        written(folder / name, 0, 5, lambda raw: raw[:60])
    (folder / "a.tum").write_text("# t x y z qx qy qz qw\n1.0 0 0 0 0 0 0 1\n2.0 1 0 0 0 0 0 1\n")
    (folder / "a.yaml").write_text(
        "anchors:\n  - {id: 1, x: 0, y: 1.5, z: 2}\n  - {id: 2, position: [1, 2, 3]}\n"
    )
    (folder / "a.pcd").write_text(
        "VERSION .7\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nCOUNT 1 1 1\n"
        "WIDTH 1\nHEIGHT 1\nPOINTS 1\nDATA ascii\n1 2 3\n"
    )
    shutil.copy(
        os.path.join(os.path.dirname(__file__), "..", "stored", "trajectory_v1.npz"),
        folder / "a.npz",
    )
    return folder


@settings(max_examples=300)
@given(st.data())
def test_damaged_files_are_read_or_refused(files, data):
    def every_topic(path):
        with Recording([path]) as recording:
            return [list(recording.messages(name)) for name in recording.topics]

    readers = {
        ".tum": read_poses,
        ".yaml": read_anchors,
        ".pcd": read_points,
        ".npz": Trajectory.load,
    }
    source = data.draw(st.sampled_from(sorted(files.glob("a.*"))))
    (path := files / f"b{source.suffix}").write_bytes(damaged(source.read_bytes(), data))
    try:
        assert readers.get(path.suffix, every_topic)(path) is not None
    except InputError as error:
        assert path.name in str(error)


def test_lying_sizes_are_refused_without_allocating(tmp_path):
    (ply := tmp_path / "a.ply").write_text(
        "ply\nformat ascii 1.0\nelement vertex 99999999999\nproperty float x\nend_header\n"
    )
    with pytest.raises(InputError, match="claims 99999999999 points"):
        read_points(ply)
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**11, 3)}
    )
    with zipfile.ZipFile(npz := tmp_path / "a.npz", "w") as archive:
        archive.writestr("an_pos.npy", header.getvalue())
    with pytest.raises(InputError, match="shorter than it says"):
        read_anchors(npz)
    np.savez(npz, an_pos=np.array([{}]))
    with pytest.raises(InputError, match="pickle"):
        read_anchors(npz)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "a0: &a0 [1, 1]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)),
            "more than 200000",
        ),
        ("[" * 100 + "]" * 100, "levels deep"),
        ("[" * 100_000, "levels deep"),
        ("a: !!python/object/apply:os.getpid []", "not valid YAML"),
        ("imu:\n  topic: /a\nimu:\n  gyro_unit: deg/s\n", "stands twice"),
    ],
    ids=range(5),
)
def test_hostile_settings_are_refused(tmp_path, text, cause):
    (path := tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_settings(str(path))


def test_a_name_stays_text_in_a_report(tmp_path):
    from gptr_ros.report.plots import grid

    name, (figure, axes) = r"<script>$\frac$</script>", grid(1, 1)
    page = Page(name)
    axes[0, 0].set_title(name)
    page.figure(name, figure)
    page.table([[name]], [name])
    page.write(tmp_path / "a.html")
    assert "<script>" not in (tmp_path / "a.html").read_text()


def test_a_full_disk_leaves_whole_poses(hall_bag, tmp_path):
    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2_500_000, 2_500_000))

    done = gptr("run", hall_bag, "--out", tmp_path, preexec_fn=fill)
    assert done.returncode == 2 and "free space" in done.stderr and "Traceback" not in done.stderr
    assert len(read_poses(tmp_path / "trajectory.tum").times_ns) > 20


@pytest.mark.real_data
@pytest.mark.parametrize("name", ["ouster_os1_ros1.mcap", "velodyne_vlp16_packets"])
def test_inspect_takes_real_files(data, name):
    done = gptr("inspect", data / "formats" / name)
    assert (
        done.returncode == 0
        and ("raw packets" if "packets" in name else "would use") in done.stdout
    )
