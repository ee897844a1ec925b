"""Backfilling's decisions.

Jobs start in order while they fit. The first that does not gets a reservation, at the earliest time that the running
jobs' estimates allow. A later job may start if it would end by then, or fits in what the reserved job leaves over.
"""

from typing import NamedTuple

import numpy as np

from baselines.rules.backfill.lines import (
    AGED,
    ANY_TIME,
    FRESH,
    Lines,
    first_in_time,
    is_waiting,
    join,
    leave,
    new_lines,
)
from baselines.rules.backfill.order import Order
from qenv.events import engine
from qenv.events.disciplines import Replayer
from qenv.events.engine import ARRIVED, RUNNING, Problem, State, find_room, is_time_to_pause, next_moment, start_job
from qenv.periods.feasibility import occupy
from qenv.scenario.model import Floats, Ints
from qenv.support.jit import helper, inlined, kernel


class Known(NamedTuple):
    """What the scheduler is told, and what it learns from the jobs that have finished."""

    kind: Ints  # per job
    request: Floats  # 0 where there is none
    rank: Floats  # without the factor for time, where there is no request
    total: Floats  # per class, and last for all: the durations so far
    finished: Ints
    first_guess: float


class Plan(NamedTuple):
    due: Floats  # per job: when it should end
    running: Ints  # in that order
    spare: Ints  # per resource: what the reserved job leaves over
    aged: Ints  # one value: the jobs before this one have waited past the limit, or have started


def backfilling(order: Order, cost: Floats, p: Problem, kind: Ints, request: Floats) -> Replayer:
    asked, jobs = request > 0, len(kind)
    rank = np.ones(jobs)
    if not order.by_arrival:
        size, worth = p.need @ p.size, np.maximum(cost[kind], 1e-30)
        rank = size**order.need * np.where(asked, request, 1) ** order.time / worth**order.cost
    # Jobs without a request share their class's estimate, so they get lines of their own.
    need = p.need[:, 0] if p.need.shape[1] == 1 else kind
    _, group = np.unique(need * (len(cost) + 1) + np.where(asked, len(cost), kind), return_inverse=True)
    lines = new_lines(group, None if order.by_arrival else rank)
    known = Known(
        kind=np.array(kind, dtype=np.int64),
        request=np.where(asked, request, 0.0),
        rank=rank,
        total=np.zeros(len(cost) + 1),
        finished=np.zeros(len(cost) + 1, dtype=np.int64),
        first_guess=p.period,
    )
    plan = Plan(
        due=np.zeros(jobs),
        running=np.zeros(jobs, dtype=np.int64),
        spare=np.zeros(len(p.size), dtype=np.int64),
        aged=np.zeros(1, dtype=np.int64),
    )
    settings = Order(*map(float, order))
    return lambda problem, state, _: _run(settings, known, lines, plan, problem, state)


@kernel
def _run(order: Order, known: Known, lines: Lines, plan: Plan, p: Problem, s: State) -> int:
    while not is_time_to_pause(s.tally):
        arrived, running = s.tally[ARRIVED], s.tally[RUNNING]
        if not next_moment(p, s):
            return engine.FINISHED
        for count in range(running, s.tally[RUNNING], -1):
            job = s.heap[count - 1]
            _strike(plan.due, plan.running, count, job)
            for k in (known.kind[job], np.int64(len(known.total) - 1)):
                known.total[k] += s.end[job] - s.start[job]
                known.finished[k] += 1
        for job in range(arrived, s.tally[ARRIVED]):
            join(lines, lines.slot[-1, job], known.request[job])
        if len(lines.slot) > FRESH:
            _age(order, known, lines, plan, p, s)
        find_room(p, s)
        _decide(order, known, lines, plan, p, s)
    return engine.PAUSED


@inlined
def _age(order: Order, known: Known, lines: Lines, plan: Plan, p: Problem, s: State) -> None:
    while plan.aged[0] < s.tally[ARRIVED] and s.now[0] - p.arrival[plan.aged[0]] >= order.age:
        job = plan.aged[0]
        if is_waiting(lines, lines.slot[FRESH, job]):
            leave(lines, lines.slot[FRESH, job])
            join(lines, lines.slot[AGED, job], known.request[job])
        plan.aged[0] += 1


@inlined
def _decide(order: Order, known: Known, lines: Lines, plan: Plan, p: Problem, s: State) -> None:
    now, deadline, in_turn = s.now[0], ANY_TIME, True
    while _any_fits(lines, p.need, s.room):
        slot = _next_slot(order, known, lines, plan, p.need, s.room, now, deadline, in_turn)
        if slot < 0:
            return
        job = lines.job[slot]
        if not _fits(p.need, job, s.room):
            in_turn = False
            if now - p.arrival[job] >= order.reserve:
                deadline = _reserve(plan, p, s, job)
            continue
        plan.due[job] = now + _estimate(known, job)
        if plan.due[job] > deadline:
            occupy(p.need[job], plan.spare, 1)
        leave(lines, slot)
        _enter(plan.due, plan.running, s.tally[RUNNING], job)
        start_job(p.need, s, 0, job)


@inlined
def _fits(need: Ints, job: int, room: Ints) -> bool:
    fits = True
    for r in range(len(room)):
        fits &= need[job, r] <= max(room[r], 0)
    return fits


@inlined
def _any_fits(lines: Lines, need: Ints, room: Ints) -> bool:
    some = False
    for i in range(lines.size[0]):
        some |= _fits(need, lines.job[lines.head[lines.active[i]]], room)
    return some


@inlined
def _estimate(known: Known, job: int) -> float:
    """Without a request, the mean of the class's finished jobs; before there are any, that of all."""
    if known.request[job]:
        return float(known.request[job])
    k = known.kind[job] if known.finished[known.kind[job]] else len(known.total) - 1
    return known.total[k] / known.finished[k] if known.total[k] else known.first_guess


@inlined
def _next_slot(
    order: Order,
    known: Known,
    lines: Lines,
    plan: Plan,
    need: Ints,
    room: Ints,
    now: float,
    deadline: float,
    in_turn: bool,
) -> int:
    """That of the first job in order; unless ``in_turn``, of the first that may start. −1 if there is none."""
    best, best_job, best_rank = -1, 0, np.inf
    for i in range(lines.size[0]):
        line = lines.active[i]
        slot = lines.head[line]
        job = lines.job[slot]
        if not in_turn and not _fits(need, job, room):
            continue
        if deadline < ANY_TIME and not _fits(need, job, plan.spare):
            slot = first_in_time(lines.shortest, slot, lines.end[line], now, deadline)
            if slot == lines.end[line] or now + _estimate(known, lines.job[slot]) > deadline:
                continue
            job = lines.job[slot]
        rank = -1.0  # The first half of the slots are for aged jobs.
        if slot >= len(known.rank):
            rank = known.rank[job] if known.request[job] else known.rank[job] * _estimate(known, job) ** order.time
        if best < 0 or rank < best_rank or (rank == best_rank and job < best_job):
            best, best_job, best_rank = slot, job, rank
    return best


@inlined
def _reserve(plan: Plan, p: Problem, s: State, job: int) -> float:
    """When the job can start, or any time if this shift is too small. An overdue job may end at any moment."""
    capacity, deadline = p.capacity[s.tally[engine.PERIOD] % len(p.capacity)], s.now[0]
    for r in range(len(capacity)):
        plan.spare[r] = capacity[r] - s.used[r]
    for i in range(s.tally[RUNNING]):
        other = plan.running[i]
        if plan.due[other] > deadline and _fits(p.need, job, plan.spare):
            break
        deadline = max(deadline, plan.due[other])
        occupy(p.need[other], plan.spare, -1)
    if not _fits(p.need, job, plan.spare):
        return ANY_TIME
    occupy(p.need[job], plan.spare, 1)
    return float(deadline)


@inlined
def _place_after(due: Floats, running: Ints, count: int, time: float) -> int:
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if due[running[middle]] <= time else (low, middle)
    return low


@helper
def _enter(due: Floats, running: Ints, count: int, job: int) -> None:
    later = running[_place_after(due, running, count, due[job]) : count + 1]
    for i in range(len(later) - 1):
        later[len(later) - 1 - i] = later[len(later) - 2 - i]
    later[0] = job


@helper
def _strike(due: Floats, running: Ints, count: int, job: int) -> None:
    place = _place_after(due, running, count, due[job]) - 1
    while running[place] != job:
        place -= 1
    later = running[place:count]
    for i in range(len(later) - 1):
        later[i] = later[i + 1]
