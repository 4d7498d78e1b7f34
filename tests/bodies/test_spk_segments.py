"""The SPK types of spacecraft and small bodies, against scipy's polynomials and values from SPICE."""

import io
import os
import random
import struct

import numpy as np
import pytest
from jplephem.daf import DAF
from jplephem.excerpter import write_excerpt
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from scipy.interpolate import KroghInterpolator

import fitting
from fitting.formats import limits
from fitting.formats.spk import open_spk
from jaxorb import Epoch, InputError, JaxorbWarning
from jaxorb.environment import ephemeris

MUTATIONS = int(os.environ.get("JAXORB_MUTATIONS", "100"))
START = 630_720_000.0  # s from J2000
KNOTS = np.cumsum(np.random.default_rng(1).uniform(40, 80, 120)).round()
TIMES = np.r_[KNOTS[0], np.linspace(KNOTS[0] + 7, KNOTS[-1] - 7, 30), KNOTS[-1]]


def epochs(seconds):
    return Epoch.from_julian(2451545.0 + START / 86400, np.asarray(seconds) / 86400, "TDB")


def kernel_file(path, *segments):
    """Each segment is a centre, a type, a span and its words."""
    stream = io.BytesIO()
    write_excerpt(ephemeris.kernel(ephemeris.file()), stream, 0, 0, [])
    for center, data_type, span, words in segments:
        DAF(stream).add_array(b"test", (*(START + np.array(span)), -7777, center, 1, data_type), words)
    path.write_bytes(stream.getvalue())
    return path


def table(size, data_type=9, center=399, span=KNOTS[[0, -1]]):
    """A rough orbit, so that any other window of states would give another result."""
    turn = np.exp(1e-3j * KNOTS)
    states = np.transpose(
        [7e3 * turn.real, 7e3 * turn.imag, 0 * KNOTS, -7 * turn.imag, 7 * turn.real, 0 * KNOTS]
    )
    states += np.random.default_rng(2).normal(size=states.shape) * 1e-3
    return states, (
        center,
        data_type,
        span,
        np.r_[states.ravel(), START + KNOTS, START + KNOTS[99], size - 1, 120],
    )


def difference_lines(terms, data_type):
    """Random records, and the polynomials of each one's three coordinates."""
    rng, records, paths = np.random.default_rng(3), [], []
    for _ in KNOTS:
        steps, state = np.cumsum(rng.uniform(40, 80, terms)), rng.normal(size=(3, 2)) * [7e3, 7]
        differences, orders = rng.normal(size=(3, terms)) * 1e-3, rng.integers(1, terms + 1, 3)
        steps[orders.max() - 1 :] = 0
        paths.append([])
        for (position, velocity), own, order in zip(state, differences, orders, strict=True):
            acceleration = Polynomial(own[:1])
            for j in range(1, order):
                acceleration += own[j] * Polynomial.fromroots(-np.r_[0, steps][:j]) / steps[:j].prod()
            paths[-1].append(acceleration.integ(2, [velocity, position]))
        records.append(np.r_[steps, state.ravel(), differences.ravel(), orders.max() + 1, orders])
    words = np.r_[np.c_[START + KNOTS, records].ravel(), START + KNOTS, START + KNOTS[99]]
    return paths, (399, data_type, KNOTS[[0, -1]], np.r_[words, [terms] * (data_type == 21), 120])


def states_of(path, center="Earth", times=TIMES):
    with open_spk(path) as kernel:
        return kernel.states("-7777", center, epochs(times)) / 1e3


@pytest.mark.parametrize("data_type", [9, 13])
@pytest.mark.parametrize("size", [2, 3, 6, 7])
def test_interpolation_is_in_the_centered_window(tmp_path, data_type, size):
    states, segment = table(size, data_type)
    for time, found in zip(TIMES, states_of(kernel_file(tmp_path / "a.bsp", segment)), strict=True):
        middle = np.interp(time, KNOTS, np.arange(120))
        rows = np.abs(np.arange(120) - middle).argsort()[:size]
        if data_type == 9:
            expected = KroghInterpolator(KNOTS[rows] - time, states[rows])(0)
        else:
            curve = KroghInterpolator(KNOTS[rows].repeat(2) - time, states[rows].reshape(-1, 3))
            expected = curve.derivatives(0, 2).ravel()
        assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("data_type", "terms"), [(1, 15), (21, 20)])
def test_difference_lines_are_integrated_twice(tmp_path, data_type, terms):
    paths, segment = difference_lines(terms, data_type)
    times = TIMES[1:-1]
    for time, found in zip(
        times, states_of(kernel_file(tmp_path / "a.bsp", segment), times=times), strict=True
    ):
        row = np.argmax(time <= KNOTS)
        expected = [axis.deriv(order)(time - KNOTS[row]) for order in (0, 1) for axis in paths[row]]
        assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_the_center_is_the_one_held_for_longest(tmp_path):
    segments = table(4, center=301, span=(1000, 7000))[1], table(4, span=(100, 1000))[1]
    path = kernel_file(tmp_path / "a.bsp", *segments)
    for stop, center in ((6000, "Moon"), (1200, "Earth")):
        data = fitting.read(path, start=str(epochs(200)), stop=str(epochs(stop))).of_one_object()
        assert data.records("ephemerides")[0].center == center


def test_a_barycenter_that_stands_in_for_its_planet_is_announced(tmp_path):
    path = kernel_file(tmp_path / "a.bsp", table(4, center=999)[1])
    own = states_of(path, "Pluto")
    with pytest.warns(JaxorbWarning, match="up to 2100 km"):
        far = states_of(path, "Sun")
    assert_allclose(far - own, ephemeris.state("Pluto", "Sun", epochs(TIMES)) / 1e3, rtol=0, atol=1e-5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("data_type", [1, 9, 13, 21])
def test_mutations_give_finite_states_or_our_own_error(tmp_path, data_type):
    _, segment = table(4, data_type) if data_type in (9, 13) else difference_lines(15, data_type)
    whole, rng, refused = kernel_file(tmp_path / "mutant", segment).read_bytes(), random.Random(1), 0
    words, summary = len(whole) // 8, (DAF(io.BytesIO(whole)).fward - 1) * 128
    places = range(1, 12), range(summary, summary + 8), range(words - 3, words), range(summary + 256, words)
    for _ in range(MUTATIONS):
        data, word = bytearray(whole), 8 * rng.choice(rng.choice(places))
        value = rng.choice([0, -1, 0.5, 3, 1e9, 1e300, np.nan, np.inf])
        data[word : word + 8] = struct.pack("<d", value) if rng.random() < 0.8 else rng.randbytes(8)
        (tmp_path / "mutant").write_bytes(data)
        try:
            assert np.isfinite(states_of(tmp_path / "mutant")).all()
        except InputError as error:
            assert "mutant" in str(error)
            refused += 1
    assert 0 < refused < MUTATIONS


@pytest.mark.parametrize("count", [0, 1])
def test_a_loop_of_summaries_meets_the_limit(tmp_path, count):
    data = bytearray(kernel_file(tmp_path / "a.bsp", table(4)[1]).read_bytes())
    record = DAF(io.BytesIO(data)).fward
    struct.pack_into("<3d", data, (record - 1) * 1024, record, 0, count)
    (tmp_path / "a.bsp").write_bytes(data)
    with pytest.raises(InputError, match=f"limit of {limits.MAX_SEGMENTS} segments"):
        states_of(tmp_path / "a.bsp")


@pytest.mark.parametrize(
    ("seconds", "center", "position", "velocity"),
    [
        (
            750482500,
            "Earth",
            [7074862.982623, 3119743.874681, -1777601.438471],
            [680.3248495916, 10866.38514295, 3994.716581044],
        ),
        (
            750500000,
            "Earth",
            [-31891496.69532, 107189180.9655, 55815749.23151],
            [-2229.66994414, 5150.069791337, 2978.188114076],
        ),
        (
            752000000,
            "Sun",
            [115302050421.0579, 89503035390.0312, 39840032332.2294],
            [-20331.71694518, 26267.11696775, 12051.99052005],
        ),
    ],
)
def test_psyche_is_where_spice_puts_it(shared, seconds, center, position, velocity):
    """Types 9, 1 and 1. The values are those of spkgeo in SPICE N0067."""
    day, rest = divmod(seconds, 86400)
    with open_spk(shared / "faults/files/psyche.bsp") as kernel:
        (state,) = kernel.states("-255", center, Epoch.from_julian([2451545 + day], rest / 86400, "TDB"))
        assert kernel.usual_center("-255") == "Sun"
    assert_allclose(state[:3], position, rtol=0, atol=1e-4)
    assert_allclose(state[3:], velocity, rtol=0, atol=1e-8)
