"""The Bellman operator for every scenario, with every action.

Values lie on a grid of (jobs in service, waiting jobs). After the decision the two parts move
independently, so the expectation is a product of small sparse matrices, each along its own axes.
Without preemption, the minimum over allocations is taken one started job at a time:

    V(b, w) = min(Q(b, w), min over k that fit of V(b + e_k, w − e_k)).
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from baselines.exact.arrivals import expect_arrivals
from baselines.exact.space import Space, find_rows, linear_grid
from baselines.exact.vectors import TIE
from qenv.periods.feasibility import configurations, count_fitting, room_left
from qenv.scenario.model import SERVED, WAITING, Floats, Ints, Model

MAX_CONFIGURATIONS = 20_000


def transitions(states: Ints, survival: Floats) -> sparse.csr_array:
    """The chance of going from each vector of counts to each other, when jobs move independently.

    A state's row is the row of the state with one job less, convolved with that job's own fate.
    """
    size, eye = len(states), np.eye(states.shape[1], dtype=np.int64)
    ups = []
    for step in eye:
        target = find_rows(states, states + step)
        source = np.flatnonzero(target >= 0)
        ups.append(sparse.csr_array((np.ones(len(source)), (source, target[source])), shape=(size, size)))
    same = sparse.eye_array(size, format="csr")
    fates = [
        sum((p * up for p, up in zip(row, ups, strict=True) if p), start=max(1 - row.sum(), 0) * same)
        for row in survival
    ]
    totals, first = states.sum(axis=1), (states > 0).argmax(axis=1)
    layers, place = [sparse.csr_array(([1.0], ([0], [0])), shape=(1, size))], np.zeros(size, dtype=np.int64)
    parent, offsets = find_rows(states, np.maximum(states - eye[first], 0)), [0]
    for total in range(1, totals.max() + 1):
        members = [np.flatnonzero((totals == total) & (first == k)) for k in range(len(eye))]
        parts = [layers[-1][place[parent[m]]] @ fate for m, fate in zip(members, fates, strict=True) if len(m)]
        offsets.append(offsets[-1] + layers[-1].shape[0])
        layers.append(sparse.vstack(parts, format="csr"))
        place[np.concatenate(members)] = np.arange(layers[-1].shape[0])
    return sparse.vstack(layers, format="csr")[place + np.array(offsets)[totals]]


def _in_service(model: Model, most_jobs: int) -> Ints | None:
    """Every vector of jobs in service: what fits, and what class changes can turn that into."""
    peak, eye = model.capacity.max(axis=0), np.eye(model.n_classes, dtype=np.int64)
    found = configurations(model.need, peak, np.minimum(model.max_served, most_jobs), MAX_CONFIGURATIONS)
    changes = [eye[j] - eye[k] for k, j in np.argwhere(model.change[SERVED])]
    while changes and found is not None:
        parts = [found, *(found + step for step in (*changes, *-eye))]
        if not model.preemptive:  # An over-committed resource does not stop jobs that need none of it.
            fits = count_fitting(model, np.maximum(peak - found @ model.need, 0)) > 0
            parts += [found[fits[:, k] & (found.sum(axis=1) < most_jobs)] + eye[k] for k in range(len(eye))]
        grown = np.vstack(parts)
        grown = np.unique(grown[(grown >= 0).all(axis=1)], axis=0)
        if len(grown) == len(found):
            break
        found = grown if len(grown) <= MAX_CONFIGURATIONS else None
    return found


class GeneralStep:
    """One period, backwards for the optimum or forwards under a given policy."""

    def __init__(self, space: Space, allocations: Ints) -> None:
        self.space, self.allocations, self.n_choices = space, allocations, len(allocations)
        self.busy_states = allocations[:1] if space.model.preemptive else allocations
        self.first_allocation = np.zeros(space.model.horizon, dtype=np.int64)

    @classmethod
    def of(cls, space: Space) -> "GeneralStep | None":
        """None if there are too many actions to list."""
        found = _in_service(space.model, sum(int(space.bounds[-1, group[0]]) for group in space.groups))
        if found is None or np.prod(found.max(axis=0) + 2.0) > 2**62:
            return None
        return cls(space, found)

    def _waiting_moves(self) -> Iterator[tuple[tuple[int, ...], Floats]]:
        """(axes, one job's fate) for abandonment and then for class changes."""
        model = self.space.model
        for k in np.flatnonzero(model.abandonment):
            yield (int(k),), np.array([[1 - model.abandonment[k]]])
        for group in self.space.groups:
            moves = model.change[WAITING][np.ix_(group, group)]
            if moves.any():
                yield group, moves + np.diag(np.maximum(1 - moves.sum(axis=1), 0))

    def _entries(self) -> tuple[float, list[tuple[float, float]]]:
        """Upper bounds: the entries of the service matrix, and (rows, entries) of each waiting one."""
        counts, changes = self.allocations + 1.0, self.space.model.change[SERVED].any()
        service = float(len(counts)) ** 2 if changes else counts.prod(axis=1).sum()
        waiting = []
        for axes, _ in self._waiting_moves():
            top, n = int(self.space.bounds[-2, axes[0]]), len(axes)
            rows = float(math.comb(top + n, n))
            waiting.append((rows, rows * (math.comb(top + n - 1, n - 1) if n > 1 else rows / 2)))
        return service, waiting

    def operations(self) -> Floats:
        """About how many multiplications each period takes, or what else takes as long."""
        (service, waiting), size = self._entries(), len(self.allocations)
        per_cell = 3 * service / size + sum(20 + 2 * entries / rows for rows, entries in waiting)
        per_cell += 25 * (self.space.model.n_classes + 3) + 2 * self.space.most_arrivals.sum(axis=1)
        return size * (self.space.cells[:-1] * per_cell + 3e4 * self.space.model.n_classes)

    def working_bytes(self) -> float:
        service, waiting = self._entries()
        grid = np.prod(self.space.bounds[-2] + self.space.most_arrivals[-1] + 1.0)
        return 8 * 7 * len(self.allocations) * grid + 48 * (service + sum(entries for _, entries in waiting))

    @functools.cached_property
    def _service(self) -> sparse.csr_array:
        return transitions(self.allocations, self.space.model.survival(SERVED))

    @functools.cached_property
    def _waiting(self) -> list[tuple[tuple[int, ...], Ints, sparse.csr_array]]:
        factors = []
        for axes, fate in self._waiting_moves():
            top, ones = self.space.bounds[-2, axes[0]], np.ones((len(axes), 1), dtype=np.int64)
            states = configurations(ones, np.array([top]), np.full(len(axes), top), 2**62)
            assert states is not None
            factors.append((axes, states, transitions(states, fate)))
        return factors

    def _move_waiting(self, t: int, grid: Floats, forwards: bool) -> Floats:
        for classes, states, matrix in self._waiting if forwards else reversed(self._waiting):
            axes, front = [k + 1 for k in classes], range(len(classes))
            inside = np.flatnonzero(states.sum(axis=1) <= self.space.bounds[t, classes[0]])
            part, cells, turned = (matrix[inside][:, inside], tuple(states[inside].T), np.moveaxis(grid, axes, front))
            moved = (part.T if forwards else part) @ turned[cells].reshape(len(inside), -1)
            result = np.zeros(turned.shape)
            result[cells] = moved.reshape(len(inside), *turned.shape[len(classes) :])
            grid = np.moveaxis(result, front, axes)
        return grid

    def _overlaps(self, shape: tuple[int, ...]) -> Iterator[tuple[int, tuple[slice, ...], tuple[slice, ...]]]:
        """For each allocation a: the same states, as waiting jobs w and as all jobs w + a."""
        for c, counts in enumerate(self.allocations.tolist()):
            if all(a < n for a, n in zip(counts, shape, strict=True)):
                waiting = tuple(slice(n - a) for a, n in zip(counts, shape, strict=True))
                yield c, waiting, tuple(slice(a, None) for a in counts)

    def backward(self, t: int, following: Floats, price: Floats) -> tuple[Floats, Ints]:
        """V_t plus the holding cost at ``price``, and the best action in each state."""
        model, shape = self.space.model, self.space.shape(t)
        expected = expect_arrivals(self.space, t, following)
        if model.preemptive:
            merged, expected = expected[0], self.new_mass(t)
            for c, waiting, jobs in self._overlaps(shape):
                expected[c][waiting] = merged[jobs]
        expected = self._move_waiting(t, expected, forwards=False)
        q = (self._service @ expected.reshape(len(expected), -1)).reshape(expected.shape)
        q += linear_grid(shape, model.abandonment * model.abandonment_cost)
        values, choices = self._best_afresh(t, q) if model.preemptive else self._best_additions(t, q)
        values += linear_grid(shape, price)
        values += (self.busy_states @ price).reshape(-1, *[1] * len(shape))
        return values, choices

    def _best_afresh(self, t: int, q: Floats) -> tuple[Floats, Ints]:
        model = self.space.model
        values, choices = np.full((1, *q.shape[1:]), np.inf), np.zeros((1, *q.shape[1:]), dtype=np.int64)
        fits = (self.allocations @ model.need <= model.capacity[t]).all(axis=1)
        for c, waiting, jobs in self._overlaps(q.shape[1:]):
            if fits[c]:
                _improve(values[0][jobs], choices[0][jobs], q[c][waiting], c)
        return values, choices

    def _best_additions(self, t: int, values: Floats) -> tuple[Floats, Ints]:
        model, busy = self.space.model, self.allocations
        choices = np.empty(values.shape, dtype=np.int64)
        ups = np.column_stack([find_rows(busy, busy + step) for step in np.eye(model.n_classes, dtype=np.int64)])
        startable = (count_fitting(model, room_left(model, t, busy)) > 0) & (ups >= 0)
        for c in reversed(range(len(busy))):
            choices[c] = c
            for k in np.flatnonzero(startable[c])[::-1]:
                here, there = ((*[slice(None)] * k, part) for part in (slice(1, None), slice(-1)))
                _improve(values[c][here], choices[c][here], values[ups[c, k]][there], choices[ups[c, k]][there])
        return values, choices

    def new_mass(self, t: int) -> Floats:
        return np.zeros((len(self.allocations), *self.space.shape(t)))

    def decide(self, into: Floats, jobs: Ints, served: Ints, mass: Floats) -> None:
        """Add these states to ``into``, as (jobs in service, waiting jobs)."""
        rows = find_rows(self.allocations, served)
        known = rows >= 0  # The rest lie past a Poisson cut.
        np.add.at(into, (rows[known], *(jobs - served)[known].T), mass[known])

    def forward(self, t: int, decided: Floats) -> Floats:
        """The distribution just before the arrivals."""
        mass = (self._service.T @ decided.reshape(len(decided), -1)).reshape(decided.shape)
        mass = self._move_waiting(t, mass, forwards=True)
        if not self.space.model.preemptive:
            return mass
        merged = np.zeros((1, *mass.shape[1:]))
        for c, waiting, jobs in self._overlaps(mass.shape[1:]):
            merged[0][jobs] += mass[c][waiting]
        return merged


def _improve(best: Floats, choices: Ints, trial: Floats, choice: Ints | int) -> None:
    np.copyto(choices, choice, where=trial <= best * TIE)
    np.minimum(best, trial, out=best)
