"""MPC records, ADES and JPL's radar table."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import erfa
import numpy as np
import pytest
from erfa import DAS2R, DAU

import fitting
from fitting.formats.ades_writer import write_ades
from fitting.formats.designations import unpacked
from fitting.formats.detect import read_file, read_string
from fitting.formats.hints import Hints
from fitting.formats.names import objects_called
from fitting.formats.observatories import observatories, observatory_site
from fitting.formats.star_catalogues import CatalogueBiases, healpix_tiles
from fitting.inputs.data import read
from jaxorb.environment import ephemeris
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, JaxorbWarning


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
        ("0002IK19Q040", ("2I", "C/2019 Q4")),
        ("0073PJ95S01b", ("73P-B", "P/1995 S1-B")),
        ("     J08A00B", ("", "A908 AB")),
        ("00001I01A00A", ("1", "A801 AA")),
        ("     J25A00B", ("", "1925 AB")),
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


def test_find_orbs_forms_of_one_time_and_place(sample):
    """The times are the examples of Find_Orb's mpc_fmt.cpp."""
    contents = sample("findorb.mpc")
    assert len(contents.tracks) == 7 and not contents.warnings
    for track in contents.tracks:
        step = track.exposures.rounding[0, 0]
        assert abs(track.epochs - Epoch.parse("2013-02-13T03:23:53.6052 UTC")) < step / 2
        assert step == pytest.approx(
            {"J92": 864e-7, "J93": 864e-7, "J94": 864e-7, "568": 1e-3}.get(track.station, 0.0864)
        )
        assert np.degrees(track.values[0]) == pytest.approx([57.2875, -9.51], abs=1e-8)
    tracks = by_station(contents)
    assert tracks["J92", "astrometry"].exposures.rounding[0, 1:] == pytest.approx(np.radians([1e-5, 1e-5]))
    assert tracks["568", "astrometry"].exposures.programs == ["2"]
    assert tracks["689", "astrometry"].exposures.modes == ["MER"]
    orbiting = tracks["C51", "astrometry"].exposures
    assert orbiting.observers.tolist() == [[5e6, -4e6, 2.5e6]] and orbiting.modes == ["UNK"]
    leap = by_station(sample("findorb.mpc", ("K130213:032353", "K161231:235960")))["568", "astrometry"]
    assert leap.epochs.iso(digits=3) == ["2016-12-31T23:59:60.605"]


def test_julian_dates_alone_make_no_mpc_file(samples):
    row = "2456336.641592653 7000.0000000000 1000.0000000000 1000.0000000000"
    table = read_string(f"jd_utc x_km y_km z_km\n{row}\n", hints=Hints(frame="GCRF"))
    assert len(row) == 65 and table.format == "position-csv"
    for line in (samples / "findorb.mpc").read_text().splitlines()[:6]:
        assert read_string(line).format == "mpc"


@pytest.mark.parametrize("name", ["findorb.mpc", "radar.txt"])
def test_remarks_are_skipped_and_counted(samples, name):
    text = (samples / name).read_text()
    contents = read_string(f"Three nights\n{text}Sent 2013 02 14.5, with 2 more to come\n-----\n", name)
    assert contents.warnings == [f"{name}: remarks are left out: 3, the first on line 1."]
    assert len(contents.tracks) == len(read_string(text).tracks)


def test_a_directive_to_find_orb_is_not_passed_over_in_silence(samples):
    (note,) = read_string("#toffset 18\n# A comment\n" + (samples / "findorb.mpc").read_text()).warnings
    assert "directives" in note and ": 1, the first on line 1" in note


def test_every_column_of_an_mpc_radar_record():
    """The columns are those of the MPC's page RadarObs.html."""
    first = [
        "00433".ljust(14),
        "R",
        "2024 03 16.430556",
        "123456789012345",
        "-     123456789",
        " 85601",
        "253",
    ]
    second = [first[0], "r", first[2], "C", "12345678901234", "      123456789", "234567", "253"]
    delay, doppler = read_string("".join(f"{''.join(line)}      252\n" for line in (first, second))).tracks
    assert [*delay.values[0], *delay.sigmas[0]] == pytest.approx(
        [12345.6789012345, 1234.5678901234], rel=1e-15
    )
    assert [*doppler.values[0], *doppler.sigmas[0]] == [-12345.6789, 12345.6789]
    assert (delay.station, delay.transmitter, delay.carrier) == (
        "252",
        "253",
        pytest.approx(8560123456.7, rel=1e-15),
    )


@pytest.mark.parametrize(
    ("written", "packed", "name"),
    [
        ("73P/Schwassmann-Wachmann 3-B", "0073P      b", "73P-B"),
        ("73P-AA/Schwassmann-Wachmann 3", "0073P     aa", "73P-AA"),
        ("45P/Honda-Mrkos-Pajdusakova", "0045P       ", "45P"),
        ("C/1996 B2 (Hyakutake)", "    CJ96B020", "C/1996 B2"),
        ("Hyakutake (C/1996 B2)", "    CJ96B020", "C/1996 B2"),
        ("P/2016 BA14 (PANSTARRS)", "    PK16B14A", "P/2016 BA14"),
        ("C/2001 A2-B (LINEAR)", "    CK01A02b", "C/2001 A2-B"),
        ("(1566) Icarus", "01566       ", "1566"),
        ("(2021 AB1)", "     K21A01B", "2021 AB1"),
    ],
)
def test_radar_names_are_those_of_the_optical_records(sample, written, packed, name):
    assert sample("radar.txt", ("359001 Sample (1938 WQ7)", written)).objects == [name]
    assert name in unpacked(packed)


@pytest.mark.parametrize(
    ("number", "longitude", "latitude"),
    [
        ("-35", 2.6002169, -0.6146056),
        ("-36", 2.6001661, -0.6145935),
        ("-43", 2.6002136, -0.6147210),
        ("-47", 2.6101423, -0.5261379),
        ("-73", 0.3355547, 1.2123123),
    ],
)
def test_jpls_antennas_stand_where_grss_has_them(sample, number, longitude, latitude):
    station = sample("radar.txt", ("-13", number)).tracks[0].station
    assert erfa.seps(*erfa.c2s(observatories()[station]), longitude, latitude) < 2e-6  # 13 m


def test_an_unknown_antenna_is_named(sample):
    with pytest.raises(InputError, match="JPL's antenna -7 "):
        observatory_site(sample("radar.txt", ("-13", "-7")).tracks[0].station)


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


@pytest.mark.parametrize("name", ["astrometry.psv", "radar.txt"])
@pytest.mark.parametrize("date", ["16/03/2024", "3/16/2024", "16.03.2024", "2024/03/16", "16 Mar 2024"])
def test_dates_as_a_spreadsheet_saves_them(sample, name, date):
    track = by_station(sample(name, ("2024-03-16", date)))["252", "delay"]
    assert track.epochs == Epoch.parse(["2024-03-16T10:20:00 UTC"])
    with pytest.raises(InputError, match="date_order"):
        sample(name, ("2024-03-16", "04/03/2024"))


def test_radar_with_decimal_commas(sample):
    delay, _ = sample("radar.txt", ("1.500", "1.5"), ("0.250", "0.25"), (".", ",")).tracks
    assert (delay.values.item(), delay.sigmas.item()) == pytest.approx((15.41845425, 1.5e-6))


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


@pytest.mark.parametrize("name", ["astrometry.mpc", "astrometry.psv", "astrometry.xml", "findorb.mpc"])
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
            center = ephemeris.position(given.exposures.center, again.exposures.center, given.epochs)
            apart = given.exposures.observers + center - again.exposures.observers
            assert np.abs(apart).max() < (1e-3 if given.exposures.center == "Earth" else 0.5)
        if given.exposures:
            assert given.exposures.programs == again.exposures.programs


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
        ("findorb.mpc", "13:0323", "13:2423", "line 5: .* not a time of day"),
        ("findorb.mpc", "K130213.", "K130230.", "line 4: .* not a date"),
        ("findorb.mpc", "2013 02 13.141593 3", "2013 O2 13.141593 3", "line 1: expected an MPC record"),
        ("findorb.mpc", "057.28", "457.28", "line 2: .* out of range"),
        ("occultation.psv", "|0.05 ", "|-0.05", "line 3: .* are positive"),
        ("radar.txt", "10:20:00\t-", "10:20\t-", "line 2: expected an object"),
        ("astrometry.psv", "T06:00", "T06:60", "line 5: .* not a time"),
        ("astrometry.psv", "|0.25      |1  |8560", "|0.25", "line 9: the row has 8 fields"),
        ("astrometry.xml", "<decStar>60.0</decStar>", "", "line 6: .* lacks decStar"),
        ("radar.txt", "Hz\t8560", "Hz\t0", "line 2: .* transmitter's frequency"),
    ],
)
def test_faults_are_named_by_line(sample, name, old, new, cause):
    with pytest.raises(InputError, match=cause):
        sample(name, (old, new))


def test_an_occultations_polar_errors_are_those_of_draws(sample):
    (track,) = sample("occultation.psv").tracks
    assert (track.object, track.exposures.programs) == ("A908 AB", ["^"])
    assert track.epochs.iso(digits=0) == ["2024-03-15T06:00:00"]
    covariance = np.outer([0.002, 0.05], [0.002, 0.05]) * [[1, 0.9], [0.9, 1]]
    distance, angle = np.random.default_rng(0).multivariate_normal([2, 30], covariance, 100_000).T
    offsets = distance * [np.sin(np.radians(angle)), np.cos(np.radians(angle))]
    assert track.sigmas[0] / DAS2R == pytest.approx(offsets.std(axis=1), rel=0.005)
    assert track.exposures.correlations == pytest.approx(np.corrcoef(offsets)[0, 1], abs=0.005)
    contents = sample("occultation.psv", ("|0.05 ", "|"))
    assert contents.tracks[0].sigmas is None and "rmsPA" in contents.warnings[0]


def test_one_sigma_of_two_is_read(sample):
    assert sample("astrometry.psv", ("|0.1   ", "|")).tracks[0].sigmas[0] / DAS2R == pytest.approx([0.2, 0])


def validated(text, folder):
    """The observations, as the IAU's own converter and schema take them."""
    ades, etree = pytest.importorskip("ades"), pytest.importorskip("lxml.etree")
    (folder / "ours.psv").write_text(text)
    subprocess.run([sys.executable, "-m", "ades.psvtoxml", "ours.psv", "ours.xml"], cwd=folder, check=True)
    schema = etree.XMLSchema(file=str(Path(ades.__file__).with_name("data") / "xsd/general.xsd"))
    schema.assertValid(tree := etree.parse(folder / "ours.xml"))
    return tree.getroot()


def test_a_simulation_writes_valid_ades(shared, tmp_path):
    simulated = fitting.simulate(shared / "faults/astrometry/simulate_asteroid.toml")
    assert len(validated(simulated.files()["astrometry.psv"], tmp_path)) == len(simulated.tracks[0].values)


def test_awkward_names_and_numbers_give_valid_ades(sample, tmp_path):
    names = ("astrometry.mpc", "astrometry.psv", "astrometry.xml", "findorb.mpc", "occultation.psv")
    tracks = [track for name in names for track in sample(name).tracks]
    seen, echo = tracks[0], next(track for track in tracks if track.kind == "delay")
    awkward = {
        "values": np.array([[2 * np.pi - 1e-13, -1e-13]]),
        "sigmas": np.array([[1e-14, np.pi * DAS2R]]),
    }
    tracks += [replace(seen, **awkward, exposures=None), replace(echo, values=np.array([[1e4 / 3]]))]
    for name in ("probe", "SIMULATED", "2018-038A", "Sat 1", "C/1996 B2", "73P-B", "3138 T-1"):
        tracks += [replace(track, object=name, simulated=True) for track in (seen, echo)]
    assert len(validated(text := write_ades(tracks), tmp_path)) == len(tracks)
    assert set(read_string(text).objects) == {track.object for track in tracks}


def test_simulated_ades_says_so_and_a_name_beyond_the_schema_is_warned_of(sample):
    (track,) = sample("astrometry.xml").tracks
    for simulated in (False, True):
        assert read_string(write_ades([replace(track, simulated=simulated)])).tracks[0].simulated == simulated
    with pytest.warns(JaxorbWarning, match="stn needs a code"):
        write_ades([replace(track, station="Madrid")])


def test_jpls_finest_table_of_biases_names_the_smaller_one(tmp_path):
    with (tmp_path / "bias.dat").open("w") as stream:
        stream.write("! NSIDE= 256\n")
        stream.truncate(595_000_000)
    with pytest.raises(InputError, match=r"debias_2018\.tgz"):
        read_file(tmp_path / "bias.dat")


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


@pytest.mark.parametrize("separator", [",", " "])
def test_metres_like_a_julian_date_do_not_make_a_table_astrometry(separator):
    row = "2021,518400.0,2456336.451,-1643822.820,3352005.086,-3629.926,1019.370,6645.9"
    for decimals in range(14):
        text = f"# frame = ITRF\ngps_week,tow,x_m,y_m,z_m,vx_m_s,vy_m_s,vz_m_s\n{row}{'1' * decimals}\n"
        assert read_string(text.replace(",", separator)).format == "position-csv"
