"""MCD's file places cameras and UWB tags on its own body. Ours is whichever IMU or LiDAR was chosen."""

from dataclasses import replace

import numpy as np

from gptr_ros.arrays import Floats
from gptr_ros.errors import InputError
from gptr_ros.geometry import rigid
from gptr_ros.messages.serialization import Topic
from gptr_ros.rig import mcd
from gptr_ros.rig.calibration import Calibration, Camera
from gptr_ros.rig.calibration_files import read_calibration
from gptr_ros.rig.schema import BaseSettings
from gptr_ros.rig.selection import Selection


def on_chosen_body(
    selection: Selection, settings: BaseSettings, calibration: Calibration
) -> tuple[BaseSettings, Calibration]:
    """The file's tags fill in uwb.tags, unless the user has. It may be repeated for another selection."""
    if not (path := calibration.rig_file) or not (selection.of("camera") or selection.of("uwb")):
        return settings, calibration
    ours_T_theirs: Floats = np.eye(4)
    if body := next(iter(selection.of("imu") or selection.of("lidar")), None):
        ours_T_theirs = rigid.invert(mcd.read_mounts(path, [body.name])[body.name])
    mounts = {
        _identity(camera): ours_T_theirs @ camera.imu_T_camera
        for camera in read_calibration([path]).cameras
        if camera.imu_T_camera is not None
    }
    cameras = tuple(
        replace(camera, imu_T_camera=mounts.get(_identity(camera), camera.imu_T_camera))
        for camera in calibration.cameras
    )
    tags = {}
    is_given = (settings.uwb.tags and not calibration.tag_numbers) or settings.uwb.tag_ids
    is_named = any(mcd.tag_number(topic.name) is not None for topic in selection.of("uwb"))
    if is_named and not is_given and (tags := mcd.read_tags(path)):
        positions = rigid.apply(ours_T_theirs, np.array(list(tags.values())))
        settings = settings.changed("uwb", tags=tuple(positions.ravel().tolist()))
    return settings, replace(
        calibration, cameras=cameras, tag_numbers=tuple(tags) or calibration.tag_numbers
    )


def _identity(camera: Camera) -> tuple[str, bytes]:
    """Another file may have calibrated the same topic anew, and has the mount on the IMU then."""
    return camera.topic, camera.model.intrinsics.tobytes()


def tag_place(topic: Topic, calibration: Calibration) -> int:
    """Which of the tags that the file has put in uwb.tags a topic speaks for."""
    number = mcd.tag_number(topic.name)
    if number is None or number not in calibration.tag_numbers:
        raise InputError(
            f"{calibration.rig_file} has no tag for {topic.name}. Give uwb.tags, or pass --ignore {topic.name}."
        )
    return calibration.tag_numbers.index(number)
