"""The search for a rule on some of a log's jobs, with nothing taken from the others."""

import functools
import re

import numpy as np

from baselines.tuning.by_replay import MOST_JOBS, Found, Slurm, best_by_replay
from baselines.tuning.resampling import Limit
from qbench.logs.log import Log
from qbench.support.progress import Progress
from qenv import Policy, Scenario
from qenv.events.disciplines import Discipline
from qenv.events.dispatch import dispatch
from qenv.events.jobs import Jobs, Schedule

_SLURM_RESOURCES = {"GPUs": "gpu", "nodes": "node", "CPUs": "cpu|proc|core"}


def search(
    scenario: Scenario,
    jobs: Jobs,
    period: float,
    baseline: Discipline | Policy,
    limit: Limit,
    seed: int,
    progress: Progress,
    slurm: Slurm | None = None,
) -> tuple[Found, Scenario]:
    """The winner, and the scenario to build it on. Of very many jobs, it uses the latest."""
    progress("Searching for a rule", None)
    jobs = jobs.part(slice(-MOST_JOBS, None))
    refitted = _refitted(scenario, jobs, period)

    def replay_baseline(some: Jobs) -> Schedule:
        return dispatch(scenario, baseline, some, period)

    report = functools.partial(progress, "Searching for a rule")
    return best_by_replay(refitted, jobs, period, replay_baseline, limit, seed, slurm, report), refitted


def slurm_resource(log: Log) -> str | None:
    """What the log's needs count, going by the name of their column, if Slurm knows that at submission."""
    roles = list(log.needs.values())
    column = str(log.columns[roles[0]]).lower() if len(roles) == 1 else ""
    named = [name for name, pattern in _SLURM_RESOURCES.items() if re.search(pattern, column)]
    is_derived = re.search(r"[*/+]|per|milli|mem", column)
    return named[0] if len(named) == 1 and not is_derived else None


def _refitted(scenario: Scenario, jobs: Jobs, period: float) -> Scenario:
    """The class rules go by service rates and needs, and a fit may have taken those from the whole log."""
    if not scenario.log:
        return scenario
    service, need = [], []
    for k in range(len(scenario.classes)):
        own = jobs.kind == k if (jobs.kind == k).any() else slice(None)
        durations = jobs.duration[own]
        needs = np.sort(jobs.need[own, 0])
        service.append(period / max(durations.mean(), period))
        mean = np.average(jobs.need[own, 0], weights=durations + 1e-9)
        need.append(float(needs[np.abs(needs - mean).argmin()]))  # A need that occurs keeps the grid coarse.
    if len(scenario.capacities) > 1:  # Then the needs are not the log's.
        return scenario.replace(service=service)
    return scenario.replace(service=service, need=[round(each * 3600) / 3600 or 1 / 3600 for each in need])
