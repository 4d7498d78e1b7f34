"""Numbers in units that suit their size."""

import math

from fitting.inputs.settings import YEAR

_LENGTHS = ((1e3, "km"), (1.0, "m"), (1e-2, "cm"), (1e-3, "mm"))
_SCALES = {
    "m": _LENGTHS,
    "m/s": tuple((size, f"{name}/s") for size, name in _LENGTHS),
    "s": (
        (YEAR, "years"),
        (86400.0, "days"),
        (3600.0, "hours"),
        (60.0, "minutes"),
        (1.0, "seconds"),
        (1e-3, "ms"),
        (1e-6, "us"),
    ),
}
_ARCSECOND = math.pi / 648000


def suitable(value: float, unit: str) -> tuple[float, str]:
    """The size and name of a unit in which to show `value`."""
    if unit == "rad":
        return (_ARCSECOND, "arcsec") if abs(value) < 360 * _ARCSECOND else (math.pi / 180, "deg")
    scales = _SCALES.get(unit, ((1.0, unit),))
    if unit == "s" and not value:
        return 1.0, "seconds"
    return next((scale for scale in scales if abs(value) >= scale[0]), scales[-1])


def readable(value: float, unit: str) -> tuple[float, str]:
    """Like `suitable` for an angle. Any other unit stays, as a setting would take it."""
    return suitable(value, unit) if unit == "rad" else (1.0, unit)


def quantity(value: float | None, unit: str) -> str:
    """To three figures."""
    if value is None:
        return "-"
    size, name = suitable(value, unit)
    return f"{float(f'{value / size:.3g}'):g} {name}"


def with_sigma(value: float, sigma: float) -> str:
    """The value to the second figure of its sigma."""
    if not (value and sigma and math.isfinite(value + sigma)):
        return f"{value:.6g} +- {sigma:.2g}"
    decimals = 1 - int(f"{sigma:.1e}".partition("e")[2])
    if -3 <= decimals <= 6:
        return " +- ".join(f"{round(x, decimals):z.{max(decimals, 0)}f}" for x in (value, sigma))
    figures = min(max(math.floor(math.log10(abs(value))) + decimals + 1, 2), 16)
    return f"{value:#.{figures}g}".rstrip(".") + f" +- {sigma:.1e}"
