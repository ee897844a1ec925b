"""Choosing an allocation class by class, with a look ahead at the classes still to come.

The network says what starting the first and the last waiting job of each class is worth; jobs in between
are worth something in between. An allocation's score is the sum over the jobs that it starts. Each class
then picks its count from a softmax over

    its own score + the best score that the later classes can reach in the room that is left,

restricted to counts that fit. So every action is jointly feasible, and the likeliest one is the best
packing: the network learns smooth values, and a knapsack does the combinatorics. Negative worth holds
capacity back.

The look ahead follows the scarcest resource on at most `CELLS` levels, and is exact when one resource with
that few units binds. Beyond that it is approximate, which costs neither feasibility nor exact probabilities.
"""

import math
from typing import NamedTuple

import numpy as np

from qenv.periods.feasibility import fitting, occupy
from qenv.scenario.model import Floats, Ints, Model
from qenv.support.jit import helper, kernel

CELLS = 97
LIKELIEST, SAMPLE, GIVEN = 0, 1, 2
_NEGLIGIBLE = 40  # A count that scores this far below the best has no chance.


class Choices(NamedTuple):
    """A batch of decisions."""

    worth: Floats  # (batch, class, first or last job)
    waiting: Ints  # (batch, class)
    room: Ints  # (batch, resource); used up
    uniforms: Floats  # (batch, class), for sampling
    started: Ints  # (batch, class): the result, or the input if GIVEN
    log_chance: Floats
    gradient: Floats  # of log_chance with respect to worth


class _Work(NamedTuple):
    best: Floats  # (position, room): the best score of the classes from that position on
    counts: Floats  # (position, room): the count that attains it
    pull: Floats  # (position, room): the derivative of log_chance with respect to best
    most: Ints  # per class
    later: Ints  # per resource: what the classes still to come could use
    scores: Floats  # per count
    odds: Floats  # per count: its chance, relative to that of the likeliest


class _Grid(NamedTuple):
    """The levels of one resource's room that the look ahead follows."""

    resource: int
    cells: int  # 1 if there is nothing to look ahead at
    unit: float  # of room, from one cell to the next


class _Turn(NamedTuple):
    """One class's choice of a count from ``least`` to ``most``. It holds no arrays, so it is cheap to pass."""

    least: int
    most: int
    alone: int  # how many could start if no other class did
    room: int  # on the grid's resource
    need: int  # of that resource
    grid: _Grid


@helper
def _late(count: float, most: int) -> float:
    """How many of ``count`` jobs are valued as the last job; the others are valued as the first."""
    return count * max(count - 1, 0.0) / (2 * max(most - 1, 1))


@helper
def _look_ahead(order: Ints, need: Ints, worth: Floats, work: _Work, grid: _Grid) -> None:
    """Fills ``best`` and ``counts`` from the last class backwards, and clears ``pull``."""
    cells, unit = grid.cells, grid.unit
    for position in range(len(order) + 1):
        work.pull[position, :cells][:] = 0.0
    work.best[len(order), :cells][:] = 0.0
    for position in range(len(order) - 1, 0, -1):
        k = order[position]
        after, best, counts = work.best[position + 1], work.best[position], work.counts[position]
        for cell in range(cells):
            best[cell], counts[cell] = after[cell], 0.0
        count, most = 0.0, work.most[k]
        while count < most:
            count = min(count + max(1.0, unit / need[k] if need[k] else most / CELLS), most)
            late, shift = _late(count, most), min(int(count * need[k] / unit + 0.5), cells - 1)
            score = worth[k, 0] * (count - late) + worth[k, 1] * late
            top, chosen = best[shift:], counts[shift:]
            for cell in range(cells - shift):
                trial = after[cell] + score
                chosen[cell] = count if trial > top[cell] else chosen[cell]
                top[cell] = trial if trial > top[cell] else top[cell]


@helper
def _pull_back(order: Ints, need: Ints, gradient: Floats, work: _Work, grid: _Grid) -> None:
    """Carry the derivative through the look ahead, along the counts that attain each best score."""
    for position in range(1, len(order)):
        k = order[position]
        for cell in range(grid.cells):
            pull, count = work.pull[position, cell], work.counts[position, cell]
            if pull:
                late = _late(count, work.most[k])
                gradient[k, 0] += pull * (count - late)
                gradient[k, 1] += pull * late
                work.pull[position + 1, max(cell - int(count * need[k] / grid.unit + 0.5), 0)] += pull


@helper
def _scarcest_grid(demand: Ints, room: Ints) -> _Grid:
    scarce = 0
    for r in range(len(room)):
        if demand[r] * float(max(room[scarce], 1)) > demand[scarce] * float(max(room[r], 1)):
            scarce = r
    if not 0 < room[scarce] < demand[scarce]:
        return _Grid(resource=scarce, cells=1, unit=math.inf)
    cells = min(room[scarce] + 1, CELLS)
    return _Grid(resource=scarce, cells=cells, unit=room[scarce] / (cells - 1))


@helper
def _least_without_idling(need: Ints, room: Ints, later: Ints, most: int) -> int:
    """A lower count would leave room for another job, even if all later classes start."""
    least = most
    for r in range(len(room)):
        if need[r]:
            least = min(least, max(room[r] - later[r], 0) // need[r])
    return least


@helper
def _place_left(turn: _Turn, count: int) -> tuple[int, float]:
    """Where the room that ``count`` jobs leave lies: the cell below, and the share of the way to the next."""
    left = (turn.room - count * turn.need) / turn.grid.unit
    cell = min(int(left), turn.grid.cells - 2)
    return cell, left - cell


@helper
def _score_counts(turn: _Turn, worth: Floats, best_after: Floats, scores: Floats) -> int:
    """Fills ``scores``, and returns the likeliest count. Of equals, that is the highest."""
    likeliest = turn.least
    for count in range(turn.least, turn.most + 1):
        late = _late(float(count), turn.alone)
        scores[count] = worth[0] * (count - late) + worth[1] * late
        if turn.grid.cells > 1:
            cell, share = _place_left(turn, count)
            scores[count] += best_after[cell] + share * (best_after[cell + 1] - best_after[cell])
        if scores[count] >= scores[likeliest]:
            likeliest = count
    return likeliest


@helper
def _fill_odds(turn: _Turn, scores: Floats, top: float, odds: Floats) -> float:
    """The softmax's numerators. Returns their total."""
    total = 0.0
    for count in range(turn.least, turn.most + 1):
        odds[count] = math.exp(scores[count] - top) if scores[count] > top - _NEGLIGIBLE else 0.0
        total += odds[count]
    return total


@helper
def _sample(turn: _Turn, odds: Floats, rest: float) -> int:
    """The count at which the running total of the odds passes ``rest``."""
    chosen = turn.least
    for count in range(turn.least, turn.most + 1):
        if rest >= 0 and odds[count] > 0:
            chosen = count
            rest -= odds[count]
    return chosen


@helper
def _add_gradient(turn: _Turn, chosen: int, odds: Floats, total: float, gradient: Floats, pull_after: Floats) -> None:
    """The derivative of the log chance of ``chosen``: by this class's worth, and by the later classes' best."""
    for count in range(turn.least, turn.most + 1):
        pull = (1.0 if count == chosen else 0.0) - odds[count] / total
        late = _late(float(count), turn.alone)
        gradient[0] += pull * (count - late)
        gradient[1] += pull * late
        if turn.grid.cells > 1:
            cell, share = _place_left(turn, count)
            pull_after[cell] += pull * (1 - share)
            pull_after[cell + 1] += pull * share


@kernel
def _choose(need: Ints, order: Ints, no_idling: bool, mode: int, batch: Choices, work: _Work) -> None:
    for i in range(len(batch.room)):
        room, worth, gradient = batch.room[i], batch.worth[i], batch.gradient[i]
        work.later[:] = 0
        for k in range(len(order)):
            work.most[k] = fitting(need[k], room, batch.waiting[i, k])
            occupy(need[k], work.later, -work.most[k])
        grid = _scarcest_grid(work.later, room)
        if grid.cells > 1:
            _look_ahead(order, need[:, grid.resource], worth, work, grid)

        for position in range(len(order)):
            k = order[position]
            occupy(need[k], work.later, work.most[k])
            most = fitting(need[k], room, work.most[k])
            turn = _Turn(
                least=_least_without_idling(need[k], room, work.later, most) if no_idling else 0,
                most=most,
                alone=work.most[k],
                room=room[grid.resource],
                need=need[k, grid.resource],
                grid=grid,
            )
            chosen = most
            if turn.least < most:
                chosen = _score_counts(turn, worth[k], work.best[position + 1], work.scores)
            if turn.least < most and mode != LIKELIEST:
                top = work.scores[chosen]
                total = _fill_odds(turn, work.scores, top, work.odds)
                if mode == SAMPLE:
                    chosen = _sample(turn, work.odds, batch.uniforms[i, k] * total)
                    batch.log_chance[i] += math.log(work.odds[chosen])
                else:
                    chosen = min(max(batch.started[i, k], turn.least), most)
                    batch.log_chance[i] += work.scores[chosen] - top
                batch.log_chance[i] -= math.log(total)
                _add_gradient(turn, chosen, work.odds, total, gradient[k], work.pull[position + 1])
            batch.started[i, k] = chosen
            occupy(need[k], room, chosen)

        if grid.cells > 1 and mode == GIVEN:
            _pull_back(order, need[:, grid.resource], gradient, work, grid)


def score_terms(started: Ints, most: Ints) -> Floats:
    """(batch, class, first or last job): times the worth, these sum to the score. ``most`` could start alone."""
    late = started * (started - 1) / (2 * np.maximum(most - 1, 1))
    return np.stack([started - late, late], axis=2)


def choose(
    model: Model, order: Ints, worth: Floats, waiting: Ints, room: Ints, mode: int, given: Ints | None = None
) -> Choices:
    """Pick the LIKELIEST jobs to start, SAMPLE them from NumPy's global generator, or score GIVEN ones.

    The gradient is complete for GIVEN only.
    """
    classes = model.n_classes
    batch = Choices(
        worth=np.ascontiguousarray(worth, dtype=float),
        waiting=np.ascontiguousarray(waiting),
        room=np.array(room, order="C"),
        uniforms=np.random.random(waiting.shape) if mode == SAMPLE else np.zeros((0, classes)),
        started=np.zeros(waiting.shape, dtype=np.int64) if given is None else np.array(given, order="C"),
        log_chance=np.zeros(len(waiting)),
        gradient=np.zeros(worth.shape),
    )
    by_cell, by_count = (classes + 1, CELLS), model.max_served.max() + 1
    work = _Work(
        best=np.zeros(by_cell),
        counts=np.zeros(by_cell),
        pull=np.zeros(by_cell),
        most=np.zeros(classes, dtype=np.int64),
        later=np.zeros(model.n_resources, dtype=np.int64),
        scores=np.zeros(by_count),
        odds=np.zeros(by_count),
    )
    _choose(model.need, order, model.work_conserving, mode, batch, work)
    return batch
