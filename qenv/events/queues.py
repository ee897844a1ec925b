"""First-in, first-out queues, for the disciplines that serve the oldest jobs of each.

The discipline says what a queue holds: a class, all jobs of one need, or everyone. A job stays in its queue until it
leaves. The running jobs are the front of it, and the waiting ones follow, oldest first.
"""

from typing import NamedTuple

import numpy as np

from qenv.events.engine import (
    EVENTS,
    JOINS_QUEUE,
    JOINS_SERVICE,
    LEAVES_SERVICE,
    Engine,
    fits,
    is_overdrawn,
    start,
    stop,
)
from qenv.scenario.model import Ints
from qenv.support.jit import inlined

NEXT, PREVIOUS = 0, 1


class Queues(NamedTuple):
    queue_of: Ints  # per job
    links: Ints  # (node, NEXT or PREVIOUS): circular lists. Node n_jobs + q is the sentinel of queue q
    head: Ints  # per queue: the oldest waiting job, or the sentinel
    present: Ints  # per queue: the jobs that wait or run
    running: Ints


def new_queues(queue_of: Ints, n_queues: int) -> Queues:
    return Queues(
        queue_of=np.require(queue_of, np.int64, ["C", "W"]),
        links=new_links(len(queue_of), n_queues),
        head=len(queue_of) + np.arange(n_queues),
        present=np.zeros(n_queues, dtype=np.int64),
        running=np.zeros(n_queues, dtype=np.int64),
    )


def new_links(n_jobs: int, n_lists: int) -> Ints:
    """The lists are empty, so each sentinel links to itself."""
    links = np.zeros((n_jobs + n_lists, 2), dtype=np.int64)
    links[n_jobs:] = np.arange(n_jobs, n_jobs + n_lists)[:, None]
    return links


@inlined
def insert(links: Ints, job: int, before: int) -> None:
    previous = links[before, PREVIOUS]
    links[previous, NEXT] = links[before, PREVIOUS] = job
    links[job, NEXT] = before
    links[job, PREVIOUS] = previous


@inlined
def insert_by_age(links: Ints, job: int, first: int, sentinel: int) -> None:
    """Among the nodes from ``first`` on. Only an evicted job or a later stage does not go last."""
    before = sentinel
    while before != first and links[before, PREVIOUS] > job:
        before = links[before, PREVIOUS]
    insert(links, job, before)


@inlined
def remove(links: Ints, job: int) -> None:
    links[links[job, PREVIOUS], NEXT] = links[job, NEXT]
    links[links[job, NEXT], PREVIOUS] = links[job, PREVIOUS]


@inlined
def update_queues(engine: Engine, queues: Queues) -> None:
    """Take in the events that the engine has just reported."""
    for event in range(engine.counters[EVENTS]):
        job = engine.event_job[event]
        queue = queues.queue_of[job]
        event_type = engine.event_type[event]
        if event_type == JOINS_QUEUE:
            insert_by_age(queues.links, job, queues.head[queue], len(queues.queue_of) + queue)
            if queues.links[job, NEXT] == queues.head[queue]:
                queues.head[queue] = job
            queues.present[queue] += 1
        elif event_type == JOINS_SERVICE:
            insert(queues.links, job, queues.head[queue])
            queues.present[queue] += 1
            queues.running[queue] += 1
        else:
            if queues.head[queue] == job:
                queues.head[queue] = queues.links[job, NEXT]
            remove(queues.links, job)
            queues.present[queue] -= 1
            queues.running[queue] -= event_type == LEAVES_SERVICE


@inlined
def oldest_present(queues: Queues, queue: int) -> int:
    """The job at the front, whether it waits or runs. In an empty queue, the sentinel."""
    return queues.links[len(queues.queue_of) + queue, NEXT]


@inlined
def head_fits(engine: Engine, head: int) -> bool:
    """False for a sentinel: nobody waits in that queue."""
    return head < len(engine.need) and fits(engine.need, head, engine.free)


@inlined
def oldest_that_fits(engine: Engine, heads: Ints) -> int:
    """The queue whose head arrived first among those that fit, or −1."""
    best = -1
    for queue in range(len(heads)):
        if (best < 0 or heads[queue] < heads[best]) and head_fits(engine, heads[queue]):
            best = queue
    return best


@inlined
def start_head(engine: Engine, queues: Queues, queue: int) -> None:
    job = queues.head[queue]
    queues.head[queue] = queues.links[job, NEXT]
    queues.running[queue] += 1
    start(engine, job)


@inlined
def preempt_down_to(engine: Engine, queues: Queues, target: Ints) -> None:
    """Stop the youngest jobs of each queue that runs more than its target.

    A job's own need can exceed its class's, so the rest may still overdraw a resource. A second pass then stops more,
    from the last queue first.
    """
    for second_pass in range(2):
        for queue in range(len(target) - 1, -1, -1):
            while queues.running[queue] > (0 if second_pass and is_overdrawn(engine.free) else target[queue]):
                queues.head[queue] = queues.links[queues.head[queue], PREVIOUS]
                queues.running[queue] -= 1
                stop(engine, queues.head[queue])
