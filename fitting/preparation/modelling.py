"""The force model for a run."""

import numpy as np

from fitting import satellites
from fitting.data import Data
from fitting.formats.records import Manoeuvre
from fitting.preparation.observations import Scene
from fitting.preparation.other_bodies import is_earth_spacecraft, natural_choices, other_degree, other_model
from fitting.settings import Settings, stated_time
from jaxorb import environment, forces
from jaxorb.earth import apsides, earth_model, usual_degree
from jaxorb.environment.frames import transform
from jaxorb.errors import InputError, warn
from jaxorb.forces.base import AbstractForce
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.propagation import Options

USUAL_MASS, USUAL_AREA = 1000.0, 10.0
# Below this height of perigee, the error of one constant Cd swamps the ocean tides.
_SWAMPED_BY_DRAG = 6e5
# The degree that GNSS analysis centres use. One degree for all lets a batch share one compiled program.
_NAVIGATION_DEGREE, _NAVIGATION_PERIGEE = 12, 2e7
_EMPIRICAL_SHAPES = {"along": (), "once_per_rev": (4,), "polynomial": (6,), "ecom": (5,)}


def options_of(settings: Settings) -> Options:
    return Options(settings.tolerance, settings.formulation, settings.solver)


def with_body_chosen(data: Data) -> Data:
    """The data, with the mass, area, Cd, Cr and burns that the files or the list of satellites give."""
    settings, stated = data.settings, {}
    if satellite := satellites.lookup(settings.object or ""):
        stated = {"mass": satellite.mass, "area": satellite.area, "cr": satellite.cr}
    for record in (*data.records("ephemerides"), *data.records("states")):
        stated |= {name: value for name, value in record.properties.items() if value > 0}
    given = settings.table()
    wanted = ("mass", "area", "cd", "cr")
    chosen: dict[str, object] = {
        name: stated[name] for name in wanted if name in stated and name not in given
    }
    if not settings.burns:
        burns = {str(burn.start): burn for record in data.records("states") for burn in record.manoeuvres}
        chosen["burns"] = [_burn_setting(burn) for burn in burns.values()]
    data = data.updated(chosen)
    return data.updated(natural_choices(data))


def _burn_setting(burn: Manoeuvre) -> dict[str, object]:
    axes = {"RTN": "local", "TNW": "velocity"}.get(burn.frame, "inertial")
    delta_v = transform(burn.delta_v, burn.start, burn.frame, "GCRF") if axes == "inertial" else burn.delta_v
    return {"epoch": str(burn.start), "delta_v": delta_v.tolist(), "duration": burn.duration, "axes": axes}


def with_forces_chosen(data: Data, scene: Scene, state: np.ndarray) -> Data:
    """The data, with every setting of the model spelled out to suit an orbit like that of `state`."""
    settings = data.settings
    chosen: dict[str, object] = {"mass": USUAL_MASS, "area": USUAL_AREA}
    if settings.forces == "auto" and not is_earth_spacecraft(settings, scene.center):
        chosen["degree"] = other_degree(data, state)
    elif settings.forces == "auto":
        field = _gravity(data)
        perigee = apsides(state, field.gm)[0]
        degree = usual_degree(field, perigee)
        if "ecom" in (settings.estimate or ()) and perigee > _NAVIGATION_PERIGEE:
            degree = min(degree, _NAVIGATION_DEGREE)
        swamped = perigee - field.radius < _SWAMPED_BY_DRAG and settings.process_noise != "estimate"
        laser = any(track.wavelength for track in data.records("tracks"))
        ocean_degree = 0 if swamped else 20 if degree > 30 else 12 if degree > 12 else 4
        chosen |= {"degree": degree, "ocean_degree": ocean_degree, "earth_radiation": laser}
    return data.updated({name: value for name, value in chosen.items() if getattr(settings, name) is None})


def build_model(data: Data, scene: Scene, state: np.ndarray, span: tuple[float, float]) -> Model:
    """The model over `span` seconds from the scene's epoch, after `with_forces_chosen`."""
    settings = data.settings
    if not is_earth_spacecraft(settings, scene.center):
        return _completed(other_model(data, scene, Orbit(state, scene.epoch), span), data, scene)
    ocean, weather = data.path_of("ocean-tides"), data.path_of("space-weather")
    model = earth_model(
        Orbit(state, scene.epoch),
        span,
        mass=settings.mass or USUAL_MASS,
        area=USUAL_AREA if settings.area is None else settings.area,
        preset=settings.forces,
        without=settings.without,
        degree=settings.degree,
        ocean_degree=settings.ocean_degree or 0,
        gravity=_gravity(data),
        ocean=environment.OceanTides.read(ocean) if ocean else None,
        eop=scene.eop,
        weather=environment.SpaceWeather.read(weather) if weather else None,
        storm_time=settings.storm_time,
    )
    return _completed(model, data, scene)


def _completed(model: Model, data: Data, scene: Scene) -> Model:
    """With the user's own forces, and the empirical forces, burns and values that the settings hold."""
    settings = data.settings
    model = model.with_forces(**_empirical(settings, model), **_burns(settings, scene))
    model = model.with_forces(**data.own_forces)
    values = {}
    for name, value in settings.values.items():
        if name in model.parameter_names():
            values[name] = (
                np.reshape(value, model.parameter(name).shape) if name in _EMPIRICAL_SHAPES else value
            )
        elif name not in ("cd", "cr"):
            warn(f"{name} is set, but no force of this model has it.")
    return model.replace(values)


def _gravity(data: Data) -> environment.GravityField:
    path = data.path_of("gravity")
    return environment.GravityField.read(path) if path else environment.GravityField.default()


def _empirical(settings: Settings, model: Model) -> dict[str, AbstractForce]:
    """The forces that are present only when they are set, estimated or considered."""
    named = {name.partition(".")[0] for name in (*(settings.estimate or ()), *settings.consider)}
    values = {
        name: np.array(settings.values.get(name, np.zeros(shape)), dtype=float)
        for name, shape in _EMPIRICAL_SHAPES.items()
        if name in named or name in settings.values
    }
    added: dict[str, AbstractForce] = {}
    if "along" in values:
        if values["along"].ndim:
            raise InputError("along takes one number, in m/s^2.")
        added["along"] = forces.AlongTrack(values["along"])
    if "once_per_rev" in values:
        added["once_per_rev"] = forces.OncePerRevolution(values["once_per_rev"])
    if "polynomial" in values:
        if values["polynomial"].size % 3:
            raise InputError("polynomial takes three numbers (radial, along, cross) for each power of time.")
        added["polynomial"] = forces.PolynomialAcceleration(values["polynomial"].reshape(-1, 3))
    sunlit = model.forces.get("radiation")
    if not isinstance(sunlit, forces.RadiationPressure):
        if "ecom" in values:
            raise InputError('ecom needs sunlight in the model. Use forces = "auto".')
        return added
    if "ecom" in values:
        added["ecom"] = forces.Ecom(sunlit.sun, sunlit.shadow, values["ecom"])
    if settings.earth_radiation:
        added["earth_radiation"] = forces.EarthRadiation(sunlit.cr, sunlit.area, sunlit.mass, sunlit.sun)
    return added


def _burns(settings: Settings, scene: Scene) -> dict[str, AbstractForce]:
    return {
        f"burn{number}": forces.Burn(
            np.array(burn.delta_v), scene.seconds(stated_time(burn.epoch)), burn.duration, burn.axes
        )
        for number, burn in enumerate(settings.burns, start=1)
    }
