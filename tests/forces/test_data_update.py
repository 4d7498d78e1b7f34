"""`jaxorb data` and `jaxorb data update`, against a mock publisher on the loopback interface."""

import json
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import astropy_iers_data
import numpy as np
import pytest
from forces.simulated_weather import as_csv
from typer.testing import CliRunner

from fitting.cli.data import app
from jaxorb.environment import update
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.space_weather import SpaceWeather

INSTALLED = [row for row in Path(astropy_iers_data.IERS_A_FILE).read_text().splitlines() if row[15:].strip()]
MEASURED = sum(row[57] == "I" for row in INSTALLED)
# Simulated: the next 20 predictions, relabelled as measured.
FRESH_EOP = "\n".join(
    f"{row[:57]}I{row[58:]}" if k < 120 else row for k, row in enumerate(INSTALLED[MEASURED - 100 :])
)


class Publisher(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path not in self.server.files:
            return self.send_error(404)
        body = self.server.files[self.path].encode()
        self.send_response(200)
        if self.server.withheld is not None:
            self.send_header("Content-Length", str(len(body) + self.server.withheld))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def publisher(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXORB_DATA", str(tmp_path))
    monkeypatch.setenv("no_proxy", "*")
    with HTTPServer(("127.0.0.1", 0), Publisher) as server:
        server.last_observed = SpaceWeather.default().coverage.observed
        server.files, server.withheld = {"/eop": FRESH_EOP, "/weather": as_csv(server.last_observed, 30)}, 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(update, "EARTH_ORIENTATION_URL", f"{server.url}/eop")
        monkeypatch.setattr(update, "SPACE_WEATHER_URL", f"{server.url}/weather")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def run(*arguments):
    result = CliRunner().invoke(app, [*arguments, "--json"], catch_exceptions=False)
    return result.exit_code, json.loads(result.stdout)


def stored(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.filterwarnings("error")
def test_an_update_extends_both_tables_and_keeps_their_past(publisher):
    eop, weather, (_, before) = EarthOrientation.default(), SpaceWeather.default(), run()
    status, after = run("update")
    assert status == 0 and after["failures"] == []
    assert all(after[table] != before[table] for table in ("earth_orientation", "space_weather"))
    assert EarthOrientation.default().last_measured == eop.last_measured + 20
    assert EarthOrientation.default().days[0] == eop.days[0]
    assert (
        SpaceWeather.default().at(Epoch.parse(f"{publisher.last_observed}T12:00:00 UTC") + 864e3).f107 == 109
    )
    assert np.array_equal(SpaceWeather.default().rows[:20000], weather.rows[:20000])
    assert SpaceWeather.default().coverage.last == weather.coverage.last


@pytest.mark.parametrize(
    ("eop", "weather", "causes"),
    [
        (None, None, ["404", "404"]),
        ("<html>Log in</html>", "<html>Log in</html>", ["not Earth orientation", "fewer than two days"]),
        ("\n".join(INSTALLED[-900:-800]), as_csv(), ["older or cut short", "before those in use"]),
        (
            FRESH_EOP[:18] + " 0.999999" + FRESH_EOP[27:],
            as_csv("2090-01-01"),
            ["contradicts", "leaves a gap"],
        ),
    ],
    ids=["missing", "web page", "stale", "inconsistent"],
)
def test_a_bad_table_leaves_the_earlier_one_whole(publisher, tmp_path, eop, weather, causes):
    run("update")
    earlier = stored(tmp_path)
    publisher.files = {"/eop": eop, "/weather": weather} if eop else {}
    status, result = run("update")
    assert status == 1 and len(earlier) == 2 and stored(tmp_path) == earlier
    assert all(cause in failure for cause, failure in zip(causes, result["failures"], strict=True))


def test_a_dropped_connection_is_noticed(publisher, tmp_path):
    publisher.withheld = 100
    assert all("100 bytes early" in failure for failure in run("update")[1]["failures"])
    assert not stored(tmp_path)


@pytest.mark.parametrize("lost", [2, 4, 12], ids=["monthly", "daily", "observed"])
def test_a_reply_of_no_stated_length_that_is_cut_between_rows_is_refused(publisher, tmp_path, lost):
    publisher.withheld = None
    publisher.files = {path: "".join(text.splitlines(True)[:-lost]) for path, text in publisher.files.items()}
    assert ["cut short" in failure for failure in run("update")[1]["failures"]] == [True, True]
    assert not stored(tmp_path)


def test_an_oversized_table_is_refused_and_the_other_still_updated(publisher, tmp_path, monkeypatch):
    monkeypatch.setattr(update, "MAX_DOWNLOAD_BYTES", 10_000)
    status, result = run("update")
    assert status == 1 and "larger than the limit" in result["failures"][0]
    assert list(stored(tmp_path)) == ["space_weather.npz"]


def test_one_table_can_come_from_a_file(publisher, tmp_path):
    (tmp_path / "SW.csv").write_text(publisher.files["/weather"])
    assert run("update", "--space-weather", str(tmp_path / "SW.csv"))[0] == 0
    assert set(stored(tmp_path)) == {"SW.csv", "space_weather.npz"}
    assert (
        "https or http" in run("update", "--space-weather", (tmp_path / "SW.csv").as_uri())[1]["failures"][0]
    )


def test_the_dates_are_shown_without_loading_jax(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXORB_DATA", str(tmp_path))
    script = (
        "import sys, fitting.cli.data as d; d.app([], standalone_mode=False); sys.exit('jax' in sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "measured from 1962-01-01" in shown and "observed from 1957-10-01" in shown and "DE440" in shown
