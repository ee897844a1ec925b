"""Estimating the exact solver's work before any of it is done."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from baselines.exact.maximal import MaximalStep
from baselines.exact.space import space_of
from qenv.scenario.model import Ints, Model
from qenv.support import limits
from qenv.support.errors import TooLargeError

if TYPE_CHECKING:
    from baselines.exact.general import GeneralStep

Step: TypeAlias = "MaximalStep | GeneralStep"
_MAX_AXES = 24
_PER_PERIOD = 5e5  # The fixed cost of a period, in multiplications.
_PER_STATE = 600  # Evaluating took 0.015 to 0.12 µs for each state of the grid, on systems past a million states.


@dataclass(frozen=True, eq=False)
class Size:
    """``step`` is None where even listing the actions is too much; the figures are then lower bounds."""

    states: float
    bytes: float
    operations: float
    step: "Step | None"

    def __str__(self) -> str:
        if self.step is None:
            return f"at least {min(self.states, 1e300):.2g} states" + (
                "" if self.states > limits.SOLVER_BYTES else ", with too many classes or allocations to list"
            )
        return f"{self.states:.2g} states, {self.bytes / 2**30:,.1f} GiB and {self.operations:.1g} operations"

    @property
    def evaluation(self) -> float:
        """The operations that evaluating one policy takes. It is asked about a share of the states, from Python."""
        return self.operations + _PER_STATE * self.states

    def within(self, memory: float, operations: float) -> bool:
        return self.step is not None and self.bytes <= memory and self.operations <= operations

    def require(self) -> Step:
        if self.step is None or not self.within(
            min(limits.SOLVER_BYTES, limits.free_memory()), limits.SOLVER_OPERATIONS
        ):
            memory = min(limits.SOLVER_BYTES, limits.free_memory()) / 2**30
            raise TooLargeError(
                f"this scenario is too large to solve exactly: it needs {self}, and the limits are {memory:.1f} GiB "
                f"and {limits.SOLVER_OPERATIONS:.0g} operations. Simulate against the fluid bound instead "
                "(qbench compare, or qenv.simulate and baselines.fluid_bound), or shorten the horizon"
            )
        return self.step


def table_type(step: Step) -> np.dtype[np.integer]:
    return np.min_scalar_type(step.n_choices - 1)


def size_of(model: Model, initial: Ints) -> Size:
    space = space_of(model, initial)
    states = float(np.minimum(space.cells[:-1], 1e300).sum())
    step: Step | None = None
    if states <= limits.SOLVER_BYTES and model.n_classes <= _MAX_AXES:
        if model.work_conserving:
            step = MaximalStep.of(space)
        else:
            from baselines.exact.general import GeneralStep  # It imports SciPy, which takes a while.

            step = GeneralStep.of(space)
    if step is None:
        return Size(states, states, states, None)
    states *= len(step.busy_states)
    memory = states * table_type(step).itemsize + step.working_bytes()
    return Size(states, memory, float((step.operations() + _PER_PERIOD).sum()), step)
