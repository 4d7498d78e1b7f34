"""The kinds of station measurement that files hold. `fitting.measurements` models each."""

from typing import NamedTuple


class Columns(NamedTuple):
    unit: str
    dimension: str
    #: A column for each component, with its other names.
    names: dict[str, str]


KINDS = {
    "range": Columns("m", "length", {"range": "rho slant_range"}),
    "range_rate": Columns("m/s", "speed", {"range_rate": "rho_dot range_dot"}),
    "frequency": Columns("Hz", "frequency", {"frequency": "freq receive_freq received_frequency"}),
    "azel": Columns("rad", "angle", {"azimuth": "az", "elevation": "el elev"}),
    "radec": Columns("rad", "angle", {"ra": "right_ascension", "dec": "declination"}),
}
#: The kinds that the formats of minor planets hold, with their units.
MINOR_PLANET_UNITS = {"astrometry": "rad", "delay": "s", "doppler": "Hz"}
UNITS = {name: kind.unit for name, kind in KINDS.items()} | MINOR_PLANET_UNITS
