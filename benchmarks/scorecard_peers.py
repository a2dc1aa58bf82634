"""The peers' errors on the scorecard's real LiDAR recordings that have a reference. It needs: pip install ".[peers]"

Each peer gets its default 1 m voxels, and our own decoders' points, times and mount.
"""

import numpy as np
import peer
from scorecard_cases import CASES, score, truth_of

from gptr_ros.estimation.settings import Settings
from gptr_ros.io.recordings.playback import play, static_frames
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.messages.poses import Poses
from gptr_ros.pipeline.recorded_topics import select_recorded
from gptr_ros.report.accuracy import compare_poses
from gptr_ros.rig.calibration_files import load_calibration
from gptr_ros.rig.given_mounts import GivenMounts
from gptr_ros.rig.rig import Rig

ROWS = "kitti", "kitti, half rate", "livox/shack", "livox/campus"


def error(name, method):
    """NaN if RKO-LIO has no IMU to run with."""
    settings, times_ns, positions = Settings(), [], []
    with Recording([CASES[name].inputs()]) as recording:
        calibration = load_calibration(settings)
        rig = Rig(select_recorded(recording, settings, calibration, ()), settings, calibration)
        batches = list(play(recording, rig.streams))
        if method is peer.rko and not rig.imu:
            return np.nan
        given = GivenMounts(rig, static_frames(recording)).imu_T_first()[0] if rig.imu else None
        mount = np.eye(4) if given is None else given
    register, add_imu = method(1.0, mount)
    for due_ns, stream, batch in batches:
        if stream is rig.imu:
            for time_ns, gyro, accel in zip(*batch, strict=True):
                add_imu(accel, gyro, int(time_ns))
            continue
        try:
            positions.append(register(batch.points, batch.times_ns)[:3, 3])
            times_ns.append(due_ns)
        except (RuntimeError, ValueError):  # as RKO-LIO's own pipeline skips such a scan
            continue
    poses = Poses(
        np.array(times_ns), np.array(positions), np.tile([0, 0, 0, 1.0], (len(times_ns), 1))
    )
    return compare_poses(poses, truth_of(CASES[name])).rmse(aligned=True)


def main():
    rows = [
        f"| {name} | {score(name).rmse:.3f} | {error(name, peer.kiss):.3f} | {error(name, peer.rko):.3f} |"
        for name in ROWS
    ]
    print("| Recording | gptr | KISS-ICP | RKO-LIO |", *rows, sep="\n")


if __name__ == "__main__":
    main()
