"""The discipline that plays a count-based policy: one that says how many jobs of each class to serve.

Each class has a queue, and its oldest jobs are served. The policy is shown the state as the model would show it:

    while next_decision(engine, view):
        view.target[:] = ...  # from view.jobs, view.busy and view.room
"""

from typing import NamedTuple

import numpy as np

from qenv.events.engine import (
    ABANDONED,
    EVENTS,
    LEAVES_QUEUE,
    PRESENT,
    RUNNING,
    Engine,
    advance,
    fits,
    is_overdrawn,
    joins,
)
from qenv.events.queues import (
    NEXT,
    Queues,
    head_fits,
    new_queues,
    oldest_present,
    oldest_that_fits,
    preempt_down_to,
    start_head,
    update_queues,
)
from qenv.scenario.model import Floats, Ints
from qenv.support.jit import inlined, kernel


class CountView(NamedTuple):
    queues: Queues  # one per class
    unit: Ints  # per resource: the model's grid unit, on the engine's grid
    sojourn: Floats  # per class: the ends so far less the arrivals. Adding present × now gives all time in the system
    lost: Ints  # per class, so far

    # What the policy is shown. With preemption, no job counts as busy and the whole capacity is free.
    jobs: Ints  # per class. Without preemption, a class whose oldest waiting job does not fit shows none waiting
    busy: Ints
    capacity: Ints  # per resource, on the model's grid
    room: Ints
    spare: Floats  # the fraction of a unit that rounding takes from the room

    # What it answers.
    target: Ints  # per class: the jobs to have in service
    asked: Ints  # one value: 1 from when a decision is due until its target is applied


def new_view(job_class: Ints, n_classes: int, unit: Ints) -> CountView:
    return CountView(
        queues=new_queues(job_class, n_classes),
        unit=unit,
        sojourn=np.zeros(n_classes),
        lost=np.zeros(n_classes, dtype=np.int64),
        jobs=np.zeros(n_classes, dtype=np.int64),
        busy=np.zeros(n_classes, dtype=np.int64),
        capacity=np.zeros_like(unit),
        room=np.zeros_like(unit),
        spare=np.zeros(len(unit)),
        target=np.zeros(n_classes, dtype=np.int64),
        asked=np.zeros(1, dtype=np.int64),
    )


@kernel
def next_decision(engine: Engine, view: CountView) -> bool:
    """Apply the last target, and run until a decision is due. Returns False where `advance` does."""
    due = False
    if view.asked[0]:
        started = _apply_target(engine, view.queues, view.target)
        # The jobs' own needs may leave room that their classes' would not, so the policy is asked again.
        due = started and not engine.options.preemptive and _has_choice(engine, view.queues.head)
    while not due and advance(engine):
        update_queues(engine, view.queues)
        for event in range(engine.counters[EVENTS]):
            job = engine.event_job[event]
            change = -engine.now[0] if joins(engine.event_type[event]) else engine.now[0]
            view.sojourn[view.queues.queue_of[job]] += change
            if engine.event_type[event] == LEAVES_QUEUE and engine.status[job] == ABANDONED:
                view.lost[view.queues.queue_of[job]] += 1
        due = _has_choice(engine, view.queues.head)
    view.asked[0] = due

    for r in range(len(view.unit)):
        free = engine.capacity[r] if engine.options.preemptive else max(engine.free[r], 0)
        view.capacity[r] = engine.capacity[r] // view.unit[r]
        view.room[r] = free // view.unit[r]
        view.spare[r] = free % view.unit[r] / view.unit[r]
    for k in range(len(view.jobs)):
        view.busy[k] = 0 if engine.options.preemptive else view.queues.running[k]
        can_start = engine.options.preemptive or head_fits(engine, view.queues.head[k])
        view.jobs[k] = view.queues.present[k] if can_start else view.busy[k]
    return due


@inlined
def _apply_target(engine: Engine, queues: Queues, target: Ints) -> bool:
    """Bring each class's running jobs to its target, as far as they fit. Returns whether any started."""
    if engine.options.preemptive:
        preempt_down_to(engine, queues, target)
    started = False
    for k in range(len(target)):
        while queues.running[k] < target[k] and head_fits(engine, queues.head[k]):
            start_head(engine, queues, k)
            started = True
    return started


@inlined
def _has_choice(engine: Engine, heads: Ints) -> bool:
    if not engine.options.preemptive:
        return oldest_that_fits(engine, heads) >= 0
    if len(engine.capacity_cycle) > 1:  # A rule that leaves room may have to stop a job although all of them fit.
        return engine.counters[PRESENT] > 0
    return engine.counters[PRESENT] > engine.counters[RUNNING] or is_overdrawn(engine.free)


@kernel
def count_waiting(class_need: Ints, max_served: Ints, view: CountView, waiting: Ints) -> None:
    """Fill in ``waiting`` for a policy that goes by the classes' needs.

    It can be shown the whole queue of a class that it knows not to fit, since it will not ask for those jobs.
    """
    for k in range(len(waiting)):
        waiting[k] = view.jobs[k] - view.busy[k]
    for r in range(len(view.capacity)):
        room = view.capacity[r]
        for k in range(len(waiting)):
            room = max(room - class_need[k, r] * min(view.busy[k], max_served[k]), 0)
        for k in range(len(waiting)):
            if class_need[k, r] > room:
                waiting[k] = view.queues.present[k] - view.busy[k]


@kernel
def count_fitting(engine: Engine, queues: Queues, counts: Ints, room: Ints, together: bool) -> None:
    """Lower each class's count to how many of the oldest jobs that it could start fit.

    They fit by themselves, or if ``together``, beside those of the classes before. ``room`` is a working array.
    """
    for k in range(len(counts)):
        if k == 0 or not together:
            for r in range(len(room)):
                room[r] = engine.capacity[r] if engine.options.preemptive else engine.free[r]
        job = oldest_present(queues, k) if engine.options.preemptive else queues.head[k]
        taken = 0
        while taken < counts[k] and job < len(engine.need) and fits(engine.need, job, room):
            for r in range(len(room)):
                room[r] -= engine.need[job, r]
            job = queues.links[job, NEXT]
            taken += 1
        counts[k] = taken
