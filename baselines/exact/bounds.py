"""One solve on one grid: the policy's table, and bounds on the optimum."""

import itertools
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from baselines.exact.single_job import OverflowPrices
from baselines.exact.size import Size
from baselines.exact.step import BellmanOperator, induction
from baselines.exact.table import Table, new_table
from qenv.scenario.model import Floats, Ints
from qenv.support import limits
from qenv.support.errors import TooLargeError
from qenv.support.threads import in_parallel, sharing_threads

Progress = Callable[[float], object] | None
_ROUNDING = 1e-12  # a relative allowance for rounding, and for transition probabilities dropped as negligible


class ShortOfMemoryError(TooLargeError):
    """It is within the limits, but this machine has too little memory free."""


@dataclass(frozen=True, eq=False)
class Bounds:
    step: BellmanOperator
    table: Table  # the policy behind the upper bound
    prices: OverflowPrices  # all 0 on a grid without caps
    lower: float
    upper: float
    finals: tuple[Floats, Floats] | None = None  # In the long run: the upper and lower values where the cycle ends.

    @property
    def cost(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def error(self) -> float:
        if not self.step.space.capped:
            return self.step.space.error_bound
        return abs(self.upper - self.lower) / 2 + _ROUNDING * self.upper + self.step.space.error_bound


def require_memory(size: Size) -> None:
    if size.bytes > limits.free_memory():
        raise ShortOfMemoryError(
            f"this scenario is too large for the free memory: solving it needs {size}, and "
            f"{limits.free_memory() / 2**30:.1f} GiB is free. Give a tolerance, or a wider one"
        )


def solve_on(size: Size, initial: Ints, prices: OverflowPrices | None, progress: Progress = None) -> Bounds:
    """Backward induction under the upper and the lower ``prices``. A grid without caps has none, and takes one pass."""
    step = size.step
    assert step is not None
    require_memory(size)
    table = new_table(step)
    if prices is None:
        free = np.broadcast_to(0.0, step.lengths.shape)
        (cost,) = optima(size, initial, [free], table, progress)
        return Bounds(step, table, OverflowPrices(free, free), cost, cost)
    upper, lower = optima(size, initial, [prices.upper, prices.lower], table, progress)
    return Bounds(step, table, prices, lower, upper)


def optima(size: Size, initial: Ints, prices: Sequence[Floats], table: Table | None, progress: Progress) -> list[float]:
    """The optimal cost under each of these prices of overflow. The first one's policy goes into the ``table``."""
    step = size.step
    costs = [0.0] * len(prices)
    failed = threading.Event()
    assert step is not None
    horizon = step.space.model.periods
    # Per period: the share of all cells that the backward induction has covered once it has done that period.
    fraction_done_at = step.cells[-2::-1].cumsum()[::-1] / step.cells[:-1].sum()

    def run(part: int, parts: int) -> None:
        mine = range(part, len(prices), parts)
        try:
            for done, i in enumerate(mine):
                periods = induction(
                    step, prices[i], horizon, step.final_values(), table.of_period if table and i == 0 else None
                )
                with sharing_threads(parts):
                    for t, values in itertools.takewhile(lambda _: not failed.is_set(), periods):
                        if t == 0:
                            costs[i] = float(values[initial @ step.strides[0]])
                        if progress and part == 0:
                            progress(float(done + fraction_done_at[t]) / len(mine))
        except BaseException:
            failed.set()
            raise

    in_parallel(run, min(len(prices), size.concurrent))
    return costs
