"""ServerFilling: of the fewest oldest jobs that could fill the capacity, serve the biggest first.

Those jobs are a prefix of the jobs present, in order of arrival. It seldom changes much, so it is kept between events.
"""

from typing import NamedTuple

import numpy as np

from qenv.events.disciplines import JobInfo, Scheduler, queues_by_need
from qenv.events.engine import EVENTS, PRESENT, RUNNING, Engine, advance, is_overdrawn, joins
from qenv.events.queues import (
    NEXT,
    PREVIOUS,
    Queues,
    head_fits,
    insert_by_age,
    new_links,
    oldest_present,
    preempt_down_to,
    remove,
    start_head,
    update_queues,
)
from qenv.periods.feasibility import fitting, occupy
from qenv.scenario.model import Floats, Ints
from qenv.support.jit import inlined, kernel


class Prefix(NamedTuple):
    links: Ints  # the circular list of all jobs present. Its sentinel is node n_jobs
    end: Ints  # one value: the first node after the prefix
    jobs: Ints  # per queue: how many of its jobs the prefix has
    need: Ints  # per resource: what they need together
    unit_share: Floats  # per resource: its weight when needs are added up


def server_filling_scheduler(engine: Engine, info: JobInfo) -> Scheduler:
    queues = queues_by_need(engine, info)
    n_jobs = len(engine.arrival)
    prefix = Prefix(
        links=new_links(n_jobs, 1),
        end=np.array([n_jobs]),
        jobs=np.zeros_like(queues.present),
        need=np.zeros_like(engine.capacity),
        unit_share=info.unit_share,
    )
    target = np.zeros_like(queues.present)
    room = np.zeros_like(engine.capacity)
    return lambda: _run(engine, queues, prefix, target, room)


@kernel
def _run(engine: Engine, queues: Queues, prefix: Prefix, target: Ints, room: Ints) -> None:
    while advance(engine):
        update_queues(engine, queues)
        _update_prefix(engine, queues.queue_of, prefix)
        if engine.counters[PRESENT] == engine.counters[RUNNING] and not is_overdrawn(engine.free):
            continue
        _resize_prefix(prefix, engine.need, queues.queue_of, engine.capacity)
        if engine.options.preemptive:
            _pack_biggest_first(engine, queues, prefix.jobs, target, room)
            preempt_down_to(engine, queues, target)
        _start_biggest_first(engine, queues, target if engine.options.preemptive else prefix.jobs)


@inlined
def _update_prefix(engine: Engine, queue_of: Ints, prefix: Prefix) -> None:
    """Take in the events that the engine has just reported. Only a later stage can join within the prefix."""
    sentinel = len(queue_of)
    for event in range(engine.counters[EVENTS]):
        job = engine.event_job[event]
        if joins(engine.event_type[event]):
            insert_by_age(prefix.links, job, prefix.links[sentinel, NEXT], sentinel)
            if prefix.links[job, NEXT] == prefix.end[0]:
                prefix.end[0] = job
            elif job < prefix.end[0]:
                _add(prefix, engine.need, queue_of, job, 1)
        else:
            if job < prefix.end[0]:
                _add(prefix, engine.need, queue_of, job, -1)
            elif job == prefix.end[0]:
                prefix.end[0] = prefix.links[job, NEXT]
            remove(prefix.links, job)


@inlined
def _resize_prefix(prefix: Prefix, need: Ints, queue_of: Ints, capacity: Ints) -> None:
    """Drop its youngest jobs until it could not fill the capacity, and then add jobs until it could."""
    sentinel = len(queue_of)
    end = prefix.end[0]
    while prefix.links[end, PREVIOUS] != sentinel and _could_fill(prefix, capacity):
        end = prefix.links[end, PREVIOUS]
        _add(prefix, need, queue_of, end, -1)
    while end != sentinel and not _could_fill(prefix, capacity):
        _add(prefix, need, queue_of, end, 1)
        end = prefix.links[end, NEXT]
    prefix.end[0] = end


@inlined
def _add(prefix: Prefix, need: Ints, queue_of: Ints, job: int, sign: int) -> None:
    prefix.jobs[queue_of[job]] += sign
    for r in range(len(prefix.need)):
        prefix.need[r] += sign * need[job, r]


@inlined
def _could_fill(prefix: Prefix, capacity: Ints) -> bool:
    unfilled = 0.0
    for r in range(len(capacity)):
        unfilled += (capacity[r] * (1 - 1e-12) - prefix.need[r]) * prefix.unit_share[r]
    return unfilled <= 0


@inlined
def _pack_biggest_first(engine: Engine, queues: Queues, candidates: Ints, target: Ints, room: Ints) -> None:
    """Fill in ``target``: how many of each queue's candidates an empty system takes, until one does not fit."""
    for r in range(len(room)):
        room[r] = engine.capacity[r]
    blocked = False
    for queue in range(len(target)):
        target[queue] = 0
        if candidates[queue] and not blocked:
            need = engine.need[oldest_present(queues, queue)]
            target[queue] = fitting(need, room, candidates[queue])
            occupy(need, room, target[queue])
            blocked = target[queue] < candidates[queue]


@inlined
def _start_biggest_first(engine: Engine, queues: Queues, target: Ints) -> None:
    for queue in range(len(target)):
        while queues.running[queue] < target[queue]:
            if not head_fits(engine, queues.head[queue]):
                return  # Smaller jobs must not take the room that this one waits for.
            start_head(engine, queues, queue)
