"""The policy's distribution over feasible actions: equations (2) and (3) of docs/ppo.md.

The actor gives two logits per class, for the first and the last job that could start. The jobs between are
interpolated, and an action's score is the sum over the jobs that it starts. The distribution is autoregressive: each
class in turn picks its count from a softmax over

    its own score + the best score that the later classes can reach in the capacity that is left,

masked to the counts that fit. So every action is jointly feasible, and the greedy one is the best packing: the
network learns smooth logits, and a knapsack does the combinatorics. A negative logit leaves capacity idle.

The lookahead is a dynamic program over the scarcest resource, on at most `CELLS` levels. It is exact when one resource
with that few units binds. Beyond that it is approximate, which costs neither feasibility nor exact probabilities.

The kernel also returns the gradient of the log-probability, which `Network.log_prob` hands to autograd.
"""

import math
from typing import NamedTuple

import numpy as np

from qenv.periods.feasibility import fitting, occupy
from qenv.scenario.model import Floats, Ints, Model
from qenv.support.jit import helper, kernel

CELLS = 97
GREEDY, SAMPLE, EVALUATE = 0, 1, 2  # the modes of `choose`
_NEGLIGIBLE = 40  # A count that scores this far below the best is never sampled.


class Choices(NamedTuple):
    """A batch of decisions."""

    logits: Floats  # (batch, class, first or last job)
    waiting: Ints  # (batch, class)
    free: Ints  # (batch, resource): the free capacity, which the kernel uses up
    uniforms: Floats  # (batch, class), for sampling
    started: Ints  # (batch, class): the result, or the input of EVALUATE
    log_prob: Floats
    gradient: Floats  # of log_prob with respect to the logits


class _Workspace(NamedTuple):
    """A position is a class's place in the order of choosing. A cell is a level of free capacity on the grid."""

    best: Floats  # (position, cell): the best score of the classes from that position on
    argmax: Floats  # (position, cell): the count that attains it
    best_gradient: Floats  # (position, cell): the derivative of log_prob with respect to best
    startable: Ints  # per class: how many jobs could start if no other class did
    later_demand: Ints  # per resource: what the classes still to come could use
    scores: Floats  # per count
    exp_scores: Floats  # per count: the softmax's numerator


class _Grid(NamedTuple):
    """The levels of one resource's free capacity that the lookahead follows."""

    resource: int
    cells: int  # 1 if no resource binds
    unit: float  # of capacity, from one cell to the next


class _ClassChoice(NamedTuple):
    """One class's choice of a count from ``least`` to ``most``. It holds no arrays, so it is cheap to pass."""

    least: int
    most: int
    startable: int  # how many could start if no other class did
    free: int  # of the grid's resource
    need: int  # of that resource
    grid: _Grid


@helper
def _last_weight(count: float, startable: int) -> float:
    """The weight of the last job's logit in the score of ``count`` jobs. The first job's has the rest."""
    return count * max(count - 1, 0.0) / (2 * max(startable - 1, 1))


@helper
def _look_ahead(order: Ints, need: Ints, logits: Floats, work: _Workspace, grid: _Grid) -> None:
    """The knapsack's dynamic program: fills ``best`` and ``argmax`` backwards, and clears ``best_gradient``."""
    cells = grid.cells
    unit = grid.unit
    for position in range(len(order) + 1):
        work.best_gradient[position, :cells][:] = 0.0
    work.best[len(order), :cells][:] = 0.0
    for position in range(len(order) - 1, 0, -1):
        k = order[position]
        best_after = work.best[position + 1]
        best = work.best[position]
        argmax = work.argmax[position]
        for cell in range(cells):
            best[cell] = best_after[cell]
            argmax[cell] = 0.0
        startable = work.startable[k]
        count = 0.0
        while count < startable:
            # The count grows by one job, or by a cell's capacity if that holds several.
            count = min(count + max(1.0, unit / need[k] if need[k] else startable / CELLS), startable)
            last_weight = _last_weight(count, startable)
            score = logits[k, 0] * (count - last_weight) + logits[k, 1] * last_weight
            cells_used = min(int(count * need[k] / unit + 0.5), cells - 1)
            shifted_best = best[cells_used:]
            shifted_argmax = argmax[cells_used:]
            for cell in range(cells - cells_used):
                trial = best_after[cell] + score
                shifted_argmax[cell] = count if trial > shifted_best[cell] else shifted_argmax[cell]
                shifted_best[cell] = trial if trial > shifted_best[cell] else shifted_best[cell]


@helper
def _backpropagate(order: Ints, need: Ints, gradient: Floats, work: _Workspace, grid: _Grid) -> None:
    """Carry the derivative through the lookahead, along the counts that attain each best score."""
    for position in range(1, len(order)):
        k = order[position]
        for cell in range(grid.cells):
            derivative = work.best_gradient[position, cell]
            if derivative:
                count = work.argmax[position, cell]
                last_weight = _last_weight(count, work.startable[k])
                gradient[k, 0] += derivative * (count - last_weight)
                gradient[k, 1] += derivative * last_weight
                cell_after = max(cell - int(count * need[k] / grid.unit + 0.5), 0)
                work.best_gradient[position + 1, cell_after] += derivative


@helper
def _scarcest_grid(demand: Ints, free: Ints) -> _Grid:
    """The grid for the resource with the highest ratio of demand to free capacity."""
    scarce = 0
    for r in range(len(free)):
        if demand[r] * float(max(free[scarce], 1)) > demand[scarce] * float(max(free[r], 1)):
            scarce = r
    if not 0 < free[scarce] < demand[scarce]:
        return _Grid(resource=scarce, cells=1, unit=math.inf)
    cells = min(free[scarce] + 1, CELLS)
    return _Grid(resource=scarce, cells=cells, unit=free[scarce] / (cells - 1))


@helper
def _least_without_idling(need: Ints, free: Ints, later_demand: Ints, most: int) -> int:
    """A lower count would leave capacity for another job, even if all later classes start."""
    least = most
    for r in range(len(free)):
        if need[r]:
            least = min(least, max(free[r] - later_demand[r], 0) // need[r])
    return least


@helper
def _locate_remainder(choice: _ClassChoice, count: int) -> tuple[int, float]:
    """Where the capacity that ``count`` jobs leave lies: the cell below, and the share of the way to the next."""
    left = (choice.free - count * choice.need) / choice.grid.unit
    cell = min(int(left), choice.grid.cells - 2)
    return cell, left - cell


@helper
def _score_counts(choice: _ClassChoice, logits: Floats, best_after: Floats, scores: Floats) -> int:
    """Fills ``scores``, and returns the greedy count. Of equals, that is the highest."""
    greedy = choice.least
    for count in range(choice.least, choice.most + 1):
        last_weight = _last_weight(float(count), choice.startable)
        scores[count] = logits[0] * (count - last_weight) + logits[1] * last_weight
        if choice.grid.cells > 1:
            cell, share = _locate_remainder(choice, count)
            scores[count] += best_after[cell] + share * (best_after[cell + 1] - best_after[cell])
        if scores[count] >= scores[greedy]:
            greedy = count
    return greedy


@helper
def _exponentiate(choice: _ClassChoice, scores: Floats, top: float, exp_scores: Floats) -> float:
    """The softmax's numerators. Returns their total."""
    total = 0.0
    for count in range(choice.least, choice.most + 1):
        exp_scores[count] = math.exp(scores[count] - top) if scores[count] > top - _NEGLIGIBLE else 0.0
        total += exp_scores[count]
    return total


@helper
def _sample(choice: _ClassChoice, exp_scores: Floats, threshold: float) -> int:
    """The count at which the running total of ``exp_scores`` passes ``threshold``."""
    chosen = choice.least
    for count in range(choice.least, choice.most + 1):
        if threshold >= 0 and exp_scores[count] > 0:
            chosen = count
            threshold -= exp_scores[count]
    return chosen


@helper
def _add_gradient(
    choice: _ClassChoice, chosen: int, exp_scores: Floats, total: float, gradient: Floats, best_after_gradient: Floats
) -> None:
    """The derivative of the log-probability of ``chosen``, by this class's logits and by the later classes' best."""
    for count in range(choice.least, choice.most + 1):
        derivative = (1.0 if count == chosen else 0.0) - exp_scores[count] / total
        last_weight = _last_weight(float(count), choice.startable)
        gradient[0] += derivative * (count - last_weight)
        gradient[1] += derivative * last_weight
        if choice.grid.cells > 1:
            cell, share = _locate_remainder(choice, count)
            best_after_gradient[cell] += derivative * (1 - share)
            best_after_gradient[cell + 1] += derivative * share


@kernel
def _choose(need: Ints, order: Ints, work_conserving: bool, mode: int, batch: Choices, work: _Workspace) -> None:
    for i in range(len(batch.free)):
        free = batch.free[i]
        logits = batch.logits[i]
        gradient = batch.gradient[i]
        work.later_demand[:] = 0
        for k in range(len(order)):
            work.startable[k] = fitting(need[k], free, batch.waiting[i, k])
            occupy(need[k], work.later_demand, -work.startable[k])  # A negative count adds to it.
        grid = _scarcest_grid(work.later_demand, free)
        if grid.cells > 1:
            _look_ahead(order, need[:, grid.resource], logits, work, grid)

        for position in range(len(order)):
            k = order[position]
            occupy(need[k], work.later_demand, work.startable[k])
            most = fitting(need[k], free, work.startable[k])
            choice = _ClassChoice(
                least=_least_without_idling(need[k], free, work.later_demand, most) if work_conserving else 0,
                most=most,
                startable=work.startable[k],
                free=free[grid.resource],
                need=need[k, grid.resource],
                grid=grid,
            )
            chosen = most
            if choice.least < most:
                chosen = _score_counts(choice, logits[k], work.best[position + 1], work.scores)
            if choice.least < most and mode != GREEDY:
                top = work.scores[chosen]
                total = _exponentiate(choice, work.scores, top, work.exp_scores)
                if mode == SAMPLE:
                    chosen = _sample(choice, work.exp_scores, batch.uniforms[i, k] * total)
                    batch.log_prob[i] += math.log(work.exp_scores[chosen])
                else:
                    chosen = min(max(batch.started[i, k], choice.least), most)
                    batch.log_prob[i] += work.scores[chosen] - top
                batch.log_prob[i] -= math.log(total)
                _add_gradient(choice, chosen, work.exp_scores, total, gradient[k], work.best_gradient[position + 1])
            batch.started[i, k] = chosen
            occupy(need[k], free, chosen)

        if grid.cells > 1 and mode == EVALUATE:
            _backpropagate(order, need[:, grid.resource], gradient, work, grid)


def score_terms(started: Ints, startable: Ints) -> Floats:
    """(batch, class, first or last job): the weight of each logit in the score of starting these jobs."""
    last_weight = started * (started - 1) / (2 * np.maximum(startable - 1, 1))
    return np.stack([started - last_weight, last_weight], axis=2)


def choose(
    model: Model, order: Ints, logits: Floats, waiting: Ints, free: Ints, mode: int, given: Ints | None = None
) -> Choices:
    """Pick the jobs to start: the GREEDY ones, or a SAMPLE from NumPy's global generator. Or EVALUATE ``given`` ones.

    Classes choose in ``order``. GREEDY gives no log-probability, and only EVALUATE gives the whole gradient.
    """
    classes = model.n_classes
    batch = Choices(
        logits=np.ascontiguousarray(logits, dtype=float),
        waiting=np.ascontiguousarray(waiting),
        free=np.array(free, order="C"),
        uniforms=np.random.random(waiting.shape) if mode == SAMPLE else np.zeros((0, classes)),
        started=np.zeros(waiting.shape, dtype=np.int64) if given is None else np.array(given, order="C"),
        log_prob=np.zeros(len(waiting)),
        gradient=np.zeros(logits.shape),
    )
    by_cell = (classes + 1, CELLS)
    by_count = model.max_served.max() + 1
    work = _Workspace(
        best=np.zeros(by_cell),
        argmax=np.zeros(by_cell),
        best_gradient=np.zeros(by_cell),
        startable=np.zeros(classes, dtype=np.int64),
        later_demand=np.zeros(model.n_resources, dtype=np.int64),
        scores=np.zeros(by_count),
        exp_scores=np.zeros(by_count),
    )
    _choose(model.need, order, model.work_conserving, mode, batch, work)
    return batch
