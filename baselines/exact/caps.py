"""Truncating the state space: caps on the queues, widened until a lower and an upper bound on the cost meet.

A job that passes its cap leaves, at a price. A low price gives the lower bound and a high one the upper. To see which
caps bind, the price is lowered for one class after another: the steps from the upper bound to the lower one are each
class's share of the gap. A share falls about geometrically with its cap, so two rounds tell how far to go.

`total_cost.py` and `average_cost/capped.py` supply the round, for a horizon and for the long run.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from baselines.exact.bounds import Progress
from baselines.exact.size import Size
from baselines.exact.space import arrival_cuts
from qenv.scenario.model import SERVED, Floats, Ints, Model

Result = TypeVar("Result")
_MOST_GROWTH = 1.7  # of a cap in one round
_SAFETY = 0.6  # Aim at this share of the gap allowed.


class Gap(NamedTuple):
    """What a round found, if its bounds are still too far apart."""

    caps: Ints
    gap_by_class: Floats  # each class's share of the gap between the bounds
    allowed: float  # their sum at which the tolerance would be met
    relative_error: float


class OutOfBudget(Exception):
    """The next round would need ``size``. ``previous`` is the gap of the last one, if there was one."""

    def __init__(self, size: Size, previous: Gap | None = None) -> None:
        self.size = size
        self.previous = previous

    @property
    def tolerance(self) -> float | None:
        """A round figure that the last round met, unless that is too wide to be of use."""
        if self.previous is None or self.previous.relative_error >= 0.5:
            return None
        digit = 10.0 ** math.floor(math.log10(self.previous.relative_error))
        return math.ceil(1.2 * self.previous.relative_error / digit) * digit


def widen_caps(
    solve_round: Callable[[Ints, Gap | None], Result | Gap],
    caps: Ints,
    check_forecast: Callable[[Ints, Gap], None] = lambda final_caps, gap: None,
) -> Result:
    """Call ``solve_round`` with ever wider caps and the previous gap, until it returns a result.

    From the second round on, ``check_forecast`` gets the caps that seem needed in the end. Either may raise.
    """
    previous = None
    while isinstance(found := solve_round(caps, previous), Gap):
        wanted = _wanted_caps(found, previous)
        if previous:
            check_forecast(wanted, found)
        caps = np.minimum(wanted, np.ceil(_MOST_GROWTH * found.caps).astype(np.int64) + 2)
        previous = found
    return found


def first_caps(model: Model, initial: Ints) -> Ints:
    """Room for the initial jobs, and for the 99% quantile of a period's arrivals.

    With preemption, jobs in service count as waiting, so their mean number by Little's law is added.
    """
    caps = np.maximum(arrival_cuts(model.trials, model.arrival[:-1], 1e-2).max(axis=0), 1)
    if model.preemptive:
        leaving = np.maximum(model.service + model.change[SERVED].sum(axis=1), model.abandonment)
        stay = np.minimum(1 / np.maximum(leaving, 1e-9), math.inf if model.cycle else model.horizon)
        caps += np.ceil(model.arrival.mean(axis=0) * stay).astype(np.int64)
    return np.maximum(caps, initial)


def _wanted_caps(gap: Gap, previous: Gap | None) -> Ints:
    """The caps at which the shares would add up to well below what is allowed, if each goes on falling as it did."""
    caps = gap.caps
    gap_by_class = gap.gap_by_class
    allowed = _SAFETY * gap.allowed
    small = gap_by_class <= allowed / len(caps)
    target_gap = (allowed - gap_by_class[small].sum()) / max((~small).sum(), 1)  # for each of the others
    wanted = caps.copy()
    for k in np.flatnonzero(gap_by_class >= min(target_gap, gap_by_class.max())):
        decay_rate = 6 / max(caps[k], 1)  # Until it is measured: a share falls 400-fold when its cap doubles.
        if previous and caps[k] > previous.caps[k] and previous.gap_by_class[k] > gap_by_class[k] > 0:
            decay_rate = math.log(previous.gap_by_class[k] / gap_by_class[k]) / (caps[k] - previous.caps[k])
        excess = math.log(gap_by_class[k] / target_gap) if target_gap > 0 and gap_by_class[k] > 0 else math.inf
        wanted[k] += math.ceil(min(max(excess / decay_rate, 0.08 * caps[k]), 10 * caps[k]))
    return wanted


class OpenEndedProgress:
    """Progress when the number of rounds is unknown: each part takes a share of what is left."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._done = 0.0

    def part(self, share: float) -> Callable[[float], object]:
        start = self._done
        width = share * (1 - start)
        self._done += width
        return lambda done: self._progress(start + width * done) if self._progress else None
