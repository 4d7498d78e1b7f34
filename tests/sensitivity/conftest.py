"""A simulated satellite under J2, tracked in several ways. All its fits share their compiled programs."""

import re

import pytest
from measurements.testsat import STATIONS, TRUTH

import fitting
from jaxorb.files.atomic import write_all

PLAN = re.sub(r"types = .*", 'types = ["position", "range"]', TRUTH)


@pytest.fixture(scope="package")
def folder(tmp_path_factory):
    """Holds plan.toml and what it simulates."""
    folder = tmp_path_factory.mktemp("simulated")
    write_all(folder, {"plan.toml": PLAN, "stations.csv": STATIONS})
    write_all(folder, fitting.simulate(fitting.read(folder / "plan.toml")).files())
    return folder


@pytest.fixture(scope="package")
def fit_positions(folder):
    def fit(*more, **settings):
        usual = {"forces": "j2", "estimate": ["j2"], "process_noise": "off", "tolerance": 1e-4}
        return fitting.fit([folder / "positions.csv", *more], **usual | settings)

    return fit


@pytest.fixture(scope="package")
def result(fit_positions):
    return fit_positions()


@pytest.fixture(scope="package")
def ranged(folder):
    settings = {"estimate": ["j2", "range_bias.North"], "process_noise": "off", "tolerance": 1e-4}
    return fitting.fit(
        [folder / "plan.toml", folder / "tracking.csv"], epoch="2024-03-01T00:00:00 UTC", **settings
    )
