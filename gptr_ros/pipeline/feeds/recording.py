"""A recording, whose topics are all known beforehand, and in which the checks can look ahead."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace

from gptr_ros.errors import GptrError
from gptr_ros.estimation.estimator import Update
from gptr_ros.io.recordings.playback import play, primed, read_ahead, static_frames
from gptr_ros.io.recordings.recording import Recording
from gptr_ros.pipeline.checks.recorded import RecordingChecks, clock_faults
from gptr_ros.pipeline.recorded_topics import select_recorded, with_own_calibration
from gptr_ros.pipeline.supervisor import StartAgain, Supervisor
from gptr_ros.rig.calibration_files import load_calibration
from gptr_ros.rig.rig import Rig
from gptr_ros.rig.selection import Selection

_MANY_POINTS = 50_000  # a scan


def feed_recording(
    supervisor: Supervisor, recording: Recording, ignored: Sequence[str]
) -> Generator[Update, None, None]:
    """An error that ends it early is kept as the supervisor's `failure`."""
    supervisor.host = replace(supervisor.host, frames=static_frames(recording))
    settings = with_own_calibration(supervisor.rig.settings, recording.inputs)
    if settings is not supervisor.rig.settings:
        supervisor.rig = Rig(Selection(), settings, load_calibration(settings))
    while True:
        try:
            yield from _from_the_start(supervisor, recording, ignored)
        except StartAgain:
            continue
        except GptrError as error:
            supervisor.failure = error
        return


def _from_the_start(
    supervisor: Supervisor, recording: Recording, ignored: Sequence[str]
) -> Iterator[Update]:
    settings, calibration = supervisor.rig.settings, supervisor.rig.calibration
    rig = Rig(select_recorded(recording, settings, calibration, ignored), settings, calibration)
    supervisor.rig = rig
    supervisor.checks = RecordingChecks(recording.inputs, supervisor.host.frames)
    batches = primed(play(recording, rig.streams))
    rig.require_data()
    supervisor.correct(clock_faults(recording, rig, supervisor.host.frames))
    session = supervisor.start(rig)
    prepared = ((stream, session.prepare(stream, batch)) for _, stream, batch in batches)
    with closing(read_ahead(prepared) if _is_heavy(rig) else prepared) as ahead:
        for stream, batch in ahead:
            supervisor.check(stream, batch)
            yield from supervisor.take_prepared(session, stream, batch)
    yield from supervisor.updates(session, finishing=True)


def _is_heavy(rig: Rig) -> bool:
    """Whether decoding is worth a thread. Light work loses more in handing the interpreter to and fro."""
    return sum(stream.workload for stream in rig.streams) > _MANY_POINTS
