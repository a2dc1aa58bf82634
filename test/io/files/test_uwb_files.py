"""UWB messages, UTIL's CSV files and anchor files."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, estimate, rmse

from gptr_ros import InputError
from gptr_ros.messages import serialization
from gptr_ros.sensors.measurements import Ranges
from gptr_ros.sensors.uwb import stream as ranging
from gptr_ros.sensors.uwb.anchors import read_anchors, require_anchors
from gptr_ros.sensors.uwb.settings import UwbSettings
from gptr_ros.sensors.uwb.stream import UwbStream
from gptr_ros.simulation.flight import ANCHORS, flight


def definition(fields, **others):
    others |= {"std_msgs/Header": "builtin_interfaces/Time stamp, string frame_id"}
    others |= {"builtin_interfaces/Time": "int32 sec, uint32 nanosec"}
    parts = [
        f"std_msgs/Header header, {fields}",
        *(f"MSG: {name}, {text}" for name, text in others.items()),
    ]
    return f"\n{'=' * 80}\n".join(parts).replace(", ", "\n") + "\n"


FIELDS = definition(
    "uint8 tag, Node[] nodes, int32[] plain", **{"vendor/Node": "uint16 id, int32 mm, bool ok"}
)
VENDOR = serialization.Topic("/radio", "vendor/msg/Frame", definition=FIELDS)
SENT = Ranges(
    np.array([5, 7]), np.array([-1.5, 2.25]), np.array([4, 0]), np.array([3, 7]), np.array([-1, -1])
)


def vendor_message(tag=9):
    store = serialization.typestore("cdr", VENDOR.type, VENDOR.definition)
    nodes = [
        store.types["vendor/msg/Node"](*node)
        for node in ((70, 1500, True), (71, 2500, False), (72, 0, True), (73, 3500, True))
    ]
    frame = store.types[VENDOR.type](
        serialization.Composer("cdr").header(5, "f"), tag, nodes, np.array([4000, 5000], np.int32)
    )
    return bytes(store.serialize_cdr(frame, VENDOR.type))


@pytest.mark.parametrize("names", [("idA", "idB"), ("ida", "idb")])
def test_tdoa_in_both_spellings_agrees_with_a_general_decoder(names):
    topic = serialization.Topic(
        "/t",
        ranging.TDOA,
        definition=definition(f"int32 {names[0]}, int32 {names[1]}, float32 data"),
    )
    raws = ranging.encode_crazyflie(SENT, ranging.TDOA, "cdr")
    general = serialization.deserialize(raws[0], topic)
    assert [getattr(general, name) for name in (*names, "data")] == [3, 4, -1.5]
    assert_close(ranging.decode_ranges(raws, topic, UwbSettings()), SENT)


def test_standard_ranges_carry_tdoa_two_way_and_tags():
    sent = SENT._replace(references=np.array([3, -1]), tags=np.array([-1, 12]))
    raws = ranging.encode_standard(sent, serialization.Composer("cdr"))
    assert_close(
        ranging.decode_ranges(raws, serialization.Topic("/uwb", ranging.RANGE), UwbSettings()), sent
    )
    assert not ranging.is_ranging(serialization.Topic("/sonar", ranging.RANGE), UwbSettings())


def test_a_vendors_arrays_through_settings():
    fields = {
        "value_field": "nodes.mm",
        "anchor_field": "nodes.id",
        "valid_field": "nodes.ok",
        "tag_field": "tag",
    }
    stream = UwbStream(
        VENDOR, UwbSettings(**fields, value_scale=1e-3, tags=(0,) * 6, tag_ids=(8, 9)), 0
    )
    (ranges,) = stream.decode([vendor_message(), vendor_message(tag=3)])
    assert_close(ranges, [[5, 5], [1.5, 3.5], [70, 73], [-1, -1], [1, 1]])
    (ranges,) = UwbStream(VENDOR, UwbSettings(value_field="plain", value_scale=1e-3), 0).decode(
        [vendor_message()]
    )
    assert_close(ranges[1:3], [[4, 5], [0, 1]])

    stream = UwbStream(VENDOR, UwbSettings(value_field="nodes.metres"), 0)
    assert not stream.decode([vendor_message()]) and "only id, mm, ok" in stream.last_error


@given(st.sampled_from([ranging.TDOA, ranging.RANGE, VENDOR.type]), st.data())
def test_damaged_bytes_never_raise(kind, data):
    raws = {
        ranging.TDOA: ranging.encode_crazyflie(SENT, ranging.TDOA, "cdr"),
        ranging.RANGE: ranging.encode_standard(SENT, serialization.Composer("cdr")),
    }
    damaged = bytearray(raws.get(kind, [vendor_message()])[0])
    for place, value in data.draw(
        st.lists(st.tuples(st.integers(0, len(damaged) - 1), st.integers(0, 255)), max_size=4)
    ):
        damaged[place] = value
    stream = UwbStream(VENDOR._replace(type=kind), UwbSettings(value_field="nodes.mm"), 0)
    batches = stream.decode([bytes(damaged[: data.draw(st.none() | st.integers(0, len(damaged)))])])
    assert stream.counts["messages"] == 1 and all(
        np.isfinite(batch.values).all() for batch in batches
    )


@pytest.mark.parametrize("unit", [1, 1000])
def test_utils_csv_in_seconds_or_milliseconds(tmp_path, unit):
    scenario = flight(seed=1, duration=6)
    ranges, truth = scenario.ranges(), scenario.truth
    times, gyro, accel = scenario.imu.record(6, scenario.motion, np.random.default_rng(0), 3)
    groups = {
        "t_tdoa,idA,idB,tdoa_meas": [
            ranges.times_ns / 1e9 * unit,
            ranges.references,
            ranges.anchors,
            ranges.values,
        ],
        "t_acc,acc_x,acc_y,acc_z": [(times + 0.1) * unit, accel / 9.80665],
        "t_gyro,gyro_x,gyro_y,gyro_z": [(times + 0.1) * unit, np.degrees(gyro)],
        "t_tof,tof": [times[:3], times[:3]],
        "t_pose,pose_x,pose_y,pose_z,pose_qx,pose_qy,pose_qz,pose_qw": [
            truth.times_ns / 1e9 * unit,
            *truth[1:],
        ],
    }
    blocks = [np.column_stack(columns).astype(str) for columns in groups.values()]
    cells = np.hstack(
        [
            np.pad(block, [(0, len(times) - len(block)), (0, 0)], constant_values="")
            for block in blocks
        ]
    )
    (tmp_path / "flight.csv").write_text("\n".join(map(",".join, [groups, *cells])))
    np.savez(tmp_path / "a.npz", an_pos=ANCHORS)
    summary = estimate(
        tmp_path / "flight.csv",
        tmp_path,
        f"uwb.anchors={tmp_path / 'a.npz'}",
        config="util",
        ground_truth="/pose_data",
    )
    assert rmse(summary, aligned=False) < 0.05
    assert summary["trajectory"]["duration_s"] == pytest.approx(6)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "an0_p,1.5,2,3\nan1_p,4,5,-6\nan0_quat,0,0,0,1\nan1_quat,0,0,0,1\n"),
        ("a.csv", "1,4,5,-6\n0,1.5,2,3\n"),
        ("a.csv", "1.5 2 3\n4 5 -6\n"),
        ("a.csv", "Hall B\r\nZ [m];Anchor ID;X [m];Y [m]\r\n3;0;1,5;2\r\n;;;\r\n-6;1;4;5\r\n"),
        ("a.yaml", "anchors:\n  1: [4, 5, -6]\n  0: [1.5, 2, 3]\n"),
        ("a.yaml", "- {id: 0, x: 1.5, y: 2, z: 3}\n- {id: 0x1, position: [4, 5, -6]}\n"),
        ("a.yml", "Anchors: [[1.5, 2, 3], [4, 5, -6]]"),
    ],
)
def test_anchor_files(tmp_path, name, text):
    (tmp_path / name).write_text(text, "utf-8-sig")
    anchors = read_anchors(tmp_path / name)
    assert (anchors.ids.tolist(), anchors.positions.tolist()) == ([0, 1], [[1.5, 2, 3], [4, 5, -6]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,0,0\n1,0,0\n", "only 2"),
        ("0,0,0\n1,1,1\n2,2,2\n3,3,3\n", "on one line"),
        ("0,2,0\n5,2,0\n0,2,5\n5,2.01,5\n", "one plane"),
        ("1,0,0,0\n1,5,0,0\n", "anchor 1 more than once"),
        ("id,x [ell],y [ell],z [ell]\n1,0,0,0\n", "unit of .x .ell.. is not known"),
        ("id,x,y\n1,0,0\n", "columns id, x, y, z"),
        ("1,0,0,0\n2,5,zero,0\n", "line 2"),
    ],
)
def test_anchors_that_cannot_fix_a_position(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        require_anchors(UwbSettings(anchors=str(tmp_path / "a.csv")))
