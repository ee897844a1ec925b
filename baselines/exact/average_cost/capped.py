"""The rounds that `baselines.exact.caps.widen_caps` takes for the average cost, each on one grid."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from baselines.exact.average_cost.overflow import CappedProblem, Estimate, OutOfCycles
from baselines.exact.average_cost.value_iteration import MEMORY
from baselines.exact.bounds import Bounds, Progress, require_memory
from baselines.exact.caps import Gap, OpenEndedProgress, OutOfBudget, widen_caps
from baselines.exact.forward import PolicyFn
from baselines.exact.single_job import OverflowPrices
from baselines.exact.size import Size, size_of
from baselines.exact.space import Space, arrival_cuts
from baselines.exact.step import induction
from baselines.exact.table import new_table
from qenv.scenario.load import longest_stay
from qenv.scenario.model import Ints, Model
from qenv.support.budgets import SolverBudget
from qenv.support.errors import TooLargeError

_ARRIVAL_TAIL = 1e-10  # the largest probability with which a period's arrivals may pass their cut
_MIN_ARRIVAL_TAIL = 1e-30
_GAP_TO_TAIL_COST = 100  # The gap allowed is at least this many times the charge for arrivals past their cut.
_NOTHING = 1e-12  # A cost below this share of the least price in the scenario counts as 0.

# The relative precision of value iteration. It starts coarse, and tightens as the gap between the bounds closes.
_COARSE_PRECISION = 1e-3
_GAP_TO_PRECISION = 300  # It is this many times finer than the last round's relative error,
_TOLERANCE_TO_PRECISION = 10  # but never more than this many times finer than the tolerance.

# A low estimate of a search's work, by which one that is far too large is refused at once.
_MIN_ROUNDS = 4
_SOLVE_PERIODS = 200  # One run of value iteration sweeps this many periods,
_SOLVE_STAYS = 2  # plus this many of the longest mean stay,
_SOLVE_CYCLES = 8  # and at least this many cycles.


class CappedSearch:
    """Widens the caps until the tolerance is met. It evaluates ``policy_fn``, or optimises if that is None.

    ``policy_fn`` takes ``per_state`` seconds for each state. ``check`` gets each round's estimate, and may raise.
    """

    def __init__(
        self,
        model: Model,
        tolerance: float,
        budget: SolverBudget,
        progress: Progress = None,
        *,
        policy_fn: PolicyFn | None = None,
        per_state: float = 0.0,
        check: Callable[[Estimate], None] = lambda found: None,
    ) -> None:
        self.progress = OpenEndedProgress(progress)
        self._model = model
        self._tolerance = tolerance
        self._budget = budget
        self._policy_fn = policy_fn
        self._per_state = per_state
        self._check = check
        self._seconds_left = budget.seconds
        self._last_cycles = 0  # that the last round took
        self._tail = _ARRIVAL_TAIL
        prices = np.append(model.cost, model.abandonment_cost)
        self._negligible = _NOTHING * float(prices[prices > 0].min(initial=prices.max()))

    def run(self, caps: Ints) -> Estimate:
        """From these caps, until the tolerance is met. All calls share the budget."""
        if is_far_too_large(self._model, caps, self._budget):
            raise OutOfBudget(grid_size(self._model, caps))
        return widen_caps(self._round, caps)

    def _round(self, caps: Ints, previous: Gap | None) -> Estimate | Gap:
        """Solve on these caps. Returns the estimate if it meets the tolerance, and otherwise its gap."""
        size = grid_size(self._model, caps, self._tail)
        self._seconds_left -= self._per_state * size.states
        expected_cycles = self._last_cycles if previous else 1  # ``size`` is that of one cycle.
        if not size.within(self._budget.at_most(self._seconds_left / expected_cycles)):
            raise OutOfBudget(size, previous)
        require_memory(size)
        assert size.step is not None
        needed = previous.relative_error / _GAP_TO_PRECISION if previous else math.inf
        precision = max(self._tolerance / _TOLERANCE_TO_PRECISION, min(needed, _COARSE_PRECISION))
        problem = CappedProblem(size.step, self._policy_fn, precision, self._seconds_left / size.seconds)
        try:
            found = problem.estimate()
            self._check(found)
            lower = found.lower.low
            if found.error <= self._tolerance * lower or found.upper.high <= self._negligible:
                return found
            _refuse_if_rounding_limits(found, self._tolerance)
            gap_by_class = problem.gap_by_class(found)
        except OutOfCycles:
            raise OutOfBudget(size, previous) from None
        finally:
            self._last_cycles = problem.cycles
            self._seconds_left -= problem.cycles * size.seconds
        allowed = 2 * max(self._tolerance * lower, self._negligible)
        self._tail = min(self._tail, max(allowed / _GAP_TO_TAIL_COST / found.prices.sum(), _MIN_ARRIVAL_TAIL))
        self.progress.part(0.2)(1.0)
        return Gap(found.caps, gap_by_class, allowed, found.error / lower if lower else math.inf)


def _refuse_if_rounding_limits(found: Estimate, tolerance: float) -> None:
    """Wider caps bring larger values, and so more rounding."""
    rounding = max(found.lower.rounding, found.upper.rounding)
    if rounding > 2 * tolerance * found.upper.high:
        raise TooLargeError(
            f"tolerance = {tolerance:g} is finer than rounding allows in the long run of this scenario. It would be at "
            f"least {rounding / found.upper.high:.0e}, and longer queues add to that. Give a wider tolerance"
        )


def with_policy(found: Estimate) -> Bounds:
    """The estimate, with a table of the actions that are greedy for the upper estimate's values."""
    step = found.step
    table = new_table(step)
    cycle = step.space.model.cycle
    refunds, prices = (np.tile(each, (cycle + 1, 1)) for each in (found.refunds, found.prices))
    for _ in induction(step, prices, cycle, found.upper.values, table.of_period):
        pass
    finals = (found.upper.values, found.lower.values)
    return Bounds(step, table, OverflowPrices(refunds, prices), found.lower.low, found.upper.high, finals)


def grid_size(model: Model, caps: Ints, tail: float = _ARRIVAL_TAIL) -> Size:
    """The estimated time of one pass through the cycle, and the memory of the whole iteration."""
    bounds = np.tile(caps, (model.cycle + 1, 1))
    cuts = arrival_cuts(model.trials, model.arrival[:-1], tail)
    alone = np.eye(model.n_classes, dtype=bool)
    size = size_of(Space(model, alone, bounds, cuts, int(model.max_served.sum()), 0.0, capped=True))
    return dataclasses.replace(size, bytes=size.bytes + 8 * size.states * (1 + (2 * MEMORY + 8) / model.cycle))


def is_far_too_large(model: Model, caps: Ints, budget: SolverBudget) -> bool:
    """Whether even a few rounds on these caps would pass the budget."""
    size = grid_size(model, caps)
    solves = _MIN_ROUNDS * (model.n_classes + 1)  # A round solves for both bounds, and then to split the gap by class.
    periods = max(_SOLVE_PERIODS + _SOLVE_STAYS * longest_stay(model), _SOLVE_CYCLES * model.cycle)
    cycles = solves * periods / model.cycle
    return not size.within(SolverBudget(budget.seconds / cycles, budget.bytes))
