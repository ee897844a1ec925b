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


@helper
def _late(count: float, most: int) -> float:
    """How many of ``count`` jobs are valued as the last job; the others are valued as the first."""
    return count * max(count - 1, 0.0) / (2 * max(most - 1, 1))


@helper
def _look_ahead(order: Ints, need: Ints, worth: Floats, work: _Work, unit: float, cells: int) -> None:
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
            score, top, chosen = (worth[k, 0] * (count - late) + worth[k, 1] * late, best[shift:], counts[shift:])
            for cell in range(cells - shift):
                trial = after[cell] + score
                chosen[cell] = count if trial > top[cell] else chosen[cell]
                top[cell] = trial if trial > top[cell] else top[cell]


@helper
def _pull_back(order: Ints, need: Ints, gradient: Floats, work: _Work, unit: float, cells: int) -> None:
    """Carry the derivative through the look ahead, along the counts that attain each best score."""
    for position in range(1, len(order)):
        k = order[position]
        for cell in range(cells):
            pull, count = work.pull[position, cell], work.counts[position, cell]
            if pull:
                late = _late(count, work.most[k])
                gradient[k, 0] += pull * (count - late)
                gradient[k, 1] += pull * late
                work.pull[position + 1, max(cell - int(count * need[k] / unit + 0.5), 0)] += pull


@kernel
def _choose(need: Ints, order: Ints, no_idling: bool, mode: int, batch: Choices, work: _Work) -> None:
    classes, resources = need.shape
    for i in range(len(batch.room)):
        room, worth, gradient = batch.room[i], batch.worth[i], batch.gradient[i]
        work.later[:] = 0
        for k in range(classes):
            work.most[k] = fitting(need[k], room, batch.waiting[i, k])
            occupy(need[k], work.later, -work.most[k])
        scarce = 0
        for r in range(resources):
            if work.later[r] * float(max(room[scarce], 1)) > work.later[scarce] * float(max(room[r], 1)):
                scarce = r
        # With room for all there is nothing to look ahead at, and one cell says so.
        cells = min(room[scarce] + 1, CELLS) if work.later[scarce] > room[scarce] else 1
        unit = room[scarce] / (cells - 1) if cells > 1 else 1e30
        if cells > 1:
            _look_ahead(order, need[:, scarce], worth, work, unit, cells)
            for position in range(classes + 1):
                work.pull[position, :cells][:] = 0.0

        for position in range(classes):
            k = order[position]
            occupy(need[k], work.later, work.most[k])
            most, least = fitting(need[k], room, work.most[k]), 0
            if no_idling:  # Rule out counts that leave room for another even if all later classes start.
                least = most
                for r in range(resources):
                    if need[k, r]:
                        least = min(least, max(room[r] - work.later[r], 0) // need[k, r])
            chosen, after, scores = least, work.best[position + 1], work.scores
            if least < most:
                for count in range(least, most + 1):
                    late = _late(float(count), work.most[k])
                    scores[count] = worth[k, 0] * (count - late) + worth[k, 1] * late
                    if cells > 1:
                        left = (room[scarce] - count * need[k, scarce]) / unit
                        cell = min(int(left), cells - 2)
                        scores[count] += after[cell] + (left - cell) * (after[cell + 1] - after[cell])
                    if scores[count] >= scores[chosen]:
                        chosen = count
            if least < most and mode != LIKELIEST:
                top, total = scores[chosen], 0.0
                if mode == GIVEN:
                    chosen = min(max(batch.started[i, k], least), most)
                    batch.log_chance[i] += scores[chosen] - top
                for count in range(least, most + 1):
                    scores[count] = math.exp(scores[count] - top) if scores[count] > top - 40 else 0.0
                    total += scores[count]
                if mode == SAMPLE:
                    rest = batch.uniforms[i, k] * total
                    for count in range(least, most + 1):
                        if rest >= 0 and scores[count]:
                            chosen, rest = count, rest - scores[count]
                    batch.log_chance[i] += math.log(scores[chosen])
                batch.log_chance[i] -= math.log(total)
                for count in range(least, most + 1):
                    pull, late = (count == chosen) - scores[count] / total, _late(float(count), work.most[k])
                    gradient[k, 0] += pull * (count - late)
                    gradient[k, 1] += pull * late
                    if cells > 1:
                        left = (room[scarce] - count * need[k, scarce]) / unit
                        cell = min(int(left), cells - 2)
                        work.pull[position + 1, cell] += pull * (1 - (left - cell))
                        work.pull[position + 1, cell + 1] += pull * (left - cell)
            batch.started[i, k] = chosen
            occupy(need[k], room, chosen)
        if cells > 1 and mode == GIVEN:
            _pull_back(order, need[:, scarce], gradient, work, unit, cells)


def choose(
    model: Model, order: Ints, worth: Floats, waiting: Ints, room: Ints, mode: int, given: Ints | None = None
) -> Choices:
    """Pick the LIKELIEST jobs to start, SAMPLE them from NumPy's global generator, or score GIVEN ones.

    The gradient is complete for GIVEN only.
    """
    k = model.n_classes
    batch = Choices(
        np.ascontiguousarray(worth, dtype=float),
        np.ascontiguousarray(waiting),
        np.array(room, order="C"),
        np.random.random(waiting.shape) if mode == SAMPLE else np.zeros((0, k)),
        np.zeros(waiting.shape, dtype=np.int64) if given is None else np.array(given, order="C"),
        np.zeros(len(waiting)),
        np.zeros(worth.shape),
    )
    best, count, pull = np.zeros((3, k + 1, CELLS))
    most, later = np.zeros(k, dtype=np.int64), np.zeros(model.n_resources, dtype=np.int64)
    work = _Work(best, count, pull, most, later, np.zeros(model.max_served.max() + 1))
    _choose(model.need, order, model.work_conserving, mode, batch, work)
    return batch
