"""A log's jobs, as a scenario's classes."""

import numpy as np

from qbench.logs.classes import match_classes
from qbench.logs.log import Log
from qenv import Scenario
from qenv.events.dispatch import Jobs, capacity_cycle, cycle_of
from qenv.scenario.model import real_needs


def logged_jobs(log: Log, scenario: Scenario, period: float) -> tuple[Jobs, float]:
    """The jobs, and the time in the log's clock at which period 0 begins. Other rows are dropped."""
    log.drop(log.jobs["abandoned"], "gave up, so there is no duration to replay")
    match_classes(log, scenario)
    own_needs = "need" in log.jobs and len(scenario.capacities) == 1
    if own_needs:
        log.drop(log.jobs["need"] > capacity_cycle(scenario).max(), "needs more than the capacity")
    kind, arrival = log.jobs["kind"].to_numpy(np.int64), log.jobs["arrival"].to_numpy()
    need = log.jobs[["need"]].to_numpy() if own_needs else real_needs(scenario)[kind]
    # Keep the fit's phase, so that schedules line up with the time of day and the weekday.
    origin, cycle = scenario.log.get("origin_seconds"), cycle_of(scenario) * period
    origin = origin + (arrival[0] - origin) // cycle * cycle if isinstance(origin, float) else arrival[0]
    request = log.jobs["estimate"].to_numpy() if "estimate" in log.jobs else None
    return Jobs(arrival - origin, log.jobs["duration"].to_numpy(), kind, need, request), origin


def usual_baseline(jobs: Jobs) -> str:
    """What a well-run site does. Where all needs are equal, backfilling changes nothing."""
    return "easy" if (jobs.need != jobs.need[0]).any() else "fcfs"
