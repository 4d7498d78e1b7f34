"""Lunar ranges against a barycentric light time, and a fit to ranges simulated from DE440's Moon."""

from dataclasses import replace

import equinox as eqx
import erfa
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting
from fitting.formats.records import StationSolution, Track, with_rows
from fitting.formats.reflectors import KNOWN
from fitting.inputs.observations import observations
from fitting.measurements.base import OFFSET_COUNT
from fitting.measurements.lunar_range import tidal_displacement
from jaxorb import Epoch
from jaxorb.environment import ephemeris, frames
from jaxorb.environment.lunar_orientation import LunarOrientation
from jaxorb.models.moon import balanced_field

C, GM, L_C = erfa.CMPS, ephemeris.GM, 1.48082686741e-8
START = Epoch.parse("2009-01-03T00:00:00 UTC")
STATION = StationSolution("SITE", frames.from_geodetic(0.57, -1.85, 2800.0))
GEOMETRY = {"uncorrected": ["troposphere", "solid_tides", "pole_tide", "ocean_loading"]}


def length(vectors):
    return np.linalg.norm(vectors, axis=1)


def barycentric_range(sent, site):
    """IERS Conventions (2010), section 11.2: both legs in the BCRS, and then the station's own clock."""
    moon = LunarOrientation.default()
    earth = ephemeris.state("Earth", "Solar system barycenter", sent)[:, 3:]
    sun = ephemeris.position("Sun", "Earth", sent)
    potential = GM["Sun"] / length(sun) / C**2

    def contracted(vector):
        along = np.sum(earth * vector, axis=1) / C**2
        return vector * (1 - potential - L_C)[:, None] - along[:, None] / 2 * earth, along

    def station(seconds):
        """Its place from the Earth's at `sent`, and the TDB elapsed, `seconds` of TT later."""
        place, ahead = contracted(frames.rotation(sent + seconds, "ITRF", "GCRF") @ STATION.position)
        elapsed = seconds * (1 + potential + length(earth) ** 2 / 2 / C**2 - L_C) + ahead
        return place + carried(elapsed), elapsed

    def carried(elapsed):
        return elapsed[:, None] * earth + (elapsed**2 / 2 * GM["Sun"] / length(sun) ** 3)[:, None] * sun

    def flight(a, b, t):
        straight, total = length(a - b), 0.0
        for gm, centre in ((GM["Sun"], sun), (GM["Earth"], carried(t))):
            radii = length(a - centre) + length(b - centre)
            total += 2 * gm / C**2 * np.log((radii + straight) / (radii - straight))
        return (straight + total) / C

    (origin, leaves), bounce, trip = station(np.zeros(len(sent))), np.zeros(len(sent)), np.zeros(len(sent))
    for _ in range(4):
        arm = contracted(np.einsum("nji,j->ni", moon.to_axes(sent + bounce), site))[0]
        target = ephemeris.position("Moon", "Earth", sent + bounce) + carried(bounce) + arm
        bounce = leaves + flight(origin, target, leaves)
    for _ in range(4):
        home, arrives = station(trip)
        trip += bounce + flight(target, home, arrives) - arrives
    return C * trip / 2


def simulated(days, count, shift=0.0):
    """To three reflectors, when the Moon is 20 degrees up."""
    epochs, tracks = START + 86400 * np.sort(np.random.default_rng(0).uniform(0, days, count)), []
    moon = frames.transform(ephemeris.position("Moon", "Earth", epochs), epochs, "GCRF", "ITRF")
    epochs = epochs[moon @ STATION.position > 0.34 * length(moon) * 6.37e6]
    for k, name in enumerate(("apollo15", "apollo11", "lunokhod1")):
        values = barycentric_range(epochs[k::3], np.add(KNOWN[name], shift * (name == "apollo11")))[:, None]
        track = Track("Moon", "SITE", "range", epochs[k::3], values, True, "transmit", wavelength=532e-9)
        tracks.append(replace(track, reflector=name, simulated=True))
    return tracks


class Straight(eqx.Module):
    """DE440's Moon, for a few seconds about each of the `times`."""

    times: np.ndarray
    states: np.ndarray

    def state(self, t):
        position, velocity, step = self.states[:, :3], self.states[:, 3:], (t - self.times)[:, None]
        pull = -(GM["Earth"] + GM["Moon"]) * position / (position**2).sum(axis=1, keepdims=True) ** 1.5
        return jax.numpy.hstack([position + step * (velocity + step / 2 * pull), velocity + step * pull])


def against_de440(data):
    (block,) = observations(data.to_fit())[1]
    moon = Straight(block.measurement.times, ephemeris.state("Moon", "Earth", block.epochs))
    return block.measurement, moon, np.zeros((len(block), OFFSET_COUNT))


def test_the_range_is_that_of_the_barycentric_frame_and_has_derivatives():
    ranges, moon, offsets = against_de440(fitting.read(simulated(400, 150), STATION, **GEOMETRY))

    @jax.jit
    @jax.value_and_grad
    def square(sites):
        return jax.numpy.mean(replace(ranges, reflector=sites).residuals(moon, offsets) ** 2)

    assert np.sqrt(square(ranges.reflector)[0]) < 0.0015
    moved, step = ranges.reflector + 1.0, np.random.default_rng(1).normal(0, 0.1, (5, 3))
    change = (square(moved + step)[0] - square(moved - step)[0]) / 2
    assert float(np.sum(square(moved)[1] * step)) == pytest.approx(float(change), rel=1e-5)


def test_the_moons_tide_is_half_a_metre_under_the_earth():
    """The equilibrium tide is 13.1 m there. It lifts by h2, and at 45 degrees pulls sideways by 1.5 l2."""
    sites = 1738e3 * np.array([[1, 0, 0], [0, 1, 0], [0.5**0.5, 0.5**0.5, 0]]).T
    x, y, _ = jax.jit(tidal_displacement)(sites, np.array([[384.4e6], [0], [0]])) / 13.06
    assert_allclose([x[0], y[1], (x[2] - y[2]) / 2**0.5], [0.0424, -0.0212, 1.5 * 0.0107], rtol=1e-3)


def test_balancing_the_field_turns_it_by_under_an_arcsecond():
    """Degree 3 alone holds the long axis 68 arcseconds off the Earth. Dissipation makes most of the rest."""
    c22, s22 = balanced_field(LunarOrientation.default(), START)[:, 2, 2]
    assert c22 == pytest.approx(3.4673e-5, rel=1e-4)  # GRAIL's
    assert 0.4 < s22 / c22 / 2 * 206265 < 0.6


def test_apollos_ranges_follow_de440(shared):
    """With nothing fitted but a shift between the principal axes of DE421 and DE440."""
    ranges, moon, offsets = against_de440(fitting.read(list((shared / "campaigns/llr").glob("apollo*/*"))))
    residuals = np.asarray(eqx.filter_jit(ranges.residuals)(moon, offsets))[:, 0]
    toward = np.einsum("nij,nj->ni", ranges.to_axes, moon.states[:, :3] / length(moon.states[:, :3])[:, None])
    design = np.c_[toward, np.eye(5)[ranges.aimed_at]]
    assert np.std(residuals - design @ np.linalg.lstsq(design, residuals)[0]) < 0.04


@pytest.mark.slow
def test_simulated_ranges_give_the_recession_from_zero_lag(tmp_path):
    """Only DE440's Moon, in the simulation, knows of the lag. So this tests the forces against JPL's too."""
    shift = np.array([0.5, -1.0, 1.5])
    tracks = simulated(6 * 365, 900, shift)
    tracks, withheld = [with_rows(t, np.arange(len(t.values)) % 5 > 0) for t in tracks], tracks[1]
    result = fitting.fit([tracks, STATION], compare=[with_rows(withheld, np.s_[5::5])], **GEOMETRY)
    record, recession = result.to_dict(), result.derived["recession"]
    assert result.converged and not result.warnings
    assert result.history[0].rms["range"] > 1 and record["residuals"]["range"]["rms"] < 0.003
    assert record["comparison"]["measurements"]["range"]["rms"] < 0.003
    assert recession.quoted == pytest.approx(3.82, abs=2 * recession.quoted_sigma)
    assert recession.quoted_sigma < 0.03
    # The ratio of a fit to a century of DE440. Over this arc alone it is 1.2% larger.
    assert recession.quoted / result.parameters["tidal_lag"].value == pytest.approx(0.006073, rel=0.003)
    found = [[result.parameters[f"reflector.{r}.{a}"].value for a in "xyz"] for r in ("apollo11", "apollo15")]
    apart = np.subtract(*found) - np.subtract(KNOWN["apollo11"], KNOWN["apollo15"])
    assert_allclose(apart, shift, atol=0.006)

    result.save(tmp_path)
    loaded, times = fitting.load(tmp_path / "result.json"), np.array([3e6])
    assert_allclose(loaded.predict(times).states, result.predict(times).states, rtol=0, atol=1e-3)
