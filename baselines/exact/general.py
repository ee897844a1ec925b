"""The Bellman operator for every scenario, with every action.

Values lie on a grid of (jobs in service b, waiting jobs w). After the decision all jobs move independently, so the
expectation Q is a product of small operators, each along its own axes: arrivals, abandonment, class changes and
service. The minimum over allocations is then taken one started job at a time:

    V(b, w) = min(Q(b, w), min over k that fit of V(b + e_k, w − e_k)).

With preemption every job is waiting between periods, so only V(0, ·) is carried on.

The table stores the minimiser of that recursion, a *move*: stop, or start one job of class k. Following the moves from
a state gives its allocation. A *plane* is the part of the grid with one busy state and one count on the first axis.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from baselines.exact import matrices, passes
from baselines.exact.arrivals import chances_in
from baselines.exact.matrices import Matrix
from baselines.exact.single_job import holding_cost
from baselines.exact.space import Space, find_rows, linear_grid
from baselines.exact.step import ActionValues, BellmanOperator, Buffers
from qenv.periods.feasibility import count_fitting, room_left
from qenv.scenario.model import SERVED, Floats, Ints
from qenv.support.threads import in_parallel

_VECTOR = 8
_PER_THREAD = 40_000  # States. For fewer, waking a thread costs more than it saves.
_NO_TABLE = np.zeros(0, dtype=np.uint8)


class GeneralOperator(BellmanOperator):
    def __init__(self, space: Space, allocations: Ints) -> None:
        model = space.model
        # The longest queue runs along the vectors, and the next longest is shared among threads.
        by_length = np.argsort(space.bounds[-1], kind="stable").tolist()
        order = [*by_length[-2:-1], *by_length[:-2], by_length[-1]]
        lengths = space.bounds + 1
        lengths[:, order[-1]] = -(-lengths[:, order[-1]] // _VECTOR) * _VECTOR
        super().__init__(space, allocations, allocations[:1] if model.preemptive else allocations, lengths, order)
        self.first_allocation = np.zeros(model.periods, dtype=np.int64)
        self.n_choices = len(allocations)
        self._bits = next(bits for bits in (1, 2, 4, 8) if model.n_classes < 2**bits)
        self.move_bits = 0 if model.preemptive else self._bits
        self._cache: dict[str, tuple[Any, Any]] = {}

    @classmethod
    def of(cls, space: Space) -> "GeneralOperator | None":
        """None if there are too many actions to list."""
        found = matrices.in_service(space.model, space.most_jobs)
        return None if found is None else cls(space, found)

    def _in_axes(self, by_class: np.ndarray, absent: float = 0) -> np.ndarray:
        """In the order of the axes. The kernels need two, so a single class gets an empty one in front."""
        ordered = by_class[..., self.order]
        if len(self.order) > 1:
            return np.ascontiguousarray(ordered)
        return np.concatenate([np.full_like(ordered, absent), ordered], axis=-1)

    def _shape(self, t: int) -> tuple[int, ...]:
        return tuple(self._in_axes(self.lengths[t], 1).tolist())

    def _axis_of(self, k: int) -> int:
        return self.order.index(k) if len(self.order) > 1 else 1

    def plane(self, t: int) -> int:
        return math.prod(self._shape(t)[1:])

    def _latest(self, name: str, key: Any, make: Any) -> Any:
        """Most periods need what the one before did."""
        known = self._cache.get(name)
        if known is None or known[0] != key:
            known = self._cache[name] = (key, make())
        return known[1]

    def nanoseconds(self) -> Floats:
        model = self.space.model
        states = len(self.allocations)
        if model.change[SERVED].any():
            service = min(
                states, (self.allocations.sum(axis=1) + 1.0).mean() ** model.n_classes / math.factorial(model.n_classes)
            )
        else:
            service = np.minimum(self.allocations + 1.0, 8 + 7 * np.sqrt(self.allocations)).sum(axis=1).mean()
        arrivals = (self.space.most_arrivals + 2).sum(axis=1) * len(self.busy_states) / states
        waiting = sum(12 + entries for _, entries in self._waiting_entries())
        per_cell = 0.12 * (service + arrivals + waiting) + 0.5 * model.n_classes + 1.5
        per_plane = 25 * (model.n_classes + 2) * self.lengths[:-1, self.order[0]]
        return states * (self.cells[:-1] * per_cell + per_plane)

    def _waiting_entries(self) -> Iterator[tuple[float, float]]:
        """(rows, entries in each) of the matrices that move waiting jobs."""
        for classes, fate in matrices.waiting_moves(self.space.model):
            most = (self.lengths[-1, list(classes)] - 1).tolist()
            rows = math.prod(n + 1.0 for n in most)
            if not self.space.capped:
                rows /= math.factorial(len(classes))
            yield rows, matrices.entries_per_row(fate, most)

    def working_bytes(self) -> float:
        states = len(self.allocations)
        service = states**2 / 4 if self.space.model.change[SERVED].any() else (self.allocations + 1.0).sum()
        entries = service + sum(rows * entries for rows, entries in self._waiting_entries())
        return 17 * states * self.cells[-1] + 60 * entries

    def new_buffers(self) -> Buffers:
        size = len(self.allocations) * int(self.cells[-1])
        return Buffers(np.empty(size), np.empty(size))

    @functools.cached_property
    def _service(self) -> Matrix:
        from scipy import sparse

        factors = matrices.service_factors(self.space.model, self.allocations, self.order)
        return matrices.compressed(sparse.vstack(factors))

    @functools.cached_property
    def ups(self) -> Ints:
        """(allocation, class): the allocation with one more of that class, or −1."""
        steps = np.eye(self.space.model.n_classes, dtype=np.int64)
        return np.column_stack([find_rows(self.allocations, self.allocations + step) for step in steps])

    @functools.cached_property
    def _waiting(self) -> list[tuple[tuple[int, ...], Floats, Ints, Any]]:
        """The matrices on the largest grid, as (classes, fate, states, matrix), in the order of a backward step."""
        found = []
        for classes, fate in reversed(matrices.waiting_moves(self.space.model)):
            most = (self.lengths[-1, list(classes)] - 1).tolist()
            total = sum(most) if self.space.capped or len(classes) == 1 else int(self.space.bounds[-1, classes[0]])
            states = matrices.counts_up_to(most, total)
            found.append((classes, fate, states, matrices.transitions(states, fate)))
        return found

    def _waiting_on(self, t: int) -> list[tuple[tuple[int, ...], Ints, Ints, Matrix, Floats]]:
        """(classes, cells, others, matrix, the mean jobs that pass a cap), on period ``t``'s grid."""
        found = []
        shape = (len(self.allocations), *self._shape(t))
        for classes, fate, states, matrix in self._waiting:
            inside = (states < self.lengths[t, list(classes)]).all(axis=1)
            part = matrix if inside.all() else matrix[inside][:, inside]
            kept = states[inside]
            axes = [1 + self._axis_of(k) for k in classes]
            others = matrices.offsets(shape, [axis for axis in range(len(shape)) if axis not in axes])
            passing = np.maximum(kept @ fate - part @ kept, 0) if len(classes) > 1 else np.zeros(kept.shape)
            found.append((classes, kept @ self.strides[t, list(classes)], others, matrices.compressed(part), passing))
        return found

    def _arrivals(self, t: int, overflow: Floats) -> passes.Arrivals:
        key = (self.space.model.arrival[t].tobytes(), self.space.most_arrivals[t].tobytes())
        chances, counts, excess = self._latest("arrivals", key, lambda: self._arrival_tables(t))
        price = self._in_axes(overflow)
        return passes.Arrivals(
            before=np.array(self._shape(t)),
            after=np.array(self._shape(t + 1)),
            most=self._in_axes(self.space.most_arrivals[t]),
            chances=chances,
            counts=counts,
            charge=excess * price[:, None],
            price=float(price[-1]),
        )

    def _arrival_tables(self, t: int) -> tuple[Floats, Ints, Floats]:
        size = int(self.space.most_arrivals[t].max()) + 1
        axes = len(self._shape(t))
        chances = np.zeros((axes, size, size))
        excess = np.zeros((axes, size))
        chances[:, 0, 0] = 1
        for k, own in enumerate(chances_in(self.space, t)):
            axis = self._axis_of(k)
            n = len(own)
            at_least = own[::-1].cumsum()[::-1]
            chances[axis, :n, :n] = np.tril(np.tile(own, (n, 1)), -1) + np.diag(at_least)
            beyond = max(self.space.model.arrival[t, k] - own @ np.arange(n), 0)
            excess[axis, :n] = beyond + np.append(at_least[:0:-1].cumsum()[::-1], 0)
        return chances.ravel(), np.tile(np.arange(size), axes * size), excess

    def _choice(self, t: int) -> passes.Choice:
        model = self.space.model
        shape = self._shape(t)
        price = holding_cost(model, t)
        waiting_price = self._in_axes(price + model.abandonment * model.abandonment_cost)
        barriers = np.zeros((model.n_classes, *shape[1:]))
        for k in range(model.n_classes):
            if self._axis_of(k):
                np.moveaxis(barriers[k], self._axis_of(k) - 1, 0)[0] = np.inf
        fits = count_fitting(model, room_left(model, t, self.allocations)) > 0
        return passes.Choice(
            service=self._service,
            first_busy=self._in_axes(self.allocations)[:, 0].copy(),
            ups=np.where(fits & (self.lengths[t] > 1), self.ups, -1),
            shifts=self.strides[t].copy(),
            barriers=barriers.reshape(model.n_classes, -1),
            busy_cost=self.allocations @ price,
            first_cost=float(waiting_price[0]),
            plane_cost=linear_grid(shape[1:], waiting_price[1:]).ravel(),
            bits=self._bits,
        )

    def _expect(self, t: int, next_values: Floats, overflow: Floats, buffers: Buffers) -> Floats:
        """The expectation over everything but service, in ``buffers.spare``."""
        shape = self._shape(t)
        states = len(self.allocations)
        preemptive = self.space.model.preemptive
        cells = math.prod(shape)
        arrivals = self._arrivals(t, overflow)
        expected = buffers.spare[: states * cells]
        planes = len(self.busy_states) * shape[0]
        arrived = np.empty(cells) if preemptive else expected
        room = int(np.prod(arrivals.after[1:-1]) * (arrivals.after[-1] + arrivals.most[-1]))

        def arrive(part: int, parts: int) -> None:
            lo, hi = planes * part // parts, planes * (part + 1) // parts
            passes.expect_arrivals(arrivals, next_values, arrived, np.empty((3, room)), lo, hi)

        def split(part: int, parts: int) -> None:
            lo, hi = states * part // parts, states * (part + 1) // parts
            counts = self._in_axes(self.allocations)
            price = self._in_axes(overflow)
            passes.split_off(arrived, arrivals.before, counts, price, expected, lo, hi)

        in_parallel(arrive, min(planes, len(arrived) / _PER_THREAD))
        if preemptive:
            in_parallel(split, min(states, len(expected) / _PER_THREAD))
        for classes, places, others, matrix, passing in self._latest("waiting", shape, lambda: self._waiting_on(t)):
            matrices.transform(expected, places, others, matrix, passing @ overflow[list(classes)])
        return expected

    def _serve(self, choice: passes.Choice, expected: Floats, values: Floats, table: passes.Bytes) -> None:
        def work(part: int, parts: int) -> None:
            moves = np.empty(len(choice.plane_cost), dtype=np.int32)
            passes.serve_and_choose(choice, expected, values, table, moves, part, parts)

        tasks = len(values) // len(choice.plane_cost) // len(self.allocations)
        in_parallel(work, min(tasks, len(values) / _PER_THREAD))

    def _choice_in(self, t: int) -> passes.Choice:
        key = (self._shape(t), self.space.model.capacity[t].tobytes(), t == 0)
        return self._latest("choice", key, lambda: self._choice(t))

    def backward(self, t: int, next_values: Floats, overflow: Floats, buffers: Buffers, table: Any = None) -> Floats:
        expected = self._expect(t, next_values, overflow, buffers)
        choice = self._choice_in(t)
        values = buffers.values[: len(expected)]
        moves = table
        if table is None:
            moves = _NO_TABLE
        elif self.space.model.preemptive:
            moves = np.empty(len(values) * self._bits // 8, dtype=np.uint8)
        self._serve(choice, expected, values, moves)
        if table is not None and self.space.model.preemptive:
            chosen = np.empty(len(table), dtype=np.int64)
            passes.follow_moves(moves, self._bits, self.plane(t), self.ups, choice.shifts, chosen)
            table[:] = chosen
        return values[: len(self.busy_states) * int(self.cells[t])]

    def action_values(self, t: int, jobs: Ints, served: Ints) -> ActionValues:
        places = find_rows(self.allocations, served) * int(self.cells[t]) + (jobs - served) @ self.strides[t]
        choice = self._choice_in(t)
        no_choice = choice._replace(ups=np.full_like(choice.ups, -1))

        def of(next_values: Floats, overflow: Floats, buffers: Buffers) -> Floats:
            expected = self._expect(t, next_values, overflow, buffers)
            values = buffers.values[: len(expected)]
            self._serve(no_choice, expected, values, _NO_TABLE)
            return values[places]

        return of
