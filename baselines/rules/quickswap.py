"""Adaptive Quickswap (Chen, Grosof and Berg). Its classes are the needs, which stand biggest first."""

import numpy as np

from qenv.events import engine
from qenv.events.disciplines import Replayer
from qenv.events.engine import Problem, State, find_room, head_fits, is_time_to_pause, next_moment, start_head
from qenv.periods.feasibility import fitting
from qenv.scenario.model import Ints
from qenv.support.jit import helper, kernel


def swapping() -> Replayer:
    draining = np.zeros(1, dtype=np.int64)
    return lambda problem, state, _: _run(problem, state, draining)


@kernel
def _run(p: Problem, s: State, draining: Ints) -> int:
    while not is_time_to_pause(s.tally):
        if not next_moment(p, s):
            return engine.FINISHED
        find_room(p, s)
        capacity = p.capacity[s.tally[engine.PERIOD] % len(p.capacity)]
        for q in range(len(s.head)):
            while head_fits(p.need, s, q):
                start_head(p.need, s, q)
                draining[0] = False
            if draining[0] and s.jobs[q] > s.busy[q] and fitting(p.need[s.head[q]], capacity, 1):
                break  # The biggest job that this shift can hold waits for room.
        else:
            draining[0] = _is_shut_out(s.jobs, s.busy)
    return engine.PAUSED


@helper
def _is_shut_out(jobs: Ints, busy: Ints) -> bool:
    """Whether some class waits with none in service, while no class in service has a queue."""
    some = False
    for q in range(len(jobs)):
        if jobs[q] > busy[q]:
            if busy[q]:
                return False
            some = True
    return some
