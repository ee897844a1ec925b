"""Estimating the exact solver's time and memory before any of it is spent.

The estimates follow from the scenario alone. Times are those of the two cores that docs/results.md names.
"""

from dataclasses import dataclass

import numpy as np

from baselines.exact.general import GeneralOperator
from baselines.exact.maximal import MaximalOperator
from baselines.exact.space import Space
from baselines.exact.step import BellmanOperator
from qenv.support.budgets import SolverBudget

_MAX_AXES = 24
_MAX_STATES = 1e12
_PER_PERIOD = 1e-4  # seconds in Python
_TWO_CORES = 1.7
# In this range of seconds per period, two threads do better on an induction each than on halves of a period. Below it
# they would queue for the GIL, and above it a second induction's memory matters.
_CONCURRENT = (2e-4, 5e-2)


@dataclass(frozen=True, eq=False)
class Size:
    """Of one induction. ``step`` is None where there are too many states or actions to list."""

    states: float
    bytes: float
    seconds: float
    step: BellmanOperator | None
    concurrent: int = 1  # how many inductions may run at once

    def __str__(self) -> str:
        if self.step is not None:
            seconds = f"{self.seconds:,.0f}" if self.seconds >= 10 else f"{self.seconds:.2g}"
            return f"{self.states:.2g} states, {self.bytes / 2**30:,.1f} GiB and {seconds} s"
        cause = "" if self.states > _MAX_STATES else ", with too many classes or allocations to list"
        return f"at least {min(self.states, 1e300):.2g} states{cause}"

    def within(self, budget: SolverBudget) -> bool:
        return self.step is not None and self.bytes <= budget.bytes and self.seconds <= budget.seconds


def size_of(space: Space) -> Size:
    model = space.model
    states = float(np.minimum(space.cells[:-1], 1e300).sum())
    step: BellmanOperator | None = None
    if states <= _MAX_STATES and space.cells[-1] <= _MAX_STATES and model.n_classes <= _MAX_AXES:
        step = MaximalOperator.of(space) if model.work_conserving else GeneralOperator.of(space)
    if step is None:
        return Size(states, np.inf, np.inf, None)
    seconds = float((1e-9 * step.nanoseconds() / _TWO_CORES + _PER_PERIOD).sum())
    concurrent = 2 if space.capped and _CONCURRENT[0] < seconds / model.periods < _CONCURRENT[1] else 1
    return Size(
        states=len(step.busy_states) * float(step.cells[:-1].sum()),
        bytes=float(step.table_lengths().sum() * step.table_type().itemsize + concurrent * step.working_bytes()),
        seconds=seconds,
        step=step,
        concurrent=concurrent,
    )
