"""Single jobs, and what became of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenv.events.engine import ABANDONED, IN_SERVICE, LATER_STAGE, WAITING
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, model_of

Flags = NDArray[np.bool_]


class Jobs(NamedTuple):
    """One row per job. A job that changes class has a row for each stage, and all of them have its arrival time.

    The rows of one job are adjacent, and its first is the one that arrives. A later stage begins in service when the
    duration of the stage that it ``follows`` ends, or if it is ``in_queue``, waiting when that stage's patience ends.
    """

    arrival: Floats  # sorted, in seconds from the start of period 0
    duration: Floats
    kind: Ints  # the class
    need: Floats  # (row, resource), in servers
    request: Floats | None = None  # the time that was asked for, or NaN
    user: Ints | None = None  # the owner's number, or −1
    limit: Floats | None = None  # the request, or for a job without one the site's longest. None if all have one
    patience: Floats | None = None  # the waiting after which it abandons
    follows: Ints | None = None  # how many rows back the stage before it is; 0 in a job's first row
    in_queue: Flags | None = None
    source: Ints | None = None  # its position in the log, or −1 if it was added

    @property
    def needs_differ(self) -> bool:
        return bool((self.need != self.need[0]).any())

    @property
    def has_requests(self) -> bool:
        return self.request is not None and bool((self.request > 0).any())

    @property
    def arrives(self) -> Flags:
        """Per row: whether it is a job's first."""
        return np.ones(len(self.kind), dtype=bool) if self.follows is None else np.asarray(self.follows == 0)

    @property
    def joins_queue(self) -> Flags:
        return self.arrives if self.in_queue is None else self.arrives | self.in_queue

    @property
    def job(self) -> Ints:
        """Per row: its job's number."""
        return np.asarray(self.arrives.cumsum() - 1)

    def totals(self, values: NDArray[Any]) -> Floats:
        """Per job: the sum over its rows."""
        return np.bincount(self.job, values).astype(float)

    def part(self, which: slice | Ints) -> "Jobs":
        """A stage that is parted from the one before it becomes a job of its own."""
        rows = Jobs._make(None if column is None else column[which] for column in self)
        if rows.follows is None:
            return rows
        before = np.arange(len(rows.kind)) - rows.follows
        places = np.arange(len(self.kind))[which]
        is_attached = (before >= 0) & (places[before.clip(0)] == places - rows.follows)
        return rows._replace(follows=rows.follows * is_attached)

    def whole_jobs(self, numbers: Ints) -> "Jobs":
        """All rows of these jobs, in the order given."""
        firsts = np.append(np.flatnonzero(self.arrives), len(self.kind))
        lengths = np.diff(firsts)[numbers]
        return self.part((firsts[numbers] - (lengths.cumsum() - lengths)).repeat(lengths) + np.arange(lengths.sum()))

    def place_at(self, share: float) -> int:
        """How many rows make up this share of the jobs."""
        firsts = np.append(np.flatnonzero(self.arrives), len(self.kind))
        return int(firsts[int(share * (len(firsts) - 1) + 1e-6)])


def merged(parts: Sequence[Jobs]) -> Jobs:
    """In order of arrival. The parts have the same columns."""
    whole = Jobs._make(None if columns[0] is None else np.concatenate(columns) for columns in zip(*parts, strict=True))
    return whole.part(np.argsort(whole.arrival, kind="stable"))


class Schedule(NamedTuple):
    """Per row of the `Jobs`, in seconds. Start and end are NaN where it never got that far."""

    start: Floats
    end: Floats  # when it completed, abandoned or changed class
    wait: Floats  # all time present but not served, until the replay stopped
    served: Floats
    status: NDArray[np.int8]  # the engine's, at the end

    @property
    def lost(self) -> Flags:
        return np.asarray(self.status == ABANDONED)

    @property
    def reached(self) -> Flags:
        """False for a stage that its job never got to."""
        return np.asarray(self.status != LATER_STAGE)

    @property
    def unfinished(self) -> Flags:
        """Still present when the replay stopped."""
        return np.asarray((self.status == WAITING) | (self.status == IN_SERVICE))


def entry_times(jobs: Jobs, end: Floats) -> Floats:
    """Per row: when its job arrived, or the stage before it ended."""
    if jobs.follows is None:
        return jobs.arrival
    return np.where(jobs.arrives, jobs.arrival, end[np.arange(len(end)) - jobs.follows])


def waiting_costs(scenario: Scenario, period: float, jobs: Jobs, schedule: Schedule) -> Floats:
    """Per row: the cost of its wait and of its loss, times the period. No policy can change the rest."""
    model = model_of(scenario)
    costs = model.cost[jobs.kind] * schedule.wait
    return costs if jobs.patience is None else costs + period * model.abandonment_cost[jobs.kind] * schedule.lost


def by_job(jobs: Jobs, schedule: Schedule) -> tuple[Jobs, Schedule]:
    """With one row per job, which has the class and need of its first stage and the totals of all that it reached."""
    if jobs.follows is None:
        return jobs, schedule
    firsts = np.flatnonzero(jobs.arrives)
    last = np.maximum.reduceat(np.arange(len(jobs.kind)) * schedule.reached, firsts)
    durations = np.where(schedule.reached & ~np.isnan(schedule.start), jobs.duration, 0)
    durations[last] = jobs.duration[last]
    whole = jobs.part(firsts)._replace(duration=np.add.reduceat(durations, firsts), follows=None, in_queue=None)
    return whole, Schedule(
        start=np.fmin.reduceat(schedule.start, firsts),
        end=schedule.end[last],
        wait=np.add.reduceat(schedule.wait, firsts),
        served=np.add.reduceat(schedule.served, firsts),
        status=schedule.status[last],
    )
