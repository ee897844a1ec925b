"""A discrete-event simulation of given jobs. It knows no queueing discipline.

The engine keeps the clock, the capacity and the jobs in service. A discipline drives it:

    while advance(engine):
        for event in range(engine.counters[EVENTS]):
            ...  # Note that engine.event_job[event] has arrived or finished, as engine.event_type[event] says.
        ...  # Call `start` for waiting jobs that `fit`, and with preemption `stop` for running ones.

Jobs are numbered in order of arrival. Which of them wait, and in what order, is the discipline's to remember.
"""

import math
from typing import NamedTuple

import numpy as np

from qenv.scenario.model import Floats, Ints
from qenv.support.jit import inlined

ARRIVAL, COMPLETION = range(2)  # Types of event.

# Places in Engine.counters.
ARRIVED = 0  # jobs so far
PRESENT = 1  # jobs that wait or run
RUNNING = 2
EVENTS = 3  # those that the last `advance` reported
PERIOD = 4  # the current one, counted from 0
_IDLE_PERIODS = 5  # in a row, with no job running and none still to arrive
_STEPS = 6  # calls of `advance`
_OVER = 7  # 1 once the simulation has ended

_STEPS_PER_PAUSE = 4096  # A kernel ignores Ctrl-C, so it returns to Python this often.


class Engine(NamedTuple):
    """Times are in seconds from the start of period 0. Needs and capacities are on an integer grid."""

    # What is given.
    arrival: Floats  # per job, sorted
    need: Ints  # (job, resource)
    capacity_cycle: Ints  # (period of the cycle, resource)
    period: float
    preemptive: bool  # whether the discipline may call `stop`
    periodic: bool  # whether the start of a period can change a decision
    max_idle_periods: int  # after which the discipline is taken never to serve the jobs that are left

    # What a discipline may read.
    now: Floats  # one value
    counters: Ints
    capacity: Ints  # per resource, in this period
    free: Ints  # per resource. Negative where the capacity has fallen below what is in use
    event_type: Ints  # per event of the last `advance`: the completions, and then the arrivals
    event_job: Ints
    start: Floats  # per job: when it first started, or NaN
    end: Floats  # or NaN
    wait: Floats  # until it last started

    # What it may not, since they give the durations away.
    remaining: Floats  # per job: the service that it lacked when it last began to wait
    due: Floats  # per job: when it finishes if it runs, else since when it waits
    heap: Ints  # the running jobs, as a binary heap by `due`
    heap_index: Ints  # per job


def new_engine(
    arrival: Floats,
    duration: Floats,
    need: Ints,
    capacity_cycle: Ints,
    *,
    period: float,
    preemptive: bool,
    periodic: bool,
    max_idle_periods: int,
) -> Engine:
    """An empty system at time 0."""
    n_jobs = len(arrival)
    return Engine(
        arrival=np.array(arrival, dtype=float),
        need=np.ascontiguousarray(need),
        capacity_cycle=capacity_cycle,
        period=float(period),
        preemptive=preemptive,
        periodic=periodic,
        max_idle_periods=max_idle_periods,
        now=np.zeros(1),
        counters=np.zeros(_OVER + 1, dtype=np.int64),
        capacity=capacity_cycle[0].copy(),
        free=capacity_cycle[0].copy(),
        event_type=np.empty(n_jobs, dtype=np.int64),
        event_job=np.empty(n_jobs, dtype=np.int64),
        start=np.full(n_jobs, np.nan),
        end=np.full(n_jobs, np.nan),
        wait=np.zeros(n_jobs),
        remaining=np.array(duration, dtype=float),
        due=np.array(arrival, dtype=float),
        heap=np.empty(n_jobs, dtype=np.int64),
        heap_index=np.empty(n_jobs, dtype=np.int64),
    )


def is_over(engine: Engine) -> bool:
    """Whether all jobs have finished, or the discipline has stopped serving those that are left."""
    return bool(engine.counters[_OVER])


def waiting_times(engine: Engine) -> Floats:
    """Per job, at the end. One that never finished has waited until then."""
    return np.asarray(engine.wait + np.where(np.isnan(engine.end), engine.now[0] - engine.due, 0))


def service_times(engine: Engine, duration: Floats) -> Floats:
    """Per job, at the end: how much of its duration it was served for."""
    return np.asarray(duration - np.where(np.isnan(engine.end), engine.remaining, 0))


@inlined
def advance(engine: Engine) -> bool:
    """Move the clock to the next event, and report all events at that time. A new period may come with none.

    Returns False, without moving, at the end and for a pause. `is_over` tells which, and after a pause the
    discipline's loop is simply entered again.
    """
    counters = engine.counters
    counters[_STEPS] += 1
    if counters[_STEPS] % _STEPS_PER_PAUSE == 0:
        return False
    now = _next_time(engine)
    if now == math.inf:
        counters[_OVER] = 1
        return False

    engine.now[0] = now
    counters[PERIOD] = int(now / engine.period * (1 + 1e-15) + 1e-9)  # Rounding must not undo a period's start.
    if len(engine.capacity_cycle) > 1:
        row = counters[PERIOD] % len(engine.capacity_cycle)
        for r in range(len(engine.capacity)):
            engine.free[r] += engine.capacity_cycle[row, r] - engine.capacity[r]
            engine.capacity[r] = engine.capacity_cycle[row, r]

    events = 0
    while counters[RUNNING] and engine.due[engine.heap[0]] <= now:
        job = engine.heap[0]
        _release(engine, job)
        engine.end[job] = now
        counters[PRESENT] -= 1
        engine.event_type[events] = COMPLETION
        engine.event_job[events] = job
        events += 1
    while counters[ARRIVED] < len(engine.arrival) and engine.arrival[counters[ARRIVED]] <= now:
        engine.event_type[events] = ARRIVAL
        engine.event_job[events] = counters[ARRIVED]
        events += 1
        counters[ARRIVED] += 1
        counters[PRESENT] += 1
    counters[EVENTS] = events
    return True


@inlined
def fits(need: Ints, job: int, free: Ints) -> bool:
    """An overdrawn resource does not hold up a job that needs none of it."""
    enough = True
    for r in range(len(free)):
        enough &= need[job, r] <= max(free[r], 0)
    return enough


@inlined
def is_overdrawn(free: Ints) -> bool:
    """Whether the running jobs exceed the capacity, as they can when it falls."""
    overdrawn = False
    for r in range(len(free)):
        overdrawn |= free[r] < 0
    return overdrawn


@inlined
def start(engine: Engine, job: int) -> None:
    """Start or resume a waiting job. The caller has made sure that it `fits`."""
    now = engine.now[0]
    if math.isnan(engine.start[job]):
        engine.start[job] = now
    engine.wait[job] += now - engine.due[job]
    engine.due[job] = now + engine.remaining[job]
    for r in range(len(engine.free)):
        engine.free[r] -= engine.need[job, r]
    size = engine.counters[RUNNING] = engine.counters[RUNNING] + 1
    _sift(engine.heap, engine.heap_index, engine.due, size, size - 1, job)


@inlined
def stop(engine: Engine, job: int) -> None:
    """Preempt a running job. It waits again, and later resumes where it left off."""
    _release(engine, job)
    engine.remaining[job] = engine.due[job] - engine.now[0]
    engine.due[job] = engine.now[0]


@inlined
def _next_time(engine: Engine) -> float:
    """That of the next arrival, completion, or start of a period that could matter. Infinite if there is none."""
    counters = engine.counters
    time = engine.arrival[counters[ARRIVED]] if counters[ARRIVED] < len(engine.arrival) else math.inf
    if counters[RUNNING]:
        time = min(time, engine.due[engine.heap[0]])
    counters[_IDLE_PERIODS] = counters[_IDLE_PERIODS] + 1 if time == math.inf else 0
    movable_jobs = counters[PRESENT] if engine.preemptive else counters[PRESENT] - counters[RUNNING]
    if engine.periodic and movable_jobs and counters[_IDLE_PERIODS] <= engine.max_idle_periods:
        time = min(time, (counters[PERIOD] + 1) * engine.period)
    return time


@inlined
def _release(engine: Engine, job: int) -> None:
    for r in range(len(engine.free)):
        engine.free[r] += engine.need[job, r]
    size = engine.counters[RUNNING] = engine.counters[RUNNING] - 1
    if engine.heap_index[job] < size:
        _sift(engine.heap, engine.heap_index, engine.due, size, engine.heap_index[job], engine.heap[size])


@inlined
def _sift(heap: Ints, heap_index: Ints, due: Floats, size: int, hole: int, job: int) -> None:
    """Put the job into the hole, and move it up or down until the heap is in order."""
    while hole and due[heap[(hole - 1) // 2]] > due[job]:
        parent = (hole - 1) // 2
        heap[hole] = heap[parent]
        heap_index[heap[hole]] = hole
        hole = parent
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        if child + 1 < size and due[heap[child + 1]] < due[heap[child]]:
            child += 1
        if due[heap[child]] >= due[job]:
            break
        heap[hole] = heap[child]
        heap_index[heap[hole]] = hole
        hole = child
    heap[hole] = job
    heap_index[job] = hole
