"""A fit's doubt goes wherever its orbit goes."""

import html
import json
from dataclasses import replace

import pytest
from sgp4.api import Satrec

import fitting

DOUBT = (
    "a third of the positions lie 100 m off, as if frame = ITRF or <b>mass</b> = 3 were wrong"
    + ", and more" * 20
)


@pytest.fixture(scope="module")
def doubted(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("doubted")
    replace(result, doubt=DOUBT).save(folder, write="sp3,csv,stk")
    return folder


def doubts(folder):
    """Of each file, as a person reads it."""
    texts = {path.name: html.unescape(path.read_text(encoding="utf-8")) for path in folder.iterdir()}
    for name, text in texts.items():
        if "DOUBT: " in text:
            texts[name] = " ".join(
                line.partition("DOUBT: ")[2] for line in text.splitlines() if "DOUBT: " in line
            )
    return {name: DOUBT in text for name, text in texts.items()}


def test_every_file_of_the_fit_has_it_and_still_reads(doubted):
    assert [name for name, has in doubts(doubted).items() if not has] == ["case.toml"]
    for name in ("orbit.opm", "orbit.oem", "orbit.sp3", "orbit.csv", "orbit.e"):
        (contents,) = fitting.read(doubted / name).files
        assert contents.doubt == DOUBT and [DOUBT in warning for warning in contents.warnings] == [True]


@pytest.mark.parametrize("source", ["result.json", "orbit.opm"])
@pytest.mark.parametrize("command", ["propagate", "predict"])
def test_it_is_passed_on(jaxorb_command, folder, doubted, tmp_path, source, command):
    more = (
        ["--write=tle,sp3,csv,stk"] if command == "propagate" else [folder / "stations.csv", "--step=10min"]
    )
    more += ["--forces=j2"] * (source == "orbit.opm")
    run = jaxorb_command(command, doubted / source, *more, "--for", "3h", "--json", "--out", tmp_path)
    assert run.json["doubt"] == DOUBT and run.err.count(DOUBT) == 1
    assert list(doubts(tmp_path).values()) == [True] * (6 if command == "propagate" else 3)
    if command == "propagate":
        assert Satrec.twoline2rv(*(tmp_path / "orbit.tle").read_text().splitlines()[:2]).error == 0
        assert fitting.read(tmp_path / "orbit.tle").files[0].doubt == DOUBT


def test_a_simulation_and_a_later_fit_say_so(jaxorb_command, folder, doubted, tmp_path):
    run = jaxorb_command("simulate", doubted / "result.json", "--for", "1h", "--out", tmp_path)
    assert DOUBT in run.err and doubts(tmp_path)["truth.oem"]
    later = fitting.fit(
        [folder / "case.toml", doubted / "result.json"], start="20240301T0601", stop="2024-03-02"
    )
    assert DOUBT in later.warnings[0] and not later.doubt


def test_a_sound_orbit_has_none(jaxorb_command, folder, fitted, tmp_path):
    run = jaxorb_command("propagate", folder / "fit/result.json", "--for", "3h", "--json", "--out", tmp_path)
    assert json.loads(run.out)["doubt"] == "" and "DOUBT" not in (tmp_path / "orbit.oem").read_text()
