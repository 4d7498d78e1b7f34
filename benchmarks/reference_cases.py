"""Orbits and models for the propagations in a folder of reference answers."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxorb
from jaxorb import environment, forces


class Case(NamedTuple):
    name: str
    orbit: jaxorb.Orbit
    model: jaxorb.Model
    reference: dict[str, Any]


class Circle(eqx.Module):
    """A body on a circular orbit whose node is the x axis."""

    radius: float
    rate: float
    phase: float
    inclination: float

    def __call__(self, t: Array) -> Array:
        angle = self.phase + self.rate * t
        across = jnp.sin(angle)
        tilt = jnp.cos(self.inclination), jnp.sin(self.inclination)
        return self.radius * jnp.stack([jnp.cos(angle), across * tilt[0], across * tilt[1]])


def reference_cases(folder: Path) -> list[dict[str, Any]]:
    files = sorted(folder.glob("propagation*.json"))
    if not files:
        raise jaxorb.InputError("no propagation*.json files here", folder)
    return [case for file in files for case in json.loads(file.read_text())["cases"]]


def build(case: dict[str, Any], folder: Path) -> Case:
    specs = dict(case["forces"])
    gm = specs.pop("point_mass")["gm"]
    span = min(0.0, *case["times"]), max(0.0, *case["times"])
    epoch = jaxorb.Epoch.parse(case["epoch_utc"], "UTC") if "epoch_utc" in case else None
    builder = _Builder(case, folder, gm, epoch, span)
    made = {name: getattr(builder, name)(**spec) for name, spec in specs.items()}
    # The references know no ground.
    model = jaxorb.Model(jaxorb.Body("Earth", gm, 0.0), made, epoch)
    return Case(case["name"], jaxorb.Orbit(case["initial_state"], epoch), model, case)


class _Builder:
    """One method for each force that a reference file can name."""

    def __init__(self, case: dict[str, Any], folder: Path, gm: float, epoch: Any, span: tuple[float, float]):
        self.case, self.folder, self.gm, self.arc = case, folder, gm, (epoch, *span)
        if epoch is not None:
            self.eop = environment.EarthOrientation.from_rows(case["eop"])
            self.rotation = environment.earth_rotation(*self.arc, self.eop)

    def j2(self, j2: float, radius: float) -> forces.J2:
        return forces.J2(j2, self.gm, radius)

    def drag_exponential(
        self, rho0: float, r0: float, scale_height: float, omega: float, **body: float
    ) -> Any:
        return forces.Drag(environment.ExponentialAtmosphere(rho0, r0, scale_height, (0, 0, omega)), **body)

    def third_body_circular(self, gm: float, **circle: float) -> forces.ThirdBody:
        return forces.ThirdBody(gm, Circle(**{name: float(value) for name, value in circle.items()}))

    def harmonics(self, file: str, degree: int, order: int) -> forces.Harmonics:
        self.field = environment.GravityField.read(self.folder / file).truncated(degree, order)
        return forces.Harmonics.from_field(self.field, self.rotation)

    def sun(self, gm: float) -> forces.ThirdBody:
        return forces.ThirdBody(gm, environment.body_position("Sun", "Earth", *self.arc))

    def moon(self, gm: float) -> forces.ThirdBody:
        return forces.ThirdBody(gm, environment.body_position("Moon", "Earth", *self.arc))

    def solid_tides(self, frequency_dependent: bool, pole_tide: bool, **love: list[float]) -> forces.Tides:
        return forces.Tides.build(
            *self.arc,
            rotation=self.rotation,
            eop=self.eop,
            gm=self.gm,
            love=environment.LoveNumbers(**love),
            frequency_dependent=frequency_dependent,
            pole_tide=pole_tide,
            mean_pole="2010",
        )

    def srp(
        self, pressure_at_au: float, au: float, earth_radius: float, sun_radius: float, **body: float
    ) -> Any:
        sun = environment.body_position("Sun", "Earth", *self.arc)
        pressure = pressure_at_au * (au / 149597870700.0) ** 2
        return forces.RadiationPressure(
            sun, forces.Shadow(earth_radius, sun_radius), **body, pressure=pressure
        )

    def drag_nrlmsise00(self, f107: float, f107a: float, ap: float, **body: float) -> forces.Drag:
        weather = environment.SpaceWeather.constant(f107, f107a, ap)
        a, e = np.asarray(jaxorb.Orbit(self.case["initial_state"]).elements(self.gm))[:2]
        heights = {"lowest": a * (1 - e) - 6.39e6, "highest": a * (1 + e) - 6.35e6}
        return forces.Drag(environment.DensityTable.nrlmsise00(*self.arc, weather=weather, **heights), **body)

    def drag_exponential_geodetic(self, rho0: float, h0: float, scale_height: float, **body: float) -> Any:
        air = environment.GeodeticExponentialAtmosphere(rho0, h0, scale_height, self.rotation)
        return forces.Drag(air, **body)

    def relativity(self, gm: float) -> forces.Relativity:
        return forces.Relativity(gm)
