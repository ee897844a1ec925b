"""The optimal policy as a table, and the backward induction that fills it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from baselines.exact.size import size_of, table_type
from baselines.exact.space import find_rows, linear_grid
from qenv.periods.dynamics import Lanes, new_lanes
from qenv.periods.playing import LANES, PERIOD, STEPS, Player, Run, play_period
from qenv.periods.policy import CompiledPolicy
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Ints, Model, initial_jobs
from qenv.support.jit import kernel
from qenv.support.validation import BadValue


class Table(NamedTuple):
    choices: NDArray[np.integer]  # per period, busy state and grid point; a byte each in most scenarios
    starts: Ints  # where each period begins in choices
    bounds: Ints
    allocations: Ints  # what a choice means, once it is clipped to the jobs present
    first_allocation: Ints  # per period
    busy_radix: Ints
    busy_keys: Ints  # the busy states as sorted numbers in that radix


@kernel
def _look_up(table: Table, t: int, lanes: Lanes, n: int) -> None:
    """A queue past a Poisson cut counts as one at the cut, whose allocation is feasible for it too."""
    cell, classes = lanes.ints[0, :n], len(lanes.jobs)
    cell[:] = 0
    if len(table.busy_keys) > 1:
        for i in range(n):
            key, low, high = 0, 0, len(table.busy_keys) - 1
            for k in range(classes):
                key = key * table.busy_radix[k] + lanes.busy[k, i]
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if table.busy_keys[middle] < key else (low, middle)
            cell[i] = low
    for k in range(classes):
        jobs, busy, bound = lanes.jobs[k, :n], lanes.busy[k, :n], table.bounds[t, k]
        for i in range(n):
            cell[i] = cell[i] * (bound + 1) + min(jobs[i] - busy[i], bound)
    for i in range(n):
        cell[i] = table.first_allocation[t] + table.choices[table.starts[t] + cell[i]]
    for k in range(classes):
        jobs, served = lanes.jobs[k, :n], lanes.served[k, :n]
        for i in range(n):
            served[i] = min(table.allocations[cell[i], k], jobs[i])


@kernel
def _play(model: Model, table: Table, lanes: Lanes, run: Run) -> None:
    while run.place[STEPS]:
        _look_up(table, run.place[PERIOD], lanes, run.place[LANES])
        play_period(model, lanes, run)


class OptimalPolicy(CompiledPolicy):
    """Solves  V_t(x) = min over a of E[cost + V_{t+1}(x′)]  with V_T = 0, on the states that can be reached.

    Asked about any other state, it first solves again on a grid that holds that state.
    """

    def __init__(self, scenario: Scenario, progress: Callable[[float], object] | None = None) -> None:
        super().__init__(scenario, "optimal")
        self._solve(initial_jobs(scenario), progress)

    def _solve(self, widest_start: Ints, progress: Callable[[float], object] | None = None) -> None:
        model, step = self.model, size_of(self.model, widest_start).require()
        space, busy = step.space, step.busy_states
        starts = np.append(0, np.cumsum(space.cells[:-1] * len(busy))).astype(np.int64)
        choices = np.empty(starts[-1], dtype=table_type(step))
        price = model.terminal_weight * model.cost
        values = np.add.outer(busy @ price, linear_grid(space.shape(model.horizon), price))
        for t in reversed(range(model.horizon)):
            values, best = step.backward(t, values, model.cost * (t > 0))
            choices[starts[t] : starts[t + 1]] = best.ravel()
            if progress:
                progress(1 - starts[t] / starts[-1])
        radix = busy.max(axis=0) + 1
        keys = np.ravel_multi_index(tuple(busy.T), radix)
        self._table = Table(choices, starts, space.bounds, step.allocations, step.first_allocation, radix, keys)
        self._space, self._busy_states, self._start = space, busy, widest_start
        self.cost = float(values[(0, *initial_jobs(self.scenario))])
        self.error_bound = space.error_bound

    def covers(self, t: int, jobs: Ints, busy: Ints) -> NDArray[np.bool_]:
        return self._space.holds(t, jobs - busy) & (find_rows(self._busy_states, busy) >= 0)

    def _allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        covered = self.covers(t, jobs, busy)
        if not covered.all():
            self._solve(np.maximum(self._start, jobs[~covered].max(axis=0)))
            covered = self.covers(t, jobs, busy)
            if not covered.all():
                raise BadValue(busy[covered.argmin()].tolist(), "these jobs can never be in service together", "busy")
        lanes = new_lanes(self.model, len(jobs))
        lanes.jobs[:], lanes.busy[:] = jobs.T, busy.T
        _look_up(self._table, t, lanes, len(jobs))
        return lanes.served.T.copy()

    def _player(self) -> Player:
        return lambda lanes, run: _play(self.model, self._table, lanes, run)
