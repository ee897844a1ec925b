"""Two figures for the long-run cost on one grid of capped queues, from two prices for the jobs that pass a cap.

Parking such jobs would cost for ever, so the upper figure charges each a price that is meant to be too high: three
times the most that any job costs for its work, anywhere on the grid and in the cycle. A cheap job pays as much as a
costly one, since serving it delays costly ones. That is an estimate, and not a proof.

The lower figure drops them for nothing. But the best policy may then leave a cheap class at its cap and never serve it.
For such a class the optimum's lower figure has a price too, which is refunded for each job that the controller takes
back into the upper part of the queue. A stable policy can be copied by taking every job back, so at any price
that stays a lower bound.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from baselines.exact.average_cost.value_iteration import GainBounds, iterate
from baselines.exact.forward import Ask
from baselines.exact.step import Step
from qenv.scenario.load import longest_stay, mean_work
from qenv.scenario.model import WAITING, Floats, Ints

_SWEEP = 24  # periods, at least. Mixing takes about as long as a few.
_BATCH = 65_536
_MARKUP = 3


class OutOfCycles(Exception):
    pass


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    step: Step
    refunds: Floats  # the prices of overflow behind ``lower``
    prices: Floats  # and behind ``upper``
    lower: GainBounds
    upper: GainBounds

    @property
    def caps(self) -> Ints:
        return np.asarray(self.step.lengths[0] - 1)

    @property
    def cost(self) -> float:
        return (self.lower.low + self.upper.high) / 2

    @property
    def error(self) -> float:
        return abs(self.upper.high - self.lower.low) / 2


class Grid:
    """For the policy that ``ask`` gives, or without one for the best."""

    def __init__(self, step: Step, ask: Ask | None, precision: float, most_cycles: float) -> None:
        self.cycles = 0  # swept so far
        self._step = step
        self._model = step.space.model
        self._precision = precision
        self._most_cycles = most_cycles
        self._buffers = step.new_buffers()
        self._free = np.zeros(self._model.n_classes)
        self._action_values = [] if ask is None else list(self._asked(ask))

    def estimate(self) -> Estimate:
        lower = self._iterate(self._free, self._free, self._step.final_values())
        max_marginal = self._max_marginal(lower.values)
        work = mean_work(self._model)
        prices = _MARKUP * work * (max_marginal / work).max()
        upper = self._iterate(prices, self._free, lower.values)
        refunds = self._free
        for k, refund in [] if self._action_values else self._refunds(upper, max_marginal):
            tried = np.where(np.arange(len(prices)) == k, refund, refunds)
            refunded = self._iterate(tried, tried, upper.values)
            if refunded.low > lower.low:  # Under a low cap, taking jobs back can be too profitable.
                refunds, lower = tried, refunded
        return Estimate(self._step, refunds, prices, lower, upper)

    def shares(self, found: Estimate) -> Floats:
        """Each class's part of the distance between the two, as in `baselines.exact.caps`."""
        classes = np.arange(len(found.prices))
        steps = [found.upper]
        for k in classes[1:]:
            refunds = np.where(classes < k, found.refunds, 0)
            steps.append(self._iterate(np.where(classes < k, refunds, found.prices), refunds, steps[-1].values))
        return np.maximum(-np.diff([bounds.middle for bounds in (*steps, found.lower)]), 0)

    def _asked(self, ask: Ask) -> Iterator[Callable[..., Floats]]:
        jobs, busy = self._step.states(0)
        chances = np.full(len(jobs), 1 / len(jobs))
        for t in range(self._model.cycle):
            batches = (slice(start, start + _BATCH) for start in range(0, len(jobs), _BATCH))
            served = np.vstack([ask(t, jobs[rows], busy[rows], chances[rows]) for rows in batches])
            yield self._step.action_values(t, jobs, served)

    def _along(self, values: Floats, k: int) -> Floats:
        """A view whose first axis is the queue of class ``k``."""
        step = self._step
        return np.moveaxis(values.reshape(-1, *step.lengths[0, step.order]), step.order.index(k) + 1, 0)

    def _marginal(self, values: Floats, k: int) -> Floats:
        """What one more waiting job of class ``k`` adds to each state's value."""
        return np.diff(self._along(values, k), axis=0)

    def _max_marginal(self, values: Floats) -> Floats:
        """Per class, over all states and periods. ``values`` are those with free overflow where the cycle ends."""
        most = self._free
        for t in reversed(range(self._model.cycle)):
            here = [np.abs(self._marginal(values, k)).max(initial=0) for k in range(len(most))]
            most = np.maximum(most, here)
            values = self._bellman(t, values, self._free)
        return most

    def _bellman(self, t: int, following: Floats, prices: Floats) -> Floats:
        if self._action_values:
            return self._action_values[t](following, prices, self._buffers)
        return self._step.backward(t, following, prices, self._buffers)

    def _upper_part(self, k: int) -> int:
        """Where it begins. It holds what is left of a full queue after any one period."""
        cap = int(self._step.lengths[0, k]) - 1
        return min(cap // 2, cap - int(self._model.max_served[k]))

    def _refunds(self, upper: GainBounds, max_marginal: Floats) -> Iterator[tuple[int, float]]:
        """Per class, the cheapest first: the least that a job costs in the upper part of its queue.

        It is left out if that is no more than ``max_marginal``, found with free overflow, or if jobs leave the queue.
        """
        model = self._model
        stays = (model.abandonment == 0) & ~model.change[WAITING].any(axis=1) & (self._step.lengths[0] > 1)
        for k in np.argsort(max_marginal / mean_work(model)).tolist():
            if stays[k] and (start := self._upper_part(k)) >= 0:
                least = float(self._marginal(upper.values, k)[start:].min())
                if least > max_marginal[k]:
                    yield k, least

    def _take_back(self, values: Floats, k: int, refund: float) -> None:
        part = self._along(values, k)[self._upper_part(k) :]
        for queue in reversed(range(len(part) - 1)):
            np.minimum(part[queue], part[queue + 1] - refund, out=part[queue])

    def _iterate(self, prices: Floats, refunds: Floats, start: Floats) -> GainBounds:
        length = self._model.cycle
        refunded = np.flatnonzero(refunds).tolist()
        laps = math.ceil(_SWEEP / length)

        def sweep(values: Floats) -> Floats:
            self.cycles += laps
            if self.cycles > self._most_cycles:
                raise OutOfCycles
            for t in [*reversed(range(length))] * laps:
                values = self._bellman(t, values, prices)
                for k in refunded:
                    self._take_back(values, k, refunds[k])
            return values

        # Taking jobs back for ever can all but tie with the best policy, and such a tie is slow to resolve.
        return iterate(sweep, laps * length, start, self._precision, longest_stay(self._model), not refunded)
