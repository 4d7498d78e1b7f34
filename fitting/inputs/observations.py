"""The observations of one object as blocks of measurements, and the surroundings that they need."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from fitting import satellites
from fitting.formats.observatories import observatory_site, radar_codes
from fitting.formats.records import Ephemeris, Track, usable_parts, with_rows
from fitting.formats.reflectors import KNOWN
from fitting.formats.star_catalogues import CatalogueBiases
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem, center_of, has_astrometry, reference_of
from fitting.inputs.selection import distinct_tracks, without_predictions
from fitting.inputs.settings import Settings, stated_time
from fitting.measurements.base import Block
from fitting.measurements.blocks import own_block, station_blocks
from fitting.measurements.corrections import Corrections
from fitting.measurements.data_handling import handled
from fitting.measurements.delays import correction_classes
from fitting.measurements.lunar_range import Reflectors
from fitting.measurements.position import LoggedVelocity, has_measured_velocities
from fitting.measurements.stations import StationCatalogue
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.lunar_orientation import LunarOrientation
from jaxorb.errors import InputError, unknown_name, warn

_SWITCHES = [field.name for field in dataclasses.fields(Corrections) if field.default is True]


def check_kinds(kinds: Iterable[str], center: str) -> None:
    if center != "Sun" and (radar := {"delay", "doppler"}.intersection(kinds)):
        raise InputError(
            f"{min(radar)} is the radar of a minor planet. A satellite has range, range_rate and frequency."
        )


def observations(data: Data, epoch: Epoch | None = None) -> tuple[ReferenceSystem, tuple[Block, ...]]:
    """Of the `types` in the settings. By default, positions are left out if there are station measurements.

    The epoch is that of the settings or the user's model, or else `epoch`, or else the first observation's.
    The first of astrometry may be a lone plate decades before the rest, so it takes 0h TDB of the median one.
    """
    settings, types = data.settings, data.settings.types
    check_kinds([*(types or ()), *settings.sigma], center_of(data))
    tracks = [track for track in distinct_tracks(data) if types is None or track.kind in types]
    ephemerides = data.records("ephemerides") if ("position" in types if types else not tracks) else []
    ephemerides = usable_parts(ephemerides)
    own = [given for given in data.own_measurements if types is None or given.kind in types]
    present = {given.kind for given in (*tracks, *own)} | ({"position"} if ephemerides else set())
    if types and LoggedVelocity.kind in types:
        if not any(part.velocities is not None for part in ephemerides):
            raise InputError(f"types names {LoggedVelocity.kind}, which needs positions with velocities too.")
        present.add(LoggedVelocity.kind)
    if missing := [kind for kind in types or () if kind not in present]:
        raise InputError(f"types names {missing[0]}, but there is no such observation.")
    if not present:
        raise InputError(
            "there is nothing to fit. Give positions (SP3, OEM, CSV) or station measurements (CRD, TDM, CSV)."
        )
    records = between([*tracks, *ephemerides], settings) if tracks or ephemerides else []
    tracks = [record for record in records if not isinstance(record, Ephemeris)]
    ephemerides = without_predictions([record for record in records if isinstance(record, Ephemeris)])
    records = [*tracks, *ephemerides]
    if epoch is None and has_astrometry(tracks):
        days = Epoch.concatenate([track.epochs for track in tracks]).mjd("TT")[0]
        epoch = Epoch.from_mjd(np.sort(days)[len(days) // 2], 0.0, "TDB")
        if center_of(data) == "Earth":  # one pass of a satellite says little of the hours before it
            epoch = max(epoch, min(track.epochs[0] for track in tracks))
    if (
        epoch := _fixed_epoch(data) or epoch or min((record.epochs[0] for record in records), default=None)
    ) is None:
        raise InputError("the times of your own measurements count from the fit's epoch. Set epoch.")
    reference, blocks = reference_of(data, epoch), []
    if ephemerides:
        blocks.append(reference.positions(ephemerides, settings.sigma.get("position")))
    if logged := [part for part in ephemerides if _fits_velocities(part, settings)]:
        blocks.append(reference.velocities(logged))
    if tracks:
        blocks += _station_blocks(tracks, data, reference)
    for block in (own_block(given, reference.epochs) for given in own):
        if block.kind in (other.kind for other in blocks):
            raise InputError(
                f"there are two sets of {block.kind} measurements. Join them, or give each its own kind."
            )
        if (inside := settings.spans(block.epochs)).any():
            blocks.append(block.take(inside))
    if not blocks:
        raise InputError("no observation lies between start and stop.")
    if not settings.prior.keys() & {"position", "velocity"}:
        _warn_of_unused_covariance(data)
    return reference, tuple(_with_sigma(block, settings.sigma.get(block.kind)) for block in blocks)


def _fits_velocities(part: Ephemeris, settings: Settings) -> bool:
    if settings.types:
        return LoggedVelocity.kind in settings.types and part.velocities is not None
    return has_measured_velocities(part)


def _warn_of_unused_covariance(data: Data) -> None:
    """It is no prior unasked, since it often comes from the very data that are being fitted."""
    for record in data.records("states")[:1]:
        if record.covariance is not None:
            position, velocity = np.sqrt(np.abs(np.diag(record.covariance)).reshape(2, 3).mean(axis=1))
            warn(
                "the OPM is only an a priori orbit, and its covariance adds nothing to the fit. "
                f"To count it in, set prior.position={position:.2g} and prior.velocity={velocity:.2g}.",
                "covariance",
            )


def withheld_blocks(data: Data, reference: ReferenceSystem) -> list[Block]:
    """The station measurements among the files to compare with."""
    if not (tracks := [track for contents in data.compared for track in contents.tracks]):
        return []
    blocks = _station_blocks(
        tracks, dataclasses.replace(data, files=(*data.files, *data.compared)), reference
    )
    return [_with_sigma(block, data.settings.sigma.get(block.kind)) for block in blocks]


def _station_blocks(tracks: Sequence[Track], data: Data, reference: ReferenceSystem) -> list[Block]:
    biases = CatalogueBiases.read(path) if (path := data.path_of("star-catalogue-biases")) else None
    tracks, modelled = handled(tracks, data.records("station_effects")), corrections(data.settings)
    stations, moon = catalogue(data), _reflectors(tracks, data, reference.center)
    return station_blocks(
        tracks, stations, reference.epoch, reference.eop, modelled, reference.center, biases, moon
    )


def lunar_orientation(data: Data) -> LunarOrientation:
    return LunarOrientation.read(path) if (path := data.path_of("pck")) else LunarOrientation.default()


def _reflectors(tracks: Sequence[Track], data: Data, center: str) -> Reflectors | None:
    if not any(track.reflector for track in tracks):
        return None
    if center != "Earth" or not all(track.reflector for track in tracks):
        raise InputError(
            "lunar laser ranges need the Earth at the centre, and no other station measurements."
        )
    return Reflectors(KNOWN | dict(data.records("reflectors")), lunar_orientation(data))


def _fixed_epoch(data: Data) -> Epoch | None:
    stated, model = stated_time(data.settings.epoch) if data.settings.epoch else None, data.own_model
    if model is None or model.instant is None:
        return stated
    if stated is not None and abs(float(stated - model.epoch)) > 1e-6:
        raise InputError(
            f"the epoch of a fit is that of its model, {model.epoch}. Build the model at {stated}."
        )
    return model.epoch


def catalogue(data: Data, observatories: Sequence[str] = ()) -> StationCatalogue:
    """The user's stations, and of these `observatories` and the data's radars any that they lack."""
    given = data.records("stations")
    codes = dict.fromkeys([*observatories, *radar_codes(data.records("tracks"))])
    given += [observatory_site(code) for code in codes if all(own.station != code for own in given)]
    return StationCatalogue(given, data.records("eccentricities"), data.records("station_effects"))


def corrections(settings: Settings) -> Corrections:
    others = set(settings.uncorrected) - set(_SWITCHES)
    if unknown := others - correction_classes().keys():
        raise InputError(unknown_name("correction", min(unknown), {*_SWITCHES, *correction_classes()}))
    satellite = satellites.lookup(settings.object or "")
    usual = satellite.center_of_mass if satellite else 0.0
    return Corrections(
        **dict.fromkeys(set(settings.uncorrected) - others, False),
        without=tuple(others),
        center_of_mass=usual if settings.center_of_mass is None else settings.center_of_mass,
        transponder_delay=settings.transponder_delay,
        carrier=settings.carrier,
    )


def _with_sigma(block: Block, sigma: float | None) -> Block:
    if sigma is None:
        return block
    sigmas, measurement = np.full_like(block.sigmas, sigma), block.measurement.uncorrelated()
    return dataclasses.replace(block, measurement=measurement, sigmas=sigmas, sigma_stated=True)


def between(records: list, settings: Settings) -> list:
    """The records cut to the settings' `start` and `stop`."""
    kept = []
    for record in records:
        if (inside := settings.spans(record.epochs)).any():
            kept.append(record if inside.all() else with_rows(record, inside))
    if not kept:
        first, last = min(r.epochs[0] for r in records), max(r.epochs[-1] for r in records)
        raise InputError(f"no observation lies between start and stop. The data run from {first} to {last}.")
    return kept
