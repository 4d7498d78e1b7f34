"""Charts as plain data. `svg` draws them for the report and `figure` with matplotlib.

Importing matplotlib takes longer than a small fit, which is why the report does without it.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

# Red is kept for rejected points.
_COLOURS = (
    *("#1f6fb4", "#e08a00", "#2a9d5c", "#8e5bc0", "#17a5b8", "#8c5a3c", "#d870b8", "#6b7480", "#9aa31c"),
    *("#123c78", "#f2c14e", "#7fd08f", "#4d2a80", "#86c5ee", "#0b5d4b", "#c9a78a", "#b9a5e6", "#5c5c14"),
    *("#111111", "#b5d334", "#00d0b0", "#ff9e80", "#7a1f5c", "#b8c0c8", "#5a6ff0", "#a66a00", "#f7b6dd"),
)
REJECTED, OTHERS = "#d62728", "#d5d9de"


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


@dataclass(frozen=True)
class Series:
    """A "band" reaches from -y to y. A series without a `label` stays out of the legend."""

    x: np.ndarray
    y: np.ndarray
    style: Literal["points", "line", "band", "rejected"] = "points"
    label: str = ""
    colour: str = _COLOURS[0]


@dataclass(frozen=True)
class Panel:
    label: str
    series: list[Series]
    log: bool = False

    def limits(self) -> tuple[float, float]:
        """Of the vertical axis. Rejected points may double it; beyond that, they sit on its edge."""
        kept = [s for s in self.series if s.style != "rejected" and len(s.y)] or self.series
        values = np.concatenate([s.y for s in kept])
        if self.log:
            powers = np.log10(values[values > 0]) if np.any(values > 0) else np.zeros(1)
            return 10 ** np.floor(powers.min() - 0.05), 10 ** np.ceil(powers.max() + 0.05)
        reach = float(np.abs(values).max()) or 1.0
        reach = 1.08 * min(max(reach, *(np.abs(s.y).max(initial=0) for s in self.series)), 2 * reach)
        return -reach, reach


@dataclass(frozen=True)
class Curves:
    """Panels above one another that share the horizontal axis. `marks` are dashed lines across it."""

    title: str
    caption: str
    x_label: str
    panels: list[Panel]
    marks: tuple[float, ...] = ()
    whole_x: bool = False
    burns: tuple[float, ...] = ()  #: solid lines

    def limits(self) -> tuple[float, float]:
        x = np.concatenate([series.x for panel in self.panels for series in panel.series])
        margin = 0.015 * float(np.ptp(x)) or 0.5
        return float(x.min()) - margin, float(x.max()) + margin

    def legend(self) -> list[Series]:
        return list({s.label: s for panel in self.panels for s in panel.series if s.label}.values())


@dataclass(frozen=True)
class Bars:
    """Positive sizes on a logarithmic scale."""

    title: str
    caption: str
    unit: str
    sizes: dict[str, float]

    def limits(self) -> tuple[float, float]:
        powers = np.log10(list(self.sizes.values()))
        return 10 ** np.floor(powers.min() - 0.5), 10 ** np.ceil(powers.max())


@dataclass(frozen=True)
class Matrix:
    """A square of values from -1 to 1."""

    title: str
    caption: str
    names: list[str]
    values: np.ndarray


Chart = Curves | Bars | Matrix
