"""A distribution of states, and what one period does to it once the decisions are known."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from baselines.exact import matrices
from baselines.exact.matrices import Matrix
from baselines.exact.meter import Meter, too_large
from baselines.exact.space import (
    arrival_cuts,
    arrival_probabilities,
    binomial_table,
    find_rows,
    next_combination,
    space_of,
    strides_of,
)
from qenv.scenario.model import SERVED, Floats, Ints, Model
from qenv.support.jit import kernel


class StateDistribution(NamedTuple):
    """A distribution over (busy state, waiting jobs − ``offset``)."""

    mass: Floats
    offset: Ints


class ServiceTransition:
    """The part of a period's transition from the decision to just before the arrivals, applied to a distribution."""

    def __init__(self, model: Model, initial: Ints) -> None:
        self.model = model
        self._moves = matrices.waiting_moves(model)
        self._waiting: dict[int, tuple[Ints, Any]] = {}
        self._completions = np.zeros((model.n_classes, 0, 0))
        found = np.zeros((1, model.n_classes), dtype=np.int64)
        if not model.work_conserving:  # Otherwise each state's completions are spread at once.
            listed = matrices.in_service(model, space_of(model, initial).most_jobs)
            if listed is None:
                raise too_large("it has too many allocations to list")
            found = listed
            factors = matrices.service_factors(model, found, range(model.n_classes))
            self._service = [matrices.compressed(factor.T) for factor in factors]
        self._allocations = found
        self.most_busy = int(found.sum(axis=1).max())

    def states(self, distribution: StateDistribution, cells: Ints) -> tuple[Ints, Ints, Floats]:
        jobs, busy = np.empty((2, len(cells), self.model.n_classes), dtype=np.int64)
        _unravel(cells, np.array(distribution.mass.shape[1:]), distribution.offset, self._allocations, jobs, busy)
        return jobs, busy, distribution.mass.ravel()[cells]

    def begin(self, distribution: StateDistribution, cells: Ints, meter: Meter) -> StateDistribution:
        """An empty distribution over (allocation, waiting jobs) with room for all that can become of these cells."""
        low = np.full(len(distribution.offset), 2**62)
        high = np.zeros_like(distribution.offset)
        _extent(cells, np.array(distribution.mass.shape[1:]), low, high)
        offset = np.maximum(distribution.offset + low - self.model.max_served, 0)
        most = distribution.offset + high
        for classes, _ in self._moves:
            offset[list(classes)], most[list(classes)] = 0, most[list(classes)].sum()
        if self.model.preemptive and self.model.change[SERVED].any():
            meter.require(float(np.prod(most - offset + 1.0 + self._allocations.max(axis=0))))
        meter.require(len(self._allocations) * float(np.prod(most - offset + 1.0)))
        if self.model.work_conserving:
            most_served = int(np.minimum(most, self.model.max_served).max())
            meter.require(len(most) * (most_served + 1.0) ** 2)
            if most_served >= self._completions.shape[1]:
                size = min(2 * most_served, int(self.model.max_served.max()))
                self._completions = np.array([binomial_table(size, chance) for chance in self.model.service])
        return StateDistribution(np.zeros((len(self._allocations), *(most - offset + 1))), offset)

    def add(self, into: StateDistribution, jobs: Ints, served: Ints, chance: Floats) -> float:
        """Returns the mass that was left out, for having more jobs in service than arrivals all but ever bring."""
        strides = strides_of(into.mass.shape)
        flat = into.mass.ravel()
        if self.model.work_conserving:
            cells = (jobs - into.offset) @ strides[1:]
            done = np.zeros(len(into.offset), dtype=np.int64)
            _complete(chance, cells, np.ascontiguousarray(served), strides[1:].copy(), self._completions, done, flat)
            return 0.0
        rows = find_rows(self._allocations, served)
        cells = rows * strides[0] + (jobs - served - into.offset) @ strides[1:]
        np.add.at(flat, cells[rows >= 0], chance[rows >= 0])
        return float(chance[rows < 0].sum())

    def finish(self, decided: StateDistribution) -> StateDistribution:
        if self.model.work_conserving:
            return decided
        mass = decided.mass
        shape = decided.mass.shape
        for matrix in self._service:
            _apply(mass, [0], matrices.offsets(shape, [0]), matrix)
        for i, (classes, _) in enumerate(self._moves):
            axes = [k + 1 for k in classes]
            states, matrix = self._waiting_matrix(i, self._most_waiting(mass, axes))
            _apply(mass, axes, states @ strides_of(shape)[axes], matrix)
        if not self.model.preemptive:
            return decided
        merged = np.zeros((1, *(np.array(shape[1:]) + self._allocations.max(axis=0))))
        for counts, own in zip(self._allocations.tolist(), mass, strict=True):
            merged[0][tuple(slice(a, a + n) for a, n in zip(counts, own.shape, strict=True))] += own
        return StateDistribution(merged, decided.offset)

    @staticmethod
    def _most_waiting(mass: Floats, axes: list[int]) -> int:
        reached = mass.any(axis=tuple(axis for axis in range(mass.ndim) if axis not in axes))
        return int(np.argwhere(reached).sum(axis=1).max(initial=0))

    def _waiting_matrix(self, i: int, total: int) -> tuple[Ints, Matrix]:
        classes, fate = self._moves[i]
        if i not in self._waiting or self._waiting[i][0].max() < total:
            roomy = total + total // (2 * len(classes)) + 2
            states = matrices.counts_up_to([roomy] * len(classes), roomy)
            self._waiting[i] = states, matrices.transitions(states, fate).T.tocsr()
        states, matrix = self._waiting[i]
        inside = states.sum(axis=1) <= total
        return states[inside], matrices.compressed(matrix[inside][:, inside])


def _apply(mass: Floats, axes: list[int], cells: Ints, matrix: Matrix) -> None:
    others = matrices.offsets(mass.shape, [axis for axis in range(mass.ndim) if axis not in axes])
    matrices.transform(mass.ravel(), cells, others, matrix, np.zeros(len(cells)))


def arrive(model: Model, t: int, distribution: StateDistribution, allowed: float) -> tuple[StateDistribution, float]:
    """Also returns the mass that is left out, because a class's arrivals passed their cut."""
    tail = 2.0 ** math.floor(math.log2(min(max(allowed / model.n_classes, 1e-30), 1e-3)))
    laws = [_law(model.trials, mean, tail) for mean in model.arrival[t].tolist()]
    shape = distribution.mass.shape
    mass = np.zeros((shape[0], *(n + len(chances) - 1 for n, (chances, _) in zip(shape[1:], laws, strict=True))))
    mass[tuple(map(slice, shape))] = distribution.mass
    for axis, (chances, _) in enumerate(laws, 1):
        if len(chances) > 1:
            _apply(mass, [axis], matrices.offsets(mass.shape, [axis]), _spreading(chances, mass.shape[axis]))
    return StateDistribution(mass, distribution.offset), sum(lost for _, lost in laws)


@functools.lru_cache(maxsize=1024)
def _law(trials: int, mean: float, tail: float) -> tuple[Floats, float]:
    """The chances of the counts up to a cut, and a bound on the chance of more."""
    cut = int(arrival_cuts(trials, np.array([mean]), tail)[0])
    if mean == 0 or cut == trials:
        return arrival_probabilities(trials, mean, cut), 0.0
    return arrival_probabilities(trials, mean, cut + 1)[:-1], tail


def _spreading(chances: Floats, length: int) -> Matrix:
    columns = np.arange(length)[:, None] - np.arange(len(chances))
    inside = columns >= 0
    return Matrix(
        np.append(0, inside.sum(axis=1).cumsum()), columns[inside], np.broadcast_to(chances, inside.shape)[inside]
    )


@kernel
def _unravel(cells: Ints, shape: Ints, offset: Ints, busy_states: Ints, jobs: Ints, busy: Ints) -> None:
    for i in range(len(cells)):
        rest = cells[i]
        for k in range(len(shape) - 1, -1, -1):
            rest, jobs[i, k] = divmod(rest, shape[k])
        for k in range(len(shape)):
            busy[i, k] = busy_states[rest, k]
            jobs[i, k] += offset[k] + busy[i, k]


@kernel
def _extent(cells: Ints, shape: Ints, low: Ints, high: Ints) -> None:
    for rest in cells:
        for k in range(len(shape) - 1, -1, -1):
            rest, count = divmod(rest, shape[k])
            low[k], high[k] = min(low[k], count), max(high[k], count)


@kernel
def _complete(mass: Floats, cells: Ints, served: Ints, strides: Ints, tables: Floats, done: Ints, out: Floats) -> None:
    """Spread each state's mass over every combination of completions."""
    last = len(strides) - 1
    for i in range(len(mass)):
        done[:] = 0
        more = True
        while more:
            share = mass[i]
            cell = cells[i]
            for j in range(last):
                share *= tables[j, served[i, j], done[j]]
                cell -= done[j] * strides[j]
            for count in range(served[i, last] + 1):
                out[np.uint64(cell - count)] += share * tables[last, served[i, last], count]
            more = next_combination(done, served[i], last)
