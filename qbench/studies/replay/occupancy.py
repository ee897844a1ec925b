"""How busy the servers are, and how often they are full, by weekday and hour."""

from dataclasses import dataclass

import numpy as np

from qbench.studies.evaluation.tally import capacity_at, in_use
from qenv import Scenario
from qenv.events.cycles import capacity_cycle, tick_of
from qenv.events.jobs import Jobs, Schedule
from qenv.scenario.model import Floats
from qenv.support.units import HOUR, MONDAY, WEEK

_MOST_EDGES = 5_000_000


@dataclass(frozen=True, eq=False)
class Occupancy:
    """Of the busiest resource. It is full while a job of the median need could not start."""

    resource: str
    busy: Floats  # (day, hour): mean servers in use. Days begin with Monday if `dated`. One row stands for all
    full: Floats  # (day, hour): the share of the time
    share_full: float  # of all the time
    dated: bool


def replayed_occupancy(
    scenario: Scenario, period: float, jobs: Jobs, schedule: Schedule, date: float | None, days: int = 7
) -> Occupancy | None:
    """From the first arrival to the last. ``date`` is when period 0 begins. None if service was interrupted."""
    ran = ~np.isnan(schedule.start)
    start = schedule.start[ran]
    end = schedule.end[ran]
    if not ran.any() or not np.allclose(end - start, jobs.duration[ran], atol=1e-3):
        return None
    first, last = jobs.arrival[0], jobs.arrival[-1]
    step = tick_of(scenario, period) if len(capacity_cycle(scenario)) > 1 else max(HOUR, (last - first) / 1000)
    if not 0 < last - first < _MOST_EDGES * min(step, HOUR):
        return None
    moments, used = in_use(jobs.need[ran], start, end, np.arange(first // step, last // step + 1) * step)
    edges = np.append(moments.clip(first, last), last)
    free = capacity_at(scenario, period, edges[:-1]) - used
    full = (free + 1e-6 < np.median(jobs.need[jobs.arrives], axis=0)).any(axis=1)
    return by_hour(scenario, edges, used, full.astype(float), date, days)


def by_hour(
    scenario: Scenario, edges: Floats, used: Floats, full: Floats, date: float | None, days: int = 7
) -> Occupancy:
    """``used`` is (stretch, resource), and it and ``full`` hold between the ``edges``."""
    lengths = np.diff(edges)
    r = int(np.argmax(lengths @ used / np.maximum(capacity_cycle(scenario).mean(axis=0), 1e-12)))
    edges = edges + (0 if date is None else (date - MONDAY) % WEEK)
    hours = np.arange(edges[0] // HOUR, edges[-1] // HOUR + 2)

    def totals(values: Floats | float) -> Floats:
        so_far = np.interp(hours * HOUR, edges, np.append(0, (values * lengths).cumsum()))
        sums = np.bincount(hours[:-1].astype(np.int64) % (24 * days), np.diff(so_far), 24 * days)
        return sums.astype(np.float64).reshape(days, 24)

    time = totals(1.0)
    time[time <= 1e-6] = np.nan
    return Occupancy(
        resource=list(scenario.capacities)[r],
        busy=totals(used[:, r]) / time,
        full=totals(full) / time,
        share_full=float(full @ lengths / lengths.sum()),
        dated=date is not None,
    )
