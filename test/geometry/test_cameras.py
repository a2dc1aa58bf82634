"""Camera models, the reprojection factor, and what cameras' files and messages hold."""

import json

import cv2
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, differences, random_states

from gptr_ros import InputError
from gptr_ros.errors import MessageError
from gptr_ros.factors.reprojection import CameraParameters, CameraView, Reprojection
from gptr_ros.geometry import rigid
from gptr_ros.geometry.cameras import CameraModel
from gptr_ros.io.files.calibration_outputs import write_calibration
from gptr_ros.messages import serialization
from gptr_ros.messages.features import FEATURES, Tracks, decode_tracks, encode_tracks
from gptr_ros.messages.images import (
    COMPRESSED_IMAGE,
    IMAGE,
    ImageDecoder,
    encode_compressed,
    encode_image,
)
from gptr_ros.rig.calibration import Calibration, Camera, ImuScale
from gptr_ros.rig.calibration_files import read_calibration
from gptr_ros.sensors.camera.streams import FeatureStream
from gptr_ros.sensors.camera.target_files import read_target
from gptr_ros.sensors.camera.targets import Checkerboard
from gptr_ros.simulation.visual import FISHEYE, GRID, stereo
from gptr_ros.solver.factor import Parameter
from gptr_ros.trajectory import state

LENSES = {
    "radtan": [-0.28, 0.07, 2e-4, -3e-4],
    "radtan 8": [0.3, -0.1, 1e-3, 2e-3, 0.02, 0.5, -0.05, 0.03],
    "equidistant": [0.03, 0.007, -0.002, 2e-4],
    "ds": [-0.17, 0.59],
    "eucm": [0.63, 1.04],
    "omni": [1.4],
    "omni distorted": [0.9, -0.1, 0.02, 1e-3, -2e-3],
}


def model_of(name):
    return CameraModel(name.split()[0], np.array([300, 310, 320, 240, *LENSES[name]]), 640, 480)


def points_for(name, rng):
    """A fisheye's reach past 90°. The first lies on the axis."""
    angles = np.r_[0, rng.uniform(0, 0.7 if "radtan" in name else 1.7, 40)]
    around = rng.uniform(0, 2 * np.pi, 41)
    return np.c_[
        np.sin(angles) * np.cos(around), np.sin(angles) * np.sin(around), np.cos(angles)
    ] * rng.uniform(1, 5, (41, 1))


@pytest.mark.parametrize("name", LENSES)
def test_jacobians_and_the_inverse(rng, name):
    model, points = model_of(name), points_for(name, rng)
    pixels, by_point, by_lens = model.jacobians(points)
    assert_close(by_point, differences(lambda d: model.project(points + d), 3), 1e-5)
    numeric = differences(
        lambda d: model.with_intrinsics(model.intrinsics + d).project(points), len(model.intrinsics)
    )
    assert_close(by_lens, numeric, 1e-5)
    assert_close(
        model.unproject(pixels), points / np.linalg.norm(points, axis=1, keepdims=True), 1e-8
    )


@pytest.mark.parametrize("name", ["radtan", "radtan 8", "equidistant"])
def test_against_opencv(rng, name):
    project = cv2.fisheye.projectPoints if name == "equidistant" else cv2.projectPoints
    points, matrix = (
        points_for("radtan", rng),
        np.array([[300, 0, 320], [0, 310, 240], [0, 0, 1.0]]),
    )
    theirs = project(points[:, None], np.zeros(3), np.zeros(3), matrix, np.array(LENSES[name]))[0]
    assert_close(model_of(name).project(points), theirs.reshape(-1, 2), 1e-9)


def test_what_a_lens_cannot_see_is_nan():
    assert np.isnan(model_of("radtan").project(np.array([[0, 0, -1.0]]))).all()
    assert np.isnan(model_of("ds").unproject(np.array([[5000.0, 0]]))).all()


def view_of(rng, model, free=1.0):
    values = rng.normal(0, 0.1, 3), rng.normal(0, 0.1, 3), 0.03, model.intrinsics
    parameters = CameraParameters(*(Parameter("", value, free) for value in values))
    return CameraView(model, parameters, rigid.rotation_from_vector([1, 2, -1]), 0.01)


@pytest.mark.parametrize("corners", [1, 30])
def test_an_image_keeps_the_cost_gradient_and_hessian_of_its_corners(rng, corners):
    view = view_of(rng, model_of("ds"))
    inputs = [random_states(rng, 1), *(p.initial for p in view.parameters)]
    local = points_for("radtan", rng)[1 : corners + 1]
    points = rigid.apply(state.pose_of(view.poses(*inputs[:4])[0][0]), local)
    factor = Reprojection(
        np.zeros(corners), points, rng.normal(view.model.project(local), 2), 0.7, view, 3.0
    )

    def errors(step):
        first, *rest = np.split(step, [18, 21, 24, 25])
        moved = (
            state.retract(inputs[0], first[None]),
            *(a + b for a, b in zip(inputs[1:], rest, strict=True)),
        )
        return factor.errors(*moved) / 0.7

    ratios = 1 + (errors(np.zeros(31)) ** 2).sum(axis=1, keepdims=True) / 9
    rows = (
        np.dstack([differences(errors, 31), errors(np.zeros(31))]) / np.sqrt(ratios)[..., None]
    ).reshape(-1, 32)
    residuals, jacobians = factor.evaluate(*inputs)
    reduced = np.dstack([*jacobians, residuals])[0]
    assert_close((reduced.T @ reduced)[:-1], (rows.T @ rows)[:-1])
    assert_close(np.sum(residuals**2), 9 * np.log(ratios).sum())


@pytest.mark.parametrize("name", LENSES)
def test_both_layouts_read_back(rng, tmp_path, name):
    mount, model = rigid.transform_from_xyz_rpy([0.1, 0, 0, 0, 0, 90]), model_of(name)
    scale = ImuScale(
        np.eye(3) + rng.normal(0, 0.01, (3, 3)), np.eye(3) + np.tril(rng.normal(0, 0.01, (3, 3)))
    )
    write_calibration(
        tmp_path,
        Calibration((Camera(model, mount, 0.02),), {"gyro_noise": 1e-3}, "/imu", scale),
        200,
        np.zeros((2, 3)),
    )
    kalibr = yaml.safe_load((tmp_path / "camchain-imucam.yaml").read_text())["cam0"]
    assert_close(
        np.array(kalibr["T_cam_imu"])[:3, 3], [0, 0.1, 0]
    )  # the IMU, as the camera sees it
    assert kalibr["timeshift_cam_imu"] == 0.02
    layouts = [[tmp_path / "camchain-imucam.yaml", tmp_path / "imu.yaml"]]
    if name != "omni distorted":
        basalt = json.loads((tmp_path / "calibration.json").read_text())["value0"]
        assert (basalt["T_imu_cam"][0]["px"], basalt["cam_time_offset_ns"]) == (0.1, 20_000_000)
        layouts.append([tmp_path / "calibration.json"])
    for back in map(read_calibration, layouts):
        (camera,), points = back.cameras, points_for(name, rng)
        assert_close(camera.model.project(points), model.project(points), 1e-9)
        assert_close(camera.imu_T_camera, mount)
        assert_close(back.imu_scale, scale)
        assert (camera.time_offset, back.imu) == (0.02, {"gyro_noise": 1e-3})


@pytest.mark.real_data
def test_others_files_agree_on_tum_vi(data, rng):
    folder = data / "formats" / "calibration"
    ds, eucm, openvins, d435i = (
        read_calibration(sorted(folder.glob(pattern)))
        for pattern in (
            "basalt/tumvi*ds*",
            "basalt/tumvi*eucm*",
            "openvins_tumvi/*",
            "kalibr_d435i/*imu*",
        )
    )
    points = points_for("radtan", rng)
    for other in eucm, openvins:
        for one, two in zip(ds.cameras, other.cameras, strict=True):
            assert np.abs(one.imu_T_camera - two.imu_T_camera).max() < 0.003
            assert np.abs(one.model.project(points) - two.model.project(points)).max() < 0.3
    assert openvins.imu["accel_noise"] == 0.0028 and d435i.imu_topic == "/imu"
    assert d435i.cameras[1].topic == "/right" and round(d435i.cameras[1].time_offset, 4) == -0.0253
    assert read_target(folder / "kalibr_d435i" / "april_6x6_A4.yaml").size == 0.021383
    assert read_target(data / "tumvi" / "aprilgrid_6x6.json") == GRID


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: 1", "is not a calibration"),
        ("cam0: {camera_model: pinhole}", "lacks the entry 'intrinsics'"),
        ("cam0: {camera_model: pinhole, intrinsics: 3}", "wrong form"),
        (
            "cam0: {camera_model: pinhole, intrinsics: [1, 1, 1, 1], distortion_model: fov, resolution: [9, 9]}",
            "model 'fov'",
        ),
        ("{K: [0, 0, 0, 0, 0, 0, 0, 0, 0], width: 9, height: 9}", "focal length"),
    ],
)
def test_a_bad_calibration_is_named(tmp_path, text, cause):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_calibration([tmp_path / "c.yaml"])


@pytest.mark.parametrize("encoding", ["ros1", "cdr"])
def test_images_of_every_depth(rng, encoding):
    grey, composer = rng.integers(0, 256, (9, 13), np.uint8), serialization.Composer(encoding)
    for pixels in (
        grey,
        grey.astype(np.uint16) << 8,
        grey.astype(np.uint16) << 4,
        np.dstack([grey] * 3),
    ):
        image = ImageDecoder(serialization.Topic("", IMAGE, encoding))(
            encode_image(7, "c", pixels, composer)
        )
        assert image.stamp_ns == 7 and (image.pixels == grey).all()
    raw = encode_compressed(
        7, "cam", "png", cv2.imencode(".png", grey.astype(np.uint16) << 8)[1].tobytes()
    )
    assert serialization.deserialize(raw, serialization.Topic("", COMPRESSED_IMAGE)).format == "png"
    assert (ImageDecoder(serialization.Topic("", COMPRESSED_IMAGE))(raw).pixels == grey).all()


def test_both_vins_layouts(rng):
    ids, cameras = np.repeat(np.arange(20), 2), np.tile([0, 1], 20)
    pixels = np.repeat(rng.integers(50, 400, (20, 2)), 2, axis=0) + 5.0 * cameras[:, None]
    for tracks, expected in (
        (Tracks(5, ids, cameras, pixels, np.ones((40, 3))), (cameras, ids)),
        (Tracks(5, 2 * ids + cameras, None, pixels, np.ones((40, 3))), (cameras, ids)),
        (
            Tracks(5, np.arange(40), None, rng.permutation(pixels), np.ones((40, 3))),
            (0 * ids, np.arange(40)),
        ),
    ):
        raw, topic = encode_tracks(tracks), serialization.Topic("", FEATURES)
        assert len(serialization.deserialize(raw, topic).channels) == 5 + (
            tracks.cameras is not None
        )
        (found,) = FeatureStream(topic, stereo()).decode([raw])
        assert_close(np.column_stack(found[1:]), np.column_stack([*expected, tracks.pixels]))


@given(st.data())
def test_damaged_camera_messages_are_refused_or_read(data):
    tracks = encode_tracks(Tracks(5, np.arange(3), np.zeros(3), np.ones((3, 2)), np.ones((3, 3))))
    image = encode_image(7, "c", np.zeros((3, 4), np.uint16), serialization.Composer("cdr"))
    packed = encode_compressed(
        7, "c", "png", cv2.imencode(".png", np.zeros((3, 4), np.uint8))[1].tobytes()
    )
    readers = (
        lambda raw: decode_tracks(raw, "cdr"),
        *(ImageDecoder(serialization.Topic("", kind)) for kind in (IMAGE, COMPRESSED_IMAGE)),
    )
    for raw, read in zip((tracks, image, packed), readers, strict=True):
        at = data.draw(st.integers(0, len(raw)))
        try:
            assert (
                read(raw[:at] + data.draw(st.binary(max_size=4)) + raw[at + 4 :]).pixels.ndim == 2
            )
        except MessageError as error:
            assert str(error)


def photograph(texture, origin, per_metre, target_T_camera, model=FISHEYE):
    """A flat print, whose first texel's corner lies at `origin`, through a lens. Four rays a pixel."""
    pixels = np.stack(
        np.meshgrid(*(np.arange(2 * n) / 2 - 0.25 for n in (model.width, model.height))), axis=-1
    )
    rays = model.unproject(pixels.reshape(-1, 2)) @ target_T_camera[:3, :3].T
    reach = -target_T_camera[2, 3] / rays[:, 2:]
    places = np.where(
        reach > 0, (target_T_camera[:2, 3] + reach * rays[:, :2] - origin) * per_metre - 0.5, -9
    )
    places = places.clip(-9, 9000).reshape(pixels.shape).astype(np.float32)
    fine = cv2.remap(texture, places[..., 0], places[..., 1], cv2.INTER_LINEAR, borderValue=200)
    return cv2.GaussianBlur(
        cv2.resize(fine, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), (3, 3), 0.7
    )


@pytest.mark.parametrize("roll", [5, 170])
@pytest.mark.parametrize("kind", ["aprilgrid", "checkerboard"])
def test_a_target_is_found_to_a_tenth_of_a_pixel_in_a_fisheye(kind, roll):
    if kind == "checkerboard":
        target, origin, per_metre = Checkerboard(7, 6, 0.1, 0.1), -0.1, 1000
        texture = np.kron(
            np.indices((7, 8)).sum(axis=0) % 2 * 180 + 20, np.ones((100, 100))
        ).astype(np.uint8)
    else:
        target, origin, per_metre, texture = (
            GRID,
            -0.0264,
            100 / 0.088,
            np.full((810, 810), 200, np.uint8),
        )
        family = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11)
        for row, column in np.ndindex(7, 7):
            y, x = 130 * row, 130 * column
            texture[y : y + 30, x : x + 30] = 20
            if max(row, column) < 6:
                tag = cv2.aruco.generateImageMarker(family, 6 * row + column, 100, borderBits=2)
                texture[y + 30 : y + 130, x + 30 : x + 130] = np.where(tag[:, ::-1], 200, 20)
    pose = rigid.transform_from_xyz_rpy([0.25, 0.3, 0.45, 168, 15, roll])
    ids, pixels = target.detect(photograph(texture, origin, per_metre, pose), FISHEYE)
    errors = pixels - FISHEYE.project(
        rigid.apply(rigid.invert(pose), target.landmarks.positions[ids])
    )
    assert len(ids) > 0.9 * len(target.landmarks.ids) and np.sqrt(np.mean(errors**2)) < 0.1
    assert not len(target.detect(np.full((512, 512), 90, np.uint8), FISHEYE)[0])
