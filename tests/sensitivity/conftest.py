"""A simulated satellite under J2, tracked in several ways. All its fits share their compiled programs."""

import pytest

import fitting
from fitting.simulation import simulate
from jaxorb.files.atomic import write_all

PLAN = """\
inputs = ["stations.csv"]
object = "TESTSAT"
forces = "j2"
j2 = 1.0826e-3
sigma = {position = 2.0, range = 1.0}

[orbit]
epoch = "2024-03-01T00:00:00 UTC"
a = 8000e3
e = 0.01
i_deg = 60.0
node_deg = 170.0

[simulate]
span = "8h"
step = "2min"
types = ["position", "range"]
"""
STATIONS = """\
station,latitude_deg,longitude_deg,height_m
North,55.0,40.0,100
South,-30.0,140.0,300
West,35.0,-60.0,50
"""


@pytest.fixture(scope="package")
def folder(tmp_path_factory):
    """Holds plan.toml and what it simulates."""
    folder = tmp_path_factory.mktemp("simulated")
    write_all(folder, {"plan.toml": PLAN, "stations.csv": STATIONS})
    write_all(folder, simulate(fitting.read(folder / "plan.toml")).files())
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
