"""Backfilling with one reservation.

Jobs start in order while they fit. The first that does not gets a reservation at the shadow time: the earliest that the
running jobs' estimates allow. A later job may start if it would end by then, or if it fits in the extra capacity, which
is what the reserved job will leave free.
"""

import numpy as np

from baselines.rules.backfill.plan import Plan, Running, any_fits, estimate, rank_of, start_slot, update_plan
from baselines.rules.backfill.waiting import NO_DEADLINE, first_in_time
from qenv.events.disciplines import Scheduler
from qenv.events.engine import Engine, advance, fits
from qenv.periods.feasibility import occupy
from qenv.scenario.model import Ints
from qenv.support.jit import inlined, kernel


def easy_scheduler(engine: Engine, plan: Plan) -> Scheduler:
    extra = np.zeros_like(engine.capacity)
    return lambda: _run(engine, plan, extra)


@kernel
def _run(engine: Engine, plan: Plan, extra: Ints) -> None:
    while advance(engine):
        update_plan(engine, plan)
        now = engine.now[0]
        shadow_time = NO_DEADLINE
        backfilling = False
        while any_fits(engine, plan.waiting):
            slot = _next_slot(engine, plan, extra, shadow_time, backfilling)
            if slot < 0:
                break
            job = plan.waiting.job[slot]
            if fits(engine.need, job, engine.free):
                if not _ends_in_time(plan, job, now, shadow_time):
                    occupy(engine.need[job], extra, 1)
                start_slot(engine, plan, slot)
            else:
                backfilling = True
                if now - engine.arrival[job] >= plan.order.reserve:
                    shadow_time = _reserve(plan.running, engine.need, engine.free, now, job, extra)


@inlined
def _next_slot(engine: Engine, plan: Plan, extra: Ints, shadow_time: float, backfilling: bool) -> int:
    """That of the first job in order; when ``backfilling``, of the first that may start. −1 if there is none."""
    waiting = plan.waiting
    now = engine.now[0]
    best_slot = -1
    best_job = 0
    best_rank = np.inf
    for i in range(waiting.n_active[0]):
        queue = waiting.active[i]
        slot = waiting.head[queue]
        job = waiting.job[slot]
        is_blocked = not fits(engine.need, job, engine.free)
        if backfilling and is_blocked:
            continue
        if shadow_time < NO_DEADLINE and not fits(engine.need, job, extra):
            slot = first_in_time(waiting.tree, slot, waiting.end[queue], now, shadow_time)
            if slot == waiting.end[queue] or not _ends_in_time(plan, waiting.job[slot], now, shadow_time):
                continue
            job = waiting.job[slot]
        rank = rank_of(plan, slot) + (plan.ranks.blocked if is_blocked else 0.0)
        if best_slot < 0 or rank < best_rank or (rank == best_rank and job < best_job):
            best_slot, best_job, best_rank = slot, job, rank
    return best_slot


@inlined
def _ends_in_time(plan: Plan, job: int, now: float, shadow_time: float) -> bool:
    return now + plan.order.scale * estimate(plan.estimates, job) <= shadow_time


@inlined
def _reserve(running: Running, need: Ints, free: Ints, now: float, job: int, extra: Ints) -> float:
    """Fill in ``extra``, and return the shadow time. There is none if this shift is too small for the job.

    A job that has overrun its estimate may end at any moment.
    """
    shadow_time = now
    for r in range(len(free)):
        extra[r] = free[r]
    for other in running.jobs[: running.size[0]]:
        if running.expected_end[other] > shadow_time and fits(need, job, extra):
            break
        shadow_time = max(shadow_time, running.expected_end[other])
        occupy(need[other], extra, -1)
    if not fits(need, job, extra):
        return NO_DEADLINE
    occupy(need[job], extra, 1)
    return float(shadow_time)
