"""Adaptive Quickswap (Chen, Grosof and Berg). Its classes are the needs, biggest first.

In the working phase it starts the biggest jobs that fit. Once a class is starved, it drains: nothing starts until the
biggest waiting job does.
"""

import numpy as np

from qenv.events.disciplines import JobInfo, Scheduler, queues_by_need
from qenv.events.engine import Engine, advance, fits
from qenv.events.queues import Queues, head_fits, start_head, update_queues
from qenv.scenario.model import Ints
from qenv.support.jit import helper, kernel


def quickswap_scheduler(engine: Engine, info: JobInfo) -> Scheduler:
    queues = queues_by_need(engine, info)
    draining = np.zeros(1, dtype=np.int64)
    return lambda: _run(engine, queues, draining)


@kernel
def _run(engine: Engine, queues: Queues, draining: Ints) -> None:
    while advance(engine):
        update_queues(engine, queues)
        for queue in range(len(queues.head)):
            while head_fits(engine, queues.head[queue]):
                start_head(engine, queues, queue)
                draining[0] = False
            waits = queues.present[queue] > queues.running[queue]
            if draining[0] and waits and fits(engine.need, queues.head[queue], engine.capacity):
                break  # The biggest job that this shift can hold waits for room.
        else:
            draining[0] = _is_a_class_starved(queues.present, queues.running)


@helper
def _is_a_class_starved(present: Ints, running: Ints) -> bool:
    """Whether some class waits with none in service, while no class in service has a queue."""
    starved = False
    for queue in range(len(present)):
        if present[queue] > running[queue]:
            if running[queue]:
                return False
            starved = True
    return starved
