"""At most one timer per job, in a binary heap that gives the earliest."""

import math
from typing import NamedTuple

import numpy as np

from qenv.scenario.model import Floats, Ints
from qenv.support.jit import helper, inlined

_ROOT = 1  # The children of place i are 2i and 2i + 1. Place 0 stands for no timer.


class Timers(NamedTuple):
    time: Floats  # per place in the heap. It is infinite at place 0, and just after the last timer
    job: Ints  # per place
    place: Ints  # per job
    size: Ints  # one value


def new_timers(n_jobs: int) -> Timers:
    time = np.empty(n_jobs + 2)
    time[: _ROOT + 1] = math.inf
    return Timers(
        time=time,
        job=np.empty(n_jobs + 1, dtype=np.int64),
        place=np.zeros(n_jobs, dtype=np.int64),
        size=np.zeros(1, dtype=np.int64),
    )


@inlined
def earliest_time(timers: Timers) -> float:
    """Infinite if no timer is set."""
    return timers.time[_ROOT]


@inlined
def due_time(timers: Timers, job: int) -> float:
    """Infinite if the job has no timer."""
    return timers.time[timers.place[job]]


@inlined
def set_timer(timers: Timers, job: int, time: float) -> None:
    """It replaces any that the job has. An infinite time only does that."""
    hole = timers.place[job]
    if time < math.inf:
        if not hole:
            hole = timers.size[0] = timers.size[0] + 1
            timers.time[hole + 1] = math.inf
        _sift(timers, hole, job, time)
    elif hole:
        _remove(timers, hole)


@inlined
def pop_earliest(timers: Timers) -> int:
    """Returns its job."""
    job = timers.job[_ROOT]
    _remove(timers, _ROOT)
    return job


@inlined
def _remove(timers: Timers, hole: int) -> None:
    """The last timer fills the hole."""
    last = timers.size[0]
    time = timers.time[last]
    timers.place[timers.job[hole]] = 0
    timers.time[last] = math.inf
    timers.size[0] = last - 1
    if hole < last:
        _sift(timers, hole, timers.job[last], time)


@helper
def _sift(timers: Timers, hole: int, job: int, time: float) -> None:
    """Move the hole up or down until this timer fits into it."""
    size = timers.size[0]
    while hole > _ROOT and timers.time[hole // 2] > time:
        _put(timers, hole, timers.job[hole // 2], timers.time[hole // 2])
        hole //= 2
    while 2 * hole <= size:
        child = 2 * hole + (timers.time[2 * hole + 1] < timers.time[2 * hole])  # A branch would often be mispredicted.
        if timers.time[child] >= time:
            break
        _put(timers, hole, timers.job[child], timers.time[child])
        hole = child
    _put(timers, hole, job, time)


@inlined
def _put(timers: Timers, place: int, job: int, time: float) -> None:
    timers.time[place] = time
    timers.job[place] = job
    timers.place[job] = place
