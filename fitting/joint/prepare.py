"""The arcs of a joint solution as one pure problem."""

from dataclasses import replace

from fitting.batch.jobs import Job
from fitting.batch.worker import data_of
from fitting.inputs.settings import Settings
from fitting.jobs.prepare import in_elements, prepared
from fitting.joint.priors import shared_priors
from fitting.pipeline.setup import ProblemSetup
from fitting.pipeline.shared import check_all_act, shared_columns
from fitting.pipeline.starts import Dataset
from fitting.problem.joint import JointProblem
from jaxorb.errors import InputError, JaxorbError, NoAnswerError, warn


def joint_problem(arcs: list[Job], elements: str) -> JointProblem:
    problems, setups, names = {}, list[ProblemSetup](), dict[str, None]()
    for job in arcs:
        if (data := data_of(job)).stated.process_noise in ("estimate", "consider"):
            raise InputError("a prepared joint problem has no process noise. fit can estimate it.")
        if data.stated.loss != "squares" or data.stated.reject not in (0, Settings().reject):
            warn(
                "a prepared joint problem is not edited, so reject and loss have no effect.", "setting-unused"
            )
        try:
            _, setup, problem = prepared(Dataset(data))
        except JaxorbError as error:
            if isinstance(error, InputError):
                raise
            warn(f"{job.name} is left out: {error}", "object-left-out")
            continue
        columns = shared_columns(setup.data, problem.unknowns)
        problems[job.name] = in_elements(replace(problem, priors=setup.unshared_priors), elements)
        setups, names = [*setups, setup], names | dict.fromkeys(columns)
    if not problems:
        raise NoAnswerError("no arc has an orbit to start from.")
    if len(problems) == len(arcs):
        wanted = [name for setup in setups for name in setup.data.shared]
        check_all_act(wanted, [p for own in problems.values() for p in own.unknowns.parameters])
    return JointProblem.of(problems, list(names), shared_priors(setups))
