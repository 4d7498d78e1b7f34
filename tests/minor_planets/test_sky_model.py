"""Astrometry, radar and deep-space tracking, against a plain light-time solution and JPL's orbits."""

import json
from dataclasses import replace

import equinox as eqx
import erfa
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from erfa import CMPS, DAS2R, DAU
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from fitting.formats.detect import read_file
from fitting.formats.observatories import observatories, observatory_site, radar_codes
from fitting.formats.records import Exposures, StationSolution, Track, with_rows
from fitting.formats.star_catalogues import CatalogueBiases
from fitting.measurements.astrometric_errors import usual_sigmas
from fitting.measurements.blocks import station_blocks
from fitting.measurements.corrections import Corrections
from fitting.measurements.stations import StationCatalogue
from jaxorb.environment import ephemeris
from jaxorb.environment.ephemeris import GM
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import transform
from jaxorb.errors import InputError, JaxorbWarning

EPOCH = Epoch.parse("2021-03-05T07:00:00 UTC")
TIMES = np.array([0.0, 4e6, 1.1e7, 1.9e7])
GEOMETRY = replace(Corrections.none(), shapiro=True, aberration=True)
BARYCENTRE = "Solar system barycenter"


class Circle(eqx.Module):
    """An inclined circular orbit."""

    radius: float
    gm: float

    def state(self, t, xp=jnp):
        rate = (self.gm / self.radius**3) ** 0.5
        cos, sin = (f(2.5 + rate * t)[..., None] for f in (xp.cos, xp.sin))
        first, second = np.array([1.0, 0, 0]), np.array([0, 0.8, 0.6])
        return self.radius * xp.concatenate(
            [cos * first + sin * second, rate * (cos * second - sin * first)], -1
        )


class Known(eqx.Module):
    states: np.ndarray

    def state(self, t):
        return jnp.asarray(self.states)


def block_of(tracks, center="Sun", corrections=GEOMETRY, epoch=EPOCH, **more):
    stations = StationCatalogue(
        [*map(observatory_site, radar_codes(tracks)), StationSolution("dish", observatories()["253"])]
    )
    return station_blocks(tracks, stations, epoch, None, corrections, center, **more)


def track(kind, station, times=TIMES, value=0.0, **fields):
    width = 2 if kind in ("astrometry", "radec", "azel") else 1
    return Track("x", station, kind, EPOCH + times, np.full((len(times), width), value), **fields)


@eqx.filter_jit
def computed(measurement, orbit, method="predict"):
    return getattr(measurement, method)(orbit, jnp.zeros((len(measurement.times), 6)))


def predicted(given, orbit, center="Sun"):
    return np.asarray(computed(block_of([given], center)[0].measurement, orbit))


def site(code, epochs):
    return ephemeris.position("Earth", BARYCENTRE, epochs) + transform(
        observatories()[code], epochs, "ITRF", "GCRF"
    )


def leg(fixed, moving, epochs):
    """The light time in TDB to `fixed` at `epochs` from `moving`, and where that then was."""
    flight = 0.0
    for _ in range(5):
        sun = ephemeris.position("Sun", BARYCENTRE, epochs - flight / 2)
        there = moving(epochs.shifted(-flight, "TDB"))
        length, first, second = (np.linalg.norm(v, axis=1) for v in (there - fixed, there - sun, fixed - sun))
        shapiro = 2 * GM["Sun"] / CMPS**3 * np.log((first + second + length) / (first + second - length))
        flight = length / CMPS + shapiro
    return flight, there


def body(orbit, center):
    return lambda t: (
        orbit.state(t.seconds_since(EPOCH, "TDB"), np)[:, :3] + ephemeris.position(center, BARYCENTRE, t)
    )


def round_trip(orbit, center, epochs, receiver="253", transmitter="253"):
    """By the stations' clocks, with ERFA's topocentric TDB - TT."""

    def topocentric(code, t):
        x, y, z = observatories()[code]
        date, ut = t.julian("TT"), t.julian("UTC")[1]
        return erfa.dtdb(*date, ut, np.arctan2(y, x), np.hypot(x, y) / 1e3, z / 1e3)

    received = epochs + (topocentric(receiver, epochs) - erfa.dtdb(*epochs.julian("TT"), 0, 0, 0, 0))
    down, there = leg(site(receiver, received), body(orbit, center), received)
    up, _ = leg(there, lambda t: site(transmitter, t), received.shifted(-down, "TDB"))
    return down + up - topocentric(receiver, epochs) + topocentric(transmitter, epochs - (down + up))


def slope(function, epochs, step):
    far, near = (function(epochs + k * step) - function(epochs - k * step) for k in (2, 1))
    return (8 * near - far) / (12 * step)


@pytest.mark.parametrize("radius", [0.4, 2.7, 44.0])
def test_astrometry_is_erfas_deflection_of_a_plain_light_time_solution(radius):
    orbit, epochs = Circle(np.array(radius * DAU), GM["Sun"]), EPOCH + TIMES
    here, sun = site("568", epochs), ephemeris.position("Sun", BARYCENTRE, epochs)
    there = leg(here, body(orbit, "Sun"), epochs)[1]
    sight, source, (distance, outward) = (
        erfa.pn(there - here)[1],
        erfa.pn(there - sun)[1],
        erfa.pn(here - sun),
    )
    own, star = (erfa.ld(1.0, sight, q, outward, distance / DAU, 1e-9) for q in (source, sight))
    found = erfa.s2c(*predicted(track("astrometry", "568"), orbit).T)
    assert erfa.sepp(found, sight + own - star).max() < 3e-6 * DAS2R
    assert erfa.sepp(found, sight).max() > 2e-4 * DAS2R


def test_radar_is_a_plain_light_time_solution():
    orbit, epochs = Circle(np.array(1.2 * DAU), GM["Sun"]), EPOCH + TIMES
    link = {"two_way": True, "transmitter": "251", "carrier": 2.38e9}

    def delay(t):
        return round_trip(orbit, "Sun", t, "253", "251")

    assert np.abs(predicted(track("delay", "253", **link), orbit)[:, 0] - delay(epochs)).max() < 1e-9
    shift = -2.38e9 * slope(delay, epochs, 100.0)
    assert np.abs(predicted(track("doppler", "253", **link), orbit)[:, 0] - shift).max() < 2e-3


def test_a_spacecraft_is_tracked_about_mars():
    orbit, epochs = Circle(np.array(3.8e6), GM["Mars"]), EPOCH + TIMES

    def distance(t):
        return CMPS / 2 * round_trip(orbit, "Mars", t)

    def found(kind, **fields):
        return predicted(track(kind, "dish", two_way=kind != "radec", **fields), orbit, "Mars")

    # The Earth's own Shapiro delay, of 0.1 m, is not in the plain solution.
    assert np.abs(found("range")[:, 0] - distance(epochs)).max() < 0.3
    sent = TIMES - 2 * distance(epochs) / CMPS
    assert np.abs(found("range", times=sent, time_tag="transmit") - found("range")).max() < 0.01
    rate = slope(distance, epochs, 10.0)
    assert np.abs(found("range_rate")[:, 0] - rate).max() < 3e-5
    received = found("frequency", value=8.4e9, carrier=8.4e9)[:, 0]
    assert np.abs(received - 8.4e9 * (1 - 2 * rate / CMPS)).max() < 5e-3
    here = site("253", epochs)
    sight = leg(here, body(orbit, "Mars"), epochs)[1] - here
    assert erfa.sepp(erfa.s2c(*found("radec").T), sight).max() < 1e-4 * DAS2R


@pytest.mark.parametrize("kind", ["astrometry", "doppler"])
def test_partials_are_finite_differences(kind):
    (block,) = block_of([track(kind, "253", two_way=kind == "doppler", carrier=8e9)])
    states = Circle(1.2 * DAU, GM["Sun"]).state(np.asarray(block.measurement.times), np)
    direction = np.array([3e4, -1e4, 2e4, 0.01, 0.02, -0.01])

    @jax.jit
    def moved(step):
        offsets = jnp.zeros((len(states), 6)).at[:, 2].set(step)
        return jax.jvp(
            lambda more: block.measurement.predict(
                Known(states + (step + more) * direction), offsets.at[:, 2].add(more)
            ),
            (0.0,),
            (1.0,),
        )

    np.testing.assert_allclose(moved(0.0)[1], (moved(1.0)[0] - moved(-1.0)[0]) / 2, rtol=1e-5)


def test_an_observer_is_placed_by_its_own_centre_and_frame():
    epochs, ground = EPOCH + TIMES, track("astrometry", "568")
    fixed = np.tile(observatories()["568"], (4, 1))
    places = {
        ("ITRF", "Earth"): fixed,
        ("GCRF", "Earth"): transform(fixed, epochs, "ITRF", "GCRF"),
        ("GCRF", "Moon"): site("568", epochs) - ephemeris.position("Moon", BARYCENTRE, epochs),
    }
    expected = site("568", epochs) - ephemeris.position("Sun", BARYCENTRE, epochs)
    for (frame, center), place in places.items():
        exposures = replace(Exposures.unknown(4), observers=place, frame=frame, center=center)
        (block,) = block_of([replace(ground, station="247", exposures=exposures)])
        assert np.abs(block.measurement.observer[:, :3] - expected).max() < 0.1
    for code, cause in (("C51", "position is not given"), ("00Z", "no observatory code 00Z")):
        with pytest.raises(InputError, match=cause):
            block_of([replace(ground, station=code)])


def test_the_earth_turns_by_universal_time_before_its_tables():
    with pytest.warns(JaxorbWarning, match="before 1960"):
        epochs = Epoch.parse(["1893-10-29T10:00:00"], "UTC")
    old = replace(track("astrometry", "024", TIMES[:1]), epochs=epochs)
    position = block_of([old], "Earth")[0].measurement.observer[0, :3]
    # The right ascension of date of a site is its sidereal time.
    angle = erfa.c2s(erfa.pnm06a(*epochs[0].julian("TT")) @ position)[0] - erfa.c2s(observatories()["024"])[0]
    assert abs(erfa.anpm(angle - erfa.gst94(*erfa.dtf2d("UT1", 1893, 10, 29, 10, 0, 0)))) < 0.5 * DAS2R


def test_weights_go_by_observatory_era_and_crowding():
    def sigma(station, times=TIMES[:1], mode="CCD", catalogue="V"):
        exposures = replace(Exposures.unknown(len(times)), modes=np.full(len(times), mode))
        exposures = replace(exposures, catalogues=np.full(len(times), catalogue))
        return block_of([track("astrometry", station, times, exposures=exposures)])[0].sigmas[:, 0] / DAS2R

    year = 365.25 * 86400
    assert [*sigma("F51"), *sigma("024"), *sigma("024", catalogue="")] == pytest.approx([0.2, 1.0, 1.5])
    assert sigma("703", np.array([-10 * year, 0])) == pytest.approx([1.0, 0.8])
    assert sigma("024", np.array([-140, -80, -40]) * year, "PHO") == pytest.approx([10, 5, 2.5])
    # Sixteen in a night at Catalina, across 0h UT, count as four. The next night's stands alone.
    night = np.r_[np.linspace(-8, 4, 16), 24] * 3600
    assert sigma("G96", night) == pytest.approx([1.0] * 16 + [0.5])


@pytest.mark.parametrize(
    ("rows", "sigma"),
    [
        # Station, program, catalogue and year, from Tudat's tables of Veres et al. and OrbFit's rules.
        ("568,2,V,2020 568,_,U,2017 T14,,V,2020 T14,7,X,2024 T09,0,V,2024", 0.1),
        ("568,2,t,2015 309,&,V,2020 G83,2,U,2017 F51,,,2020", 0.2),
        ("309,&,q,2015 G83,2,t,2015 Y28,,t,2016 Y28,,V,2020 645,,,2005 673,,c,2005 H01,,L,2010", 0.3),
        ("644,,c,2004 J04,,q,2015 K91,,V,2020 W87,,V,2020 E10,,V,2020 F65,,V,2020", 0.4),
        ("568,2,o,2005 691,,c,2004 G96,,V,2020 689,,,2000 950,,q,2015 W84,,V,2020", 0.5),
        ("644,,c,2003 691,,c,2002 G45,,V,2020 608,,c,2000", 0.6),
        ("D29,,q,2015 E12,,r,2010", 0.75),
        ("699,,c,2000 703,,q,2015", 0.8),
        ("309,1,V,2020 309,&,c,2020 G83,1,V,2020 Y28,,c,2020 568,0,V,2020 568,,c,2020 T14,5,V,2024", 1.0),
        ("703,,r,2013 704,,,2000 J75,,,2010 C51,,L,2010 247,,V,2020", 1.0),
        ("568,,,2020 245,,L,2010", 1.5),
        ("250,,,2005", 1.3),
        ("249,,,2005 C49,,,2010", 60.0),
    ],
)
def test_a_weight_goes_only_to_its_own_program_and_catalogue(rows, sigma):
    stations, programs, catalogues, years = np.array([row.split(",") for row in rows.split()]).T
    exposures = replace(
        Exposures.unknown(len(years)),
        modes=np.full(len(years), "CCD"),
        catalogues=catalogues,
        programs=programs,
    )
    assert usual_sigmas(exposures, stations, years.astype(float)) / DAS2R == pytest.approx(sigma)


def test_stated_errors_give_the_chi_square_of_their_covariance():
    times, rates = np.array([0.0, 100.0]), np.array([0.3, -0.2]) * DAS2R
    exposures = replace(
        Exposures.unknown(2), correlations=np.array([-0.8, 0.5]), time_sigmas=np.array([0.0, 2.0])
    )
    given = track(
        "astrometry", "568", times, sigmas=np.array([[0.1, 0.3], [0.2, 0.1]]) * DAS2R, exposures=exposures
    )
    (block,) = block_of([replace(given, values=times[:, None] * rates)])
    orbit = Known(Circle(2 * DAU, GM["Sun"]).state(times, np))
    independent = np.asarray(computed(block.measurement, orbit, "residuals"))
    plain, sigmas = block.measurement.as_reported(independent, block.sigmas)
    np.testing.assert_allclose(
        plain, computed(block.measurement.uncorrelated(), orbit, "residuals"), rtol=1e-12
    )
    for k, ((a, b), rho, late) in enumerate(zip(given.sigmas, (-0.8, 0.5), (0, 2), strict=True)):
        covariance = np.array([[a * a, rho * a * b], [rho * a * b, b * b]]) + late**2 * np.outer(rates, rates)
        chi_square = plain[k] @ np.linalg.solve(covariance, plain[k])
        assert np.sum((independent[k] / block.sigmas[k]) ** 2) == pytest.approx(chi_square)
        assert sigmas[k] / np.sqrt(np.diag(covariance)) == pytest.approx(1)


def test_catalogue_biases_are_taken_off(tmp_path):
    table = np.zeros((12, 26, 4))
    table[0, 2] = 0.3, -0.2, 10.0, 5.0  # USNO-A2.0, in the northern tile from 0 to 6 h
    np.savetxt(tmp_path / "bias.dat", table.reshape(12, -1), "%.3f", header="NSIDE= 1", comments="! ")
    assert read_file(tmp_path / "bias.dat").format == "star-catalogue-biases"
    exposures = replace(Exposures.unknown(3), catalogues=np.array(["c", "V", ""]))
    given = track("astrometry", "568", np.arange(3.0), np.pi / 3, exposures=exposures)
    (block,) = block_of([given], biases=CatalogueBiases.read(tmp_path / "bias.dat"))
    expected = [[(0.3 + 0.2117) / 0.5, -0.2 + 0.1059], [0, 0], [0, 0]]
    np.testing.assert_allclose((given.values - block.measurement.observed) / DAS2R, expected, atol=2e-4)


def integrated(date, state, days):
    """Heliocentric states from JPL's barycentric one, by scipy: point masses and the Sun's relativity."""
    grid = np.arange(-days - 1, days + 1, 0.125)
    planets = np.stack([ephemeris.at_julian_tdb(name, BARYCENTRE, date, grid) for name in GM], axis=1)
    places, masses = CubicSpline(86400 * grid, planets), np.array(list(GM.values()))

    def rates(t, y):
        apart, v = y[:3] - places(t), y[3:]
        r, distances = apart[0], np.linalg.norm(apart, axis=1)
        einstein = (4 * masses[0] / distances[0] - v @ v) * r + 4 * (r @ v) * v
        return np.r_[v, -masses / distances**3 @ apart + masses[0] / CMPS**2 / distances[0] ** 3 * einstein]

    def states(times):
        start, ends = np.array(state) * DAU / np.repeat([1, 86400], 3), (min(times[0], -1), max(times[-1], 1))
        runs = [
            solve_ivp(rates, (0, end), start, "DOP853", rtol=1e-13, atol=1e-6, dense_output=True)
            for end in ends
        ]
        sun = ephemeris.at_julian_tdb("Sun", BARYCENTRE, date, times / 86400, with_velocity=True)
        return np.array([runs[int(t > 0)].sol(t) for t in times]) - sun

    return states


def about_jpl(path, date, state, days):
    """The residuals and the sigmas of each kind, within so many days of JPL's state."""
    epoch, states = Epoch.from_julian(date, 0.0, "TDB"), integrated(date, state, days)
    tracks = [with_rows(t, abs(t.epochs - epoch) < 86400 * days) for t in read_file(path).tracks]
    for block in block_of(tracks, corrections=Corrections(), epoch=epoch):
        residuals = computed(block.measurement, Known(states(block.measurement.times)), "residuals")
        yield np.asarray(residuals), block.sigmas


@pytest.mark.parametrize(("name", "days", "median"), [("2023DW", 12, 0.32), ("2008TC3", 1, 0.79)])
def test_astrometry_about_jpls_orbits(shared, name, days, median):
    folder = shared / "data/asteroids" / name
    date, *state = np.loadtxt(folder / "jpl_states_ssb_icrf.csv", delimiter=",", skiprows=1)[1]
    ((residuals, sigmas),) = about_jpl(folder / f"{name}.txt", date, state, days)
    assert np.median(np.linalg.norm(residuals, axis=1)) < median * DAS2R
    assert np.sqrt(np.mean((residuals / sigmas) ** 2)) < 0.4


def test_radar_about_jpls_orbit_of_apophis(shared):
    folder = shared / "data/asteroids/99942-apophis"
    date, state = json.loads((folder / "apophis_2013_radar.json").read_text())["reference"].values()
    delay, doppler = about_jpl(folder / "99942_RADAR_2005_2013.dat", date, state, 50)
    # The integration here lacks the asteroids and the Yarkovsky effect. 0.3 microseconds are 45 m.
    for (residuals, _), count, rms in ((delay, 15, 0.32e-6), (doppler, 24, 0.07)):
        assert len(residuals) == count and np.sqrt(np.mean(residuals**2)) < rms
