import os

import pytest

import fitting
from fitting.batch.executors import ONE_THREAD

from . import fleet

COUNT = 24


@pytest.fixture(scope="session")
def positions(tmp_path_factory):
    return fleet.write(tmp_path_factory.mktemp("fleet") / "fleet.csv", map(fleet.ephemeris, range(COUNT)))


@pytest.fixture(scope="session")
def undisturbed(positions):
    return fitting.fit_many(positions, **fleet.SETTINGS)


@pytest.fixture(scope="session")
def child_environment(tmp_path_factory):
    """For other processes, which share their compiled programs."""
    cache = tmp_path_factory.mktemp("cache")
    return os.environ | ONE_THREAD | {"JAXORB_CACHE": str(cache)}
