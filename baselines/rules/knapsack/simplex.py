"""A small dense dual simplex method, for the bounds of the search. One call to HiGHS outlasts a whole search.

Each *row* is a linear function of the counts, with a low and a high limit. A tableau describes a vertex: its
line 0 holds every row's value, and each further line says how the rows move when one *held* row, which stands
at a limit, is raised by one. The goal is always at least as high there as at any point within the limits.
"""

import math
from typing import NamedTuple

import numpy as np

from qenv.scenario.model import Floats, Ints
from qenv.support.jit import allocating, helper, inlined

# These were set by solving thousands of problems twice, with the items reordered, until the answers agreed.
_VIOLATION = 1e-7  # in jobs: a row this far outside its limits is brought back
_INFEASIBILITY_TOLERANCE = 1e-5  # in jobs: one that cannot be brought back proves infeasibility only beyond this
_PIVOT = 1e-10  # the least slope to move along
_NOISE = 1e-9  # A slope that cancels down to this share of its terms is 0.


class Simplex(NamedTuple):
    """A stack of tableaux, one for each depth of the search."""

    low: Floats  # per row
    high: Floats
    scale: Floats  # per row: the most that one job moves it
    tableaux: Floats  # (depth, line, row)
    lines: Ints  # per depth: how many are in use
    held: Ints  # (depth, line): its row
    inward: Floats  # (depth, line): −1 if that row stands at its high limit, and +1 at its low one
    effort: Floats  # one value: the entries worked on so far


@allocating
def new_simplex(items: int, rows: int) -> Simplex:
    return Simplex(
        low=np.empty(rows),
        high=np.empty(rows),
        scale=np.empty(rows),
        tableaux=np.empty((items + 1, items + 1, rows)),
        lines=np.empty(items + 1, dtype=np.int64),
        held=np.empty((items + 1, items + 1), dtype=np.int64),
        inward=np.empty((items + 1, items + 1)),
        effort=np.empty(1),
    )


@helper
def maximise(lp: Simplex, depth: int, rows: int, goal: int, cutoff: float, budget: float) -> bool:
    """Pivot until the first ``rows`` rows lie within their limits.

    False if the goal cannot reach ``cutoff`` there, or once the effort has passed ``budget``.
    """
    values = lp.tableaux[depth, 0]
    forgiven = _VIOLATION
    while values[goal] >= cutoff and lp.effort[0] <= budget:
        worst = -1
        excess = forgiven
        for row in range(rows):
            outside = max(lp.low[row] - values[row], values[row] - lp.high[row])
            if outside > excess * lp.scale[row]:
                worst = row
                excess = outside / lp.scale[row]
        if worst < 0:
            return True
        target = lp.low[worst] if values[worst] < lp.low[worst] else lp.high[worst]
        if _move(lp, depth, goal, worst, target, 1.0 if target > values[worst] else -1.0) < 0:
            if excess > _INFEASIBILITY_TOLERANCE:
                return False
            forgiven = 2 * excess
    return False


@helper
def fix(lp: Simplex, depth: int, goal: int, row: int, target: float) -> bool:
    """Copy a tableau to the next depth, with one more row fixed at ``target``. False if it cannot get there."""
    child = depth + 1
    lines = lp.lines[depth]
    lp.lines[child] = lines
    for line in range(lines):
        copy_line(lp, depth, line, child, line)
    lp.effort[0] += lines * len(lp.low)
    gap = target - lp.tableaux[child, 0, row]
    line = _move(lp, child, goal, row, target, 1.0 if gap > 0 else -1.0)
    if line < 0 and abs(gap) <= max(_INFEASIBILITY_TOLERANCE, _VIOLATION * lp.scale[row]):
        # It is there already, at the end of its range.
        line = _move(lp, child, goal, row, target, -1.0 if gap > 0 else 1.0)
    if line < 0:
        return False
    drop_line(lp, child, line)
    return True


@inlined
def copy_line(lp: Simplex, depth: int, line: int, to_depth: int, to_line: int) -> None:
    source, target = lp.tableaux[depth, line], lp.tableaux[to_depth, to_line]
    for row in range(len(source)):
        target[row] = source[row]
    lp.held[to_depth, to_line], lp.inward[to_depth, to_line] = lp.held[depth, line], lp.inward[depth, line]


@inlined
def drop_line(lp: Simplex, depth: int, line: int) -> None:
    """Leave this line's row where it stands, for good."""
    lp.lines[depth] -= 1
    copy_line(lp, depth, lp.lines[depth], depth, line)


@inlined
def _move(lp: Simplex, depth: int, goal: int, row: int, target: float, direction: float) -> int:
    """Bring a row to ``target`` along the line that costs the goal least. Returns that line, or −1 if none does."""
    tableau = lp.tableaux[depth]
    best = -1
    price = math.inf
    steepest = 0.0
    for line in range(1, lp.lines[depth]):
        rate = direction * lp.inward[depth, line] * tableau[line, row]
        slope = rate * lp.scale[lp.held[depth, line]]
        if slope > _PIVOT * lp.scale[row]:
            loss = abs(tableau[line, goal]) / rate
            if loss < price or (loss == price and slope > steepest):
                best, price, steepest = line, loss, slope
    if best > 0:
        _pivot(tableau, lp.lines[depth], best, row, target)
        lp.held[depth, best], lp.inward[depth, best] = row, direction
        lp.effort[0] += lp.lines[depth] * len(lp.low)
    return best


@inlined
def _pivot(tableau: Floats, lines: int, line: int, row: int, target: float) -> None:
    pivot = tableau[line]
    inverse = 1 / tableau[line, row]
    for i in range(len(pivot)):
        pivot[i] *= inverse
    for other in range(lines):
        entries = tableau[other]
        factor = entries[row] - target if other == 0 else entries[row]
        if other != line and factor:
            noise = _NOISE if other else 0.0
            for i in range(len(pivot)):
                change = factor * pivot[i]
                entry = entries[i] - change
                entries[i] = entry if abs(entry) > noise * abs(change) else 0.0
    tableau[0, row] = target
