"""The knapsack by dynamic programming. It costs the same whatever the weights, and grows with the grid.

A *cell* is an amount of room in each scarce resource. Row k of the table holds, for every cell, the size and
the weight of the best packing of the items from k on.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.rules.knapsack.problem import Problem, tie_width, total
from qenv.periods.feasibility import fitting, occupy
from qenv.scenario.model import Floats, Ints
from qenv.support.jit import inlined

_ENTRIES = 2**23


class Table(NamedTuple):
    weights: Floats  # (item, then a row of zeros and a spare row; cell)
    sizes: Floats  # the same, with no cells unless size comes first
    stride: Ints  # per resource; 0 where it is not scarce
    after: Ints  # per item: the row that holds the items after it


def new_table(problem: Problem, capacity: Ints) -> Table:
    items, resources = problem.need.shape
    cells = min(math.prod(int(c) + 1 for c in capacity), _ENTRIES // (items + 2))
    return Table(
        weights=np.empty((items + 2, cells)),
        sizes=np.empty((items + 2, cells if len(problem.digits) else 0)),
        stride=np.zeros(resources, dtype=np.int64),
        after=np.zeros(items, dtype=np.int64),
    )


@inlined
def _bundles(count: int) -> int:
    """How many bundles of 1, 2, 4, … jobs it takes to make every number up to ``count``."""
    bundles = 0
    while count >> bundles:
        bundles += 1
    return bundles


@inlined
def table_effort(problem: Problem, table: Table) -> float:
    """The cells that `tabulate` would visit. Infinite if they do not fit, or if floats would round the sizes."""
    cells, passes = 1.0, 0
    for r in range(len(problem.room)):
        if problem.scarce[r]:
            cells *= problem.room[r] + 1
    if cells > table.weights.shape[1] or total(problem.size, problem.most) >= 2.0**53:
        return math.inf
    for most in problem.most:
        passes += _bundles(most)
    return cells * passes


def worst_table_effort(problem: Problem, table: Table, capacity: Ints) -> float:
    """An upper bound on `table_effort` for every problem whose room is at most ``capacity``."""
    room = capacity.tolist()
    cells = math.prod(c + 1 for c in room)
    most = [
        min((c // n for c, n in zip(room, need, strict=True) if n), default=2**63) for need in problem.need.tolist()
    ]
    if cells > table.weights.shape[1] or max(problem.size.tolist()) * sum(most) >= 2.0**52:
        return math.inf
    return cells * sum(count.bit_length() for count in most)


@inlined
def tabulate(problem: Problem, table: Table, base: float) -> None:
    """Solve into ``problem.take``."""
    widest, cells = _lay_out(problem, table)
    first = 0
    while problem.most[first] == 0:
        first += 1
    _fill(problem, table, first, widest, cells)
    _read_off(problem, table, first, cells - 1, base)


@inlined
def _lay_out(problem: Problem, table: Table) -> tuple[int, int]:
    """Number the cells, with the widest scarce resource along each line. Returns that, and the count of cells."""
    room = problem.room
    widest = -1
    for r in range(len(room)):
        if problem.scarce[r] and (widest < 0 or room[r] > room[widest]):
            widest = r
    cells = room[widest] + 1
    for r in range(len(room)):
        table.stride[r] = problem.scarce[r]
        if problem.scarce[r] and r != widest:
            table.stride[r] = cells
            cells *= room[r] + 1
    return widest, cells


@inlined
def _fill(problem: Problem, table: Table, first: int, widest: int, cells: int) -> None:
    """Add the items after ``first``, from the last. An item with no jobs shares its successor's row."""
    items = len(problem.most)
    row = items
    spare = items + 1
    table.weights[row, :cells][:] = 0.0
    table.sizes[row, :cells][:] = 0.0
    for k in range(items - 1, first, -1):
        table.after[k] = row
        left = problem.most[k]
        count = 1
        for remaining in range(_bundles(left), 0, -1):
            target = k if remaining % 2 else spare  # Alternating, so that the last bundle lands in row k.
            count = min(count, left)
            _add_bundle(problem, table, row, target, k, count, widest, cells)
            row = target
            left -= count
            count = 2 * count
    table.after[first] = row


@inlined
def _add_bundle(
    problem: Problem, table: Table, old: int, new: int, k: int, count: int, widest: int, cells: int
) -> None:
    """new[cell] = the better of old[cell], and old[cell − bundle] with the bundle added."""
    width = problem.room[widest] + 1
    edge = count * problem.need[k, widest]
    weight, size = count * problem.weight[k], count * problem.size[k]
    for start in range(0, cells, width):
        shift, middle, end = edge, start + edge, start + width  # The bundle fits from the middle of a line on.
        for r in range(len(problem.room)):
            if table.stride[r] and r != widest:
                shift += count * problem.need[k, r] * table.stride[r]
                if start // table.stride[r] % (problem.room[r] + 1) < count * problem.need[k, r]:
                    middle = end
        _copy(table.weights[new, start:middle], table.weights[old, start:middle])
        weights, without = table.weights[new, middle:end], table.weights[old, middle:end]
        smaller = table.weights[old, middle - shift :]
        if len(problem.digits) == 0:
            for i in range(end - middle):
                heavier = smaller[i] + weight
                weights[i] = heavier if heavier > without[i] else without[i]
            continue
        _copy(table.sizes[new, start:middle], table.sizes[old, start:middle])
        sizes, size_without = table.sizes[new, middle:end], table.sizes[old, middle:end]
        size_smaller = table.sizes[old, middle - shift :]
        for i in range(end - middle):
            bigger = size_smaller[i] + size
            heavier = smaller[i] + weight
            wins = (bigger > size_without[i]) | ((bigger == size_without[i]) & (heavier > without[i]))
            sizes[i] = bigger if wins else size_without[i]
            weights[i] = heavier if wins else without[i]


@inlined
def _copy(target: Floats, source: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inlined
def _outcome(problem: Problem, table: Table, k: int, count: int, cell: int) -> tuple[float, float]:
    """The size and weight of ``count`` jobs of item k, with the best of the later items in the ``cell`` left."""
    size = count * problem.size[k] + table.sizes[table.after[k], cell] if len(problem.digits) else 0.0
    return size, count * problem.weight[k] + table.weights[table.after[k], cell]


@inlined
def _shift(problem: Problem, table: Table, k: int) -> int:
    """How many cells back one job of item k leads."""
    shift = 0
    for r in range(len(problem.room)):
        shift += problem.need[k, r] * table.stride[r]
    return shift


@inlined
def _read_off(problem: Problem, table: Table, first: int, cell: int, base: float) -> None:
    """Take as many of each item in turn as still lets the rest tie with the best."""
    size = 0.0
    weight = 0.0
    shift = _shift(problem, table, first)
    for count in range(problem.most[first] + 1):
        outcome = _outcome(problem, table, first, count, cell - count * shift)
        if outcome > (size, weight):
            size, weight = outcome
    weight -= tie_width(weight, base)
    problem.take[:] = 0
    for k in range(first, len(problem.most)):
        count = fitting(problem.need[k], problem.room, problem.most[k])
        shift = _shift(problem, table, k)
        while count and _outcome(problem, table, k, count, cell - count * shift) < (size, weight):
            count -= 1
        problem.take[k] = count
        size -= count * problem.size[k]
        weight -= count * problem.weight[k]
        cell -= count * shift
        occupy(problem.need[k], problem.room, count)
