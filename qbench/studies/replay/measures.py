"""The figures of one schedule."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from qbench.studies.evaluation.tally import row_costs
from qenv import Scenario
from qenv.events.cycles import capacity_cycle, tick_of
from qenv.events.jobs import Jobs, Schedule, by_job
from qenv.scenario.model import Floats, server_weights
from qenv.support.statistics import share_of

_SHORTEST = 10.0  # seconds. A shorter job's slowdown counts as if it took this long.


@dataclass(frozen=True, eq=False)
class Measures:
    """Waits are in seconds; the first entry is for all jobs, and the rest are by the class in which they arrive."""

    cost: float
    cost_by_class: Floats
    mean_wait: Floats
    p95_wait: Floats
    max_wait: Floats
    lost: Floats  # the share that abandons or is turned away
    work_weighted_wait: float  # the mean, weighted by need × duration
    bounded_slowdown: float
    utilisation: Floats  # per resource, from the first arrival to the last completion
    unfinished: float  # jobs still present when the log ends
    never_finished: float  # jobs that the policy stopped serving altogether


def waits_by_class(scenario: Scenario, kind: np.ndarray, wait: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, the 95th percentile and the longest, for all jobs and then by class; NaN where there is no wait."""
    groups = [group[~np.isnan(group)] for group in (wait, *(wait[kind == k] for k in range(len(scenario.classes))))]
    mean, tail, most = np.array(
        [(g.mean(), np.percentile(g, 95), g.max()) if len(g) else [np.nan] * 3 for g in groups]
    ).T
    return mean, tail, most


def measure(
    scenario: Scenario,
    period: float,
    jobs: Jobs,
    schedule: Schedule,
    log_end: float,
    censored: np.ndarray | bool = False,
) -> Measures:
    """``censored`` is per job."""
    cost = np.bincount(jobs.kind, row_costs(scenario, period, jobs, schedule), len(scenario.classes)).astype(float)
    capacity = capacity_cycle(scenario)
    tick = tick_of(scenario, period)
    sums = np.vstack([0 * capacity[0], capacity.cumsum(axis=0)]) * tick

    def offered(until: float) -> Floats:
        laps, t = divmod(int(until // tick), len(capacity))
        return laps * sums[-1] + sums[t] + until % tick * capacity[t]

    used = schedule.served @ jobs.need
    jobs, schedule = by_job(jobs, schedule)
    last = (jobs.arrival + schedule.wait + schedule.served).max(initial=0)
    available = offered(last) - offered(jobs.arrival.min(initial=last))
    mean, tail, most = waits_by_class(scenario, jobs.kind, schedule.wait)
    slowdown = np.maximum((schedule.wait + jobs.duration) / np.maximum(jobs.duration, _SHORTEST), 1)
    work = jobs.need @ server_weights(scenario) * jobs.duration
    return Measures(
        cost=float(cost.sum()),
        cost_by_class=cost,
        mean_wait=mean,
        p95_wait=tail,
        max_wait=most,
        lost=waits_by_class(scenario, jobs.kind, schedule.lost.astype(float))[0],
        work_weighted_wait=float(work @ schedule.wait / work.sum()) if work.any() else np.nan,
        bounded_slowdown=float(slowdown.mean()) if len(slowdown) else np.nan,
        utilisation=share_of(used, available),
        unfinished=int((~(schedule.end <= log_end + 1e-6) | censored).sum()),
        never_finished=int(schedule.unfinished.sum()),
    )


def unknown(scenario: Scenario) -> Measures:
    n_classes = len(scenario.classes)
    sizes = dict.fromkeys(("mean_wait", "p95_wait", "max_wait", "lost"), n_classes + 1)
    sizes |= {"cost_by_class": n_classes, "utilisation": len(scenario.capacities)}
    nans: dict[str, Any] = {field.name: np.full(sizes.get(field.name, ()), np.nan)[()] for field in fields(Measures)}
    return Measures(**nans)


def mean_of(draws: list[Measures]) -> Measures:
    """Without the draws in which a class had no job."""

    def mean(field: str) -> Any:
        return np.ma.filled(np.ma.masked_invalid([vars(draw)[field] for draw in draws]).mean(axis=0), np.nan)[()]

    return Measures(*map(mean, vars(draws[0])))
