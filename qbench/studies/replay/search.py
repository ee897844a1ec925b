"""The search for a rule on some of a log's jobs, with nothing taken from the others."""

import functools

import numpy as np

from baselines.tuning.by_replay import MOST_JOBS, Found, Limit, best_by_replay
from qbench.support.progress import Progress
from qenv import Policy, Scenario
from qenv.events.disciplines import Discipline
from qenv.events.dispatch import Jobs, dispatch


def search(
    scenario: Scenario, jobs: Jobs, period: float, baseline: Discipline | Policy, limit: Limit, progress: Progress
) -> tuple[Found, Scenario]:
    """The winner, and the scenario to build it on. Of very many jobs, it uses the latest."""
    progress("Searching for a rule", None)
    jobs = jobs.part(slice(-MOST_JOBS, None))
    schedule, report = dispatch(scenario, baseline, jobs, period), functools.partial(progress, "Searching for a rule")
    scenario = _refitted(scenario, jobs, period)
    return best_by_replay(scenario, jobs, period, schedule, limit, report), scenario


def _refitted(scenario: Scenario, jobs: Jobs, period: float) -> Scenario:
    """The class rules go by service rates and needs, and a fit may have taken those from the whole log."""
    if not scenario.log:
        return scenario
    service, need = [], []
    for k in range(len(scenario.classes)):
        own = jobs.kind == k if (jobs.kind == k).any() else slice(None)
        durations, needs = jobs.duration[own], np.sort(jobs.need[own, 0])
        service.append(period / max(durations.mean(), period))
        mean = np.average(jobs.need[own, 0], weights=durations + 1e-9)
        need.append(float(needs[np.abs(needs - mean).argmin()]))  # A need that occurs keeps the grid coarse.
    if len(scenario.capacities) > 1:  # Then the needs are not the log's.
        return scenario.replace(service=service)
    return scenario.replace(service=service, need=[round(each * 3600) / 3600 or 1 / 3600 for each in need])
