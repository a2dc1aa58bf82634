"""The examples that a researcher would copy."""

import runpy
from pathlib import Path

import pytest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))["main"]()


def test_rates_from_motion_capture():
    spin, push = example("rates_from_motion_capture")
    assert spin < 0.07 and push < 0.2


def test_a_factor_of_ones_own():
    scale, sigma = example("own_factor")
    assert abs(scale - 1.05) < 4 * sigma < 0.025


def test_each_group_is_the_likelier_on_its_own_motion():
    assert example("two_groups") == {"faces ahead": "se3", "spins": "so3xr3"}
