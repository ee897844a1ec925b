"""The best action in every state and period, and looking it up."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from baselines.exact.general import GeneralOperator
from baselines.exact.passes import move_at
from baselines.exact.step import BellmanOperator
from qenv.periods.dynamics import Lanes
from qenv.periods.feasibility import fitting, occupy
from qenv.periods.playing import LANES, PERIOD, STEPS, Run, play_period
from qenv.scenario.model import Ints, Model
from qenv.support.jit import helper, kernel


class Table(NamedTuple):
    """With preemption, each state has the number of an allocation. Without it, a move of a few bits."""

    choices: NDArray[np.integer]
    starts: Ints  # where each period begins in choices
    lengths: Ints  # (period, class), of the grid
    strides: Ints
    allocations: Ints  # What a number means, once it is clipped to the jobs present. For moves: the busy states.
    first_allocation: Ints  # per period
    move_bits: int
    planes: Ints  # per period: the cells whose moves are packed together
    ups: Ints  # (busy state, class): the state with one more of that class
    priority: Ints  # the classes by cμ/m, for queues past the edge

    def of_period(self, t: int) -> NDArray[np.integer]:
        return self.choices[self.starts[t] : self.starts[t + 1]]


def new_table(step: BellmanOperator) -> Table:
    starts = np.append(0, np.cumsum(step.table_lengths())).astype(np.int64)
    planes = np.zeros(0, dtype=np.int64)
    ups = np.zeros((0, 0), dtype=np.int64)
    if step.move_bits and isinstance(step, GeneralOperator):
        planes = step.strides[:, step.order[0]] if len(step.order) > 1 else step.lengths[:, 0]
        ups = step.ups
    model = step.space.model
    sizes = (model.need / np.maximum(model.capacity.max(axis=0), 1)).sum(axis=1)
    return Table(
        choices=np.empty(starts[-1], dtype=step.table_type()),
        starts=starts,
        lengths=step.lengths,
        strides=step.strides,
        allocations=step.allocations,
        first_allocation=step.first_allocation,
        move_bits=step.move_bits,
        planes=planes.copy(),
        ups=ups,
        priority=np.argsort(-model.cost * model.service / sizes, kind="stable"),
    )


@kernel
def look_up(model: Model, table: Table, t: int, lanes: Lanes, n: int) -> None:
    """Fill ``lanes.served``. A queue past the edge of the grid is looked up as one at the edge."""
    beyond = lanes.ints[1, :n]
    if table.move_bits:
        for i in range(n):
            beyond[i] = _follow_moves(table, t, lanes.jobs[:, i], lanes.busy[:, i], lanes.served[:, i])
    else:
        _read_allocations(table, t, lanes, beyond, n)
    for i in range(n):
        if beyond[i]:
            _serve_the_rest(model, table, t, lanes.jobs[:, i], lanes.busy[:, i], lanes.served[:, i], lanes.room[:, i])


@helper
def _read_allocations(table: Table, t: int, lanes: Lanes, beyond: Ints, n: int) -> None:
    cell = lanes.ints[0, :n]
    cell[:] = table.starts[t]
    beyond[:] = 0
    for k in range(len(lanes.jobs)):
        jobs = lanes.jobs[k, :n]
        edge = table.lengths[t, k] - 1
        stride = table.strides[t, k]
        for i in range(n):
            cell[i] += min(jobs[i], edge) * stride
            beyond[i] |= jobs[i] > edge
    for i in range(n):
        cell[i] = table.first_allocation[t] + table.choices[cell[i]]
    for k in range(len(lanes.jobs)):
        jobs = lanes.jobs[k, :n]
        served = lanes.served[k, :n]
        for i in range(n):
            served[i] = min(table.allocations[cell[i], k], jobs[i])


@helper
def _serve_the_rest(model: Model, table: Table, t: int, jobs: Ints, busy: Ints, served: Ints, room: Ints) -> None:
    """Where the table starts every job of a class that it knows of, those past the edge may start too.

    It cannot see them compete, so then the room goes by priority.
    """
    for r in range(len(room)):
        room[r] = model.capacity[t, r]
    for k in range(len(jobs)):
        occupy(model.need[k], room, busy[k])
    for r in range(len(room)):
        room[r] = max(room[r], 0)
    for k in table.priority:
        wanted = jobs[k] if served[k] - busy[k] >= table.lengths[t, k] - 1 else served[k]
        started = fitting(model.need[k], room, wanted - busy[k])
        occupy(model.need[k], room, started)
        served[k] = busy[k] + started


@helper
def _follow_moves(table: Table, t: int, jobs: Ints, busy: Ints, served: Ints) -> bool:
    """Returns whether the state lies beyond the grid."""
    state = 0
    cells = 1
    cell = 0
    beyond = False
    for k in range(len(jobs)):
        waiting = jobs[k] - busy[k]
        edge = table.lengths[t, k] - 1
        served[k] = busy[k]
        cells = cells * table.lengths[t, k]
        cell = cell + min(waiting, edge) * table.strides[t, k]
        beyond = beyond or waiting > edge
    for k in range(len(jobs)):
        for _ in range(busy[k]):
            state = table.ups[state, k]
            if state < 0:  # More jobs are in service than any that the grid reaches, so none is held back.
                for j in range(len(jobs)):
                    served[j] = jobs[j]
                return True
    moves = table.choices[table.starts[t] :]
    while True:
        move = move_at(moves, table.move_bits, table.planes[t], state * cells + cell)
        if move == 0:
            return beyond
        served[move - 1] += 1
        state = table.ups[state, move - 1]
        cell -= table.strides[t, move - 1]


@kernel
def play(model: Model, table: Table, lanes: Lanes, run: Run) -> None:
    while run.place[STEPS]:
        look_up(model, table, run.place[PERIOD], lanes, run.place[LANES])
        play_period(model, lanes, run)
