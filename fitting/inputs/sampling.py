"""Positions to fit or to compare with, sampled from SPK files."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fitting.formats.records import Contents, Ephemeris
from fitting.formats.spk import Kernel, open_spk
from fitting.inputs.center import primary_of
from fitting.inputs.settings import YEAR, Settings, stated_time
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, warn

_USUAL_START, _USUAL_SPAN = "2000-01-01T00:00:00 TDB", 20 * YEAR
_PER_RADIAN = 1.1  # samples, which is about seven a revolution
_FEWEST, _MOST_UNASKED, _MOST = 200, 20_000, 1_000_000
# A model's tables reach a little beyond its data, and must not leave the file.
_EDGE = 60.0


def with_spk_sampled(data: Any) -> Any:
    """The `Data` with positions in every SPK file, and the settings that chose them spelled out.

    A file to compare with is sampled over the fitted data and half as long again.
    """
    settings, files, compared = data.settings, list(data.files), list(data.compared)
    if path := data.path_of("spk"):
        index = next(k for k, contents in enumerate(files) if contents.format == "spk")
        with open_spk(path) as kernel:
            settings = _with_object(kernel, settings, data)
            settings = _with_times(kernel, settings)
            first, last = (stated_time(end or "") for end in (settings.start, settings.stop))
            files[index] = _sampled(files[index], kernel, settings, first, last)
    observed = [track.epochs for contents in files for track in contents.tracks]
    observed += [part.epochs for contents in files for part in contents.ephemerides]
    for index, contents in enumerate(compared):
        if contents.format == "spk" and observed:
            first = stated_time(settings.start) if settings.start else min(e[0] for e in observed)
            last = stated_time(settings.stop) if settings.stop else max(e[-1] for e in observed)
            with open_spk(contents.path) as kernel:
                own = _with_object(kernel, settings, data)
                last = min(last + (last - first) / 2, kernel.coverage(own.object)[1] - _EDGE)
                compared[index] = _sampled(contents, kernel, own, first, last)
    return replace(
        data, files=tuple(files), settings=settings, compared=tuple(compared), before_choices=data.stated
    )


def _with_object(kernel: Kernel, settings: Settings, data: Any) -> Settings:
    names = [settings.object] if settings.object else data.objects or kernel.objects
    if len(names) > 1:
        listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
        raise InputError(f"there are {len(names)} objects ({listed}). Choose one with --object.", kernel.path)
    name = kernel.name(names[0])
    stated = [record.center for kind in ("ephemerides", "states") for record in data.records(kind)]
    span = (stated_time(end) if end else None for end in (settings.start, settings.stop))
    center = settings.center or next(iter(stated), None) or kernel.usual_center(name, *span)
    center = primary_of(settings, center).name
    if name == center:
        raise InputError(f"the {name} cannot orbit itself. Choose another object or center.", kernel.path)
    return settings.updated({"object": name, "center": center})


def _with_times(kernel: Kernel, settings: Settings) -> Settings:
    first, last = kernel.coverage(settings.object)
    usual = Epoch.parse(_USUAL_START)
    start = usual if first <= usual <= last - _USUAL_SPAN else first + _EDGE
    if settings.start:
        start = stated_time(settings.start)
    elif settings.stop:
        start = max(first + _EDGE, stated_time(settings.stop) - _USUAL_SPAN)
    stop = stated_time(settings.stop) if settings.stop else min(last - _EDGE, start + _USUAL_SPAN)
    if not all(first - _EDGE <= end <= last + _EDGE for end in (start, stop)):
        raise InputError(f"start and stop must lie from {first} to {last}, which it covers.", kernel.path)
    if not (settings.start and settings.stop):
        warn(
            f"{kernel.path} is read from {start.iso(digits=0)} to {stop.iso(digits=0)}. Set start and stop.",
            "left-out",
        )
    return settings.updated({"start": settings.start or str(start), "stop": settings.stop or str(stop)})


def _sampled(contents: Contents, kernel: Kernel, settings: Settings, first: Epoch, last: Epoch) -> Contents:
    name, center, span = settings.object or "", settings.center or "", float(last - first)
    if span <= 0:
        raise InputError(f"stop ({last}) must come after start ({first}).", kernel.path)
    step = settings.sample_step
    if step is None:
        state = kernel.states(name, center, first.ravel())[0]
        radian = np.linalg.norm(state[:3]) / max(float(np.linalg.norm(state[3:])), 1e-30)
        step = max(min(float(radian) / _PER_RADIAN, span / _FEWEST), span / _MOST_UNASKED)
    if span / step > _MOST:
        raise InputError(f"a sample_step of {step:g} s makes more than {_MOST} positions.", kernel.path)
    epochs = first + step * np.arange(math.floor(span / step) + 1)
    states = kernel.states(name, center, epochs)
    return replace(
        contents, ephemerides=[Ephemeris(name, epochs, states[:, :3], "GCRF", states[:, 3:], center)]
    )
