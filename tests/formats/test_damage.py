"""Every reader, given files that are re-encoded, cut, garbled or too large."""

import bz2
import gzip
import lzma
import os
import random
import re
import subprocess
import sys

import ncompress
import numpy as np
import pytest

from fitting.cli.inspect import describe
from fitting.formats import limits
from fitting.formats.detect import read_file, read_string
from jaxorb.errors import InputError

MUTATIONS = int(os.environ.get("JAXORB_MUTATIONS", "100"))
TOKENS = [
    "",
    "0",
    "-1",
    "nan",
    "inf",
    "1e999",
    "1e29",
    "-1e29",
    "1e-320",
    "9" * 30,
    "x",
    "²",
    "٣",
    '"',
    "=",
    ".",
]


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
        (tmp_path / "file").write_bytes(data)
        found = summary(read_file(tmp_path / "file"))
        if data == text.encode("latin-1") and not text.isascii():
            assert "Latin-1" in found["warnings"].pop()
        assert found == expected


def test_case_indents_tabs_and_fortran_exponents_change_no_number(sample_path):
    text = sample_path.read_text(encoding="utf-8")
    forms = [text.lower(), text.upper() if "<" not in text else text, text.replace("\n", "\n  ")]
    if sample_path.suffix != ".tle":  # whose columns are fixed
        forms.append(re.sub(r"(?<=\d) +(?=[-\d])", "\t", text))
    forms.append(re.sub(r"(?<=\d)[eE](?=[+-]\d)", "D", text))
    expected = summary(read_string(text))
    for form in forms:
        found = summary(read_string(form))
        assert all(found[key] == expected[key] for key in ("numbers", "start", "stop", "warnings"))


@pytest.mark.parametrize(
    "name",
    ["orbit.sp3", "orbit.xml", "orbit.cpf", "midnight.crd", "stations.snx", "pass.tdm", "elements.tle"],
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


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"\x89PNG\0\0\1\2", "binary"),
        (gzip.compress(b"x" * 1000)[:-9], "cut short"),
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


def test_too_many_lines_are_refused(samples):
    with pytest.raises(InputError, match="limit"):
        read_string((samples / "orbit.sp3").read_text() + "\n" * limits.MAX_LINES)


@pytest.mark.parametrize(
    ("name", "edit", "what"),
    [
        ("burn.oem", ("COV_REF_FRAME = RTN", "1 " * 6000), "characters in a line"),
        ("stations.csv", ("range_bias_m", "," * 5000 + "range_bias_m" + "\n" * 5000), "cells"),
        ("pass.tdm", ("DATA_STOP", "META_START\n" * 50_001), "segments"),
    ],
    ids=["line", "cells", "segments"],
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
