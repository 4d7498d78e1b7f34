"""SPK files as a source of positions. The small files are cut from the installed DE440."""

import numpy as np
import pytest
from jplephem.excerpter import write_excerpt
from jplephem.spk import SPK
from numpy.testing import assert_allclose

import fitting
from fitting.formats.spk import open_spk
from fitting.inputs.case import case_text
from jaxorb import Epoch, InputError, JaxorbWarning
from jaxorb.environment import ephemeris

ARC = {"start": "2020-01-10T00:00:00 TDB", "stop": "2020-03-01T00:00:00"}
EPOCHS = Epoch.parse(ARC["start"]) + 3.7e5 * np.arange(9)


def excerpt(path, target, center=3, frame=1, data_type=2):
    """The Moon about the Earth-Moon barycentre in early 2020, under other labels."""
    with SPK.open(ephemeris.file()) as whole, path.open("w+b") as stream:
        name, values = next(entry for entry in whole.daf.summaries() if entry[1][2] == 301)
        labelled = (*values[:2], target, center, frame, data_type, *values[6:])
        write_excerpt(whole, stream, 2458849.5, 2458949.5, [(name, labelled)])
    return path


def sampled(*paths, **settings):
    data = fitting.read(*paths, **settings).of_one_object()
    return data.settings, *data.records("ephemerides")


@pytest.mark.parametrize(
    ("name", "center"), [("moon", "Earth"), ("MERCURY", "Sun"), ("Mars", "Sun"), ("301", "Earth")]
)
def test_the_shipped_ephemeris_is_sampled_about_the_usual_center(name, center):
    settings, positions = sampled("DE440", object=name, sample_step="2d", **ARC)
    assert (settings.center, positions.center, len(positions.epochs)) == (center, center, 26)
    expected = ephemeris.state(settings.object, center, positions.epochs)
    assert_allclose(positions.positions, expected[:, :3], atol=1e-4, rtol=0)
    assert_allclose(positions.velocities, expected[:, 3:], atol=1e-9, rtol=0)


def test_missing_links_come_from_the_shipped_ephemeris(tmp_path):
    with open_spk(excerpt(tmp_path / "probe.bsp", -7777)) as kernel:
        assert kernel.objects == ["-7777"]
        states = kernel.states("-7777", "Venus", EPOCHS)
    assert_allclose(states, ephemeris.state("Moon", "Venus", EPOCHS), atol=2e-4, rtol=0)


def test_a_moon_is_given_about_its_planet_and_ecliptic_axes_are_turned(tmp_path):
    settings, positions = sampled(excerpt(tmp_path / "phobos.bsp", 401, center=4, frame=17), **ARC)
    assert (settings.object, settings.center) == ("Phobos", "Mars")
    x, y, z = ephemeris.position("Moon", "Earth-Moon barycenter", positions.epochs).T
    cosine, sine = 0.917482062069182, 0.397777155931914
    expected = np.transpose([x, cosine * y - sine * z, sine * y + cosine * z])
    assert_allclose(positions.positions, expected, atol=1e-3, rtol=0)


def test_an_unstated_arc_is_announced():
    with pytest.warns(JaxorbWarning, match="read from 2000-01-01"):
        _, positions = sampled("de440", object="Jupiter")
    assert positions.epochs[-1] - positions.epochs[0] == pytest.approx(20 * 365.25 * 86400, rel=0.01)


def test_a_compared_ephemeris_reaches_beyond_the_fitted_one():
    data = fitting.read("de440", object="Moon", compare=["de440"], **ARC).of_one_object()
    fitted, compared = data.records("ephemerides")[0].epochs, data.compared[0].ephemerides[0].epochs
    assert (compared[-1] - compared[0]) / (fitted[-1] - fitted[0]) == pytest.approx(1.5, rel=0.02)


def test_a_written_case_names_the_shipped_ephemeris_and_samples_it_alike(tmp_path):
    settings, positions = sampled("de440", object="Moon", **ARC)
    (tmp_path / "case.toml").write_text(case_text(settings, tmp_path))
    again, repeated = sampled(tmp_path / "case.toml")
    assert again.inputs == ["de440"]
    assert np.array_equal(positions.positions, repeated.positions)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "Choose one with --object"),
        ({"object": "Mon"}, 'Did you mean "Moon"'),
        ({"object": "Sun"}, "cannot orbit itself"),
        ({"object": "Moon", "center": "Solar system barycenter"}, "no mass to orbit"),
        ({"object": "Moon", "center": "Vulcan"}, "body.gm"),
        ({"object": "Moon", "stop": "2700-01-01T00:00:00"}, "must lie from 1549"),
        ({"object": "Moon", "stop": "2019-01-01T00:00:00"}, "must come after"),
        ({"object": "Moon", "sample_step": "1s"}, "more than 1000000"),
        ({"object": "Moon", "sample_step": "-1d"}, "sample_step"),
    ],
)
def test_bad_choices_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        sampled("de440", **ARC | settings)


@pytest.mark.parametrize(("labels", "message"), [({"data_type": 18}, "type 18"), ({"frame": 2}, "frame 2")])
def test_unread_kinds_of_segment_are_refused(tmp_path, labels, message):
    with pytest.raises(InputError, match=message):
        sampled(excerpt(tmp_path / "odd.bsp", 301, **labels), **ARC)


@pytest.mark.parametrize("share", [0.002, 0.1, 0.5, 0.9])
def test_a_file_cut_short_is_refused(tmp_path, share):
    path = excerpt(tmp_path / "cut.bsp", 301)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"cut\.bsp"):
        sampled(path, **ARC)
