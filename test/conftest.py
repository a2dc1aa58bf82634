import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=150, database=None
)
settings.load_profile("seeded")

DATA = Path(os.environ.get("GPTR_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "network" in item.fixturenames:
            item.add_marker(pytest.mark.ros)
        if item.get_closest_marker("real_data") and not DATA.is_dir():
            item.add_marker(pytest.mark.skip(reason=f"no recordings in {DATA}; set GPTR_DATA"))


@pytest.fixture(scope="session")
def data():
    return DATA


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def hall_bag(tmp_path_factory):
    """Six simulated seconds of a swung Mid-360 and its IMU."""
    from gptr_ros.simulation.scenarios import hall

    path = tmp_path_factory.mktemp("hall") / "hall"
    hall(seed=1, duration=6, moving=True).write(path)
    return path


@pytest.fixture
def network(tmp_path):
    from network import Network

    with Network(tmp_path) as network:
        yield network
