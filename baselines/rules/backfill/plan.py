"""What every backfilling scheduler keeps: the order of the waiting jobs, and when the running ones should end."""

import math
from typing import NamedTuple

import numpy as np

from baselines.rules.backfill.order import Order
from baselines.rules.backfill.waiting import BY_ARRIVAL, BY_RANK, Waiting, dequeue, enqueue, is_occupied, new_waiting
from qenv.events.disciplines import JobInfo, need_groups
from qenv.events.engine import (
    ARRIVED,
    COMPLETED,
    EVENTS,
    JOINS_QUEUE,
    JOINS_SERVICE,
    LEAVES_QUEUE,
    Engine,
    fits,
    start,
)
from qenv.scenario.model import Floats, Ints
from qenv.support.jit import helper, inlined


class Estimates(NamedTuple):
    """What the scheduler is told about durations, and what it learns from the jobs that have finished."""

    job_class: Ints
    request: Floats  # per job; 0 where there is none
    total_duration: Floats  # per class, and last for all: of the finished jobs
    n_finished: Ints
    prior: float  # the estimate before any job has finished


class Ranks(NamedTuple):
    """A job's rank is log2(its sort key) + arrival / halving. That orders jobs as their aged keys do, at any time.

    With nothing to add, the rank is the key itself, since a logarithm would round close keys into a tie.
    """

    in_logs: bool
    key: Floats  # per job. Without a request, it lacks the factor for time
    ageing: Floats  # per job: arrival / halving
    rank: Floats  # per job that has a request
    blocked: float  # what is added for a job that does not fit now
    next_to_age: Ints  # one value: the jobs before this one have been present for longer than the age limit


class Running(NamedTuple):
    expected_end: Floats  # per job
    jobs: Ints  # in that order
    size: Ints  # one value


class Plan(NamedTuple):
    order: Order
    estimates: Estimates
    ranks: Ranks
    waiting: Waiting
    running: Running


def new_plan(order: Order, cost: Floats, engine: Engine, info: JobInfo) -> Plan:
    """``cost`` is each class's holding cost."""
    n_jobs = len(engine.arrival)
    n_classes = len(cost)
    has_request = info.limit > 0
    key = np.ones(n_jobs)
    if not order.by_arrival:
        size = engine.need @ info.unit_share
        job_cost = np.maximum(cost[engine.job_class], 1e-30)
        with np.errstate(divide="ignore"):
            key = size**order.need * np.where(has_request, info.limit, 1) ** order.time / job_cost**order.cost
    key = key.clip(1e-300, 1e300)
    ageing = engine.arrival / order.halving
    in_logs = bool(order.halving < math.inf or order.blocked != 1)
    rank = np.log2(key) + ageing if in_logs else key
    ranks = Ranks(in_logs, key, ageing, rank, math.log2(order.blocked), next_to_age=np.zeros(1, dtype=np.int64))
    # Jobs without a request share their class's estimate, so they get queues of their own.
    group = need_groups(engine) * (n_classes + 1) + np.where(has_request, n_classes, engine.job_class)
    return Plan(
        order=Order(*map(float, order)),  # A whole number among them would compile the kernel again.
        estimates=Estimates(
            job_class=engine.job_class,
            request=np.where(has_request, info.limit, 0.0),
            total_duration=np.zeros(n_classes + 1),
            n_finished=np.zeros(n_classes + 1, dtype=np.int64),
            prior=engine.options.period,
        ),
        ranks=ranks,
        waiting=new_waiting(np.unique(group, return_inverse=True)[1], None if order.by_arrival else ranks.rank),
        running=Running(np.zeros(n_jobs), np.zeros(n_jobs, dtype=np.int64), np.zeros(1, dtype=np.int64)),
    )


@inlined
def update_plan(engine: Engine, plan: Plan) -> None:
    """Take in the events that the engine has just reported, and the time that has passed."""
    estimates, waiting = plan.estimates, plan.waiting
    for event in range(engine.counters[EVENTS]):
        job = engine.event_job[event]
        event_type = engine.event_type[event]
        if event_type == JOINS_QUEUE:
            enqueue(waiting, _slot_of(plan, job), plan.order.scale * estimates.request[job])
        elif event_type == LEAVES_QUEUE:
            dequeue(waiting, _slot_of(plan, job))
        elif event_type == JOINS_SERVICE:
            _add_running(plan.running, job, engine.start[job] + estimate(estimates, job))
        else:
            _remove_running(plan.running, job)
            if engine.status[job] == COMPLETED:
                for k in (estimates.job_class[job], np.int64(len(estimates.n_finished) - 1)):
                    estimates.total_duration[k] += engine.end[job] - engine.start[job]
                    estimates.n_finished[k] += 1
    if len(waiting.slot) > BY_RANK:
        _promote_aged(engine, plan)


@inlined
def _slot_of(plan: Plan, job: int) -> int:
    """By rank, if there are ranks and the job has not passed the age limit."""
    return plan.waiting.slot[BY_ARRIVAL if job < plan.ranks.next_to_age[0] else len(plan.waiting.slot) - 1, job]


@inlined
def _promote_aged(engine: Engine, plan: Plan) -> None:
    """Move the jobs that have passed the age limit to the queues by arrival, which go before all others."""
    waiting = plan.waiting
    job = plan.ranks.next_to_age[0]
    while job < engine.counters[ARRIVED] and engine.now[0] - engine.arrival[job] >= plan.order.age:
        if is_occupied(waiting, waiting.slot[BY_RANK, job]):
            dequeue(waiting, waiting.slot[BY_RANK, job])
            enqueue(waiting, waiting.slot[BY_ARRIVAL, job], plan.order.scale * plan.estimates.request[job])
        job += 1
    plan.ranks.next_to_age[0] = job


@inlined
def estimate(estimates: Estimates, job: int) -> float:
    """Without a request, the mean of the class's finished jobs; before there are any, that of all."""
    if estimates.request[job]:
        return float(estimates.request[job])
    k = estimates.job_class[job]
    if not estimates.n_finished[k]:
        k = len(estimates.n_finished) - 1
    return estimates.total_duration[k] / estimates.n_finished[k] if estimates.total_duration[k] else estimates.prior


@inlined
def rank_of(plan: Plan, slot: int) -> float:
    """The lowest goes first, and among equals the oldest."""
    job = plan.waiting.job[slot]
    if slot < len(plan.ranks.rank):  # The queues by arrival have the first slots.
        return -math.inf
    if plan.estimates.request[job]:
        return float(plan.ranks.rank[job])
    key = plan.ranks.key[job] * estimate(plan.estimates, job) ** plan.order.time
    return float(math.log2(key) + plan.ranks.ageing[job] if plan.ranks.in_logs else key)


@inlined
def any_fits(engine: Engine, waiting: Waiting) -> bool:
    found = False
    for i in range(waiting.n_active[0]):
        found |= fits(engine.need, waiting.job[waiting.head[waiting.active[i]]], engine.free)
    return found


@inlined
def start_slot(engine: Engine, plan: Plan, slot: int) -> None:
    job = plan.waiting.job[slot]
    dequeue(plan.waiting, slot)
    _add_running(plan.running, job, engine.now[0] + estimate(plan.estimates, job))
    start(engine, job)


@inlined
def _bisect_right(running: Running, time: float) -> int:
    low = 0
    high = running.size[0]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if running.expected_end[running.jobs[middle]] <= time else (low, middle)
    return low


@helper
def _add_running(running: Running, job: int, expected_end: float) -> None:
    running.expected_end[job] = expected_end
    later = running.jobs[_bisect_right(running, expected_end) : running.size[0] + 1]
    for i in range(len(later) - 1):
        later[len(later) - 1 - i] = later[len(later) - 2 - i]
    later[0] = job
    running.size[0] += 1


@helper
def _remove_running(running: Running, job: int) -> None:
    index = _bisect_right(running, running.expected_end[job]) - 1
    while running.jobs[index] != job:
        index -= 1
    later = running.jobs[index : running.size[0]]
    for i in range(len(later) - 1):
        later[i] = later[i + 1]
    running.size[0] -= 1
