from dataclasses import replace

import erfa
import numpy as np
import pytest
from interpolated import InterpolatedTrajectory
from measurements.scenes import EPOCH, GM, Circle, network, residuals
from numpy.testing import assert_allclose

from fitting.formats.kinds import KINDS
from fitting.formats.records import Ephemeris
from fitting.initial.two_body import coast
from fitting.measurements.blocks import station_blocks
from fitting.measurements.corrections import Corrections
from fitting.measurements.position import position_block
from fitting.measurements.simulate import simulate_tracks
from jaxorb.errors import InputError, NoAnswerError

A, EQUATOR = 8e6, network((0.0, 0.0))
ORBIT = Circle(np.array([A, 0, 0, 0, np.sqrt(GM / A), 0]))
TIMES = np.arange(0.0, 30000.0, 20.0)


def test_passes_last_as_long_as_geometry_says():
    tracks = simulate_tracks(ORBIT, EPOCH, EQUATOR, ["range"], TIMES, min_elevation=0.3)
    rate = np.sqrt(GM / A**3) - 7.292115e-5
    duration = 2 * (np.arccos(6378137 / A * np.cos(0.3)) - 0.3) / rate
    assert_allclose([20 * len(track.values) for track in tracks[1:-1]], duration, atol=20)
    assert tracks[2].epochs[0] - tracks[1].epochs[0] == pytest.approx(2 * np.pi / rate, abs=20)
    assert all(track.simulated for track in tracks)


def test_noise_of_every_kind_has_the_stated_size():
    settings = Corrections(carrier=4e8)
    options = {"corrections": settings, "sigmas": {"range": 3.0}}
    noisy, exact = (
        station_blocks(
            simulate_tracks(ORBIT, EPOCH, EQUATOR, KINDS, TIMES, noise=on, **options), EQUATOR, EPOCH
        )
        for on in (True, False)
    )
    assert [block.kind for block in noisy] == list(KINDS)
    assert (noisy[0].sigmas == 3).all()
    for block, truth in zip(noisy, exact, strict=True):
        seen, true = block.measurement.observed, truth.measurement.observed
        errors = erfa.seps(*seen.T, *true.T)[:, None] / np.sqrt(2) if seen.shape[1] == 2 else seen - true
        assert np.sqrt(np.mean((errors / block.sigmas) ** 2)) == pytest.approx(1, abs=0.15), block.kind


def test_the_seed_decides_the_noise():
    first, again, other = (
        simulate_tracks(ORBIT, EPOCH, EQUATOR, ["range"], TIMES, seed=seed, wavelength=532e-9)[0].values
        for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert 0.01 < np.std(first - other) < 0.05


def test_refusals():
    with pytest.raises(NoAnswerError, match="no station sees"):
        simulate_tracks(ORBIT, EPOCH, network((80.0, 0.0)), ["range"], TIMES)
    with pytest.raises(InputError, match="carrier"):
        simulate_tracks(ORBIT, EPOCH, EQUATOR, ["frequency"], TIMES)
    with pytest.raises(InputError, match="at least one"):
        simulate_tracks(ORBIT, EPOCH, EQUATOR, [], TIMES)


def ephemeris(times, state=ORBIT.start, **fields):
    return Ephemeris("X", EPOCH + times, coast(GM, state, times), "GCRF", **fields)


def test_nothing_is_interpolated_across_a_burn_or_a_gap():
    burnt, grid = ORBIT.start + np.eye(6)[4], 60.0 * np.arange(20)
    parts = [ephemeris(-grid[::-1]), ephemeris(np.append(grid, grid + 5000), burnt, interpolation_degree=11)]
    trajectory = InterpolatedTrajectory.from_ephemerides(parts, EPOCH)
    expected = [coast(GM, ORBIT.start, -20.0), coast(GM, burnt, 20.0)]
    assert_allclose(np.array(trajectory.state([-20.0, 20.0]))[:, :3], expected, atol=1e-3)
    assert trajectory.covers([-2000.0, 0.0, 3000.0, 5500.0]).tolist() == [False, True, False, True]


def test_positions_are_sorted_and_weighted():
    late = replace(ephemeris(np.array([100.0, 200.0])), sigmas=np.array([0.5, 0.0]))
    block = position_block([late, ephemeris(np.array([0.0]))], EPOCH)
    assert block.passes.tolist() == [1, 0, 0]
    assert (block.sigmas == 0.5).all()
    assert not block.sigma_stated
    assert_allclose(residuals(block, ORBIT), 0, atol=1e-3)
