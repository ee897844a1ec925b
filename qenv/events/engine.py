"""A discrete-event simulation of given jobs. It knows no queueing discipline.

The engine keeps the clock, the capacity and the jobs in service. A discipline drives it:

    while advance(engine):
        for event in range(engine.counters[EVENTS]):
            ...  # Note what has happened to engine.event_job[event], as engine.event_type[event] says.
        ...  # Call `start` for waiting jobs that `fit`, and with preemption `stop` for running ones.

Jobs are numbered in order of arrival. Which of them wait, and in what order, is the discipline's to remember.
A job that changes class is several jobs here, one for each stage: one leaves at the moment that the next joins.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenv.events.timers import Timers, due_time, earliest_time, new_timers, pop_earliest, set_timer
from qenv.scenario.model import Floats, Ints
from qenv.support.jit import inlined

# Types of event: all that happens to a job without the discipline's doing.
JOINS_QUEUE = 0  # It arrives, has just been evicted, or follows a stage that left the queue.
LEAVES_QUEUE = 1  # It abandons, or changes class.
JOINS_SERVICE = 2  # It follows a stage that completed, even if it does not fit, or arrives in service already.
LEAVES_SERVICE = 3  # It completes, or is evicted.

# A job's status. A LATER_STAGE has not begun, and a job that CHANGED_CLASS did so while it waited.
NOT_ARRIVED, WAITING, IN_SERVICE, COMPLETED, ABANDONED, LATER_STAGE, CHANGED_CLASS = range(7)

# Places in Engine.counters.
ARRIVED = 0  # jobs so far
PRESENT = 1  # jobs that wait or run
RUNNING = 2
EVENTS = 3  # those that the last `advance` reported
PERIOD = 4  # the current one, counted from 0
STEPS = 5  # calls of `advance`
_IDLE_STEPS = 6  # in a row, with no job running and none still to arrive
_TICK = 7  # the current one, counted from 0
_OVER = 8  # 1 once the simulation has ended

_STEPS_PER_PAUSE = 4096  # A kernel ignores Ctrl-C, so it returns to Python this often.


class Options(NamedTuple):
    period: float
    tick: float  # how long each row of the capacity cycle holds
    preemptive: bool  # whether the discipline may call `stop`
    periodic: bool  # whether the start of a period can change a decision, even if the capacity stays
    max_idle_steps: int  # after which the discipline is taken never to serve the jobs that are left
    evicts: bool  # whether the youngest jobs are stopped when the capacity falls below what is in use
    until: float  # the time of the last events that are played


class Engine(NamedTuple):
    """Times are in seconds from the start of period 0. Needs and capacities are on an integer grid."""

    # What is given.
    options: Options
    arrival: Floats  # per job, sorted
    job_class: Ints
    need: Ints  # (job, resource)
    capacity_cycle: Ints  # (tick of the cycle, resource)

    # What a discipline may read.
    now: Floats  # one value
    counters: Ints
    capacity: Ints  # per resource, in this period
    free: Ints  # per resource. Negative where the capacity has fallen below what is in use
    event_type: Ints  # per event of the last `advance`, in order
    event_job: Ints
    status: NDArray[np.int8]  # per job
    start: Floats  # per job: when it first started, or NaN
    end: Floats  # when it completed or abandoned, or NaN
    wait: Floats  # until it last stopped waiting
    waiting_since: Floats
    service_changes: Ints  # (period, class): the change in the number in service. It has only the rows asked for

    # What it may not, since they give the future away.
    remaining: Floats  # per job: the service that it lacked when it last began to wait
    patience: Floats  # per job: the waiting in all after which it abandons. It is empty if none does
    next_stage: Ints  # (job, after its duration or its patience), or 0. It has no rows if no job has stages
    timers: Timers  # when a job completes if it runs, and when it abandons if it waits


def new_engine(
    options: Options,
    capacity_cycle: Ints,
    *,
    arrival: Floats,
    job_class: Ints,
    need: Ints,
    duration: Floats,
    patience: Floats | None = None,
    next_stage: Ints | None = None,
    tally_shape: tuple[int, int] = (0, 0),
) -> Engine:
    """An empty system at time 0. ``tally_shape`` is that of `Engine.service_changes`."""
    n_jobs = len(arrival)
    status = np.full(n_jobs, NOT_ARRIVED, dtype=np.int8)
    if next_stage is not None:
        status[next_stage[next_stage > 0]] = LATER_STAGE
    return Engine(
        options=options,
        arrival=np.require(arrival, float, ["C", "W"]),
        job_class=np.require(job_class, np.int64, ["C", "W"]),
        need=np.ascontiguousarray(need),
        capacity_cycle=capacity_cycle,
        now=np.zeros(1),
        counters=np.zeros(_OVER + 1, dtype=np.int64),
        capacity=capacity_cycle[0].copy(),
        free=capacity_cycle[0].copy(),
        event_type=np.empty(3 * n_jobs, dtype=np.int64),
        event_job=np.empty(3 * n_jobs, dtype=np.int64),
        status=status,
        start=np.full(n_jobs, np.nan),
        end=np.full(n_jobs, np.nan),
        wait=np.zeros(n_jobs),
        waiting_since=np.array(arrival, dtype=float),
        service_changes=np.zeros(tally_shape, dtype=np.int64),
        remaining=np.array(duration, dtype=float),
        patience=np.zeros(0) if patience is None else np.require(patience, float, ["C", "W"]),
        next_stage=np.zeros((0, 2), dtype=np.int64) if next_stage is None else next_stage,
        timers=new_timers(n_jobs),
    )


def begin_at(engine: Engine, now: float, started: Floats) -> None:
    """Have a new engine begin later, with all earlier arrivals present. Those that have ``started`` are in service."""
    engine.now[0] = now
    engine.start[:] = started


def is_over(engine: Engine) -> bool:
    """Whether all jobs have left, the time is up, or the discipline has stopped serving those that are left."""
    return bool(engine.counters[_OVER])


def waiting_times(engine: Engine, copy: bool = True) -> Floats:
    """Per job, until now. Without a ``copy``, the engine cannot go on."""
    waits = engine.wait.copy() if copy else engine.wait
    waiting = np.flatnonzero(engine.status == WAITING)
    waits[waiting] += engine.now[0] - engine.waiting_since[waiting]
    return waits


@inlined
def advance(engine: Engine) -> bool:
    """Move the clock to the next event, and report all events at that time. A new period may come with none.

    Returns False, without moving, at the end and for a pause. `is_over` tells which, and after a pause the
    discipline's loop is simply entered again.
    """
    counters, options = engine.counters, engine.options
    counters[STEPS] += 1
    if counters[STEPS] % _STEPS_PER_PAUSE == 0:
        return False
    now = next_time(engine)
    if now == math.inf or now > options.until:
        counters[_OVER] = 1
        return False

    counters[_IDLE_STEPS] = 0 if _has_events(engine) else counters[_IDLE_STEPS] + 1
    engine.now[0] = now
    counters[EVENTS] = 0
    counters[PERIOD] = _elapsed(now, options.period)
    if len(engine.capacity_cycle) > 1:
        counters[_TICK] = _elapsed(now, options.tick)
        row = counters[_TICK] % len(engine.capacity_cycle)
        for r in range(len(engine.capacity)):
            engine.free[r] += engine.capacity_cycle[row, r] - engine.capacity[r]
            engine.capacity[r] = engine.capacity_cycle[row, r]

    while earliest_time(engine.timers) <= now:
        next_stage = _depart(engine, pop_earliest(engine.timers))
        if next_stage:
            _join(engine, next_stage)
    if options.evicts:
        _evict(engine)
    while counters[ARRIVED] < len(engine.arrival) and engine.arrival[counters[ARRIVED]] <= now:
        if engine.status[counters[ARRIVED]] == NOT_ARRIVED:
            _join(engine, counters[ARRIVED])
        counters[ARRIVED] += 1
    return True


@inlined
def next_time(engine: Engine) -> float:
    """That of the next arrival, departure, or period or tick that could matter. Infinite if there is none."""
    counters, options = engine.counters, engine.options
    time = earliest_time(engine.timers)
    if counters[ARRIVED] < len(engine.arrival):
        time = min(time, max(engine.arrival[counters[ARRIVED]], engine.now[0]))
    can_stop = options.preemptive or options.evicts
    movable_jobs = counters[PRESENT] if can_stop else counters[PRESENT] - counters[RUNNING]
    if movable_jobs and (time < math.inf or counters[_IDLE_STEPS] < options.max_idle_steps):
        if options.periodic:
            time = min(time, (counters[PERIOD] + 1) * options.period)
        if len(engine.capacity_cycle) > 1:
            time = min(time, (counters[_TICK] + 1) * options.tick)
    return time


@inlined
def _elapsed(now: float, length: float) -> int:
    """Whole intervals of this length. Rounding must not undo the start of one."""
    return int(now / length * (1 + 1e-15) + 1e-9)


@inlined
def joins(event_type: int) -> bool:
    return event_type in (JOINS_QUEUE, JOINS_SERVICE)


@inlined
def fits(need: Ints, job: int, free: Ints) -> bool:
    """An overdrawn resource does not hold up a job that needs none of it."""
    enough = True
    for r in range(len(free)):
        enough &= need[job, r] <= max(free[r], 0)
    return enough


@inlined
def is_overdrawn(free: Ints) -> bool:
    """Whether the running jobs exceed the capacity, as they can when it falls or a later stage needs more."""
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
    engine.wait[job] += now - engine.waiting_since[job]
    engine.status[job] = IN_SERVICE
    _occupy(engine, job, 1)
    set_timer(engine.timers, job, now + engine.remaining[job])


@inlined
def stop(engine: Engine, job: int) -> None:
    """Preempt a running job. It waits again, and later resumes where it left off."""
    engine.remaining[job] = due_time(engine.timers, job) - engine.now[0]
    engine.waiting_since[job] = engine.now[0]
    _occupy(engine, job, -1)
    _wait(engine, job)


@inlined
def _has_events(engine: Engine) -> bool:
    return earliest_time(engine.timers) < math.inf or engine.counters[ARRIVED] < len(engine.arrival)


@inlined
def _report(engine: Engine, event_type: int, job: int) -> None:
    engine.event_type[engine.counters[EVENTS]] = event_type
    engine.event_job[engine.counters[EVENTS]] = job
    engine.counters[EVENTS] += 1


@inlined
def _join(engine: Engine, job: int) -> None:
    engine.counters[PRESENT] += 1
    if math.isnan(engine.start[job]):
        _wait(engine, job)
        _report(engine, JOINS_QUEUE, job)
    else:
        start(engine, job)
        _report(engine, JOINS_SERVICE, job)


@inlined
def _depart(engine: Engine, job: int) -> int:
    """Returns the stage that is to join in its place, or 0."""
    was_served = engine.status[job] == IN_SERVICE
    next_stage = engine.next_stage[job, 0 if was_served else 1] if len(engine.next_stage) else 0
    if next_stage:
        engine.waiting_since[next_stage] = engine.now[0]
        engine.start[next_stage] = engine.now[0] if was_served else math.nan
    if was_served:
        engine.status[job] = COMPLETED
        engine.remaining[job] = 0
        _occupy(engine, job, -1)
        _report(engine, LEAVES_SERVICE, job)
    else:
        engine.status[job] = CHANGED_CLASS if next_stage else ABANDONED
        engine.wait[job] = engine.patience[job]
        _report(engine, LEAVES_QUEUE, job)
    engine.end[job] = engine.now[0]
    engine.counters[PRESENT] -= 1
    return next_stage


@inlined
def _evict(engine: Engine) -> None:
    """Stop the youngest jobs that use an overdrawn resource."""
    for r in range(len(engine.free)):
        job = engine.counters[ARRIVED]
        while engine.free[r] < 0:
            job -= 1
            if engine.status[job] == IN_SERVICE and engine.need[job, r]:
                stop(engine, job)
                _report(engine, LEAVES_SERVICE, job)
                _report(engine, JOINS_QUEUE, job)


@inlined
def _wait(engine: Engine, job: int) -> None:
    engine.status[job] = WAITING
    patience = engine.patience[job] if len(engine.patience) else math.inf
    set_timer(engine.timers, job, engine.waiting_since[job] + patience - engine.wait[job])


@inlined
def _occupy(engine: Engine, job: int, sign: int) -> None:
    for r in range(len(engine.free)):
        engine.free[r] -= sign * engine.need[job, r]
    engine.counters[RUNNING] += sign
    if engine.counters[PERIOD] < len(engine.service_changes):
        engine.service_changes[engine.counters[PERIOD], engine.job_class[job]] += sign
