"""The tree of settings: the sections that every run has, and room for those of each kind of sensor."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field
from typing_extensions import Self

from gptr_ros.rig.settings import Positive, Section
from gptr_ros.trajectory.motion_model import Jerk, MotionModel, as_jerk

_OF_ONE_SENSOR = "mount", "antenna"  # a section gives these to its first sensor alone


def _jerk(value: Any) -> Jerk:
    try:
        is_text = isinstance(value, str)
        return as_jerk(value.strip("[]").replace(",", " ").split() if is_text else value)
    except TypeError:
        raise ValueError("give a number, or a list of them") from None


class TrajectorySettings(Section):
    group: Literal["so3xr3", "se3"] = "so3xr3"
    """Whether rotation and translation move apart, as by hand or in flight, or as one screw."""
    kinematics: Literal["exact", "approximate"] = "exact"
    """The closed form of the angular acceleration, or its first-order expansion."""
    knot_spacing: Annotated[float, Field(ge=0.002, le=1)] = 0.05
    """Time between knots (s)."""
    angular_jerk: Annotated[Jerk, BeforeValidator(_jerk)] = 15.0
    """Noise density of the angular jerk (rad/s³/√Hz): one, one a body axis, or a covariance's nine entries."""
    linear_jerk: Annotated[Jerk, BeforeValidator(_jerk)] = 15.0
    """Noise density of the jerk (m/s³/√Hz), likewise. Its axes are the world's, or on SE(3) the body's."""
    fit_sigma: Annotated[tuple[Positive, ...], Field(max_length=2, repr=False)] = ()
    """The noise of a file of poses that `gptr run` fits: metres, and radians. Empty takes it from the data."""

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


class BaseSettings(Section):
    """A kind adds its section, such as `lidar`, and a table of its sensors' own values, such as `lidars`."""

    model_config = ConfigDict(extra="allow")

    trajectory: TrajectorySettings = TrajectorySettings()
    window: WindowSettings = WindowSettings()
    rig: RigSettings = RigSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    node: NodeSettings = NodeSettings()

    if TYPE_CHECKING:

        def __getattr__(self, section: str) -> Any: ...

    @property
    def kinds(self) -> Mapping[str, Any]:
        """Each `SensorKind` that it has a section for, by name."""
        return {}

    def changed(self, section: str, **values: Any) -> Self:
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})

    def with_value(self, key: str, value: Any) -> Self:
        """By a dotted key: `lidar.mount`, or one sensor's `lidars.NAME.mount`."""
        section, *path, field = key.split(".")
        if not path:
            return self.changed(section, **{field: value})
        table, name = getattr(self, section), path[0].lower()
        own = table.get(name, {}) | {field: value}
        return self.model_copy(update={section: table | {name: own}})

    def of_sensor(self, kind: str, name: str, first: bool) -> Any:
        """A kind's section, with one sensor's own values. A namespace may stand before its name."""
        section, plural = getattr(self, kind), self.kinds[kind].plural
        table = getattr(self, plural) if plural else {}
        own: dict[str, Any] = next(
            (v for key, v in table.items() if f"_{name.lower()}".endswith(f"_{key}")), {}
        )
        unset = {key: () for key in _OF_ONE_SENSOR if not first and hasattr(section, key)}
        return section.model_copy(update=unset | own)

    def of_lidar(self, name: str, first: bool) -> Any:
        return self.of_sensor("lidar", name, first)
