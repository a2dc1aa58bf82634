"""A quick part of `make scorecard`."""

import importlib
from pathlib import Path

import pytest


@pytest.mark.real_data
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("car, third rate", marks=pytest.mark.long),
        "kitti",
        "kitti, half rate",
        "livox/shack",
        "util/0425-traj4",
        "starloc",
        "stuck",
        pytest.param("lorries-leave, two LiDARs", marks=pytest.mark.long),
    ],
)
def test_a_row_meets_its_target_and_is_not_wrong_in_silence(
    name, data, monkeypatch, tmp_path_factory
):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    monkeypatch.setenv("GPTR_SCORECARD", str(tmp_path_factory.getbasetemp()))
    cases = importlib.import_module("scorecard_cases")
    assert cases.score(name).faults(cases.CASES[name]) == []
