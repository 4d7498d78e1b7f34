"""The charts of a fit."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from fitting.measurements.registry import all_kinds
from fitting.pipeline.plausibility import sizes_of_forces
from fitting.problem.observations import data_span
from fitting.report.charts import OTHERS, REJECTED, Bars, Chart, Curves, Matrix, Panel, Series, colour
from fitting.report.tables import force_words
from fitting.results.comparison import rtn_sigmas
from fitting.results.outcome import Outcome
from fitting.results.residuals import Residuals
from fitting.results.units import suitable
from jaxorb._tools.vectors import RTN_AXES
from jaxorb.errors import InputError, unknown_name

_KINDS = {"azel": "azimuth and elevation", "radec": "right ascension and declination"}
_SAMPLES = 256
_MOST_CORRELATIONS, _MOST_STATIONS = 24, 27


def charts(result: Outcome, *names: str) -> list[Chart]:
    """Those of the `names`, or all. A failed fit has few or none."""
    if unknown := set(names) - set(CHARTS):
        raise InputError(unknown_name("plot", min(unknown), CHARTS))
    return [chart for name in names or CHARTS for chart in CHARTS[name](result)]


def _residuals(result: Outcome) -> Iterator[Chart]:
    caption = "Observed minus computed. A pattern is something that the model leaves out."
    return _residual_charts(result, result.residuals, "Residuals", caption)


def _withheld(result: Outcome) -> Iterator[Chart]:
    caption = "Observed minus predicted, for measurements that the fit has not seen."
    return _residual_charts(result, result.withheld, "Withheld residuals", caption)


def _residual_charts(
    result: Outcome, tables: Mapping[str, Residuals], title: str, caption: str
) -> Iterator[Chart]:
    # A station keeps its colour from chart to chart. Of very many, only the busiest are named.
    every = (*result.residuals.values(), *result.withheld.values())
    counts = Counter(str(name) for table in every for name in table.stations)
    stations = sorted(name for name, _ in counts.most_common(_MOST_STATIONS))
    for kind, table in tables.items():
        unit, components, (x, x_label) = table.unit, table.components, _time_axis(result, table.times)
        typical = table.values[table.used] if table.used.any() else table.values
        size, name = suitable(float(np.abs(typical).max()), unit)
        panels = []
        for component, values in zip(components, table.values.T / size, strict=True):
            series = [
                Series(x[rows], values[rows], "points", station, colour(index))
                for index, station in enumerate(stations)
                if (rows := table.used & (table.stations == station)).any()
            ]
            if (rest := table.used & ~np.isin(table.stations, stations)).any():
                series.insert(0, Series(x[rest], values[rest], "points", "others", OTHERS))
            if not table.used.all():
                series.append(Series(x[~table.used], values[~table.used], "rejected", "rejected", REJECTED))
            panels.append(Panel(f"{_words(component)} ({name})", series))
        note = "" if table.used.all() else " Rejected points beyond the scale sit on its edge."
        yield _with_burns(
            Curves(f"{title}: {_words(kind)}", caption + note, x_label, panels), result, table.times
        )


def _accelerations(result: Outcome) -> Iterator[Chart]:
    if not (result.converged and result.answer()[0].smoother and (found := result.accelerations)):
        return
    panels, (x, x_label) = [], _time_axis(result, found.times)
    for component, values, sigmas in zip(RTN_AXES, found.values.T, found.sigmas.T, strict=True):
        size = 10 ** np.floor(np.log10(max(np.abs(values).max(), sigmas.max())))
        band = Series(x, sigmas / size, "band", "1 sigma", colour(1))
        panels.append(
            Panel(
                f"{_words(component)} ({size:.0e} m/s^2)",
                [band, Series(x, values / size, "line", "estimate")],
            )
        )
    caption = "What the process noise adds to the force model. accelerations.csv has the values."
    yield _with_burns(Curves("Empirical accelerations", caption, x_label, panels), result, found.times)
    if found.density is not None and found.density[:, 2].max() > 0:
        size = 10 ** np.floor(np.log10(found.density[:, 2].max()))
        fitted, _, model = np.maximum(found.density.T / size, 1e-3)
        series = [Series(x, model, "line", "model", colour(1)), Series(x, fitted, "line", "estimate")]
        panel = Panel(f"density ({size:.0e} kg/m^3)", series, log=True)
        caption = "Along the orbit. Its mean level goes with the fitted Cd."
        yield _with_burns(Curves("Density", caption, x_label, [panel]), result, found.times)


def _with_burns(chart: Curves, result: Outcome, times: np.ndarray) -> Curves:
    """With a mark in the middle of each burn among the chart's `times`."""
    middles = (float(result.reference.seconds(burn.epoch)) + burn.duration / 2 for burn in result.burns)
    inside = [time for time in middles if times.min() <= time <= times.max()]
    marks = _time_axis(result, np.r_[times, inside])[0][len(times) :]
    return replace(
        chart, burns=tuple(marks), caption=chart.caption + " A solid line marks a burn." * bool(inside)
    )


def _errors(result: Outcome) -> Iterator[Chart]:
    if not result.converged:
        return
    estimate, orbit = result.answer()
    fitted, errors = data_span(estimate.problem.blocks), None
    if (comparison := result.comparison) and len(comparison.times):
        times, sigmas, errors = comparison.times, comparison.sigmas, comparison.errors
        title = "Errors against the compared ephemeris"
        caption = "The ephemeris minus the fitted orbit, and the orbit's own three-sigma band."
    else:
        times = np.linspace(*fitted, _SAMPLES)
        sigmas = rtn_sigmas(*orbit.at(times))
        title = "Uncertainty of the orbit"
        caption = (
            "Three sigma. With --compare and an independent ephemeris, its errors are drawn in the band."
        )
    panels, (x, x_label) = [], _time_axis(result, np.r_[times, fitted])
    for k, component in enumerate(RTN_AXES):
        size, name = suitable(3 * float(sigmas[:, k].max()), "m")
        series = [Series(x[:-2], 3 * sigmas[:, k] / size, "band", "3 sigma", colour(1))]
        if errors is not None:
            series.insert(0, Series(x[:-2], errors[:, k] / size, "points", "error"))
        panels.append(Panel(f"{_words(component)} ({name})", series))
    marks = tuple(end for end, time in zip(x[-2:], fitted, strict=True) if times[0] < time < times[-1])
    caption += " The fitted data end at a dashed line." * bool(marks)
    yield _with_burns(Curves(title, caption, x_label, panels, marks), result, np.r_[times, fitted])


def _correlations(result: Outcome) -> Iterator[Chart]:
    if not result.converged:
        return
    names, covariance = result.names[:_MOST_CORRELATIONS], result.covariance
    sigmas = np.sqrt(np.diag(covariance))
    caption = "Near 1 or -1, the data hardly tell two quantities apart."
    if len(names) < len(sigmas):
        caption += f" These are the first {len(names)} of {len(sigmas)}; result.json has all."
    yield Matrix(
        "Correlations", caption, names, (covariance / np.outer(sigmas, sigmas))[: len(names), : len(names)]
    )


def _convergence(result: Outcome) -> Iterator[Chart]:
    panels, counts = [], np.array([step.observations for step in result.history])
    for kind in dict.fromkeys(kind for step in result.history for kind in step.median):
        y = np.array([step.median.get(kind, np.nan) for step in result.history])
        if len(x := np.flatnonzero(np.isfinite(y) & (y > 0))):
            size, name = suitable(float(y[x].min()), all_kinds()[kind].unit)
            series = [Series(x, y[x] / size, "line"), Series(x, y[x] / size)]
            panels.append(Panel(f"{_words(kind)} ({name})", series, log=True))
    if panels:
        marks = tuple(np.flatnonzero(np.diff(counts)) + 0.5)
        caption = "The median size of the residuals." + " The arc changes at each dashed line." * bool(marks)
        yield Curves("Convergence", caption, "iteration", panels, marks, whole_x=True)


def _forces(result: Outcome) -> Iterator[Chart]:
    if not result.converged:
        return
    sizes = sizes_of_forces(result.answer()[0])
    rms = {
        force_words(name): sizes[name] for name in sorted(sizes, key=lambda n: -sizes[n]) if sizes[name] > 0
    }
    caption = "The RMS acceleration of each force over the fitted arc, on a logarithmic scale."
    yield Bars("Force budget", caption, "m/s^2", rms)


def _time_axis(result: Outcome, times: np.ndarray) -> tuple[np.ndarray, str]:
    size, name = suitable(float(np.abs(times).max()) / 3, "s")
    return times / size, f"{name} from {str(result.epoch)[:19].replace('T', ' ')} UTC"


def _words(name: str) -> str:
    return {"along": "along-track", "cross": "cross-track", **_KINDS}.get(name, name.replace("_", " "))


CHARTS: dict[str, Callable[[Outcome], Iterator[Chart]]] = {
    "residuals": _residuals,
    "withheld": _withheld,
    "errors": _errors,
    "accelerations": _accelerations,
    "correlations": _correlations,
    "convergence": _convergence,
    "forces": _forces,
}
