"""The knapsack by branch and bound, for grids too fine to tabulate.

It maximises one goal after another: size, weight, and then each item's count if packings tie. A goal that is
done becomes a limit for the next. Floats only steer and prune: every packing is checked in whole numbers.

The rows of the linear program are the items, the resources, size, weight, and the directions to branch on.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.rules.knapsack.lattice import find_directions, narrow
from baselines.rules.knapsack.problem import Problem, compare_sizes, fits, tie_width, top_up, total
from baselines.rules.knapsack.simplex import Simplex, drop_line, fix, maximise, new_simplex
from qenv.scenario.model import Floats, Ints
from qenv.support.jit import allocating, helper

_TIES = 4  # After this many ties with the best, the search looks for better packings only.
_THINNEST = 1e-5  # in jobs; thinner limits would call for directions too long for floats
_EXHAUSTED, _RESHAPE, _OUT_OF_BUDGET = range(3)


class Search(NamedTuple):
    lp: Simplex
    forms: Floats  # (row before the directions, item): what one job adds to it
    trial: Ints  # a packing
    ties: Ints  # one value: the packings met that tie with the best
    free: Ints  # the items whose counts are still open
    shape: Floats  # (free item, and one spare row; free item)
    directions: Floats
    untried: Floats  # (depth, below or above): the next values for that depth's direction; infinite at the end


@allocating
def search_for_best(problem: Problem, base: float, budget: float) -> tuple[bool, float, float]:
    """Leave the best packing found in ``problem.take``.

    Returns whether the search was complete, at most what share of a goal the packing may lack, and the effort.
    """
    items, resources = problem.need.shape
    search = Search(
        lp=new_simplex(items, 2 * items + resources + 2),
        forms=np.empty((items + resources + 2, items)),
        trial=np.empty(items, dtype=np.int64),
        ties=np.empty(1, dtype=np.int64),
        free=np.empty(items, dtype=np.int64),
        shape=np.empty((items + 1, items)),
        directions=np.empty((items, items)),
        untried=np.empty((items, 2)),
    )
    lp = search.lp
    take = problem.take
    size_row, weight_row = items + resources, items + resources + 1
    _set_up(problem, search)
    complete, loss = True, 0.0
    first = size_row if len(problem.digits) else weight_row
    # One loop serves all the goals, since each call of `_improve` would be compiled anew. The items follow the weight.
    for step in range(first, weight_row + 1 + items):
        goal = step % (weight_row + 1)
        is_item = goal < items
        finished = True
        bound = 0.0
        if not is_item or take[goal] < lp.high[goal]:
            finished, bound = _improve(problem, search, goal, base, budget / 2 if goal == size_row else budget)
        complete = complete and finished
        best = total(search.forms[goal], take)
        width = 0.0 if is_item else _tie_width(search, goal, best, base)
        lp.low[goal] = best - width
        if complete:
            lp.high[goal] = best + width
        if not is_item and not finished and bound > best:
            loss = max(loss, (bound - best) / (bound + base if goal == weight_row else bound))
        if (goal != size_row and not complete) or (goal == weight_row and not search.ties[0]):
            break
    top_up(problem, take)
    return complete, loss, lp.effort[0]


@helper
def _set_up(problem: Problem, search: Search) -> None:
    lp = search.lp
    forms = search.forms
    items, resources = problem.need.shape
    lp.effort[0] = 0.0
    for row in range(len(forms)):
        lp.low[row], lp.high[row], lp.scale[row] = -math.inf, math.inf, 1.0
        forms[row][:] = 0.0
    for k in range(items):
        lp.low[k], lp.high[k], problem.take[k] = 0, problem.most[k], 0
        forms[k, k], forms[-2, k], forms[-1, k] = 1.0, problem.size[k], problem.weight[k]
        for r in range(resources):
            forms[items + r, k], lp.high[items + r] = problem.need[k, r], problem.room[r]
    for row in range(items, len(forms)):
        largest = 0.0
        for k in range(items):
            if problem.most[k]:
                largest = max(largest, forms[row, k])
        if largest:
            lp.scale[row] = largest


@helper
def _improve(problem: Problem, search: Search, goal: int, base: float, budget: float) -> tuple[bool, float]:
    """Maximise one row. Returns whether that was finished, and an upper bound on it."""
    lp = search.lp
    rows = len(search.forms)
    search.ties[0] = 0
    while True:
        _start_at_the_top(search)
        solved = maximise(lp, 0, rows, goal, _cutoff(problem, search, goal, base), budget)
        bound = lp.tableaux[0, 0, goal]
        if not solved:
            return lp.effort[0] <= budget, bound
        if goal >= len(problem.take):
            for k in range(len(problem.take)):
                search.trial[k] = max(math.floor(lp.tableaux[0, 0, k] + 1e-6), 0)
            top_up(problem, search.trial)
            _consider(problem, search, goal, base)
            best = total(search.forms[goal], problem.take)
            _tighten(lp, goal, bound - best + _tie_width(search, goal, best, base), rows - 2)
        gap = bound - _cutoff(problem, search, goal, base)
        if gap < 0:
            return True, bound
        _choose_directions(search, goal, gap, budget)
        ending = _branch(problem, search, goal, base, bound - gap / 3, budget)
        if ending != _RESHAPE:
            return ending == _EXHAUSTED, bound


@helper
def _start_at_the_top(search: Search) -> None:
    """The vertex with every count at its high limit. No goal is higher anywhere."""
    lp = search.lp
    tableau = search.lp.tableaux[0]
    rows, items = search.forms.shape
    tableau[0][:] = 0.0
    line = 1
    for k in range(items):
        for row in range(rows):
            tableau[0, row] += search.forms[row, k] * lp.high[k]
        if lp.low[k] < lp.high[k]:
            tableau[line][:] = 0.0
            for row in range(rows):
                tableau[line, row] = search.forms[row, k]
            lp.held[0, line], lp.inward[0, line] = k, -1.0
            line += 1
    lp.lines[0] = line
    lp.effort[0] += 2 * rows * items


@helper
def _resolution(lp: Simplex, row: int, level: float) -> float:
    """The least difference in size that the bounds can be trusted to show. Sizes are whole numbers."""
    return max(0.5, 1e-9 * lp.scale[row] + 1e-13 * level)


@helper
def _tie_width(search: Search, goal: int, best: float, base: float) -> float:
    return tie_width(best, base) if goal == len(search.forms) - 1 else _resolution(search.lp, goal, best)


@helper
def _cutoff(problem: Problem, search: Search, goal: int, base: float) -> float:
    """What a branch must be able to reach to be worth a visit."""
    best = total(search.forms[goal], problem.take)
    if goal < len(problem.take):
        return best + 1 - 1e-6
    width = _tie_width(search, goal, best, base)
    if goal == len(search.forms) - 1:  # One tie is enough to know that the counts must decide.
        return np.nextafter(best + width / 100, math.inf) if search.ties[0] else best - width
    # Sizes too close for the bounds to tell apart are visited, and compared exactly.
    return best + width if width == 0.5 or search.ties[0] >= _TIES else best - width


@helper
def _consider(problem: Problem, search: Search, goal: int, base: float) -> None:
    """Keep ``search.trial`` if it is a better packing, and count it if it ties."""
    trial = search.trial
    take = problem.take
    weight_row = len(search.forms) - 1
    same = True
    for k in range(len(take)):
        same = same and trial[k] == take[k]
    if same or not fits(problem, trial):
        return
    order = compare_sizes(problem.digits, trial, take)
    if order < 0:
        return
    weight, best = total(problem.weight, trial), total(problem.weight, take)
    if goal < len(take):
        better = trial[goal] > take[goal] and weight >= search.lp.low[weight_row]
    elif goal == weight_row:
        better = weight > best
        if abs(weight - best) <= tie_width(max(weight, best), base):
            search.ties[0] += 1
        elif better:
            search.ties[0] = 0
    else:
        better = order > 0 or weight > best
        search.ties[0] = 0 if order > 0 else search.ties[0] + 1
    if better:
        for k in range(len(take)):
            take[k] = trial[k]


@helper
def _tighten(lp: Simplex, goal: int, gap: float, whole_rows: int) -> None:
    """A held row cannot move further than costs the goal ``gap``. That stays true for the later goals."""
    for line in range(lp.lines[0] - 1, 0, -1):
        row = lp.held[0, line]
        price = abs(lp.tableaux[0, line, goal])
        if row < whole_rows and price:
            reach = np.floor(max(gap, 0.0) / price * (1 + 1e-6) + 1e-6)
            if lp.inward[0, line] < 0:
                lp.low[row] = max(lp.low[row], lp.high[row] - reach)
            else:
                lp.high[row] = min(lp.high[row], lp.low[row] + reach)


@helper
def _width(lp: Simplex, row: int, goal: int, gap: float) -> float:
    """About how far a row can vary among the packings within ``gap`` of the bound."""
    width = gap if row == goal else lp.high[row] - lp.low[row]
    for line in range(1, lp.lines[0]):
        if lp.held[0, line] == row and lp.tableaux[0, line, goal]:
            width = min(width, gap / abs(lp.tableaux[0, line, goal]))
    return width


@helper
def _choose_directions(search: Search, goal: int, gap: float, budget: float) -> None:
    """Fill the rows after the forms with one direction for each open count, the thinnest first."""
    lp, shape, free = search.lp, search.shape, search.free
    rows, items = search.forms.shape
    count = 0
    for line in range(lp.lines[0] - 1, 0, -1):
        row = lp.held[0, line]
        if row < items and lp.low[row] == lp.high[row]:
            drop_line(lp, 0, line)
    for k in range(items):
        if lp.low[k] < lp.high[k]:
            free[count] = k
            shape[count][:] = 0.0
            shape[count, count] = 1 / (_width(lp, k, goal, gap) + 0.5)
            count += 1
    for row in range(items, rows):
        width = _width(lp, row, goal, gap) + (0.5 if row < rows - 2 else 0.0)
        for i in range(count):
            shape[-1, i] = search.forms[row, free[i]] / max(width, _THINNEST * lp.scale[row])
        narrow(shape, count, shape[-1])
    lp.effort[0] += find_directions(shape, count, search.directions, (budget - lp.effort[0]) / 2) + count**3

    for depth in range(count):
        direction = search.directions[count - 1 - depth]
        row = rows + depth
        lp.scale[row] = 1.0
        for i in range(count):
            lp.scale[row] = max(lp.scale[row], abs(direction[i]))
        for line in range(lp.lines[0]):
            entries = lp.tableaux[0, line]
            entries[row] = 0.0
            for i in range(count):
                entry = entries[free[i]]
                entries[row] += direction[i] * (entry if line else entry - np.rint(entry))  # Small values round least.


@helper
def _branch(problem: Problem, search: Search, goal: int, base: float, reshape_at: float, budget: float) -> int:
    """Fix the directions one by one, depth first, each to whole values ever further from its best.

    What can reach the cutoff is convex, so the first value that fails on a side is the last on that side.
    It stops once the cutoff passes ``reshape_at``, since the set that is left then has another shape.
    """
    lp = search.lp
    rows = len(search.forms)
    untried = search.untried
    cutoff = _cutoff(problem, search, goal, base)
    depth = 0
    arrived = True
    while depth >= 0:
        if lp.effort[0] > budget:
            return _OUT_OF_BUDGET
        values = lp.tableaux[depth, 0]
        if lp.lines[depth] == 1:  # Nothing is left to move.
            for k in range(len(search.trial)):
                search.trial[k] = round(values[k])
            _consider(problem, search, goal, base)
            cutoff = _cutoff(problem, search, goal, base)
            depth -= 1
            arrived = False
            if cutoff > reshape_at:
                return _RESHAPE
            continue
        centre = values[rows + depth]
        if arrived:
            untried[depth, 0], untried[depth, 1] = np.floor(centre), np.floor(centre) + 1
        side = 0 if abs(untried[depth, 0] - centre) <= abs(untried[depth, 1] - centre) else 1
        target = untried[depth, side]
        if math.isinf(target) or values[goal] < cutoff:
            depth -= 1
            arrived = False
            continue
        arrived = fix(lp, depth, goal, rows + depth, target) and maximise(lp, depth + 1, rows, goal, cutoff, budget)
        untried[depth, side] = target + (1 if side else -1) if arrived else math.inf
        if arrived:
            depth += 1
    return _EXHAUSTED
