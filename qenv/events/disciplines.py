"""What `dispatch` needs of a policy, to run it without returning to Python for each decision."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from qenv.events.counts import CountView
from qenv.events.engine import Engine
from qenv.events.queues import Queues, new_queues
from qenv.scenario.model import Floats, Ints

# Each drives its engine until `advance` returns False, or sooner.
Scheduler = Callable[[], object]
Replayer = Callable[[Engine, CountView], object]


class JobInfo(NamedTuple):
    """What a discipline is told beside the engine's arrivals, classes and needs. It is never told a duration."""

    request: Floats  # per job: the time that was asked for, or NaN
    limit: Floats  # the same, but the site's longest for a job without a request, if the site has a longest
    user: Ints  # per job: its owner's number, or −1
    grid: Ints  # per resource: the grid's units in one server
    unit_share: Floats  # per resource: a grid unit, as a share of the peak capacity. A job's size is need @ unit_share


@dataclass(frozen=True)
class Discipline:
    """A policy that chooses single jobs. Counts of jobs do not show those, so only the engine can run it."""

    name: str
    scheduler: Callable[[Engine, JobInfo], Scheduler]
    preempts: bool = False  # where the scenario allows it
    reads_requests: bool = False
    compiled: bool = True


@runtime_checkable
class Replaying(Protocol):
    """A count-based policy with a compiled loop over `next_decision`."""

    def _replayer(self, once: bool = False) -> Replayer | None:
        """None if it must be asked through ``allocate``. With ``once``, it only sets the target that is due."""
        ...


def need_groups(engine: Engine) -> Ints:
    """Per job: a number that only jobs of the same need share. With several resources they also share a class."""
    if engine.need.shape[1] == 1:
        return engine.need[:, 0]
    groups = engine.job_class
    example = np.zeros(groups.max(initial=0) + 1, dtype=np.int64)
    example[groups] = np.arange(len(groups))
    for need in engine.need.T:
        if (need != need[example[engine.job_class]]).any():
            groups = np.unique(groups * (need.max() + 1) + need, return_inverse=True)[1]
    return groups


def queues_by_need(engine: Engine, info: JobInfo) -> Queues:
    """One queue per need, biggest first."""
    _, example, group = np.unique(need_groups(engine), return_index=True, return_inverse=True)
    biggest_first = np.argsort(-engine.need[example] @ info.unit_share, kind="stable")
    return new_queues(np.argsort(biggest_first)[group], len(example))
