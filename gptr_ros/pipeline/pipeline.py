"""The one pipeline behind `gptr run`, the nodes and the Python API.

    topics → streams → checks → sensors → estimator → states and a result

It is fed in one of three ways: the `add_` methods take a program's arrays, `play` reads a recording,
and `feed` takes a node's messages. All three go through the same `Supervisor`.
"""

import os
import time
from collections import deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from gptr_ros.errors import EstimationError, GptrError, InputError
from gptr_ros.estimation.estimator import NO_ESTIMATE, Update
from gptr_ros.estimation.health import Health
from gptr_ros.io.files.settings import settings_from
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.pipeline.chapters import Chapters, Maker
from gptr_ros.pipeline.feeds.arrays import ArrayFeed
from gptr_ros.pipeline.feeds.live import LiveFeed
from gptr_ros.pipeline.feeds.recording import feed_recording
from gptr_ros.pipeline.refusal import Refusal
from gptr_ros.pipeline.session import Host, Session
from gptr_ros.pipeline.summary import RunFacts, result_maker
from gptr_ros.pipeline.supervisor import Supervisor
from gptr_ros.result import Result
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.schema import BaseSettings
from gptr_ros.rig.selection import Selection
from gptr_ros.sensors import validation
from gptr_ros.sensors.checks import Fault
from gptr_ros.trajectory.trajectory import States, as_nanoseconds

_MOST_UNSAVED = 3


class Pipeline:
    """The estimator, for one's own loop. Sensors are found as their data comes.

    `config` is a preset's name or a settings file, and `settings` changes keys: {"lidar.max_range": 50}.
    Times are integer nanoseconds, a row is a measurement, and `name` tells sensors of one kind apart.
    """

    def __init__(
        self,
        config: str | os.PathLike[str] | None = None,
        settings: Mapping[str, Any] | BaseSettings | None = None,
        *,
        host: Host | None = None,
    ) -> None:
        resolved = (
            settings if isinstance(settings, BaseSettings) else settings_from(config, settings)
        )
        self._supervisor = Supervisor(resolved, host or Host())
        self._arrays = ArrayFeed(self._supervisor)
        self.live, self._chapters = (
            LiveFeed(self._supervisor, self._hand_over),
            Chapters(resolved.node.history),
        )
        self.unsaved: deque[Maker] = deque(maxlen=_MOST_UNSAVED)
        """Each makes the result of a live run that has been broken off."""
        self._began, self._inputs = time.perf_counter(), list[str]()
        self._result: Result | None = None

    def add_imu(
        self, times_ns: ArrayLike, gyro: ArrayLike, accel: ArrayLike, name: str = "imu"
    ) -> None:
        """Angular rate and specific force, (N, 3) each. Their units are found as in a recording."""
        self.add("imu", times_ns, name, gyro=gyro, accel=accel)

    def add_scan(
        self,
        times_ns: ArrayLike,
        points: ArrayLike,
        intensities: ArrayLike | None = None,
        name: str = "lidar",
    ) -> None:
        """One scan's points (N, 3) in the LiDAR's frame, with a time for each, or one for all."""
        self.add("lidar", times_ns, name, points=points, intensities=intensities)

    def add_ranges(
        self,
        times_ns: ArrayLike,
        anchors: ArrayLike,
        ranges: ArrayLike,
        tags: ArrayLike | None = None,
        name: str = "uwb",
    ) -> None:
        """Metres to the anchors of these ids. `tags` are ids among uwb.tag_ids, where there are several."""
        self.add("uwb", times_ns, name, anchors=anchors, ranges=ranges, tags=tags)

    def add_tdoas(
        self,
        times_ns: ArrayLike,
        anchors: ArrayLike,
        references: ArrayLike,
        differences: ArrayLike,
        tags: ArrayLike | None = None,
        name: str = "uwb",
    ) -> None:
        """Each difference is |tag − anchor| − |tag − reference|, in metres."""
        self.add(
            "uwb",
            times_ns,
            name,
            anchors=anchors,
            references=references,
            differences=differences,
            tags=tags,
        )

    def add_image(self, times_ns: ArrayLike, image: ArrayLike, name: str = "cam0") -> None:
        """One image, grey or in colour, from the calibration's `cam0`, `cam1` and so on."""
        self.add("camera", times_ns, name, image=image)

    def add_odometry(
        self, times_ns: ArrayLike, position: ArrayLike, quat_xyzw: ArrayLike, name: str = "odometry"
    ) -> None:
        """Poses from wheels or another odometry, in any frame: of the body, or of odometry.mount."""
        self.add("odometry", times_ns, name, position=position, quat_xyzw=quat_xyzw)

    def add_fixes(
        self,
        times_ns: ArrayLike,
        latitude: ArrayLike,
        longitude: ArrayLike,
        altitude: ArrayLike,
        covariance: ArrayLike | None = None,
        name: str = "gnss",
    ) -> None:
        """Degrees, and metres above the ellipsoid. `covariance` is east, north and up: (N, 3, 3), or one for all."""
        place = {"latitude": latitude, "longitude": longitude, "altitude": altitude}
        self.add("gnss", times_ns, name, **place, covariance=covariance)

    def add_poses(
        self,
        times_ns: ArrayLike,
        position: ArrayLike,
        quat_xyzw: ArrayLike,
        sigma: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        name: str = "pose",
    ) -> None:
        """Poses in a frame that then is the world. `sigma` may be (metres, radians), and `covariance` is as ROS's.

        Here and below, `sigma` is one number, one an axis, or one a row and axis. Left out or zero, it is
        estimated from the scatter. An infinite one leaves that axis out.
        """
        self.add(
            "pose",
            times_ns,
            name,
            position=position,
            quat_xyzw=quat_xyzw,
            sigma=sigma,
            covariance=covariance,
        )

    def add_positions(
        self,
        times_ns: ArrayLike,
        position: ArrayLike,
        sigma: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        name: str = "position",
    ) -> None:
        """Positions (N, 3) in a frame with z up, which then is the world."""
        self.add("position", times_ns, name, position=position, sigma=sigma, covariance=covariance)

    def add_velocities(
        self,
        times_ns: ArrayLike,
        velocity: ArrayLike,
        sigma: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        name: str = "velocity",
    ) -> None:
        """Velocities (N, 3) along the sensor's own axes, in m/s."""
        self.add("velocity", times_ns, name, velocity=velocity, sigma=sigma, covariance=covariance)

    def add_heights(
        self,
        times_ns: ArrayLike,
        height: ArrayLike,
        sigma: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        name: str = "height",
    ) -> None:
        """Heights (N,) in metres, with up positive. Their offset is estimated."""
        self.add("height", times_ns, name, height=height, sigma=sigma, covariance=covariance)

    def add(self, kind: str, times_ns: ArrayLike, name: str | None = None, **arrays: Any) -> None:
        """Measurements of any registered kind, under the keywords that it takes. `name` defaults to the kind's."""
        if self._result:
            raise InputError("This pipeline has finished. Make a new one for more measurements.")
        kinds = self.rig.settings.kinds
        if not (isinstance(kind, str) and kind in kinds):
            raise InputError(
                f"There is no kind of sensor {kind!r}, only {', '.join(kinds)}. Register it before making the pipeline."
            )
        topic = validation.topic(kind if name is None else name, kinds[kind].message_types[0])
        if (known := self.rig.stream(topic.name)) and self.rig.kind_of(known) != kind:
            raise InputError(
                f"{topic.sensor_name!r} is the name of another kind of sensor. Choose another."
            )
        if len((batch := validation.called(kinds[kind].arrays, kind, times_ns, arrays)).times_ns):
            self._arrays.add(kinds[kind], topic, batch)

    def states(self, times_ns: ArrayLike) -> States:
        """The estimate so far, propagated past the last update.

        Times before the last update cost a smoothing pass back to them.
        """
        if self._result:
            return self._result.trajectory.states(times_ns)
        times = as_nanoseconds(times_ns)
        self._arrays.catch_up(times.max(initial=0))
        if self._supervisor.failure:
            raise self._supervisor.failure
        return self._session_with_estimate(NO_ESTIMATE).states(times)

    @property
    def health(self) -> Health:
        """As `Result.health`, of the estimate so far."""
        if self._result:
            return self._result.health
        return self._session_with_estimate(NO_ESTIMATE).health(self._supervisor.failure)

    def finish(self) -> Result:
        """Use all that is left, and smooth the whole run."""
        if not self._result:
            self._arrays.finish()
            self._result = self.conclude()
        return self._result

    # The rest is for the command and the nodes, and may change between releases.

    @property
    def rig(self) -> Rig:
        return self._supervisor.rig

    @property
    def session(self) -> Session | None:
        return self.live.session

    @property
    def restarts(self) -> int:
        return self._supervisor.restarts

    @property
    def corrections(self) -> Sequence[Fault]:
        return self._supervisor.corrections

    @property
    def failure(self) -> GptrError | None:
        return self._supervisor.failure

    def play(
        self, recording: Recording, ignored: Sequence[str] = ()
    ) -> Generator[Update, None, None]:
        """A whole recording. An error that ends it early is kept for `conclude`."""
        self._inputs = list(map(str, recording.inputs))
        return feed_recording(self._supervisor, recording, ignored)

    def use(self, selection: Selection) -> None:
        """The topics that `feed` will bring from now on."""
        self._supervisor.rig = self.rig.changed_to(selection)
        session = self._supervisor.session
        if session and set(session.sensors) - set(self.rig.streams):
            self.live.start_again("a sensor's topic has changed")

    def feed(self, topic: str, raws: Sequence[bytes]) -> Iterator[Update]:
        """Live messages of one of the rig's topics."""
        return self.live.take(topic, raws)

    def reset(self, reason: str, keep: bool = False) -> None:
        """Drop a live estimate, or `keep` it in `unsaved`. A sensor that was refused gets another chance."""
        if keep and self.session and self.session.last_update:
            self.unsaved.append(self.snapshot())
        self._supervisor.refusal = Refusal()
        self._supervisor.reset(reason)
        self.live.clear()
        self._chapters.clear()

    def conclude(self, interrupted: bool = False) -> Result:
        """The result of what has been estimated. It raises only if nothing has."""
        session = self._session_with_estimate(
            "There is no estimate: the input has too few usable measurements. See `gptr inspect`."
        )
        failure = self._supervisor.failure or (None if interrupted else session.why_no_fix())
        facts = RunFacts(
            self._inputs, self._supervisor.corrections, self._began, failure, interrupted
        )
        anchor = not self._chapters.has_earlier
        return self._chapters.before(
            result_maker(session, session.estimator.close(), facts, anchor)
        )()

    def snapshot(self) -> Maker:
        """Makes the result so far, in the online frame. That may be called while the pipeline carries on."""
        return self._chapters.before(self._so_far(self._session_with_estimate(NO_ESTIMATE)))

    def _so_far(self, session: Session) -> Maker:
        facts = RunFacts(self._inputs, list(self._supervisor.corrections), self._began)
        return result_maker(session, session.estimator.snapshot(), facts, anchor=False)

    def _hand_over(self, old: Session, new: Session, reason: str) -> None:
        new.take_over(old)
        if self._chapters.can_join(old, new):
            self._chapters.add(old, self._so_far(old), new, reason)
        else:
            self.unsaved.append(self._chapters.before(self._so_far(old)))
            self._chapters.clear()

    def _session_with_estimate(self, otherwise: str) -> Session:
        if not (self.session and self.session.last_update):
            raise self._supervisor.failure or EstimationError(otherwise)
        return self.session
