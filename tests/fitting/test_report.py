import dataclasses
import re
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest

import fitting
from fitting.report import svg
from fitting.report.charts import Curves, Panel, Series
from fitting.report.page import page
from fitting.report.plots import charts
from fitting.results.units import quantity, with_sigma
from jaxorb import InputError, NoAnswerError

matplotlib.use("agg")


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.text += data


def test_page_has_the_verdict_first_and_needs_no_other_file(result):
    html = page(result)
    parsed = Parsed(html)
    titles = "The fit converged", "Parameters", "Residuals: position", "Errors against", "Correlations"
    places = [parsed.text.index(title) for title in (*titles, "Convergence", "Force budget", "Data sources")]
    assert places == sorted(places) and "simulated data" in parsed.text
    assert not parsed.tags & {"script", "link", "img"} and not parsed.attributes & {"src", "href"}
    assert not re.search(r"\bnan\b|url\(", html)


def test_charts_hold_the_right_numbers(result):
    residuals, errors, forces = charts(result, "residuals", "errors", "forces")
    along = residuals.panels[1]
    assert along.label == "along-track (m)" and along.series[0].x[-1] == 6
    assert np.array_equal(along.series[0].y, result.residuals["position"].values[:, 1])
    assert errors.marks == (6,) and errors.x_label == "hours from 2024-03-01 00:00:00 UTC"
    assert all(np.all(np.abs(points.y) < band.y) for points, band in (p.series for p in errors.panels))
    assert forces.sizes["point mass"] == pytest.approx(3.986e14 / 8e6**2, rel=0.01)
    # Over a circle at 60 degrees, the mean of 1 - 2 sin^2(latitude) + 5 sin^4(latitude) is 1.305.
    share = 1.5 * 1.0826e-3 * (6378 / 8000) ** 2 * np.sqrt(1.305)
    assert forces.sizes["gravity"] / forces.sizes["point mass"] == pytest.approx(share, rel=0.02)


def test_points_land_where_the_ticks_say_and_far_outliers_on_the_edge():
    used = Series(np.array([0.0, 10.0]), np.array([-2.0, 1.0]))
    rejected = Series(np.array([5.0]), np.array([1e9]), "rejected")
    panel = Panel("", [used, rejected])
    chart = Curves("", "", "", [panel])
    across, up = ({label: at for at, label in svg.ticks(part.limits())} for part in (chart, panel))
    assert svg.path(used, panel, chart).startswith(f"M{1000 * across['0']:.0f} {200 * (1 - up['-2']):.0f}h0")
    assert svg.path(rejected, panel, chart) == "M500 0h0"


def test_python_draws_the_same_charts(result):
    figure = result.plot()
    figure.canvas.draw()
    assert [part.get_suptitle() for part in figure.subfigs] == [chart.title for chart in charts(result)]
    (line,) = result.plot("residuals").axes[2].lines
    assert np.array_equal(line.get_ydata(), result.residuals["position"].values[:, 2])
    with pytest.raises(InputError, match="residuals"):
        result.plot("residual")


def test_fit_that_never_started_still_has_a_page(result):
    failed = dataclasses.replace(
        result, status="diverged", message="no orbit fits.", history=[], residuals={}, comparison=None
    )
    assert "No orbit fits." in Parsed(page(failed)).text and "No orbit fits." in failed._repr_html_()
    with pytest.raises(NoAnswerError, match="nothing to plot"):
        failed.plot()


def test_hostile_names_stay_text(jaxorb_command, folder, edited, tmp_path):
    name, station = "../../<script>alert(1)</script>", "=$\\x$<img/src=x>"
    files = [
        edited(file, lambda text: text.replace("TESTSAT", name).replace("North", station))
        for file in ("tracking.csv", "stations.csv")
    ]
    settings = {"forces": "j2", "estimate": "j2", "process_noise": "off", "object": name}
    result = fitting.fit(
        files, orbit=fitting.read(folder / "truth.toml").settings.table()["orbit"], **settings
    )
    result.warnings.append(name)
    written = result.save(tmp_path / "deep/out")
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == {*written, *files}
    for html in (page(result), result._repr_html_()):
        assert name in Parsed(html).text and not Parsed(html).tags & {"script", "img"}
    assert station in Parsed(page(result)).text
    assert f",'{station}," in (tmp_path / "deep/out/residuals.csv").read_text()
    assert fitting.read(tmp_path / "deep/out/case.toml").settings.object == name
    result.plot("residuals").canvas.draw()
    escape = jaxorb_command("fit", folder / "case.toml", "--object", "\x1b[2J", "--out", tmp_path / "none")
    assert escape.status == 2 and "\x1b" not in escape.err


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (quantity(0.0312, "m"), "3.12 cm"),
        (quantity(-1.2346e7, "m"), "-12300 km"),
        (quantity(4.848e-6, "rad"), "1 arcsec"),
        (quantity(0.01, "rad"), "0.573 deg"),
        (quantity(0.0, "m/s"), "0 mm/s"),
        (with_sigma(2.59944321, 0.00091), "2.59944 +- 0.00091"),
        (with_sigma(0.00996, 0.002), "0.0100 +- 0.0020"),
        (with_sigma(19437.2, 131.0), "19440 +- 130"),
        (with_sigma(1.08259761e-3, 2.2e-9), "0.0010825976 +- 2.2e-09"),
    ],
)
def test_numbers_read_well(text, expected):
    assert text == expected
