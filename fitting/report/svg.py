"""The geometry of a chart, for the report's template to draw as SVG.

Places are per cent of a panel, so that it stretches to any width while its text and dots keep their size.
"""

import math

import numpy as np

from fitting.report.charts import Curves, Panel, Series

# Data are rounded to a grid this fine, which bounds the page's size for any number of points.
_COLUMNS, _ROWS = 1000, 200

Limits = tuple[float, float]


def share(values: np.ndarray | float, limits: Limits, log: bool = False) -> np.ndarray:
    """Where `values` lie between the `limits`, from 0 to 1."""
    scale = np.log10 if log else np.asarray
    low, high = scale(limits)
    return (scale(np.clip(values, *limits)) - low) / (high - low)


def ticks(limits: Limits, log: bool = False, whole: bool = False) -> list[tuple[float, str]]:
    """Round values between the `limits`: the share of the way and the label of each."""
    if log:
        low, high = (round(math.log10(limit)) for limit in limits)
        values = 10.0 ** np.arange(low, high + 1, math.ceil((high - low) / 5))
    else:
        least = max((limits[1] - limits[0]) / 6, whole)
        power = 10.0 ** math.floor(math.log10(least))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)
        values = step * np.arange(math.ceil(limits[0] / step), math.floor(limits[1] / step) + 1)
    return [(float(share(value, limits, log)), f"{value:.6g}") for value in values]


def path(series: Series, panel: Panel, chart: Curves) -> str:
    """SVG path data on the grid. A point is a stroke of no length, which its round cap makes a dot."""
    limits = panel.limits()
    x = np.rint(_COLUMNS * share(series.x, chart.limits())).astype(int)

    def rows(y: np.ndarray) -> np.ndarray:
        return np.rint(_ROWS * (1 - share(y, limits, panel.log))).astype(int)

    if series.style == "band":
        x, column = np.unique(x, return_inverse=True)
        widest = np.zeros(len(x))
        np.maximum.at(widest, column, series.y)
        x, y = np.r_[x, x[::-1]], rows(np.r_[widest, -widest[::-1]])
    elif series.style == "line":
        y = rows(series.y)
    else:
        x, y = np.divmod(np.unique(x * (_ROWS + 1) + rows(series.y)), _ROWS + 1)
        return "".join(map("M{} {}h0".format, x.tolist(), y.tolist()))
    return "M" + "L".join(map("{} {}".format, x.tolist(), y.tolist()))


VIEW_BOX = f"0 0 {_COLUMNS} {_ROWS}"
