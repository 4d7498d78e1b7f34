"""MPC records, ADES and JPL's radar table."""

import erfa
import numpy as np
import pytest
from erfa import DAS2R, DAU

from fitting.formats.ades_writer import write_ades
from fitting.formats.designations import unpacked
from fitting.formats.detect import read_file, read_string
from fitting.formats.names import objects_called
from fitting.formats.star_catalogues import CatalogueBiases, healpix_tiles
from fitting.inputs.data import read
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError


def by_station(contents):
    return {(track.station, track.kind): track for track in contents.tracks}


@pytest.mark.parametrize(
    ("packed", "names"),
    [
        ("00433       ", ("433", "")),
        ("a0017K07Tf8A", ("360017", "2007 TA418")),
        ("~AZaz       ", ("3140113", "")),
        ("     J95X00A", ("", "1995 XA")),
        ("     _QC0000", ("", "2026 CA620")),
        ("     T1S3138", ("", "3138 T-1")),
        ("0073P      b", ("73P-B", "")),
        ("    CJ95O010", ("", "C/1995 O1")),
        ("    PJ94P01b", ("", "P/1994 P1-B")),
        ("0001IK17U010", ("1I", "A/2017 U1")),
        ("     ZTF0abc", ("", "ZTF0abc")),
    ],
)
def test_designations_are_unpacked(packed, names):
    assert unpacked(packed) == names


def test_mpc_records(sample):
    contents = sample("astrometry.mpc")
    tracks = by_station(contents)
    assert contents.objects == ["359001", "P10aBcd", "P10abcd"] and contents.aliases == {
        "359001": ["1938 WQ7"]
    }
    (note,) = sample("astrometry.mpc", ("A1938", "X1938")).warnings
    assert note == "astrometry.mpc: deleted observations are left out: 1, the first on line 2."
    plate, ccd, orbiting, roving = (tracks[code, "astrometry"] for code in ("024", "691", "C51", "247"))
    assert plate.epochs.iso(digits=0) == ["1938-11-28T23:16:48"] and plate.exposures.modes == ["PHO"]
    assert np.degrees(plate.values[0]) == pytest.approx([72.525, -0.8])
    assert plate.exposures.rounding[0] == pytest.approx([864, 90 * DAS2R, 60 * DAS2R])
    assert np.degrees(ccd.values[0]) == pytest.approx([97.65, -0.51]) and ccd.exposures.catalogues == ["V"]
    assert orbiting.exposures.observers.tolist() == [[6000500, -400250, 1300000]]
    assert roving.exposures.frame == "ITRF"
    assert roving.exposures.observers[0] == pytest.approx([0, 6378237, 0], abs=1e-6)
    in_au = by_station(sample("astrometry.mpc", ("1 + 6000.5", "2 +    0.5")))["C51", "astrometry"]
    assert in_au.exposures.observers[0, 0] == DAU / 2


def test_objects_that_differ_in_case_stay_apart(samples):
    data = read(samples / "astrometry.mpc")
    assert len(data.objects) == 3 and objects_called("1938wq7", data.files) == ["359001"]
    (track,) = data.updated({"object": "P10abcd"}).of_one_object().records("tracks")
    assert track.values[0, 0] == pytest.approx(np.radians(195))


@pytest.mark.parametrize("name", ["astrometry.mpc", "astrometry.psv", "radar.txt"])
def test_radar_in_each_format(sample, name):
    tracks = by_station(sample(name))
    for kind, value, sigma in (("delay", 15.41845425, 1.5e-6), ("doppler", -135959.5, 0.25)):
        track = tracks["252", kind]
        assert (track.object, track.transmitter, track.carrier) == ("359001", "253", 8.56e9)
        assert track.epochs == Epoch.parse(["2024-03-16T10:20:00 UTC"])
        assert (track.values.item(), track.sigmas.item()) == pytest.approx((value, sigma), rel=1e-14)


def test_a_delay_to_the_surface_is_left_out(sample):
    contents = sample("radar.txt", ("\tC", "\tP"))
    assert [track.kind for track in contents.tracks] == ["doppler"] and "surface" in contents.warnings[0]


def test_ades_fields(sample):
    ground, orbiting = sample("astrometry.psv").tracks[:2]
    assert ground.sigmas[0] / DAS2R == pytest.approx([0.2, 0.1]) and orbiting.sigmas is None
    own = ground.exposures
    assert (*own.correlations, *own.time_sigmas, *own.catalogues) == (-0.5, 0.3, "V")
    assert orbiting.exposures.center == "Sun" and orbiting.exposures.observers[0, 1] == -0.75 * DAU
    (occultation,) = sample("astrometry.xml").tracks
    assert np.degrees(occultation.values[0]) == pytest.approx([30.001, 59.999], abs=1e-12)


@pytest.mark.parametrize("name", ["astrometry.mpc", "astrometry.psv", "astrometry.xml"])
def test_ades_is_written_as_it_is_read(sample, name):
    tracks = sample(name).tracks
    for given, again in zip(tracks, read_string(write_ades(tracks)).tracks, strict=True):
        assert (given.object, given.station, given.transmitter) == (
            again.object,
            again.station,
            again.transmitter,
        )
        assert abs(given.epochs - again.epochs) < 1e-6 and np.allclose(given.values, again.values, 0, 1e-11)
        if given.exposures and given.exposures.observers is not None:
            assert given.exposures.center == again.exposures.center
            np.testing.assert_allclose(given.exposures.observers, again.exposures.observers, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("astrometry.mpc", "s2024", "x2024", "line 4: .* lacks its second line"),
        ("astrometry.mpc", "V2024", "X2024", "line 7: .* has no first line"),
        ("astrometry.mpc", "1 + 6000", "3 + 6000", "line 5: column 33"),
        ("astrometry.mpc", "06 30 36", "06 70 36", "line 3: .* not an angle"),
        ("astrometry.mpc", "13 00 00", "25 00 00", "line 11: .* out of range"),
        ("astrometry.mpc", "03 15.25", "02 30.25", "line 3: .* not a date"),
        ("astrometry.mpc", " 18.2 V", "18.2 V", "line 3: expected an MPC record"),
        ("astrometry.psv", "|10 |", "|499|", "line 6: .* centre 499 cannot be placed"),
        ("astrometry.psv", "ICRF_AU", "IAU", "line 6: an observer in IAU"),
        ("astrometry.psv", "ICRF_AU", "", "line 6: .* lacks sys"),
        ("astrometry.psv", "-0.5   ", "-1.0   ", "line 5: a correlation"),
        ("astrometry.psv", "|0.1   ", "|", "line 5: rmsRA and rmsDec"),
        ("astrometry.psv", "T06:00", "T06:60", "line 5: .* not a time"),
        ("astrometry.psv", "|0.25      |1  |8560", "|0.25", "line 9: the row has 8 fields"),
        ("astrometry.xml", "<decStar>60.0</decStar>", "", "line 6: .* lacks decStar"),
        ("radar.txt", "Hz\t8560", "Hz\t0", "line 2: .* transmitter's frequency"),
    ],
)
def test_faults_are_named_by_line(sample, name, old, new, cause):
    with pytest.raises(InputError, match=cause):
        sample(name, (old, new))


def test_healpix_tiles_hold_their_centres_and_equal_areas():
    side, centres = 4, []
    for ring in range(1, 4 * side):  # Gorski et al. (2005), eqs. 4 to 9
        size = min(ring, 4 * side - ring, side)
        z = (
            np.sign(2 * side - ring) * (1 - size**2 / (3 * side**2))
            if size < side
            else 4 / 3 - 2 * ring / (3 * side)
        )
        shift = 0.5 if size < side or (ring - side) % 2 == 0 else 0.0
        centres += [(np.pi / 2 / size * (k + shift), np.arcsin(z)) for k in range(4 * size)]
    assert healpix_tiles(side, *np.transpose(centres)).tolist() == list(range(192))
    counts = np.bincount(healpix_tiles(side, *erfa.c2s(np.random.default_rng(0).normal(size=(192_000, 3)))))
    assert len(counts) == 192 and np.abs(counts - 1000).max() < 120


def test_a_cut_table_of_biases_is_refused(tmp_path):
    (path := tmp_path / "bias.dat").write_text("! NSIDE= 1\n" + ("0.0 " * 76 + "\n") * 11)
    with pytest.raises(InputError, match="11 tiles"):
        CatalogueBiases.read(path)


def test_real_files_agree_across_formats(shared):
    def rows(path):
        tracks = read_file(shared / "data" / path).tracks
        return {
            (track.station, epoch): values
            for track in tracks
            for epoch, values in zip(track.epochs.iso(digits=0), track.values, strict=True)
        }

    for first, second, count, limit in (
        ("formats/mpc/319.psv", "formats/mpc/319.xml", 4, 0),
        (
            "asteroids/3666-holman/03666.txt.gz",
            "asteroids/3666-holman/holman_data_with_sats_occ.csv.gz",
            4000,
            0.1,
        ),
    ):
        first, second = rows(first), rows(second)
        apart = [np.abs(first[key] - second[key]).max() for key in first.keys() & second.keys()]
        assert len(apart) >= count and np.quantile(apart, 0.99) <= limit * DAS2R
