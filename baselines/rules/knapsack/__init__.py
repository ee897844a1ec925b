"""The integer program behind every index rule.

    maximise  Σ size · take,  then  Σ weight · take
    subject to  Σ need · take ≤ room for each resource,  0 ≤ take ≤ most

Sizes are optional whole numbers, and weights must not be negative. Among weights within 1e-9 of the best, the
packing with most of the first item wins, then of the second. A coarse grid is tabulated and a fine one is
searched. The search has a fixed budget; past it, the answer is the best packing found.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.rules.knapsack.problem import Problem, new_problem
from baselines.rules.knapsack.search import search_for_best
from baselines.rules.knapsack.table import Table, new_table, table_effort, tabulate, worst_table_effort
from qenv.periods.feasibility import fitting
from qenv.scenario.model import Floats, Ints
from qenv.support.diagnostics import Shortfall
from qenv.support.jit import helper, inlined, kernel
from qenv.support.threads import in_parallel

# Effort counts entries of a table or a tableau, and so does not depend on the machine. One takes about 1 ns.
BUDGET = 2e7
PAUSE_EFFORT = 1e8  # A kernel ignores Ctrl-C, so it returns to Python after this much.
_SMALL_TABLE = 4e4  # A search takes about this long to start.
_ROWS_PER_THREAD = 200
EFFORT, CUT_SHORT, WORST_LOSS = range(3)  # Places in Knapsack.record.


class Knapsack(NamedTuple):
    problem: Problem
    table: Table
    budget: float | None  # The search's. None if no problem needs the search, which Numba then does not compile.
    record: Floats


def new_knapsack(need: Ints, capacity: Ints, sizes: Sequence[int] = (), *, any_room: bool = False) -> Knapsack:
    """For problems whose room is at most ``capacity``. With ``any_room`` it may be more."""
    problem = new_problem(need, sizes)
    table = new_table(problem, capacity)
    searches = any_room or worst_table_effort(problem, table, capacity) > _SMALL_TABLE
    return Knapsack(problem, table, BUDGET if searches else None, np.zeros(3))


def worst_effort(need: Ints, capacity: Ints) -> float:
    """About the most that one problem can take."""
    return min(math.prod(int(c) + 1 for c in capacity) * len(need) * int(capacity.max()).bit_length(), BUDGET)


def collect(knapsack: Knapsack, decisions: int) -> Shortfall:
    """What happened since the last call, in which the caller made this many decisions."""
    effort, cut_short, worst_loss = knapsack.record.tolist()
    knapsack.record[:] = 0
    return Shortfall(decisions, int(cut_short), worst_loss, int(effort))


@inlined
def _everything_fits(problem: Problem) -> bool:
    """Lowers ``most`` to what would fit alone, takes that, and marks the resources that it overdraws."""
    for k in range(len(problem.most)):
        problem.most[k] = problem.take[k] = fitting(problem.need[k], problem.room, problem.most[k])
    fits = True
    for r in range(len(problem.room)):
        demand = 0
        for k in range(len(problem.most)):
            demand += problem.need[k, r] * problem.most[k]
        problem.scarce[r] = demand > problem.room[r]
        fits = fits and not problem.scarce[r]
    return fits


@helper
def _search(problem: Problem, base: float, effort: float, budget: float | None) -> tuple[bool, float, float]:
    """`search_for_best`, for at most half of the table's ``effort``.

    Numba drops a branch on ``is None`` only where it tests an argument, so this is a function of its own.
    """
    if budget is None:
        if effort == math.inf:
            raise ValueError("the room exceeds the knapsack's capacity")
        return False, 0.0, 0.0
    return search_for_best(problem, base, min(effort / 2, budget))


@inlined
def pack(knapsack: Knapsack, base: float) -> float:
    """Solve into ``problem.take``, using up ``room`` and ``most``. Returns the share that it may have lost.

    Ties are relative to the weight plus ``base``, the weight of the jobs already in service.
    """
    if _everything_fits(knapsack.problem):
        return 0.0
    effort = table_effort(knapsack.problem, knapsack.table)
    if effort > _SMALL_TABLE:
        complete, loss, spent = _search(knapsack.problem, base, effort, knapsack.budget)
        knapsack.record[EFFORT] += spent
        if complete:
            return 0.0
        if effort == math.inf:
            if loss > 0:
                knapsack.record[CUT_SHORT] += 1
                knapsack.record[WORST_LOSS] = max(knapsack.record[WORST_LOSS], loss)
            return loss
    tabulate(knapsack.problem, knapsack.table, base)
    knapsack.record[EFFORT] += effort
    return 0.0


class Packings(NamedTuple):
    take: Ints  # (problem, item)
    loss: Floats  # per problem: the share of the best weight that it may lack; 0 if it is the best
    shortfall: Shortfall


def best_packings(need: Ints, weight: Floats, most: Ints, room: Ints) -> Packings:
    """Solve one problem per row of ``most`` and ``room``."""
    take, loss = np.zeros(most.shape, dtype=np.int64), np.zeros(len(most))
    most, room = np.ascontiguousarray(most), np.ascontiguousarray(room)

    def work(part: int, parts: int) -> Shortfall:
        knapsack = new_knapsack(need, room.max(axis=0))
        shortfall = Shortfall()
        knapsack.problem.weight[:] = weight
        start, end = len(most) * part // parts, len(most) * (part + 1) // parts
        while start < end:
            done = _pack_rows(knapsack, most[start:end], room[start:end], take[start:end], loss[start:end])
            shortfall += collect(knapsack, done)
            start += done
        return shortfall

    return Packings(take, loss, sum(in_parallel(work, len(most) / _ROWS_PER_THREAD), Shortfall()))


@kernel
def _pack_rows(knapsack: Knapsack, most: Ints, room: Ints, take: Ints, loss: Floats) -> int:
    """Returns how many rows were done before it was time for a pause."""
    problem = knapsack.problem
    for i in range(len(most)):
        if knapsack.record[EFFORT] > PAUSE_EFFORT:
            return i
        for k in range(most.shape[1]):
            problem.most[k] = most[i, k]
        for r in range(room.shape[1]):
            problem.room[r] = room[i, r]
        loss[i] = pack(knapsack, 0.0)
        for k in range(most.shape[1]):
            take[i, k] = problem.take[k]
    return len(most)
