"""The Bellman operator with preemption, when jobs neither abandon nor change class.

Fewer jobs are then never worse, so only allocations that leave no room for a waiting job matter. The last
class takes what the others leave, so an action is a *prefix*: counts for all the other classes.

Serving one more job of class k turns the expected value f into (1 − μ) f(x) + μ f(x − e_k). Each prefix
therefore costs one two-term pass over its predecessor's result. The grid is swept one slab (a value of
the first class) at a time, so that all of this stays in cache and no matrix is built.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from baselines.exact.arrivals import chances_in, expect_arrivals, pad_for_arrivals
from baselines.exact.single_job import holding_cost
from baselines.exact.space import Space, binomial_table, next_combination, strides_of
from baselines.exact.step import ActionValues, BellmanOperator, Buffers
from baselines.exact.vectors import Choices, blend, keep_best
from qenv.periods.feasibility import configurations, count_fitting
from qenv.scenario.model import Floats, Ints
from qenv.support.floats import as_float
from qenv.support.jit import inlined, kernel
from qenv.support.threads import in_parallel

MAX_PREFIXES = 1_000_000
_MOST_THREADS = 8  # Each has slabs of its own, and the estimate of memory must not depend on the machine.
_PER_THREAD = 6e6  # Operations. For fewer, waking a thread costs more than it saves.


class Actions(NamedTuple):
    """The prefixes under one capacity, in lexicographic order."""

    counts: Ints  # (prefix, class), with the most that fits of the last class
    crowds_out: Ints  # (prefix, class): from this count of the last class on, no more of that class fits


class Sweep(NamedTuple):
    next_values: Floats  # next period's values, flat
    strides: Ints  # of that grid
    arrivals: Floats  # (class, count)
    terms: Ints  # per class, how many counts of arrivals there are
    service: Floats  # (class, 2): the chances of staying and of completing
    completions: Floats  # (served, completed), for the last class
    price: Floats  # this period's holding cost, added to the result
    rows: Ints  # (row of a slab, class): its coordinates, with 0 for the first and last class
    values: Floats  # the result: (first class, row, last class)
    choices: Choices


@kernel
def _sweep(sweep: Sweep, actions: Actions, slabs: Floats, source: Ints, lo: int, hi: int) -> None:
    last = len(sweep.strides) - 1
    size = sweep.strides[0]
    counts = actions.counts
    deepest = counts[-1, 0]
    spare = 2 * (deepest + 1)  # Before these lie the first class's slabs, for this x and the one before.
    for x in range(max(lo - deepest, 0), hi):
        mine, before = x % 2 * (deepest + 1), (x + 1) % 2 * (deepest + 1)
        into = mine if last % 2 == 0 else spare
        blend(slabs[into], sweep.next_values, x * size, size, sweep.arrivals[0, : sweep.terms[0]])
        length = size
        for k in range(1, last + 1):
            into, out_of = mine + spare - into, into
            length -= (sweep.terms[k] - 1) * sweep.strides[k]
            blend(slabs[into, :length], slabs[out_of], 0, sweep.strides[k], sweep.arrivals[k, : sweep.terms[k]])
        for a in range(1, min(deepest, x) + 1):  # The stride reaches across to the slab of the x before.
            blend(slabs[mine + a, :length], slabs[mine + a - 1], 0, (before - mine) * size, sweep.service[0])
        if x < lo:
            continue  # These slabs only lead up to this thread's first.

        for row in range(len(sweep.rows)):
            sweep.values[x, row][:] = math.inf
            sweep.choices[x, row][:] = 0
        for p in range(len(counts)):
            if counts[p, 0] > x:
                break
            k = last - 1
            while k and counts[p, k] == 0:
                k -= 1
            into = mine + counts[p, 0]
            if k:  # The prefix before this one with a job less of class k is still at hand.
                into = spare + 2 * k + counts[p, k] % 2
                stride = sweep.strides[k]
                blend(slabs[into, stride:length], slabs[source[k]], stride, -stride, sweep.service[k])
            source[k:][:] = into
            for row in range(len(sweep.rows)):
                _try_prefix(sweep, actions, p, x, row, slabs[into])

        for row in range(len(sweep.rows)):
            values = sweep.values[x, row]
            holding = x * sweep.price[0]
            for k in range(1, last):
                holding += sweep.rows[row, k] * sweep.price[k]
            for i in range(len(values)):
                values[i] += holding + as_float(i) * sweep.price[last]


@inlined
def _try_prefix(sweep: Sweep, actions: Actions, p: int, x: int, row: int, slab: Floats) -> None:
    """Serve the last class after prefix p, along one row, wherever that allocation is maximal."""
    last = len(sweep.strides) - 1
    start = 0
    offset = 0
    for k in range(last):
        jobs = sweep.rows[row, k] if k else x
        if jobs < actions.counts[p, k]:
            return
        if jobs > actions.counts[p, k]:
            start = max(start, actions.crowds_out[p, k])
        offset += sweep.rows[row, k] * sweep.strides[k]
    fit = actions.counts[p, last]
    width = sweep.values.shape[2]
    best = sweep.values[x, row]
    choices = sweep.choices[x, row]
    for served in range(start, min(fit + 1, width)):  # All of a short queue; `fit` of any longer one.
        end = width if served == fit else served + 1
        keep_best(
            best[served:end], choices[served:end], p, slab, offset + served, sweep.completions[served, : served + 1]
        )


@kernel
def _after_completions(
    values: Floats, cells: Ints, served: Ints, strides: Ints, tables: Floats, done: Ints, out: Floats
) -> None:
    """The mean of ``values`` over every combination of completions, from each of these cells."""
    for i in range(len(cells)):
        done[:] = 0
        out[i] = 0.0
        more = True
        while more:
            chance = 1.0
            cell = cells[i]
            for k in range(len(done)):
                chance *= tables[k, served[i, k], done[k]]
                cell -= done[k] * strides[k]
            out[i] += chance * values[cell]
            more = next_combination(done, served[i], len(done))


class MaximalOperator(BellmanOperator):
    def __init__(self, space: Space, level: Ints, actions: list[Actions]) -> None:
        classes = space.model.n_classes
        allocations = np.vstack([a.counts for a in actions])[:, -classes:].copy()
        super().__init__(space, allocations, np.zeros((1, classes), dtype=np.int64), space.bounds + 1, range(classes))
        self._level = level
        self._actions = actions
        self.first_allocation = np.cumsum([0, *(len(a.counts) for a in actions)])[level]
        self.n_choices = max(len(a.counts) for a in actions)
        self._most = int(self.allocations.max())

    @classmethod
    def of(cls, space: Space) -> "MaximalOperator | None":
        """None if there are too many actions to list."""
        model = space.model
        actions = []
        budget = MAX_PREFIXES
        most = np.minimum(model.max_served, space.bounds[-1])
        levels, level = np.unique(model.capacity[:-1], axis=0, return_inverse=True)
        for capacity in levels:
            prefixes = configurations(model.need[:-1], capacity, most, budget)
            if prefixes is None:
                return None
            budget -= len(prefixes)
            room = capacity - prefixes @ model.need[:-1]
            counts = np.column_stack([prefixes, np.minimum(count_fitting(model, room)[:, -1], most[-1])])
            slack = room[:, None, :] - model.need  # Negative where another job of that class does not fit.
            count = np.where(model.need[-1] > 0, slack // np.maximum(model.need[-1], 1) + 1, 2**40)
            crowds_out = np.where(slack < 0, 0, count).min(axis=2)
            actions.append(Actions(_two_classes(counts), _two_classes(crowds_out)))
        return cls(space, level.ravel(), actions)

    def nanoseconds(self) -> Floats:
        return 0.2 * self._effort

    def new_buffers(self) -> Buffers:
        return Buffers(np.empty(0), np.empty(0))  # Its grids are small enough to make afresh.

    @functools.cached_property
    def _effort(self) -> Floats:
        """About how many multiplications each period takes."""
        each = np.array([(a.counts[:, -1] + 8.0).sum() for a in self._actions])[self._level]
        width = self.space.bounds[:-1, -1] + 1.0
        prefixes = np.array([len(a.counts) for a in self._actions])[self._level]
        arrivals = (self.space.most_arrivals + 2).sum(axis=1)
        return self.space.cells[:-1] * (each + 150 * prefixes / width + arrivals + 10)

    def working_bytes(self) -> float:
        grid = np.prod(self.space.bounds[-2] + self.space.most_arrivals[-1] + 1.0)
        slab = grid / (self.space.bounds[-2, 0] + 1) if self.space.model.n_classes > 1 else grid
        slabs = _MOST_THREADS * 2 * (max(a.counts[-1, 0] for a in self._actions) + self.space.model.n_classes + 3)
        return 8 * (5 * grid + slabs * slab + self.space.model.n_classes * (self._most + 1.0) ** 2)

    @functools.cached_property
    def _completions(self) -> Floats:
        return np.array([binomial_table(self._most, chance) for chance in self.space.model.service])

    @functools.cached_property
    def _service(self) -> Floats:
        service = _two_classes(self.space.model.service[None])[0]
        return np.column_stack([1 - service, service])

    def backward(self, t: int, next_values: Floats, overflow: Floats, buffers: Buffers, table: Any = None) -> Floats:
        space = self.space
        actions = self._actions[self._level[t]]
        shape = self.space.shape(t)
        next_values = pad_for_arrivals(space, t, next_values, overflow)
        chances = chances_in(space, t)
        price = holding_cost(space.model, t)
        grid = next_values.shape
        outer = shape
        if len(shape) == 1:  # The sweep needs a first and a last class, so an empty one goes in front.
            grid = (1, *grid)
            outer = (1, *shape)
            chances = [np.ones(1), *chances]
            price = np.append(0.0, price)
        terms = [len(p) for p in chances]
        arrivals = np.zeros((len(terms), max(terms)))
        for row, p in zip(arrivals, chances, strict=True):
            row[: len(p)] = p
        rows = _rows(outer[1:-1])
        values = np.empty((outer[0], len(rows), outer[-1]))
        sweep = Sweep(
            next_values=next_values.ravel(),
            strides=strides_of(grid),
            arrivals=arrivals,
            terms=np.array(terms),
            service=self._service,
            completions=self._completions[-1],
            price=price,
            rows=rows,
            values=values,
            choices=np.empty(values.shape, dtype=np.int32),
        )

        def work(part: int, parts: int) -> None:
            slabs = np.zeros((2 * (actions.counts[-1, 0] + len(grid) + 1), sweep.strides[0]))
            source = np.zeros(len(grid), dtype=np.int64)
            _sweep(sweep, actions, slabs, source, outer[0] * part // parts, outer[0] * (part + 1) // parts)

        in_parallel(work, min(outer[0], _MOST_THREADS, self._effort[t] / _PER_THREAD))
        if table is not None:
            table[:] = sweep.choices.ravel()
        return values.ravel()

    def action_values(self, t: int, jobs: Ints, served: Ints) -> ActionValues:
        strides = self.strides[t].copy()
        served = np.ascontiguousarray(served)
        cells = jobs @ strides
        cost = jobs @ holding_cost(self.space.model, t)

        def of(next_values: Floats, overflow: Floats, buffers: Buffers) -> Floats:
            expected = expect_arrivals(self.space, t, next_values, overflow).ravel()
            found = np.empty(len(cells))
            _after_completions(expected, cells, served, strides, self._completions, np.zeros_like(strides), found)
            return found + cost

        return of


@functools.lru_cache(maxsize=1)
def _rows(middle: tuple[int, ...]) -> Ints:
    return np.indices((1, *middle, 1)).reshape(len(middle) + 2, -1).T.copy()


def _two_classes(columns: np.ndarray) -> np.ndarray:
    return columns if columns.shape[1] > 1 else np.column_stack([np.zeros_like(columns), columns])
