"""The optimum over a horizon, on capped queues. The prices of `baselines.exact.single_job` make both bounds proven."""

import math

import numpy as np

from baselines.exact.bounds import Bounds, Progress, optima, solve_on
from baselines.exact.caps import Gap, OpenEndedProgress, OutOfBudget, first_caps, widen_caps
from baselines.exact.single_job import least_total, single_job_costs
from baselines.exact.size import Size, size_of
from baselines.exact.space import Space, arrival_cuts, capped_space, space_of
from qenv.scenario.model import Floats, Ints, Model
from qenv.support.budgets import SolverBudget

_RELIABLE_FORECAST_ERROR = 0.05  # a relative error below which the forecast of the final caps can be trusted
_MANY_ROUNDS_ERROR = 0.5  # and one above which several more rounds are sure to follow


def solve_with_caps(
    model: Model, initial: Ints, tolerance: float, budget: SolverBudget, progress: Progress = None
) -> Bounds:
    """Bounds whose error is at most ``tolerance`` of the optimum. It raises before a round that passes the budget."""
    # A first look needs no prices, and turns away at once what is far too large.
    caps = first_caps(model, initial)
    reachable = whole_space(model, initial, tolerance)
    whole = size_of(reachable)
    first = size_of(capped_space(reachable, caps, arrival_cuts(model.trials, model.arrival[:-1], 1e-6)))
    if not whole.within(budget) and not first.within(budget.at_most(budget.seconds / (8 * (model.n_classes + 1)))):
        raise OutOfBudget(first)
    rounds = _Rounds(reachable, whole, initial, tolerance, budget, progress)
    return widen_caps(rounds.solve, caps, rounds.check_forecast)


def whole_space(model: Model, initial: Ints, tolerance: float) -> Space:
    """A grid without caps that is sure to meet the tolerance."""
    return space_of(model, initial, tolerance / 10)


class _Rounds:
    """``whole`` is the size of the ``reachable`` space, which is solved instead once caps would save little."""

    def __init__(
        self, reachable: Space, whole: Size, initial: Ints, tolerance: float, budget: SolverBudget, progress: Progress
    ) -> None:
        self._reachable = reachable
        self._whole = whole
        self._initial = initial
        self._tolerance = tolerance
        self._left = budget
        self._whole_fits = False  # in what was left before the last round
        self._progress = OpenEndedProgress(progress)
        self._prices = single_job_costs(reachable.model)
        self._arrival_cuts = self._cut_arrivals()

    def solve(self, caps: Ints, previous: Gap | None) -> Bounds | Gap:
        """One round. Returns the bounds if they meet the tolerance, and otherwise their gap."""
        size = self._size(caps)
        error = previous.relative_error if previous else math.inf
        passes_to_reserve = 8 if _MANY_ROUNDS_ERROR < error < math.inf else 2  # The time left must cover this many.
        affordable = size.within(self._left.at_most(self._left.seconds / passes_to_reserve))
        self._whole_fits = self._whole.within(self._left)
        if self._whole_fits and (self._whole.seconds <= 2 * size.seconds or not affordable):
            return solve_on(self._whole, self._initial, None, self._progress.part(1.0))
        if not affordable:
            raise OutOfBudget(size, previous)

        likely_last = error < 100 * self._tolerance
        bounds = solve_on(size, self._initial, self._prices, self._progress.part(0.5 if likely_last else 0.1))
        lower, upper = bounds.lower, bounds.upper
        if bounds.error <= self._tolerance * lower or upper - lower <= 1e-12 * upper:
            self._progress.part(1.0)(1.0)
            return bounds
        error = bounds.error / lower if lower else math.inf
        caps = bounds.step.lengths[0] - 1
        del bounds  # Its table is large.
        self._left = self._left.at_most(self._left.seconds - (len(caps) + 1) * size.seconds)
        return Gap(caps, self._gap_by_class(size, lower, upper), 2 * self._tolerance * lower, error)

    def check_forecast(self, final_caps: Ints, gap: Gap) -> None:
        """Refuse now what would be refused several rounds later."""
        if gap.relative_error < _RELIABLE_FORECAST_ERROR and not self._whole_fits:
            final = self._size(np.minimum(final_caps, 3 * gap.caps))
            if not final.within(SolverBudget(self._left.seconds, 2 * self._left.bytes)):
                raise OutOfBudget(final, gap)

    def _size(self, caps: Ints) -> Size:
        return size_of(capped_space(self._reachable, caps, self._arrival_cuts))

    def _cut_arrivals(self) -> Ints:
        """Arrivals past a period's cut are charged like those past a cap. The cuts keep that to 2% of the tolerance."""
        model = self._reachable.model
        at_stake = self._prices.upper[1:].sum() * (1 + math.sqrt(model.arrival.max()))
        allowed = self._tolerance * least_total(model, self._prices, self._initial) / 50
        tail = min(max(allowed / at_stake, 1e-30), 1e-3) if at_stake else 1e-3
        return arrival_cuts(model.trials, model.arrival[:-1], tail)

    def _gap_by_class(self, size: Size, lower: float, upper: float) -> Floats:
        """How far the optimum falls as each class in turn goes from its upper price to its lower one."""
        classes = np.arange(len(self._initial))
        mixed = [np.where(classes < k, self._prices.lower, self._prices.upper) for k in classes[1:]]
        progress = self._progress.part(0.1)
        between = optima(size, self._initial, mixed, None, progress) if mixed else []
        return np.maximum(-np.diff([upper, *between, lower]), 0)
