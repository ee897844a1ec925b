"""What a Bellman operator offers, and the one backward induction that runs it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from baselines.exact.single_job import holding_cost
from baselines.exact.space import Space, find_rows, linear_grid
from qenv.scenario.model import Floats, Ints


class Buffers(NamedTuple):
    """Memory that one induction uses again in each period. Fresh arrays of this size would be paged in each time."""

    values: Floats
    spare: Floats


ActionValues = Callable[[Floats, Floats, Buffers], Floats]


class BellmanOperator(ABC):
    """One period of backward induction, from V_{t+1} to V_t. Variables and fields that hold one are named ``step``.

    Values are flat arrays over (busy state, cell). They include what the jobs present pay in `holding_cost`.

    ``overflow`` is the price, per class, of a job that passes the edge of the next period's grid.
    """

    first_allocation: Ints  # per period: the row of ``allocations`` that a table's 0 stands for
    n_choices: int  # in a table of allocations
    move_bits = 0  # If not 0, the table instead holds *moves* of this many bits: the class to start next, or stop.

    def __init__(self, space: Space, allocations: Ints, busy_states: Ints, lengths: Ints, order: Sequence[int]) -> None:
        """``lengths`` (period 0 … T, class) are those of the grid, whose axes are the classes in ``order``."""
        self.space = space
        self.allocations = allocations
        self.busy_states = busy_states
        self.lengths = lengths
        self.order = list(order)
        self.cells = lengths.astype(float).prod(axis=1)
        self.strides = np.ones_like(lengths)
        for k, later in zip(self.order[-2::-1], self.order[:0:-1], strict=True):
            self.strides[:, k] = self.strides[:, later] * lengths[:, later]

    @abstractmethod
    def nanoseconds(self) -> Floats:
        """About how long each period takes on one core."""

    @abstractmethod
    def working_bytes(self) -> float:
        """About what one induction needs beside its table."""

    @abstractmethod
    def new_buffers(self) -> Buffers: ...

    @abstractmethod
    def backward(self, t: int, next_values: Floats, overflow: Floats, buffers: Buffers, table: Any = None) -> Floats:
        """V_t, which the next call with these buffers may overwrite. It fills ``table`` with the best actions."""

    @abstractmethod
    def action_values(self, t: int, jobs: Ints, served: Ints) -> ActionValues:
        """Q_t for these states on the grid, as a function of ``next_values``, ``overflow`` and ``buffers``."""

    def table_type(self) -> np.dtype[Any]:
        return np.dtype(np.uint8) if self.move_bits else np.min_scalar_type(self.n_choices - 1)

    def table_lengths(self) -> Floats:
        """Per period, in items of `table_type`."""
        states = len(self.busy_states) * self.cells[:-1]
        return states * self.move_bits / 8 if self.move_bits else states

    def final_values(self) -> Floats:
        model = self.space.model
        price = holding_cost(model, model.periods)
        grid = linear_grid(tuple(self.lengths[-1, self.order]), price[self.order])
        return np.add.outer(self.busy_states @ price, grid).ravel()

    def states(self, t: int) -> tuple[Ints, Ints]:
        """The jobs and the busy ones in every state, in the order of period ``t``'s values."""
        waiting = np.arange(int(self.cells[t]))[:, None] // self.strides[t] % self.lengths[t]
        busy = np.repeat(self.busy_states, len(waiting), axis=0)
        return busy + np.tile(waiting, (len(self.busy_states), 1)), busy

    def places(self, t: int, waiting: Ints, busy: Ints) -> Ints:
        """Where these states lie among period ``t``'s values."""
        return find_rows(self.busy_states, busy) * int(self.cells[t]) + waiting @ self.strides[t]


def induction(
    step: BellmanOperator, overflow: Floats, t: int, values: Floats, table_of: Callable[[int], Any] | None = None
) -> Iterator[tuple[int, Floats]]:
    """V_t(x) = min over a of E[cost + V_{t+1}(x′)], for each period before ``t``. Copy values to keep them.

    ``overflow`` is (period 0 … T, class).
    """
    buffers = step.new_buffers()
    for period in reversed(range(t)):
        values = step.backward(period, values, overflow[period + 1], buffers, table_of(period) if table_of else None)
        yield period, values
