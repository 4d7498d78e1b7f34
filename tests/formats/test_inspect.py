import hashlib
import json
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from fitting.cli.inspect import inspect
from fitting.formats.detect import read_string


def run(*arguments):
    app = typer.Typer()
    app.command()(inspect)
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_json_has_the_documented_keys(samples):
    path = samples / "midnight.crd"
    (entry,) = json.loads(run(path, "--json").stdout)["files"]
    assert (entry["format"], entry["objects"], entry["warnings"]) == ("crd", ["testsat"], [])
    assert (entry["start"], entry["stop"]) == (
        "2024-03-15T23:59:50.000000 UTC",
        "2024-03-16T00:00:10.000000 UTC",
    )
    assert entry["measurements"] == {"range": {"count": 2, "first": pytest.approx(5995849.16, abs=1e-6)}}
    assert entry["sha256"] == hashlib.sha256(path.read_bytes()).hexdigest()


def test_text_names_the_format(sample_path):
    result = run(sample_path)
    assert result.exit_code == 0 and read_string(sample_path.read_text("utf-8")).format in result.stdout


def test_object_and_settings(samples, tmp_path):
    (entry,) = json.loads(run(samples / "orbit.sp3", "--object", "l2", "--json").stdout)["files"]
    assert (entry["objects"], entry["measurements"]["position"]["count"]) == (["L02"], 3)
    assert 'Did you mean "L02"' in str(run(samples / "orbit.sp3", "--object", "L02x").exception)
    (tmp_path / "bare.csv").write_text("utc,x_km,y_km,z_km\n2024-01-01,7000,0,0\n")
    assert "TEME" in run(tmp_path / "bare.csv", "--set", "frame=teme").stdout
    assert 'Did you mean "frame"' in str(run(tmp_path / "bare.csv", "--set", "fram=teme").exception)


def test_model_files_are_read_through(tmp_path):
    header = "modelname TEST\nearth_gravity_constant 3.986e14\nradius 6378137\nmax_degree 2\nend_of_head\n"
    (tmp_path / "field").write_text(header + "gfc 2 0 -4.8e-4 0\ngfc 2 1 0 0\ngfc 2 2 0 0\n")
    (entry,) = json.loads(run(tmp_path / "field", "--json").stdout)["files"]
    assert entry["facts"]["j2"] == pytest.approx(4.8e-4 * 5**0.5)
    (tmp_path / "case.toml").write_text("inputs = [")
    assert "not valid TOML" in str(run(tmp_path / "case.toml").exception)


def test_jax_is_not_imported(samples):
    script = "import sys, fitting.cli.inspect as i; i.inspect(sys.argv[1:]); sys.exit('jax' in sys.modules)"
    files = [path for path in samples.iterdir() if path.suffix != ".md"]
    subprocess.run([sys.executable, "-c", script, *files], check=True, capture_output=True)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ('inputs = ["a.sp3"]\n[model]\ndegree = 20\n', "case"),
        ('inputs = ["a.sp3"\n', "case"),
        ('{\n "format_version": 1, "status": "converged"}', "result"),
        ("earth_gravity_constant 3.986e14\nend_of_head\ngfc 2 0 -4.8e-4 0\n", "gravity"),
        (" 55.565 Om1 2 0 -6.5 0.1 -0.0 -0.0\n", "ocean-tides"),
        ("DATATYPE CssiSpaceWeather\nBEGIN OBSERVED\n", "space-weather"),
        ("DATE,BSRN,ND,AP_AVG,F10.7_OBS\n", "space-weather"),
        ("24 1 1 60310.00 I  0.136900 0.000020  0.202200 0.000020  I 0.0087000\n", "earth-orientation"),
        ("2024 1 1 0 60310.00 0.136900 0.202200 0.0087000 0.000300 -0.000100\n", "earth-orientation"),
    ],
)
def test_model_files_are_recognised(text, kind):
    assert read_string(text).format == kind
