"""`make fuzz`: our own readers on spoiled tables, point files, bags and messages.

Each must give a result or an InputError, soon, and in bounded memory. A case is made from its number alone,
so `--first N --cases 1` repeats it. The files that fail are kept in out/fuzz.
"""

import argparse
import itertools
import logging
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from random import Random

from gptr_ros import InputError
from gptr_ros.io.files.poses import read_poses, read_track
from gptr_ros.io.files.settings import load_settings
from gptr_ros.io.recordings.bag_writer import encoding_for, write_bag
from gptr_ros.io.recordings.kitti import read_bin_scan
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.serialization import Composer, Topic
from gptr_ros.rig.calibration import Calibration
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import Selection
from gptr_ros.sensors.camera.target_files import read_landmarks
from gptr_ros.sensors.uwb.anchors import read_anchors
from gptr_ros.simulation.actuated import actuated
from gptr_ros.simulation.corridor import corridor
from gptr_ros.simulation.visual import stereo
from gptr_ros.tables.map_files import read_map
from gptr_ros.tables.point_files import read_points

MOST_SECONDS, MOST_BYTES = 20, 4 << 30  # of the processor for one case, and of memory
WORDS = "", "nan", "inf", "-1", "0", "1e999", "1e300", "9" * 30, "9" * 5000, "²", "٣", '"', "#", "x"
WORDS += "\n", ",", ";", "\t", " ", "\0", "[mm]", "(", "sec", "nanosec", "lat", "1_0", "_", "0x"
KINDS = {"LaserScan": "lidar", "JointState": "lidar", "PointCloud2": "lidar", "Imu": "imu"}
KINDS |= {"CustomMsg": "lidar", "Range": "uwb", "PointCloud": "camera", "Odometry": "odometry"}


def spoiled(data, random):
    data = bytearray(data)
    for _ in range(random.randint(1, 4)):
        at = random.randint(0, random.choice([len(data), min(len(data), 200)]))
        size = random.choice([1, 1, 4, 8, 100, 4096])
        words = [*re.finditer(rb"[\w.+-]+", bytes(data[:2000]))]
        way = random.randrange(8)
        if way == 0:
            data[at : at + size] = random.randbytes(len(data[at : at + size]))
        elif way == 1:
            data[at : at + size] = random.choice([b"\0", b"\xff"]) * len(data[at : at + size])
        elif way == 2:
            del data[at : at + size]
        elif way == 3:
            data[at:at] = data[at : at + size]
        elif way == 4 and data:
            data[random.randrange(len(data))] ^= 1 << random.randrange(8)
        elif words:
            data[slice(*random.choice(words).span())] = random.choice(WORDS).encode()
    return bytes(data)


def play(path):
    with Recording([path]) as recording:
        for name in recording.topics:
            for time_ns, raw in recording.messages(name):
                assert isinstance(time_ns, int) and isinstance(raw, bytes)


def tables():
    def rows(header, row):
        lines = (row.format(i=i, t=1_700_000_000 + i, v=i * i / 7) for i in range(5))
        return (header + "\n".join(lines)).encode()

    for header, row in (
        ("", "{t}.5 {v} 2 3 0 0 0.6 0.8"),
        ("sec,nanosec,x [cm],y [cm],z [cm],qx,qy,qz,qw\n", "{t},500,{v},2,3,0,0,0,1"),
        ("", "{t} 1 0 0 {v} 0 1 0 2 0 0 1 3"),
        ("Dt: 1, Order: 3\n", "{i},{t},{v},2,3,0,0,0,1"),
        ("t;x;y;z\n", "{t}000;1,5;{i};3"),
    ):
        yield from (("a.csv", rows(header, row), read) for read in (read_poses, read_track))
    for header, row in (",id,x_mm,y_mm,z_mm\n", "{i},1{i},{v},2,3"), (",0,1,2\n", "{i},{v},2,3"):
        yield from (("a.csv", rows(header, row), read) for read in (read_anchors, read_landmarks))
    yield "a.yaml", rows("units: cm\nanchors:\n", "  a{i}: [{v}, 2, 3]"), read_anchors
    yield "a.csv", rows("t_tdoa,idA,idB,tdoa_meas\n", "{t},0,1,{v}"), play
    inertial = rows("#t [ns],ax,ay,az,wx,wy,wz\n", "{t}000000000,{v},0,9.8,0,0,1")
    yield "euroc/imu0/data.csv", inertial, lambda path: play(path.parents[1])
    header = "FIELDS x y z _\nSIZE 4 4 4 1\nTYPE F F F U\nCOUNT 1 1 1 1\nWIDTH 5\nPOINTS 5\nDATA "
    for data in rows(header + "ascii\n", "{v} 2 3 0"), (header + "binary\n").encode() + bytes(65):
        yield from (("a.pcd", data, read) for read in (read_points, lambda p: list(read_map(p))))
    yield "a.bin", bytes(range(240)) * 4, read_bin_scan


def bags(folder):
    for name in "a.bag", "packed.bag", "a.db3", "a.mcap":
        topic = Topic("/a", "std_msgs/msg/UInt8MultiArray", encoding_for(path := folder / name))
        messages = ((10**9 + i, topic, Random(i).randbytes(300)) for i in range(40))
        write_bag(path, messages, compressed=name == "packed.bag")
        yield name, path.read_bytes(), play


def messages():
    settings, calibration = load_settings(None), Calibration(stereo())

    def decoder(kind, topic):
        def decode(path):
            (stream,) = Rig(Selection({kind: (topic,)}), settings, calibration).streams
            stream.decode([path.read_bytes()])

        return decode

    for composer in map(Composer, ("cdr", "ros1")):
        for scenario in actuated(0, 0.2), corridor(0, 0.2):
            for stream in scenario.streams(composer):
                for _, topic, raw in itertools.islice(stream, 1):
                    if kind := KINDS.get(topic.type.rpartition("/")[2]):
                        yield f"{kind}.{topic.encoding}", raw, decoder(kind, topic)


class Stuck(BaseException):
    """No reader catches it."""


def failures(cases, folder):
    """Yields each case's number, its file, and the traceback if it has failed."""
    families = [list(tables())] * 2 + [list(bags(folder)), list(messages())]
    for case in cases:
        random = Random(case)
        name, data, read = random.choice(random.choice(families))
        (path := folder / "spoiled" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(spoiled(data, random))
        failure = ""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                read(path)
        except InputError:
            pass
        except (Exception, Stuck):
            failure = traceback.format_exc(-3)
        yield case, path, failure


def main():
    def give_up(*_):
        raise Stuck

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--cases", type=int, default=10**9)
    options = parser.parse_args()
    logging.disable()
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    signal.signal(signal.SIGVTALRM, give_up)
    end, seen, count = time.monotonic() + options.seconds, set(), 0
    with tempfile.TemporaryDirectory() as folder:
        cases = range(options.first, options.first + options.cases)
        for case, path, failure in failures(cases, Path(folder)):
            signal.setitimer(signal.ITIMER_VIRTUAL, MOST_SECONDS)
            count += 1
            if failure and (place := tuple(re.findall(r"File .*", failure))) not in seen:
                seen.add(place)
                (kept := Path("out/fuzz", f"{case}-{path.name}")).parent.mkdir(
                    parents=True, exist_ok=True
                )
                kept.write_bytes(path.read_bytes())
                print(f"Case {case}, kept as {kept}:\n{failure[:1500]}", flush=True)
            if time.monotonic() > end:
                break
    print(f"{count} cases, and {len(seen)} kinds of failure.")
    sys.exit(bool(seen))


if __name__ == "__main__":
    main()
