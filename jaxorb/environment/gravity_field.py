"""A gravity field as fully normalised spherical-harmonic coefficients."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np

from jaxorb._tools.units import takes
from jaxorb.environment import icgem
from jaxorb.environment.dates import date_text
from jaxorb.environment.ephemeris import GM
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import DAY
from jaxorb.errors import InputError, JaxorbWarning, Note, unknown_name
from jaxorb.files.text import FilePath, read_text

SHIPPED_FILE = Path(__file__).parents[1] / "data" / "egm2008.npz"
VARIATIONS_FILE = SHIPPED_FILE.with_name("goco06s.npz")
# The permanent tide's own C20 is A0 H0, and the Earth yields by k20 times that (IERS 2010, eq. 6.14).
_PERMANENT_TIDE, _K20 = 4.4228e-8 * -0.31460, 0.30190
#: What each tide system adds to the Earth's tide-free C20.
TIDE_SYSTEMS = {
    "tide_free": 0.0,
    "zero_tide": _K20 * _PERMANENT_TIDE,
    "mean_tide": (1 + _K20) * _PERMANENT_TIDE,
}
_TIDE_FREE_C20 = -4.841653e-4  # to 5e-10 since 1976


@dataclass(frozen=True, eq=False)
class GravityField:
    """`c[n, m]` and `s[n, m]` to `degree`, with the `gm` (m^3/s^2) and `radius` (m) that go with them.

    `tide_system` is "tide_free", "zero_tide", "mean_tide" or "unknown". A field that changes with time
    holds its latest reference values until `at` fixes the date.
    """

    name: str
    gm: float
    radius: float
    c: np.ndarray = field(repr=False)
    s: np.ndarray = field(repr=False)
    tide_system: str
    degree: int
    variations: np.ndarray = field(default_factory=lambda: np.zeros(0, icgem.VARIATION), repr=False)

    @staticmethod
    @cache
    def default() -> "GravityField":
        """EGM2008 (Pavlis et al. 2012) to degree 120, tide-free."""
        with np.load(SHIPPED_FILE) as archive:
            gm, radius, c, s = (archive[key] for key in ("gm", "radius", "c", "s"))
        c.flags.writeable = s.flags.writeable = False
        return GravityField("EGM2008", float(gm), float(radius), c, s, "tide_free", len(c) - 1)

    @staticmethod
    @cache
    def time_variable() -> "GravityField":
        """GOCO06s (Kvas et al. 2021) with its trends and annual terms to degree 20, and EGM2008 beyond."""
        with np.load(VARIATIONS_FILE) as archive:
            variations = archive["terms"]
        static = GravityField.default()
        references = _reference_values(variations, static.degree + 1)
        terms = np.where(references != 0, references, static.c + 1j * static.s)
        terms.flags.writeable = variations.flags.writeable = False
        return replace(static, name="GOCO06s and EGM2008", c=terms.real, s=terms.imag, variations=variations)

    @staticmethod
    def read(path: FilePath, epoch: Epoch | None = None, degree: int | None = None) -> "GravityField":
        """An ICGEM file (format 1 or 2), or the plain columns of EGM96 and EGM2008.

        It is read to `degree` at most (360 unless given), and fixed at `epoch` if there is one.
        """
        name, gm, radius, tide_system, terms, variations = icgem.read(read_text(path), str(path), degree)
        terms = terms + _reference_values(variations, len(terms))
        found = GravityField(
            name, gm, radius, terms.real, terms.imag, tide_system, len(terms) - 1, variations
        )
        return found if epoch is None else found.at(epoch)

    @property
    def body(self) -> str | None:
        """The body that has this GM, if any has."""
        return next((name for name, gm in GM.items() if abs(self.gm / gm - 1) < 1e-3), None)

    @property
    def j2(self) -> float:
        """The unnormalised -C20, in this field's tide system."""
        return float(-np.sqrt(5) * self.c[2, 0]) if self.degree >= 2 else 0.0

    def truncated(self, degree: int, order: int | None = None) -> "GravityField":
        """The terms up to `degree` and `order`; the arrays stay square."""
        order = degree if order is None else order
        if not (0 <= degree <= self.degree and degree == int(degree)):
            raise InputError(
                f"the degree must be a whole number from 0 to {self.degree}, where {self.name} ends, not "
                f"{degree}. For more, give a larger ICGEM file."
            )
        if not (0 <= order <= degree and order == int(order)):
            raise InputError(f"the order must be a whole number from 0 to the degree, {degree}, not {order}.")
        size = int(degree) + 1
        c, s = (np.where(np.arange(size) <= order, x[:size, :size], 0.0) for x in (self.c, self.s))
        kept = (self.variations["n"] <= degree) & (self.variations["m"] <= order)
        return replace(self, c=c, s=s, degree=size - 1, variations=self.variations[kept])

    def in_tide_system(self, name: str) -> "GravityField":
        """The same field of the Earth with C20 in another tide system. `Tides` goes with "tide_free"."""
        target = icgem.tide_system_name(name)
        if target not in TIDE_SYSTEMS:
            raise InputError(unknown_name("tide system", name, TIDE_SYSTEMS))
        if target == self.tide_system or self.degree < 2:
            return replace(self, tide_system=target)
        if self.body != "Earth":
            raise InputError(
                f"{self.name} is not a field of the Earth, so its tide system cannot be changed."
            )
        c = self.c.copy()
        c[2, 0] += TIDE_SYSTEMS[target] - TIDE_SYSTEMS[self._stated_or_likely_system()]
        return replace(self, c=c, tide_system=target)

    @takes(epoch=Epoch.parse)
    def at(self, epoch: Epoch) -> "GravityField":
        """The static field at `epoch`, with trends and periodic terms summed."""
        terms = self.variations
        if not len(terms):
            return self
        whole, seconds = epoch.mjd("TT")
        day = float(whole + seconds / DAY)
        first, last = terms["start"].min(), terms["stop"].max()
        if not first <= day < last:
            dates = " to ".join(date_text([first, last]))
            message = f"{self.name} is valid from {dates}; its values at the nearer end are used."
            warnings.warn(Note(message, "gravity-field"), JaxorbWarning, stacklevel=2)
            day = float(np.clip(day, first, last - 1e-6))
        terms = terms[(terms["start"] <= day) & (day < terms["stop"])]
        if {*self.variations[["n", "m"]].tolist()} - {*terms[terms["kind"] == "gfct"][["n", "m"]].tolist()}:
            raise InputError(f"{self.name} lacks some of its coefficients on {date_text(day)}.")
        years = (day - terms["reference"]) / 365.25
        phase = 2 * np.pi * years / terms["period"]
        kinds = [terms["kind"] == kind for kind in ("trnd", "acos", "asin")]
        factors = np.select(kinds, [years, np.cos(phase), np.sin(phase)], 1.0)
        change = -_reference_values(self.variations, self.degree + 1)
        np.add.at(change, (terms["n"], terms["m"]), factors * terms["value"])
        return replace(self, c=self.c + change.real, s=self.s + change.imag, variations=terms[:0])

    def _stated_or_likely_system(self) -> str:
        if self.tide_system in TIDE_SYSTEMS:
            return self.tide_system
        excess = self.c[2, 0] - _TIDE_FREE_C20
        likely = min(TIDE_SYSTEMS, key=lambda name: abs(excess - TIDE_SYSTEMS[name]))
        message = f'{self.name} states no tide system; by its C20 it is taken as "{likely}".'
        warnings.warn(
            Note(f"{message} Add a tide_system line to its header to be sure.", "gravity-field"),
            JaxorbWarning,
            stacklevel=3,
        )
        return likely


def _reference_values(variations: np.ndarray, size: int) -> np.ndarray:
    """C + iS of the latest reference value of each coefficient that varies."""
    values = np.zeros((size, size), complex)
    constants = variations[variations["kind"] == "gfct"]
    for term in constants[np.argsort(constants["start"])]:
        values[term["n"], term["m"]] = term["value"]
    return values
