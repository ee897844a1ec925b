"""Backfilling with a reservation for every job, planned afresh at each event, as Slurm does by default.

The jobs are taken in order. Each gets the earliest time at which it fits for all of its estimate, beside the running
jobs and the reservations of those before it. If that time is now, it starts.
"""

from typing import NamedTuple

import numpy as np

from baselines.rules.backfill.plan import Plan, any_fits, estimate, rank_of, start_slot, update_plan
from baselines.rules.backfill.waiting import NO_DEADLINE, first_in_time
from qenv.events.disciplines import Scheduler
from qenv.events.engine import Engine, advance, fits
from qenv.periods.feasibility import occupy
from qenv.scenario.model import Floats, Ints
from qenv.support.jit import helper, inlined, kernel

MOST_JOBS_TESTED = 500  # at one event. It is the default of Slurm's bf_max_job_test, and bounds an overload's work.


class Profile(NamedTuple):
    """The free capacity from now on, as a step function. Jobs that overrun end after a first step of no length."""

    time: Floats  # per step: when it begins
    free: Ints  # (step, resource)
    size: Ints  # one value


def conservative_scheduler(engine: Engine, plan: Plan) -> Scheduler:
    most_steps = len(engine.arrival) + MOST_JOBS_TESTED + 1
    profile = Profile(np.zeros(most_steps), np.zeros((most_steps, len(engine.free)), np.int64), np.zeros(1, np.int64))
    cursor = np.zeros_like(plan.waiting.head)
    return lambda: _run(engine, plan, profile, cursor)


@kernel
def _run(engine: Engine, plan: Plan, profile: Profile, cursor: Ints) -> None:
    """``cursor`` has, for each queue, the slot of the first job that this pass has not reached."""
    waiting = plan.waiting
    while advance(engine):
        update_plan(engine, plan)
        if not any_fits(engine, waiting):
            continue
        _reset_profile(engine, plan, profile)
        for i in range(waiting.n_active[0]):
            cursor[waiting.active[i]] = waiting.head[waiting.active[i]]
        for _ in range(MOST_JOBS_TESTED):
            slot = _next_slot(engine, plan, cursor)
            if slot < 0:
                break
            queue = waiting.queue[slot]
            job = waiting.job[slot]
            duration = estimate(plan.estimates, job)
            reserves = engine.now[0] - engine.arrival[job] >= plan.order.reserve
            step = _earliest_step(profile, engine.need, job, duration, profile.size[0] if reserves else 1)
            if step >= 0:
                _book(profile, engine.need[job], step, duration)
            if step == 0:
                start_slot(engine, plan, slot)
            cursor[queue] = first_in_time(waiting.tree, slot + 1, waiting.end[queue], 0.0, NO_DEADLINE)


@inlined
def _next_slot(engine: Engine, plan: Plan, cursor: Ints) -> int:
    """That of the next job in order. −1 once none of those that are left fits now, since then none can start."""
    waiting = plan.waiting
    best_slot = -1
    best_job = 0
    best_rank = np.inf
    one_fits = False
    for i in range(waiting.n_active[0]):
        slot = cursor[waiting.active[i]]
        if slot == waiting.end[waiting.active[i]]:
            continue
        job = waiting.job[slot]
        rank = rank_of(plan, slot)
        one_fits |= fits(engine.need, job, engine.free)
        if best_slot < 0 or rank < best_rank or (rank == best_rank and job < best_job):
            best_slot, best_job, best_rank = slot, job, rank
    return best_slot if one_fits else -1


@inlined
def _reset_profile(engine: Engine, plan: Plan, profile: Profile) -> None:
    last = 0
    profile.time[0] = engine.now[0]
    for r in range(len(engine.free)):
        profile.free[0, r] = engine.free[r]
    for job in plan.running.jobs[: plan.running.size[0]]:
        end = max(plan.running.expected_end[job], engine.now[0])
        if last == 0 or end > profile.time[last]:
            last += 1
            _copy_step(profile, last - 1, last)
            profile.time[last] = end
        occupy(engine.need[job], profile.free[last], -1)
    profile.size[0] = last + 1


@helper
def _earliest_step(profile: Profile, need: Ints, job: int, duration: float, n_tried: int) -> int:
    """The first of ``n_tried`` steps from whose beginning the job fits for this long, or −1."""
    first = 0
    for step in range(profile.size[0]):
        if step > first and profile.time[step] >= profile.time[first] + duration:
            break
        if not fits(need, job, profile.free[step]):
            first = step + 1
            if first >= n_tried:
                return -1
    return first


@helper
def _book(profile: Profile, need: Ints, first: int, duration: float) -> None:
    end = profile.time[first] + duration
    after = first + 1
    while after < profile.size[0] and profile.time[after] < end:
        after += 1
    if after == profile.size[0] or profile.time[after] > end:
        for step in range(profile.size[0], after - 1, -1):
            _copy_step(profile, step - 1, step)
        profile.time[after] = end
        profile.size[0] += 1
    for step in range(first, after):
        occupy(need, profile.free[step], 1)


@inlined
def _copy_step(profile: Profile, source: int, target: int) -> None:
    profile.time[target] = profile.time[source]
    for r in range(profile.free.shape[1]):
        profile.free[target, r] = profile.free[source, r]
