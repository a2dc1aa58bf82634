"""The whole schema of settings."""

from typing import Annotated, Any, Literal

from pydantic import Field

from gptr_ros.rig.settings import Positive, Section
from gptr_ros.sensors.camera.settings import CameraSettings
from gptr_ros.sensors.gnss.settings import GnssSettings
from gptr_ros.sensors.imu.settings import ImuSettings
from gptr_ros.sensors.lidar.settings import ActuatorSettings, LidarSettings
from gptr_ros.sensors.odometry.settings import OdometrySettings
from gptr_ros.sensors.uwb.settings import UwbSettings
from gptr_ros.trajectory.motion_model import MotionModel


class TrajectorySettings(Section):
    group: Literal["so3xr3", "se3"] = "so3xr3"
    """Whether rotation and translation move apart, as by hand or in flight, or as one screw."""
    kinematics: Literal["exact", "approximate"] = "exact"
    """The closed form of the angular acceleration, or its first-order expansion."""
    knot_spacing: Annotated[float, Field(ge=0.002, le=1)] = 0.05
    """Time between knots (s)."""
    angular_jerk: Positive = 15.0
    """Noise density of the angular jerk (rad/s³/√Hz)."""
    linear_jerk: Positive = 15.0
    """Noise density of the jerk (m/s³/√Hz)."""

    def model(self) -> MotionModel:
        return MotionModel(
            self.knot_spacing, self.group, self.kinematics, self.angular_jerk, self.linear_jerk
        )


class WindowSettings(Section):
    lag: Annotated[float, Field(gt=0, le=30)] = 0.1
    """How much of the past stays in the window after an update (s). Measurements this late are still used."""
    update_period: Annotated[float, Field(gt=0, le=10)] = 0.08
    """The least sensor time between updates (s)."""
    patience: Annotated[float, Field(ge=0, le=30)] = 0.3
    """How long an update waits for a sensor that has fallen behind the others (s)."""
    start_duration: Annotated[float, Field(gt=0, le=30)] = 0.35
    """How much data the first estimate is made from (s)."""
    longest_gap: Positive = 30.0
    """A silence of all sensors that is longer than this is taken for a wrong stamp (s)."""


class NodeSettings(Section):
    base_frame: str = ""
    """The frame whose odometry is published. Empty takes base_link if TF links it to the sensors, else their own."""
    odom_frame: str = ""
    """Empty is `odom`, under the node's namespace."""
    map_frame: str = "map"
    """The fixed frame: that of a prior map, anchors, landmarks, GNSS or closed loops."""
    publish_tf: bool = True
    """Broadcast odom → base, and map → odom."""
    odometry_rate: Annotated[float, Field(ge=1, le=1000)] = 125.0
    """Odometry messages a second of sensor time."""
    save_folder: str = "out"
    """Each saving makes a dated folder here."""
    loop_closure: Annotated[bool, Field(repr=False)] = False
    """Close loops, and broadcast their corrections as map → odom."""
    autosave: Annotated[bool, Field(repr=False)] = True
    """Write what `gptr run` writes, at Ctrl-C and once the sensors' publishers have gone, as at a bag's end."""
    only_map_to_odom: Annotated[bool, Field(repr=False)] = False
    """Broadcast only map → odom, over the robot's own odom → base, as AMCL does."""
    transform_tolerance: Annotated[float, Field(ge=0, le=10, repr=False)] = 0.5
    """How far ahead that transform is then dated (s)."""
    restamp: Annotated[bool, Field(repr=False)] = False
    """Stamp the outputs by the node's clock, where the sensors have a clock of their own."""
    ignore: Annotated[str, Field(repr=False)] = ""
    """Topics to leave out, between commas."""
    history: Positive = 1800.0
    """How much of the past can be saved (s). It is kept in temporary files."""


class RigSettings(Section):
    calibration: str = ""
    """Calibration files, between commas: Kalibr's, Basalt's, OpenVINS's, CameraInfo's or MCD's."""
    prefer: str = ""
    """Topics, between commas, that come first where several could be the IMU or the first LiDAR."""


class CalibrationSettings(Section):
    intrinsics: bool = False
    """Estimate the cameras' intrinsics too."""
    imu_scale: bool = False
    """Estimate the IMU's scale and misalignment too."""


class Settings(Section):
    trajectory: TrajectorySettings = TrajectorySettings()
    window: WindowSettings = WindowSettings()
    rig: RigSettings = RigSettings()
    lidar: LidarSettings = LidarSettings()
    lidars: dict[str, dict[str, Any]] = Field(default_factory=dict)
    actuator: ActuatorSettings = ActuatorSettings()
    odometry: OdometrySettings = OdometrySettings()
    imu: ImuSettings = ImuSettings()
    uwb: UwbSettings = UwbSettings()
    gnss: Annotated[GnssSettings, Field(repr=False)] = GnssSettings()
    camera: CameraSettings = CameraSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    node: NodeSettings = NodeSettings()

    def changed(self, section: str, **values: Any) -> "Settings":
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})

    def of_lidar(self, name: str, first: bool) -> LidarSettings:
        """`lidar`, with what `lidars.NAME` changes. A namespace may stand before the name."""
        own = next(
            (v for key, v in self.lidars.items() if f"_{name.lower()}".endswith(f"_{key}")), {}
        )
        return self.lidar.model_copy(update=own if first else {"mount": ()} | own)
