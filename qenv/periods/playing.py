"""The simulator's loop: batches of episodes, period by period, with what happens added up."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qenv.periods.dynamics import Lanes, advance
from qenv.periods.sampling import Keys, move_on
from qenv.scenario.model import Floats, Ints, Model
from qenv.support.jit import helper, inlined, kernel

FIRST, LANES, PERIOD, STEPS = range(4)  # Places in Run.place.
STRANDED_UNITS, STRANDED_CASES, OVERDRAWN_UNITS, OVERDRAWN_CASES = range(4)  # The last axis of Tally.slack.
PRESENT, WAITED, IN_SERVICE, ABANDONED = range(4)  # The first axis of Run.totals.


class Tally(NamedTuple):
    """Sums over episodes. They are integers, so the order in which threads add them cannot matter."""

    jobs: Ints  # (period 0 … T, class)
    served: Ints  # (period, class)
    abandoned: Ints
    slack: Ints  # (period, resource, 4): grid units free while a job waited, or overdrawn, and how often


class Run(NamedTuple):
    """Some episodes, and how far they have been played."""

    keys: Keys  # per episode
    initial: Ints
    costs: Floats  # per episode
    paths: Ints  # (episode, period 0 … T, jobs or busy or served, class), or empty
    tally: Tally
    totals: Ints  # (4, class, episode): sums over periods. Only the long run keeps them
    place: Ints  # The batch's FIRST episode, its LANES (0 at the end), its PERIOD, and the STEPS left until a pause.


# While ``run.place[STEPS]`` lasts: fill ``lanes.served`` for the current batch and period, and call `play_period`.
Player = Callable[[Lanes, Run], None]


def empty_tally(model: Model) -> Tally:
    periods, classes = model.periods, model.n_classes
    return Tally(
        jobs=np.zeros((periods + 1, classes), dtype=np.int64),
        served=np.zeros((periods, classes), dtype=np.int64),
        abandoned=np.zeros((periods, classes), dtype=np.int64),
        slack=np.zeros((periods, model.n_resources, 4), dtype=np.int64),
    )


@kernel
def start_batch(lanes: Lanes, run: Run, first: int) -> None:
    """Load episodes ``first`` onwards into the lanes."""
    n = min(len(lanes.keys), len(run.keys) - first)
    run.place[FIRST], run.place[LANES], run.place[PERIOD] = first, n, 0
    if n == 0:
        run.place[STEPS] = 0
    for i in range(n):
        lanes.keys[i] = run.keys[first + i]
    for k in range(len(run.initial)):
        lanes.jobs[k][:] = run.initial[k]
        lanes.busy[k][:] = 0


@kernel
def play_period(model: Model, lanes: Lanes, run: Run) -> None:
    """Record the allocation, advance the lanes, and move on to the next period or the next batch."""
    first, n, t = run.place[FIRST], run.place[LANES], run.place[PERIOD]
    tally = run.tally
    costs = run.costs[first : first + n]
    paths = run.paths[first : first + n]
    _record_allocation(model, t, lanes, tally, paths, n)
    if model.cycle:
        _add(run.totals[WAITED], lanes.jobs, 1)
        _add(run.totals[WAITED], lanes.served, -1)
    advance(model, t, lanes, 0, n)
    for i in range(n):
        costs[i] += lanes.cost[i]
    for k in range(len(model.need)):
        if model.abandonment[k] > 0:
            for i in range(n):
                tally.abandoned[t, k] += lanes.abandoned[k, i]
    run.place[PERIOD] += 1
    run.place[STEPS] -= 1
    if model.cycle:
        _add(run.totals[PRESENT], lanes.jobs, 1)
        _add(run.totals[IN_SERVICE], lanes.served, 1)
        _add(run.totals[ABANDONED], lanes.abandoned, 1)
        if t == model.cycle - 1:  # These episodes never end.
            run.place[PERIOD] = 0
            move_on(lanes.keys, model.cycle)
    elif t == model.horizon - 1:
        for k in range(len(model.need)):
            for i in range(n):
                tally.jobs[t + 1, k] += lanes.jobs[k, i]
            for i in range(len(paths)):
                paths[i, t + 1, 0, k], paths[i, t + 1, 1, k] = lanes.jobs[k, i], lanes.busy[k, i]
        start_batch(lanes, run, first + n)


@helper
def _add(totals: Ints, counts: Ints, sign: int) -> None:
    for k in range(len(totals)):
        total = totals[k]
        count = counts[k]
        for i in range(len(total)):
            total[i] += count[i] if sign > 0 else -count[i]


@inlined
def _record_allocation(model: Model, t: int, lanes: Lanes, tally: Tally, paths: Ints, n: int) -> None:
    waits, free = lanes.ints[0, :n], lanes.ints[1, :n]
    waits[:] = 0
    for k in range(len(model.need)):
        jobs = lanes.jobs[k, :n]
        served = lanes.served[k, :n]
        present, working = 0, 0
        for i in range(n):
            present += jobs[i]
            working += served[i]
            waits[i] |= jobs[i] > served[i]
        tally.jobs[t, k] += present
        tally.served[t, k] += working
        for i in range(len(paths)):
            paths[i, t, 0, k], paths[i, t, 1, k], paths[i, t, 2, k] = jobs[i], lanes.busy[k, i], served[i]
    for r in range(model.need.shape[1]):
        free[:] = model.capacity[t, r]
        for k in range(len(model.need)):
            served = lanes.served[k, :n]
            need = model.need[k, r]
            for i in range(n):
                free[i] -= need * served[i]
        units, cases, excess, overdrawn = 0, 0, 0, 0
        for i in range(n):
            stranded = waits[i] & (free[i] >= 0)
            units += free[i] if stranded else 0
            cases += stranded
            excess -= min(free[i], 0)
            overdrawn += free[i] < 0
        for j, total in enumerate((units, cases, excess, overdrawn)):
            tally.slack[t, r, j] += total
