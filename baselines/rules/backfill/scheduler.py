"""Backfilling's decisions.

Jobs start in order while they fit. The first that does not gets a reservation at the shadow time: the earliest that the
running jobs' estimates allow. A later job may start if it would end by then, or if it fits in the extra capacity, which
is what the reserved job will leave free.
"""

from typing import NamedTuple

import numpy as np

from baselines.rules.backfill.order import Order
from baselines.rules.backfill.waiting import (
    BY_ARRIVAL,
    BY_RANK,
    NO_DEADLINE,
    Waiting,
    dequeue,
    enqueue,
    first_in_time,
    is_occupied,
    new_waiting,
)
from qenv.events.disciplines import JobInfo, Scheduler
from qenv.events.engine import ARRIVAL, ARRIVED, EVENTS, Engine, advance, fits, start
from qenv.periods.feasibility import occupy
from qenv.scenario.model import Floats, Ints
from qenv.support.jit import helper, inlined, kernel


class Estimates(NamedTuple):
    """What the scheduler is told about durations, and what it learns from the jobs that have finished."""

    job_class: Ints
    request: Floats  # per job; 0 where there is none
    rank: Floats  # per job: its sort key, without the factor for time where there is no request
    total_duration: Floats  # per class, and last for all: of the finished jobs
    n_finished: Ints
    prior: float  # the estimate before any job has finished


class Plan(NamedTuple):
    expected_end: Floats  # per job
    running: Ints  # the running jobs, in that order
    n_running: Ints  # one value
    extra: Ints  # per resource: what the reserved job will leave free
    next_to_age: Ints  # one value: the jobs before this one have waited past the age limit, or have started


def backfill_scheduler(order: Order, cost: Floats, engine: Engine, info: JobInfo) -> Scheduler:
    """``cost`` is each class's holding cost."""
    n_jobs = len(engine.arrival)
    n_classes = len(cost)
    has_request = info.request > 0
    rank = np.ones(n_jobs)
    if not order.by_arrival:
        size = engine.need @ info.unit_share
        job_cost = np.maximum(cost[info.job_class], 1e-30)
        rank = size**order.need * np.where(has_request, info.request, 1) ** order.time / job_cost**order.cost
    # Jobs without a request share their class's estimate, so they get queues of their own.
    need = engine.need[:, 0] if engine.need.shape[1] == 1 else info.job_class
    _, group = np.unique(need * (n_classes + 1) + np.where(has_request, n_classes, info.job_class), return_inverse=True)
    waiting = new_waiting(group, None if order.by_arrival else rank)
    estimates = Estimates(
        job_class=np.array(info.job_class, dtype=np.int64),
        request=np.where(has_request, info.request, 0.0),
        rank=rank,
        total_duration=np.zeros(n_classes + 1),
        n_finished=np.zeros(n_classes + 1, dtype=np.int64),
        prior=engine.period,
    )
    plan = Plan(
        expected_end=np.zeros(n_jobs),
        running=np.zeros(n_jobs, dtype=np.int64),
        n_running=np.zeros(1, dtype=np.int64),
        extra=np.zeros_like(engine.capacity),
        next_to_age=np.zeros(1, dtype=np.int64),
    )
    order = Order(*map(float, order))  # A whole number among them would compile the kernel again.
    return lambda: _run(engine, order, estimates, waiting, plan)


@kernel
def _run(engine: Engine, order: Order, estimates: Estimates, waiting: Waiting, plan: Plan) -> None:
    while advance(engine):
        for event in range(engine.counters[EVENTS]):
            job = engine.event_job[event]
            if engine.event_type[event] == ARRIVAL:
                enqueue(waiting, waiting.slot[-1, job], estimates.request[job])  # By rank, if there are ranks.
            else:
                _remove_running(plan.expected_end, plan.running, plan.n_running[0], job)
                plan.n_running[0] -= 1
                for k in (estimates.job_class[job], np.int64(len(estimates.n_finished) - 1)):
                    estimates.total_duration[k] += engine.end[job] - engine.start[job]
                    estimates.n_finished[k] += 1
        if len(waiting.slot) > BY_RANK:
            _promote_aged(engine, order.age, estimates.request, waiting, plan.next_to_age)
        _start_jobs(engine, order, estimates, waiting, plan)


@inlined
def _promote_aged(engine: Engine, age: float, request: Floats, waiting: Waiting, next_to_age: Ints) -> None:
    """Move the jobs that have waited this long to the queues by arrival, which go before all others."""
    job = next_to_age[0]
    while job < engine.counters[ARRIVED] and engine.now[0] - engine.arrival[job] >= age:
        if is_occupied(waiting, waiting.slot[BY_RANK, job]):
            dequeue(waiting, waiting.slot[BY_RANK, job])
            enqueue(waiting, waiting.slot[BY_ARRIVAL, job], request[job])
        job += 1
    next_to_age[0] = job


@inlined
def _start_jobs(engine: Engine, order: Order, estimates: Estimates, waiting: Waiting, plan: Plan) -> None:
    now = engine.now[0]
    shadow_time = NO_DEADLINE
    backfilling = False
    while _any_fits(waiting, engine.need, engine.free):
        slot = _next_slot(
            order, estimates, waiting, engine.need, engine.free, plan.extra, now, shadow_time, backfilling
        )
        if slot < 0:
            return
        job = waiting.job[slot]
        if not fits(engine.need, job, engine.free):
            backfilling = True
            if now - engine.arrival[job] >= order.reserve:
                shadow_time = _reserve(plan, engine.need, engine.free, now, job)
            continue
        plan.expected_end[job] = now + _estimate(estimates, job)
        if plan.expected_end[job] > shadow_time:
            occupy(engine.need[job], plan.extra, 1)
        dequeue(waiting, slot)
        _insert_running(plan.expected_end, plan.running, plan.n_running[0], job)
        plan.n_running[0] += 1
        start(engine, job)


@inlined
def _any_fits(waiting: Waiting, need: Ints, free: Ints) -> bool:
    found = False
    for i in range(waiting.n_active[0]):
        found |= fits(need, waiting.job[waiting.head[waiting.active[i]]], free)
    return found


@inlined
def _estimate(estimates: Estimates, job: int) -> float:
    """Without a request, the mean of the class's finished jobs; before there are any, that of all."""
    if estimates.request[job]:
        return float(estimates.request[job])
    k = estimates.job_class[job]
    if not estimates.n_finished[k]:
        k = len(estimates.n_finished) - 1
    return estimates.total_duration[k] / estimates.n_finished[k] if estimates.total_duration[k] else estimates.prior


@inlined
def _next_slot(
    order: Order,
    estimates: Estimates,
    waiting: Waiting,
    need: Ints,
    free: Ints,
    extra: Ints,
    now: float,
    shadow_time: float,
    backfilling: bool,
) -> int:
    """That of the first job in order; when ``backfilling``, of the first that may start. −1 if there is none."""
    best_slot, best_job, best_rank = -1, 0, np.inf
    for i in range(waiting.n_active[0]):
        queue = waiting.active[i]
        slot = waiting.head[queue]
        job = waiting.job[slot]
        if backfilling and not fits(need, job, free):
            continue
        if shadow_time < NO_DEADLINE and not fits(need, job, extra):
            slot = first_in_time(waiting.tree, slot, waiting.end[queue], now, shadow_time)
            if slot == waiting.end[queue] or now + _estimate(estimates, waiting.job[slot]) > shadow_time:
                continue
            job = waiting.job[slot]
        rank = -1.0  # The queues by arrival have the first slots, and go before every rank.
        if slot >= len(estimates.rank):
            rank = estimates.rank[job]
            if not estimates.request[job]:
                rank *= _estimate(estimates, job) ** order.time
        if best_slot < 0 or rank < best_rank or (rank == best_rank and job < best_job):
            best_slot, best_job, best_rank = slot, job, rank
    return best_slot


@inlined
def _reserve(plan: Plan, need: Ints, free: Ints, now: float, job: int) -> float:
    """Fill in ``plan.extra``, and return the shadow time. There is none if this shift is too small for the job.

    A job that has overrun its estimate may end at any moment.
    """
    shadow_time = now
    for r in range(len(free)):
        plan.extra[r] = free[r]
    for i in range(plan.n_running[0]):
        other = plan.running[i]
        if plan.expected_end[other] > shadow_time and fits(need, job, plan.extra):
            break
        shadow_time = max(shadow_time, plan.expected_end[other])
        occupy(need[other], plan.extra, -1)
    if not fits(need, job, plan.extra):
        return NO_DEADLINE
    occupy(need[job], plan.extra, 1)
    return float(shadow_time)


@inlined
def _bisect_right(expected_end: Floats, running: Ints, n_running: int, time: float) -> int:
    low, high = 0, n_running
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if expected_end[running[middle]] <= time else (low, middle)
    return low


@helper
def _insert_running(expected_end: Floats, running: Ints, n_running: int, job: int) -> None:
    later = running[_bisect_right(expected_end, running, n_running, expected_end[job]) : n_running + 1]
    for i in range(len(later) - 1):
        later[len(later) - 1 - i] = later[len(later) - 2 - i]
    later[0] = job


@helper
def _remove_running(expected_end: Floats, running: Ints, n_running: int, job: int) -> None:
    index = _bisect_right(expected_end, running, n_running, expected_end[job]) - 1
    while running[index] != job:
        index -= 1
    later = running[index:n_running]
    for i in range(len(later) - 1):
        later[i] = later[i + 1]
