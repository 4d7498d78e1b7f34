"""Orbit determination on top of jaxorb."""

from typing import TYPE_CHECKING

from jaxorb._tools.lazy import lazy_names

_PUBLIC = {
    "jobs.catalogue": ["read_catalogue"],
    "batch.run": ["fit_many"],
    "batch.samples": ["propagate_samples"],
    "entry": ["fit", "load", "prepare"],
    "estimators.covariance": ["covariance"],
    "estimators.solve": ["solve"],
    "estimators.least_squares": ["least_squares"],
    "estimators.solution": ["FitSolution", "Solution", "SolverStatus"],
    "estimators.levenberg_marquardt": ["levenberg_marquardt"],
    "formats.result_json": ["FitStatus"],
    "inputs.data": ["Data", "read"],
    "jobs.result": ["Result"],
    "jobs.simulate": ["simulate"],
    "joint.result": ["JointResult"],
    "measurements.base": ["AbstractMeasurement"],
    "measurements.delays": ["AbstractCorrection"],
    "measurements.tracking": ["AbstractStationMeasurement"],
    "problem.joint": ["JointProblem"],
    "problem.problem": ["Problem"],
    "problem.stack": ["stack"],
    "scenarios.base": ["AbstractScenario"],
    "scenarios.earth": ["EarthOrbiter"],
    "sensitivity.implicit": ["fit_function"],
    "sensitivity.influence": ["influence"],
    "sensitivity.learning": ["learn_force"],
    "sensitivity.planning": ["plan_tracking"],
    "sensitivity.posterior": ["sample_posterior"],
}
__all__ = [name for names in _PUBLIC.values() for name in names]

if TYPE_CHECKING:
    from fitting.batch.run import fit_many as fit_many
    from fitting.batch.samples import propagate_samples as propagate_samples
    from fitting.entry import fit as fit
    from fitting.entry import load as load
    from fitting.entry import prepare as prepare
    from fitting.estimators.covariance import covariance as covariance
    from fitting.estimators.least_squares import least_squares as least_squares
    from fitting.estimators.levenberg_marquardt import levenberg_marquardt as levenberg_marquardt
    from fitting.estimators.solution import FitSolution as FitSolution
    from fitting.estimators.solution import Solution as Solution
    from fitting.estimators.solution import SolverStatus as SolverStatus
    from fitting.estimators.solve import solve as solve
    from fitting.formats.result_json import FitStatus as FitStatus
    from fitting.inputs.data import Data as Data
    from fitting.inputs.data import read as read
    from fitting.jobs.catalogue import read_catalogue as read_catalogue
    from fitting.jobs.result import Result as Result
    from fitting.jobs.simulate import simulate as simulate
    from fitting.joint.result import JointResult as JointResult
    from fitting.measurements.base import AbstractMeasurement as AbstractMeasurement
    from fitting.measurements.delays import AbstractCorrection as AbstractCorrection
    from fitting.measurements.tracking import AbstractStationMeasurement as AbstractStationMeasurement
    from fitting.problem.joint import JointProblem as JointProblem
    from fitting.problem.problem import Problem as Problem
    from fitting.problem.stack import stack as stack
    from fitting.scenarios.base import AbstractScenario as AbstractScenario
    from fitting.scenarios.earth import EarthOrbiter as EarthOrbiter
    from fitting.sensitivity.implicit import fit_function as fit_function
    from fitting.sensitivity.influence import influence as influence
    from fitting.sensitivity.learning import learn_force as learn_force
    from fitting.sensitivity.planning import plan_tracking as plan_tracking
    from fitting.sensitivity.posterior import sample_posterior as sample_posterior
else:
    __getattr__ = lazy_names(__name__, _PUBLIC)
