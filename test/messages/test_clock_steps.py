"""Steps of a clock are taken out, and nothing that merely looks like one."""

import numpy as np
import pytest

from gptr_ros.io.recordings.rewind import Intake
from gptr_ros.messages.clock_steps import StepDetector, stepped_ns
from gptr_ros.messages.serialization import Composer, Topic, cdr_fields, read_header
from gptr_ros.messages.tf import TF_MESSAGE, encode_transforms

EPOCH_NS = 1_700_000_000 * 10**9
TOPIC = Topic("/sensor", "")
both_ways = pytest.mark.parametrize("is_live", [False, True], ids=["recorded", "live"])


def ns(seconds):
    return (EPOCH_NS + np.rint(np.multiply(seconds, 1e9)).astype(np.int64)).tolist()


def ticks(rate, seconds=16):
    return np.arange(rate * seconds) / rate


def delays(times, scale=0.004, seed=0):
    return 0.002 + np.random.default_rng(seed).exponential(scale, len(times))


def in_order(arrivals):
    return np.maximum.accumulate(arrivals)


def message(stamp_ns, content):
    return cdr_fields(stamp_ns, "frame", [b"%8d" % content])


def corrected(stamps, arrivals, is_live):
    """The stamps as they are passed on, which must be all of them and in their order; and the steps."""
    detector, raws = StepDetector(TOPIC, is_live), [message(s, i) for i, s in enumerate(ns(stamps))]
    passed = [out for pair in zip(ns(arrivals), raws, strict=True) for out in detector.add(*pair)]
    passed += detector.flush()
    assert passed == raws
    times_ns = [read_header(raw, "cdr").stamp_ns - stepped_ns(raw) - EPOCH_NS for raw in passed]
    return np.divide(times_ns, 1e9), [step.size_ns / 1e9 for step in detector.steps]


@both_ways
@pytest.mark.parametrize("rate", [1, 10, 200])
@pytest.mark.parametrize("size", [0.05, -0.05, 0.1, -0.1, 0.4, -2, 37, -7200])
def test_a_step_is_taken_out_exactly(is_live, rate, size):
    times = ticks(rate)
    found, steps = corrected(times + size * (times >= 8), in_order(times + delays(times)), is_live)
    assert steps == pytest.approx([size]) and found == pytest.approx(times, abs=1e-6)


@both_ways
def test_steps_early_late_close_together_and_back_again(is_live):
    times, steps = ticks(10), {0.6: 0.3, 5.0: -20.0, 5.5: 3600.0, 9.0: -3580.3, 15.6: 1.0}
    stamps = times + sum(size * (times > at - 0.01) for at, size in steps.items())
    found, sizes = corrected(stamps, times + delays(times), is_live)
    assert sizes == pytest.approx(list(steps.values())) and found == pytest.approx(times, abs=1e-6)


@both_ways
@pytest.mark.parametrize("size", [0.73, -0.73])
def test_messages_that_are_lost_at_a_step_are_no_part_of_it(is_live, size):
    times = np.delete(ticks(10), [30, 75, 80, 81, 85])
    found, _ = corrected(times + size * (times >= 8), times + delays(times), is_live)
    assert found == pytest.approx(times, abs=1e-6)


@both_ways
@pytest.mark.parametrize("size", [1.5, -1.5])
def test_a_step_among_bursts_or_in_a_stall(is_live, size):
    times = ticks(100)
    stalled = np.where((times > 7.9) & (times < 8.5), 8.5, times)
    for arrivals in np.ceil(times * 4 + 0.01) / 4, in_order(stalled + delays(times)):
        found, _ = corrected(times + size * (times >= 8), arrivals, is_live)
        assert found == pytest.approx(times, abs=1e-6)


@both_ways
@pytest.mark.parametrize("size", [0.5, -0.5])
def test_streams_with_no_period_or_with_shared_stamps(is_live, size):
    uneven = np.cumsum(np.random.default_rng(1).exponential(0.02, 800))
    for times in uneven, np.repeat(ticks(10), 4):
        arrivals = in_order(times + delays(times, 0.002))
        found, steps = corrected(times + size * (times >= 8), arrivals, is_live)
        assert len(steps) == 1 and found == pytest.approx(times, abs=0.003)


@both_ways
def test_a_sparse_stream_and_a_step_just_before_the_end(is_live):
    sparse = np.cumsum(np.tile([1.3, 2.7, 0.3, 1.6, 5.3], 6))
    for times, at in (sparse, sparse[13]), (ticks(200), 15.6):
        found, _ = corrected(times - 5 * (times >= at), times, is_live)
        assert found == pytest.approx(times, abs=1e-6)


def queued(times):
    """A disk falls ever further behind, until what waits for it is dropped."""
    return times + np.where(times < 10, np.clip(0.5 * (times - 3), 0, 1), 0)


ARRIVALS = {
    "prompt": lambda t: t + delays(t),
    "jittery": lambda t: t + delays(t, 0.08),
    "in bursts": lambda t: np.ceil(t * 2) / 2,
    "stalled": lambda t: np.where((t > 6) & (t < 10.5), 10.5, t),
    "stalled before": lambda t: np.where((t > 5) & (t < 10), 10, t),
    "queued": queued,
    "stepped forwards": lambda t: t + 1.0 * (t >= 10),
    "stepped forwards earlier": lambda t: t + 100 * (t >= 8.5),
    "stepped back": lambda t: t - 1.0 * (t >= 10.5),
    "the stamps": lambda t: t,
    "constant": lambda t: 0 * t,
    "a conversion's": lambda t: 1e-4 * np.arange(len(t)),
    "played faster": lambda t: t / 1.08,
    "played fast": lambda t: t / 8,
    "played slowly": lambda t: t * 2,
}


@both_ways
@pytest.mark.parametrize("rate", [10, 100])
@pytest.mark.parametrize("name", ARRIVALS)
def test_no_way_of_arriving_makes_a_step_of_a_dropout(is_live, rate, name):
    times = ticks(rate)
    times = times[((times < 9) | (times >= 10)) & (np.arange(len(times)) % 23 > 0)]
    arrivals = ARRIVALS[name](times)
    order = np.arange(len(times)) if is_live else np.argsort(arrivals, kind="stable")
    assert corrected(times[order], arrivals[order], is_live)[1] == []


@both_ways
@pytest.mark.parametrize("size", [0.3, -0.3, 1000, -1000])
@pytest.mark.parametrize("count", [1, 2, 12])
def test_stray_stamps_are_left_as_they_are(is_live, size, count):
    times = ticks(100, 8)
    stamps = times.copy()
    stamps[100 : 100 + count] += size
    stamps[500 : 500 + count] += size
    assert corrected(stamps, times, is_live)[1] == []


def test_a_dropout_delays_nothing_live():
    detector, times = StepDetector(TOPIC, is_live=True), np.delete(ticks(10), [50, 80, 81, 82])
    for stamp_ns, arrival_ns in zip(ns(times), ns(times + delays(times)), strict=True):
        assert len(detector.add(arrival_ns, message(stamp_ns, 0))) == 1


def test_tf_has_a_clock_too():
    detector, times, composer = (
        StepDetector(Topic("/tf", TF_MESSAGE)),
        ticks(20, 5),
        Composer("cdr"),
    )
    for arrival_ns, stamp_ns in zip(ns(times), ns(times + 3 * (times >= 2)), strict=True):
        detector.add(arrival_ns, encode_transforms(stamp_ns, [("a", "b", np.eye(4))], composer))
    assert [step.size_ns for step in detector.steps] == [3 * 10**9]


def heard(back, stepped=("/imu", "/points"), repeats=False, lag=0.0, clock=None, is_present=False):
    """A node hears stamps that go `back` after 8 s. Gives its resets, and each topic's last correction."""
    rows = []
    for name, rate, late in ("/imu", 100, 0.0), ("/points", 10, lag):
        times = ticks(rate, 11)
        stamps = times - back * (times >= 8) * (name in stepped)
        contents = np.rint((stamps if repeats else times) * rate)
        raws = map(message, ns(stamps), contents)
        rows += [(t + late, Topic(name, ""), raw) for t, raw in zip(times, raws, strict=True)]
    intake, resets, last, count = Intake(), 0, {}, 0
    for now, topic, raw in sorted(rows, key=lambda row: row[0]):
        now_ns = ns(clock(now) if clock else now)
        rewound, passed = intake.take([(topic, raw)], now_ns, ns(now) if is_present else 0)
        resets, count = resets + rewound, count + len(passed)
        last |= {topic.name: stepped_ns(raw) / 1e9 for topic, raw in passed}
    assert count > len(rows) - 5
    return resets, [last["/imu"], last["/points"]]


def test_a_node_starts_anew_at_a_loop_a_seek_or_a_simulators_reset():
    anew = 1, [0, 0]
    assert heard(8, repeats=True) == heard(3, repeats=True) == anew
    assert heard(8) == heard(60) == heard(8, lag=0.3) == anew
    assert heard(3, clock=lambda now: now - 3 * (now > 8.01)) == anew


def test_a_node_goes_on_through_a_step_back():
    assert heard(2) == (0, [-2, -2])
    assert heard(3600, is_present=True) == (0, [-3600, -3600])
    assert heard(3600, ["/imu"]) == (0, [-3600, 0])
    assert heard(3600, ["/points"]) == (0, [0, -3600])
