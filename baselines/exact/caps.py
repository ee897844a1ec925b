"""Choosing caps on the queues, and widening those that bind until the bounds on the optimum meet.

Each round solves with both prices of `baselines.exact.lone`. To see which caps bind, it also lowers the price for one
class after another: the steps from the upper bound to the lower one are each class's share of the gap. A share falls
about geometrically with its cap, so two rounds tell how far to go.
"""

import math
from collections.abc import Callable

import numpy as np

from baselines.exact.bounds import Bounds, Progress, optima, solve_on
from baselines.exact.lone import LoneCosts, least_total, lone_costs
from baselines.exact.size import Budget, Size, size_of
from baselines.exact.space import Space, arrival_cuts, capped_space, space_of
from qenv.scenario.model import SERVED, Floats, Ints, Model

_MOST_GROWTH = 1.7  # of a cap in one round
_SAFETY = 0.6  # Aim at this share of the gap allowed.
_FAR = 0.05  # While the error is above this share of the cost, several more rounds are sure to follow.


class OutOfBudget(Exception):
    """The next round would need ``size``. ``reached`` is the tolerance of the last one."""

    def __init__(self, size: Size, reached: float) -> None:
        self.size, self.reached = size, reached

    @property
    def tolerance(self) -> float | None:
        """A round figure that the last round met, unless that is too wide to be of use."""
        if self.reached >= 0.5:
            return None
        digit = 10.0 ** math.floor(math.log10(self.reached))
        return math.ceil(1.2 * self.reached / digit) * digit


def solve_with_caps(model: Model, initial: Ints, tolerance: float, budget: Budget, progress: Progress = None) -> Bounds:
    """Bounds whose error is at most ``tolerance`` of the optimum. It raises before a round that passes the budget."""
    # A first look needs no prices, and turns away at once what is far too large.
    caps = first_caps(model, initial)
    reachable = whole_space(model, initial, tolerance)
    whole = size_of(reachable)
    first = size_of(capped_space(reachable, caps, arrival_cuts(model.trials, model.arrival[:-1], 1e-6)))
    first_round = Budget(budget.seconds / (8 * (model.n_classes + 1)), budget.bytes)
    if not whole.within(budget) and not first.within(first_round):
        raise OutOfBudget(first, math.inf)

    lone = lone_costs(model)
    space_with = _spaces(reachable, initial, lone, tolerance)
    spent, reached, bar = 0.0, math.inf, Bar(progress)
    before: tuple[Ints, Floats] | None = None
    while True:
        size = size_of(space_with(caps))
        left = Budget(budget.seconds - spent, budget.bytes)
        affordable = size.within(Budget(left.seconds / (8 if math.inf > reached > 10 * _FAR else 2), left.bytes))
        if whole.within(left) and (whole.seconds <= 2 * size.seconds or not affordable):
            return solve_on(whole, initial, None, bar.part(1.0))
        if not affordable:
            raise OutOfBudget(size, reached)
        bounds = solve_on(size, initial, lone, bar.part(0.5 if reached < 100 * tolerance else 0.1))
        assert size.step is not None
        caps, spent = size.step.lengths[0] - 1, spent + 2 * size.seconds
        if bounds.error <= tolerance * bounds.lower or bounds.upper - bounds.lower <= 1e-12 * bounds.upper:
            bar.part(1.0)(1.0)
            return bounds
        reached = bounds.error / bounds.lower if bounds.lower else math.inf
        lower, upper = bounds.lower, bounds.upper
        del bounds  # Its table is large.
        shares = _shares(size, initial, lone, lower, upper, bar.part(0.1))
        spent += (model.n_classes - 1) * size.seconds
        wanted = wanted_caps(caps, shares, before, 2 * tolerance * lower)
        if reached < _FAR and before is not None and not whole.within(left):
            final = size_of(space_with(np.minimum(wanted, 3 * caps)))
            if not final.within(Budget(budget.seconds - spent, 2 * budget.bytes)):
                raise OutOfBudget(final, reached)
        before, caps = (caps, shares), towards(caps, wanted)


def whole_space(model: Model, initial: Ints, tolerance: float) -> Space:
    """A grid without caps that is sure to meet the tolerance."""
    return space_of(model, initial, tolerance / 10)


def first_caps(model: Model, initial: Ints) -> Ints:
    """Room for the initial jobs, and for most bursts of arrivals. With preemption, also for those in service."""
    caps = np.maximum(arrival_cuts(model.trials, model.arrival[:-1], 1e-2).max(axis=0), 1)
    if model.preemptive:
        leaving = np.maximum(model.service + model.change[SERVED].sum(axis=1), model.abandonment)
        stay = np.minimum(1 / np.maximum(leaving, 1e-9), math.inf if model.cycle else model.horizon)
        caps += np.ceil(model.arrival.mean(axis=0) * stay).astype(np.int64)
    return np.maximum(caps, initial)


def _spaces(reachable: Space, initial: Ints, lone: LoneCosts, tolerance: float) -> Callable[[Ints], Space]:
    """Arrivals past a period's cut are charged like those past a cap. All of them take a fiftieth of the gap."""
    model = reachable.model
    at_stake = lone.parked[1:].sum() * (1 + math.sqrt(model.arrival.max()))
    allowed = tolerance * least_total(model, lone, initial) / 50
    cuts = arrival_cuts(
        model.trials, model.arrival[:-1], min(max(allowed / at_stake, 1e-30), 1e-3) if at_stake else 1e-3
    )
    return lambda caps: capped_space(reachable, caps, cuts)


def _shares(size: Size, initial: Ints, lone: LoneCosts, lower: float, upper: float, progress: Progress) -> Floats:
    classes = np.arange(len(initial))
    mixed = [np.where(classes < k, lone.least, lone.parked) for k in classes[1:]]
    costs = [upper, *(optima(size, initial, mixed, None, progress) if mixed else []), lower]
    return np.maximum(-np.diff(costs), 0)


def towards(caps: Ints, wanted: Ints) -> Ints:
    return np.minimum(wanted, np.ceil(_MOST_GROWTH * caps).astype(np.int64) + 2)


def wanted_caps(caps: Ints, shares: Floats, before: tuple[Ints, Floats] | None, gap: float) -> Ints:
    """The caps at which the shares would add up to well below ``gap``, if each goes on falling as it did."""
    gap *= _SAFETY
    aim = gap / len(caps)
    aim = (gap - shares[shares <= aim].sum()) / max((shares > aim).sum(), 1)
    wanted = caps.copy()
    for k in np.flatnonzero(shares >= min(aim, shares.max())):
        rate = 6 / max(caps[k], 1)  # Until it is measured: a share falls 400-fold when its cap doubles.
        if before is not None and caps[k] > before[0][k] and before[1][k] > shares[k] > 0:
            rate = math.log(before[1][k] / shares[k]) / (caps[k] - before[0][k])
        excess = math.log(shares[k] / aim) if aim > 0 and shares[k] > 0 else math.inf
        wanted[k] += math.ceil(min(max(excess / rate, 0.08 * caps[k]), 10 * caps[k]))
    return wanted


class Bar:
    """Progress when the number of rounds is unknown: each part takes a share of what is left."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._done = progress, 0.0

    def part(self, share: float) -> Callable[[float], object]:
        start, width = self._done, share * (1 - self._done)
        self._done += width
        return lambda done: self._progress(start + width * done) if self._progress else None
