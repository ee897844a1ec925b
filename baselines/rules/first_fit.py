"""FCFS and first-fit. Both start the oldest head of a queue that fits, and they differ in their queues."""

import numpy as np

from qenv.events.disciplines import JobInfo, Scheduler, queues_by_need
from qenv.events.engine import Engine, advance
from qenv.events.queues import Queues, new_queues, oldest_that_fits, start_head, update_queues
from qenv.support.jit import kernel


def fcfs_scheduler(engine: Engine, info: JobInfo) -> Scheduler:
    """In a single queue, a job that does not fit blocks all behind it."""
    queues = new_queues(np.zeros(len(engine.arrival), dtype=np.int64), 1)
    return lambda: _run(engine, queues)


def first_fit_scheduler(engine: Engine, info: JobInfo) -> Scheduler:
    """With a queue per need, it blocks only jobs that would not fit either."""
    queues = queues_by_need(engine, info)
    return lambda: _run(engine, queues)


@kernel
def _run(engine: Engine, queues: Queues) -> None:
    while advance(engine):
        update_queues(engine, queues)
        queue = oldest_that_fits(engine, queues.head)
        while queue >= 0:
            start_head(engine, queues, queue)
            queue = oldest_that_fits(engine, queues.head)
