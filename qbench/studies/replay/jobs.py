"""A log's jobs, as a scenario's classes."""

import math

import numpy as np
import pandas as pd

from qbench.logs.classes import match_classes
from qbench.logs.log import Log
from qenv import Scenario
from qenv.events.cycles import capacity_cycle, cycle_of
from qenv.events.jobs import Jobs
from qenv.scenario.model import Floats, Ints, real_needs
from qenv.support.units import DAY, MONDAY, WEEK

GAVE_UP, TOO_BIG = "gave up, so there is no duration to replay", "needs more than the capacity"


def logged_jobs(log: Log, scenario: Scenario, period: float) -> tuple[Jobs, float]:
    """The jobs, and the time in the log's clock at which period 0 begins. Other rows are dropped."""
    log.drop(log.jobs["abandoned"], GAVE_UP)
    match_classes(log, scenario)
    own_needs = "need" in log.jobs and len(scenario.capacities) == 1
    if own_needs:
        log.drop(log.jobs["need"] > capacity_cycle(scenario).max(), TOO_BIG)
    kind, arrival = log.jobs["kind"].to_numpy(np.int64), log.jobs["arrival"].to_numpy()
    need = log.jobs[["need"]].to_numpy() if own_needs else real_needs(scenario)[kind]
    origin = _origin(log, scenario, cycle_of(scenario) * period)
    request = log.jobs["estimate"].to_numpy() if "estimate" in log.jobs else None
    duration = log.jobs["duration"].to_numpy()
    return Jobs(arrival - origin, duration, kind, need, request, _users(log), _limits(request)), origin


def _limits(request: Floats | None) -> Floats | None:
    """A job without a limit has the site's longest, which its scheduler knows. The log's longest stands for that."""
    if request is None or (request > 0).all() or not (request > 0).any():
        return None
    return np.where(request > 0, request, np.nanmax(request))


def _users(log: Log) -> Ints | None:
    """Numbered in order of their first job, so that a number tells nothing of later ones."""
    return pd.factorize(log.jobs["user"])[0].astype(np.int64) if "user" in log.jobs else None


def _origin(log: Log, scenario: Scenario, cycle: float) -> float:
    """The start of the cycle that holds the first arrival, so that schedules line up with the clock and the weekday."""
    first, origin = float(log.jobs["arrival"].iloc[0]), scenario.log.get("origin_seconds")
    if not isinstance(origin, float):
        if not log.calendar or cycle_of(scenario) == 1:
            return first
        origin = first // DAY * DAY if cycle % WEEK else MONDAY
    return origin + (first - origin) // cycle * cycle


def work_rate(jobs: Jobs, span: float) -> Floats:
    """Per resource: the mean servers that the jobs ask for, without their work after the last arrival."""
    return np.minimum(jobs.duration, jobs.arrival[0] + span - jobs.arrival) @ jobs.need / span


def whole_days(jobs: Jobs) -> float:
    """The log's span, rounded up: a unit that is open for a few hours has the night to catch up."""
    return max(math.ceil((jobs.arrival[-1] - jobs.arrival[0]) / DAY), 1) * DAY


def usual_baseline(jobs: Jobs) -> str:
    """What a well-run site does. Where all needs are equal, backfilling changes nothing."""
    return "easy" if jobs.needs_differ else "fcfs"
