"""Every reader, given files that are re-encoded, cut, garbled or too large."""

import bz2
import contextlib
import gzip
import lzma
import os
import random
import re
import subprocess
import sys
from pathlib import Path

import ncompress
import numpy as np
import pytest

from fitting.cli.inspect import describe
from fitting.formats import limits
from fitting.formats.detect import read_file, read_string
from fitting.inputs.case import read_case
from fitting.inputs.settings import Settings
from jaxorb.errors import InputError

MUTATIONS = int(os.environ.get("JAXORB_MUTATIONS", "100"))
TOKENS = ["", "0", "-1", "nan", "inf", "1e999", "1e29", "-1e29", "1e-320", "9" * 30, *'x²٣"=.']
OTHER_PROGRAMS = ("starlink.txt", "doppler.dat", "sites.txt", "tracking.gmd", "planet.states")
STORED = Path(__file__).parents[1] / "fitting" / "samples"


def numbers(contents):
    records = contents.ephemerides + contents.tracks + contents.stations + contents.eccentricities
    arrays = [v for r in records + contents.states for v in vars(r).values() if isinstance(v, np.ndarray)]
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])


def summary(contents):
    return describe(contents) | {"path": "", "sha256": "", "numbers": numbers(contents).tolist()}


def test_encodings_line_ends_and_compression_change_nothing(sample_path, tmp_path):
    text, expected = sample_path.read_text(encoding="utf-8"), summary(read_file(sample_path))
    forms = [text.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "latin-1")]
    forms += [text.replace("\n", end).encode() for end in ("\r\n", "\r", "  \n\n")]
    forms += [
        pack(text.encode()) for pack in (gzip.compress, bz2.compress, lzma.compress, ncompress.compress)
    ]
    for data in forms:
        (tmp_path / sample_path.stem).write_bytes(data)
        found = summary(read_file(tmp_path / sample_path.stem))
        if data == text.encode("latin-1") and not text.isascii():
            assert "Latin-1" in found["warnings"].pop() and found["warning_codes"].pop() == "file"
        assert found == expected


def test_case_indents_tabs_and_fortran_exponents_change_no_number(sample_path):
    text = sample_path.read_text(encoding="utf-8")
    forms = [text.lower(), text.upper() if "<" not in text else text, text.replace("\n", "\n  ")]
    if sample_path.suffix in (".mpc", ".nmea"):  # in the other case, letters change meaning or checksum
        forms = forms[2:]
    if sample_path.suffix not in (".tle", ".mpc"):  # whose columns are fixed
        forms.append(re.sub(r"(?<=\d) +(?=[-\d])", "\t", text))
    forms.append(re.sub(r"(?<=\d)[eE](?=[+-]\d)", "D", text))
    expected = summary(read_string(text))
    for form in forms:
        found = summary(read_string(form))
        assert all(found[key] == expected[key] for key in ("numbers", "start", "stop", "warnings"))


@pytest.mark.parametrize(
    "name",
    [
        *("orbit.sp3", "orbit.xml", "orbit.cpf", "midnight.crd", "stations.snx", "pass.tdm", "elements.tle"),
        *("burn.e", "horizons.txt", "horizons.csv", "starlink.txt", "orbit.eof"),
    ],
)
def test_a_cut_is_noticed_wherever_data_are_lost(samples, name):
    text = (samples / name).read_text()
    whole = summary(read_string(text))
    for length in range(0, len(text), 7):
        try:
            contents = read_string(text[:length])
        except InputError:
            continue
        assert contents.warnings or summary(contents) == whole, length


def test_decimal_commas_change_no_number(samples):
    for name in ("orbit.sp3", "burn.oem", "state.opm", "orbit.xml", "orbit.georb", *OTHER_PROGRAMS):
        text = (samples / name).read_text()
        assert summary(
            read_string(re.sub(r"(?<=\d)\.(?=\d)", ",", text).replace('"1,0"', '"1.0"'))
        ) == summary(read_string(text))
    with pytest.raises(InputError, match="line 2: the comma"):
        read_string("CCSDS_OPM_VERS = 2.0\nX = 6,687\nEPOCH = 2024-03-15\nTIME_SYSTEM = UTC\n")


@pytest.mark.parametrize(
    "name",
    [
        "positions.csv",
        "stations.csv",
        "orbit.georb",
        "state.opm",
        "elements.omm",
        "angles.iod",
        *("doppler.dat", "sites.txt", "planet.states", "receiver.nmea"),
    ],
)
def test_a_cut_inside_a_line_is_noticed_or_changes_no_value(samples, name):
    text = (samples / name).read_text(encoding="utf-8")
    # The form of a table's last value is judged by the rows before it.
    for length in range(text.index("\n", text.index("\n") + 1) + 1, len(text)):
        if "\n" in text[length - 1 : length + 1]:
            continue
        with contextlib.suppress(InputError):
            cut, whole = read_string(text[:length]), read_string(text[: text.index("\n", length) + 1])
            assert cut.warnings or summary(cut) == summary(whole), text[:length]


@pytest.mark.parametrize(
    ("name", "stop", "more", "sign"),
    [
        ("state.opm", "MAN_DV_3", "", "MAN_DV_3 is missing"),
        ("state.opm", "MAN_EPOCH", "COV_REF_FRAME = RTN\n", "CX_X is missing"),
        ("state.opm", "MASS", "SEMI_MAJOR_AXIS = 7000\nECCENTRICITY = 0\n", "INCLINATION is missing"),
        ("elements.omm", "MEAN_MOTION_DOT", "", "MEAN_MOTION_DOT is missing"),
        ("elements.omm", None, "CX_X = 1e-4\n", "CY_X is missing"),
        ("elements.omm", None, "CCSDS_OMM_VERS = 2.0\n", "EPOCH is missing"),
        ("elements.tle", None, "NEXT\n", 'no elements follow "NEXT"'),
        ("elements.tle", None, "1 90002U 2", "expected line 1"),
        ("elements.tle", "2 90001", "", "no second line"),
    ],
)
def test_a_cut_is_noticed_by_an_incomplete_block(samples, name, stop, more, sign):
    text = (samples / name).read_text()
    try:
        said = read_string(text[: stop and text.index(stop)] + more).warnings
    except InputError as error:
        said = [str(error)]
    assert len(said) == 1 and sign in said[0] and "cut short" in said[0]


def test_a_missing_last_line_end_alone_is_no_cut(sample_path):
    assert read_string(sample_path.read_text(encoding="utf-8").rstrip()).warnings == []


def mutated(text, rng):
    lines = text.split("\n")
    for _ in range(rng.randint(1, 3)):
        row, action = rng.randrange(len(lines)), rng.randrange(6)
        line, column = lines[row], rng.randrange(len(lines[row]) + 1)
        if action == 0:
            lines.insert(row, rng.choice(lines))
        elif action == 1:
            lines[row] = line[: column * rng.randrange(2)]
        elif action == 2:
            lines[row] = line[:column] + rng.choice("0159 -.,:eE\t<[") + line[column + rng.randrange(2) :]
        elif words := list(re.finditer(r"[\w.+-]+" if action < 5 else r"\d+", line)):
            word = rng.choice(words)
            lines[row] = line[: word.start()] + rng.choice(TOKENS) + line[word.end() :]
    return "\n".join(lines)


@pytest.mark.filterwarnings("ignore::jaxorb.errors.JaxorbWarning", "error::RuntimeWarning")
def test_mutations_give_finite_records_or_our_own_error(sample_path):
    text, rng = sample_path.read_text(encoding="utf-8"), random.Random(1)
    for _ in range(MUTATIONS):
        try:
            contents = read_string(mutated(text, rng), "mutant")
        except InputError as error:
            assert str(error).startswith("mutant")
        else:
            assert np.isfinite(summary(contents)["numbers"]).all()


def test_keywords_of_a_case_may_have_any_letter_case(tmp_path):
    text = 'forces = "J2"\nloss = " Huber"\nwithout = ["Drag"]\n'
    text += 'estimate = "ECOM"\nsimulate.types = "Range, AzEl"\n'
    for name, content in {"mixed": text, "lower": text.lower().replace('" ', '"')}.items():
        (tmp_path / name).write_text(content)
    mixed, lower = (read_case(tmp_path / name, Settings()) for name in ("mixed", "lower"))
    assert mixed == lower and mixed.simulate.types == ["range", "azel"]


def test_mutated_cases_give_settings_or_our_own_error(tmp_path):
    text, rng = (STORED / "case.toml").read_text().replace("*", "p"), random.Random(1)
    outcomes = set()
    for _ in range(MUTATIONS):
        (tmp_path / "mutant").write_text(mutated(text, rng), encoding="utf-8")
        try:
            outcomes.add(type(read_case(tmp_path / "mutant", Settings())))
        except InputError as error:
            outcomes.add(InputError)
            assert "mutant" in str(error)
    assert outcomes == {Settings, InputError}


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("cd = 2,3", "line 2: .*Write a decimal point"),
        ("cd = .5", "line 2: .*like 0.5"),
        ("object = L65", "line 2: .*Put text in quotes"),
        ("object = “L65”", "line 2: .*straight quotes"),
        ("storm_time = True", "line 2: .*true or false"),
        ("cd: 2.3", "line 2: .*key = value"),
        ("mass = 4", "line 2: .*given twice"),
        ("Mass = 4", "mass is given twice"),
        (r'inputs = ["C:\data\a.sp3"]', "line 2: .*with /"),
        (r'inputs = ["data\new.sp3"]', "with /"),
        ("a" + ".b" * 50 + " = 1", "limit of 40 levels"),
    ],
    ids=range(11),
)
def test_typing_mistakes_in_a_case_get_advice(tmp_path, line, advice):
    (tmp_path / "case.toml").write_text(f"mass = 3\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=advice):
        read_case(tmp_path / "case.toml", Settings())


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"\x89PNG\0\0\1\2", "binary"),
        (gzip.compress(b"x" * 1000, mtime=0)[:-9], "cut short"),
        (b"orbit.sp3".ljust(257, b"\0") + b"ustar\0", "tar archive"),
        (b"<!DOCTYPE html><html>Log in</html>", "web page"),
        (b'<!DOCTYPE oem [<!ENTITY a "b">]><oem>&a;</oem>', "entities"),
        (b"<oem>" + b"<a>" * 100, "limit of 32 levels"),
        (b"CCSDS_CDM_VERS = 1.0\n", "CDM messages are not read"),
        (b"60384.5 7000.1 0.1 0.2\n" * 5, "no header row"),
        (b"Dear reader,\n", "not recognised"),
    ],
)
def test_other_files_are_refused_by_cause(tmp_path, data, cause):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_file(tmp_path / "file")


def test_too_many_lines_are_refused(sample_path):
    with pytest.raises(InputError, match=rf"limit of {limits.MAX_LINES} lines"):
        read_string(sample_path.read_text(encoding="utf-8") + "\n" * limits.MAX_LINES)


@pytest.mark.parametrize("name", OTHER_PROGRAMS)
@pytest.mark.parametrize("separator", [",", ";", "\t", " | "])
def test_other_separators_change_nothing(samples, name, separator):
    text = (samples / name).read_text()
    assert summary(read_string(re.sub(r"(?<=[\w.}{])[ \t]+", separator, text))) == summary(read_string(text))


@pytest.mark.parametrize(
    ("name", "edit", "what"),
    [
        ("burn.oem", ("COV_REF_FRAME = RTN", "1 " * 6000), "characters in a line"),
        ("stations.csv", ("range_bias_m", "," * 5000 + "range_bias_m" + "\n" * 5000), "cells"),
        ("pass.tdm", ("DATA_STOP", "META_START\n" * 50_001), "segments"),
        ("burn.e", ("60.0\n", "60.0\n" * 50_001), "segments"),
        ("orbit.eof", ("<OSV>", "<a>" * 40), "levels"),
    ],
    ids=["line", "cells", "segments", "boundaries", "depth"],
)
def test_other_limits(sample, name, edit, what):
    with pytest.raises(InputError, match=rf"limit of \d+ {what}"):
        sample(name, edit)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")
def test_a_file_that_unpacks_to_16_gib_is_refused_under_caps_on_memory_and_time(tmp_path):
    (tmp_path / "large.gz").write_bytes(gzip.compress(b"0" * 2**24) * 1024)
    script = (
        "import resource, sys\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))\n"
        "resource.setrlimit(resource.RLIMIT_CPU, (60, 60))\n"
        "from fitting.formats.detect import read_file\n"
        "read_file(sys.argv[1])"
    )
    command, environment = (
        [sys.executable, "-c", script, tmp_path / "large.gz"],
        {"OPENBLAS_NUM_THREADS": "1"},
    )
    run = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert "limit of 512 MiB" in run.stderr
