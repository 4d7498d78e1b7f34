"""The inputs of a fit, and whether they make a joint solution. Nothing here imports JAX."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fitting.batch.jobs import Job, inputs_of, jobs_of, object_jobs
from fitting.batch.worker import data_of
from fitting.inputs.data import Data, as_data
from fitting.inputs.sampling import with_spk_sampled
from jaxorb.errors import InputError

if TYPE_CHECKING:
    from jaxorb.forces.base import AbstractForce

Sources = Data | list[Job]


def sources_of(
    inputs: Any, settings: Mapping[str, Any], own_forces: Mapping[str, "AbstractForce"] | None
) -> Sources:
    """The data. Several case files, or several results of `read`, stay apart if they share parameters."""
    if settings.get("shared") and isinstance(inputs, list | tuple):
        if inputs and all(isinstance(item, Data) for item in inputs):
            return [job for item in inputs for job in jobs_by_object(as_data(item, settings, own_forces))]
        if (
            sum(
                isinstance(item, str | os.PathLike) and str(item).lower().endswith(".toml") for item in inputs
            )
            > 1
        ):
            cases = jobs_of(inputs, settings)
            return [replace(job, source=as_data(data_of(job), {}, own_forces)) for job in cases]
    return as_data(inputs, settings, own_forces)


def paths_of(sources: Sources) -> list[str]:
    """Of every input."""
    return sources.paths if isinstance(sources, Data) else inputs_of(sources)


def one_arc(sources: Sources, scheduler: str | None = None) -> Data | None:
    """The data, unless they make a joint solution."""
    if not isinstance(sources, Data) or sources.settings.is_joint:
        return None
    if scheduler:
        raise InputError("one arc runs in this process. A scheduler serves a joint solution or a batch.")
    return sources


def jobs_by_object(data: Data) -> list[Job]:
    if data.own_measurements and (len(data.objects) > 1 or data.settings.arc):
        raise InputError(
            "measurements of your own class belong to one arc. Give a list with a read() for each."
        )
    if not data.objects:
        return [Job(data.settings.object or "object", data, "", data.paths)]
    own: dict[str, Any] = {
        "own_forces": data.own_forces,
        "own_model": data.own_model,
        "own_measurements": data.own_measurements,
    }
    return [
        replace(job, source=replace(data_of(job), **own)) for job in object_jobs(with_spk_sampled(data), ())
    ]
