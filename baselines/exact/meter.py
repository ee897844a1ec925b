"""Stopping an evaluation that would pass its budget. Its grid follows the policy, so its size is not known ahead."""

from baselines.exact.bounds import ShortOfMemoryError
from qenv.support import limits
from qenv.support.budgets import SolverBudget
from qenv.support.errors import TooLargeError

_SECONDS_PER_STATE = 2e-7
_SECONDS_PER_CELL = 1e-8
_SECONDS_PER_PERIOD = 5e-4


def seconds_per_state(compiled: bool) -> float:
    return _SECONDS_PER_STATE if compiled else 10 * _SECONDS_PER_STATE


class Meter:
    """Stops once it is clear that the work, as `baselines.exact.size` would count it, passes the budget."""

    def __init__(self, budget: SolverBudget, horizon: int, compiled: bool) -> None:
        self._budget = budget
        self._horizon = horizon
        self._spent = 0.0
        self._per_state = seconds_per_state(compiled)
        self._free = limits.free_memory()

    def spend(self, t: int, states: int, cells: int) -> None:
        seconds = states * self._per_state + cells * _SECONDS_PER_CELL + _SECONDS_PER_PERIOD
        self._spent += seconds
        # A distribution can narrow again, so only half of what this period's size foretells is counted.
        if self._spent + seconds * (self._horizon - 1 - t) / 2 > self._budget.seconds:
            raise too_large(f"period {t} has {states:.2g} states, so it would take over {self._budget.seconds:,.0f} s")

    def require(self, cells: float) -> None:
        for memory, error in ((self._budget.bytes, TooLargeError), (self._free, ShortOfMemoryError)):
            if 32 * cells > memory:
                raise too_large(f"one period has {cells:.2g} states, which need over {memory / 2**30:.1f} GiB", error)


def too_large(cause: str, error: type[TooLargeError] = TooLargeError) -> TooLargeError:
    return error(
        f"this scenario is too large to evaluate exactly: {cause}. Give a wider tolerance, shorten the horizon, or "
        "use qenv.simulate and baselines.fluid_bound"
    )
