"""Widening the caps on the queues until the two long-run figures of `baselines.exact.overflow` meet."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from baselines.exact.bounds import Bounds, Progress, require_memory
from baselines.exact.caps import Bar, OutOfBudget, towards, wanted_caps
from baselines.exact.forward import Ask
from baselines.exact.lone import LoneCosts
from baselines.exact.overflow import Estimate, Grid, OutOfCycles
from baselines.exact.size import Budget, Size, size_of
from baselines.exact.space import Space, arrival_cuts
from baselines.exact.steady import MEMORY
from baselines.exact.step import induction
from baselines.exact.table import new_table
from qenv.scenario.load import longest_stay
from qenv.scenario.model import Floats, Ints, Model
from qenv.support.errors import TooLargeError

_ARRIVAL_TAIL = 1e-10  # at most
_NOTHING = 1e-12  # A cost below this share of the least price in the scenario counts as 0.


class Search:
    """For the policy that ``ask`` gives, which takes ``per_state`` seconds to answer, or without one for the best."""

    def __init__(
        self,
        model: Model,
        tolerance: float,
        budget: Budget,
        progress: Progress = None,
        ask: Ask | None = None,
        per_state: float = 0.0,
    ) -> None:
        self._model, self._tolerance, self._budget, self._ask = model, tolerance, budget, ask
        self._per_state, self._spent, self._tail, self.bar = per_state, 0.0, _ARRIVAL_TAIL, Bar(progress)
        prices = np.append(model.cost, model.abandonment_cost)
        self.negligible = _NOTHING * float(prices[prices > 0].min(initial=prices.max()))

    def rounds(self, caps: Ints) -> Iterator[Estimate]:
        """On ever wider caps. The last one meets the tolerance. All calls share the budget."""
        model, budget, tolerance = self._model, self._budget, self._tolerance
        if is_hopeless(model, caps, budget):
            raise OutOfBudget(grid_size(model, caps), math.inf)
        reached, cycles = math.inf, 0
        before: tuple[Ints, Floats] | None = None
        while True:
            size = grid_size(model, caps, self._tail)
            self._spent += self._per_state * size.states
            left = budget.seconds - self._spent
            if not size.within(Budget(left / max(cycles, 1), budget.bytes)):
                raise OutOfBudget(size, reached)
            require_memory(size)
            assert size.step is not None
            grid = Grid(size.step, self._ask, max(tolerance / 10, min(reached / 300, 1e-3)), left / size.seconds)
            try:
                yield (found := grid.estimate())
                if found.error <= tolerance * found.lower.low or found.upper.high <= self.negligible:
                    return
                _refuse_if_rounding_limits(found, tolerance)
                shares = grid.shares(found)
            except OutOfCycles:
                raise OutOfBudget(size, reached) from None
            finally:
                cycles, self._spent = grid.cycles, self._spent + grid.cycles * size.seconds
            reached = found.error / found.lower.low if found.lower.low else math.inf
            gap, caps = 2 * max(tolerance * found.lower.low, self.negligible), caps_of(found)
            self._tail = min(self._tail, max(gap / 100 / found.prices.sum(), 1e-30))
            before, caps = (caps, shares), towards(caps, wanted_caps(caps, shares, before, gap))
            self.bar.part(0.2)(1.0)


def _refuse_if_rounding_limits(found: Estimate, tolerance: float) -> None:
    """Wider caps bring larger values, and so more rounding."""
    rounding = max(found.lower.rounding, found.upper.rounding)
    if rounding > 2 * tolerance * found.upper.high:
        raise TooLargeError(
            f"tolerance = {tolerance:g} is finer than rounding allows in the long run of this scenario. It would be at "
            f"least {rounding / found.upper.high:.0e}, and longer queues add to that. Give a wider tolerance"
        )


def caps_of(found: Estimate) -> Ints:
    return np.asarray(found.step.lengths[0] - 1)


def with_policy(found: Estimate) -> Bounds:
    step, table, cycle = found.step, new_table(found.step), found.step.space.model.cycle
    refunds, prices = (np.tile(each, (cycle + 1, 1)) for each in (found.refunds, found.prices))
    for _ in induction(step, prices, cycle, found.upper.values, table.of_period):
        pass
    finals = (found.upper.values, found.lower.values)
    return Bounds(step, table, LoneCosts(refunds, prices), found.lower.low, found.upper.high, finals)


def grid_size(model: Model, caps: Ints, tail: float = _ARRIVAL_TAIL) -> Size:
    """Of one pass through the cycle, with the memory that the iteration takes."""
    bounds = np.tile(caps, (model.cycle + 1, 1))
    cuts = arrival_cuts(model.trials, model.arrival[:-1], tail)
    alone = np.eye(model.n_classes, dtype=bool)
    size = size_of(Space(model, alone, bounds, cuts, int(model.max_served.sum()), 0.0, capped=True))
    return dataclasses.replace(size, bytes=size.bytes + 8 * size.states * (1 + (2 * MEMORY + 8) / model.cycle))


def is_hopeless(model: Model, caps: Ints, budget: Budget) -> bool:
    """Whether even a few rounds on these caps would pass the budget."""
    size = grid_size(model, caps)
    cycles = 4 * (model.n_classes + 1) * max(200 + 2 * longest_stay(model), 8 * model.cycle) / model.cycle
    return not size.within(Budget(budget.seconds / cycles, budget.bytes))
