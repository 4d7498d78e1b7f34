"""Orbit determination on top of jaxorb."""

from typing import TYPE_CHECKING

from jaxorb.lazy import lazy_names

_PUBLIC = {
    "batch.catalogue": ["read_catalogue"],
    "batch.run": ["fit_many"],
    "batch.samples": ["propagate_samples"],
    "data": ["Data", "read"],
    "determination": ["fit"],
    "result": ["Result"],
    "sensitivity.implicit": ["fit_function"],
    "sensitivity.influence": ["influence"],
    "sensitivity.learning": ["learn_force"],
    "sensitivity.planning": ["plan_tracking"],
    "sensitivity.posterior": ["sample_posterior"],
    "simulation": ["simulate"],
}
__all__ = [name for names in _PUBLIC.values() for name in names]

if TYPE_CHECKING:
    from fitting.batch.catalogue import read_catalogue as read_catalogue
    from fitting.batch.run import fit_many as fit_many
    from fitting.batch.samples import propagate_samples as propagate_samples
    from fitting.data import Data as Data
    from fitting.data import read as read
    from fitting.determination import fit as fit
    from fitting.result import Result as Result
    from fitting.sensitivity.implicit import fit_function as fit_function
    from fitting.sensitivity.influence import influence as influence
    from fitting.sensitivity.learning import learn_force as learn_force
    from fitting.sensitivity.planning import plan_tracking as plan_tracking
    from fitting.sensitivity.posterior import sample_posterior as sample_posterior
    from fitting.simulation import simulate as simulate
else:
    __getattr__ = lazy_names(__name__, _PUBLIC)
