"""A lower bound and an upper estimate of the average cost on capped queues, from two prices for overflow.

A job *overflows* when it passes its queue's cap. It then leaves the system, and is charged a price.

The upper estimate. A job that is never served can have infinite cost in the long run, so the upper price of
`baselines.exact.single_job` does not apply. The price for class k is instead

    price[k] = 3 · work[k] · max over classes j of (max_marginal[j] / work[j]),

where ``work`` is `mean_work`, and ``max_marginal[j]`` is the most that one more waiting job of class j changes the
value, in any state and period, when overflow is free. A cheap job pays as much per unit of work as a costly one, since
serving it delays costly ones. The price is meant to be too high, but that is a heuristic and not a proof.

The lower bound. Free overflow gives one, but a loose one if the optimal policy leaves a cheap class unserved at its
cap. To tighten it, charge p for each job of that class that overflows, and let the controller add jobs to the upper
part of that queue for a refund of p each. It can imitate any stable policy of the uncapped system by adding back
every job that overflowed, so that charges and refunds cancel. The bound therefore holds for any p. Refunds are used
only for the optimum, and not to evaluate a given policy.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from baselines.exact.average_cost.value_iteration import GainBounds, iterate
from baselines.exact.forward import PolicyFn
from baselines.exact.step import BellmanOperator
from qenv.scenario.load import longest_stay, mean_work
from qenv.scenario.model import WAITING, Floats, Ints

_MIN_SWEEP = 24  # periods in a sweep, at least, to amortise the Anderson step, which costs as much as a few
_BATCH = 65_536  # states that a policy is asked about in one call
_MARKUP = 3  # the factor in the price above


class OutOfCycles(Exception):
    """Value iteration has swept as many cycles as its budget allows."""


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    step: BellmanOperator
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
        """``upper`` rests on a heuristic price, so it can fall below ``lower``. That distance counts as error too."""
        return abs(self.upper.high - self.lower.low) / 2


class CappedProblem:
    """The average-cost problem on one set of caps. It evaluates ``policy_fn``, or optimises if that is None."""

    def __init__(self, step: BellmanOperator, policy_fn: PolicyFn | None, precision: float, most_cycles: float) -> None:
        self.cycles = 0  # swept so far
        self._step = step
        self._model = step.space.model
        self._precision = precision
        self._most_cycles = most_cycles
        self._buffers = step.new_buffers()
        self._free = np.zeros(self._model.n_classes)  # a price of 0 for every class
        # Per period of the cycle: the policy's Bellman operator. Without a policy, `_bellman` minimises over actions.
        self._action_values = [] if policy_fn is None else list(self._policy_action_values(policy_fn))

    def estimate(self) -> Estimate:
        """Solve with free overflow, then at the upper prices, and for the optimum with each refund that may help."""
        lower = self._iterate(self._free, self._free, self._step.final_values())
        max_marginal = self._max_marginal(lower.values)
        work = mean_work(self._model)
        prices = _MARKUP * work * (max_marginal / work).max()
        upper = self._iterate(prices, self._free, lower.values)
        refunds = self._free
        if self._action_values:
            return Estimate(self._step, refunds, prices, lower, upper)
        for k, refund in self._refunds(upper, max_marginal):
            tried = np.where(np.arange(len(prices)) == k, refund, refunds)
            refunded = self._iterate(tried, tried, upper.values)
            if refunded.low > lower.low:  # Under a low cap, taking jobs back can be too profitable.
                refunds, lower = tried, refunded
        return Estimate(self._step, refunds, prices, lower, upper)

    def gap_by_class(self, found: Estimate) -> Floats:
        """Each class's part of the gap between the upper estimate and the lower bound, as in `baselines.exact.caps`."""
        classes = np.arange(len(found.prices))
        steps = [found.upper]
        for k in classes[1:]:
            refunds = np.where(classes < k, found.refunds, 0)
            steps.append(self._iterate(np.where(classes < k, refunds, found.prices), refunds, steps[-1].values))
        return np.maximum(-np.diff([bounds.middle for bounds in (*steps, found.lower)]), 0)

    def _policy_action_values(self, policy_fn: PolicyFn) -> Iterator[Callable[..., Floats]]:
        jobs, busy = self._step.states(0)
        chances = np.full(len(jobs), 1 / len(jobs))
        for t in range(self._model.cycle):
            batches = (slice(start, start + _BATCH) for start in range(0, len(jobs), _BATCH))
            served = np.vstack([policy_fn(t, jobs[rows], busy[rows], chances[rows]) for rows in batches])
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

    def _bellman(self, t: int, next_values: Floats, prices: Floats) -> Floats:
        if self._action_values:
            return self._action_values[t](next_values, prices, self._buffers)
        return self._step.backward(t, next_values, prices, self._buffers)

    def _upper_part(self, k: int) -> int:
        """The shortest queue to which jobs may be added back. One period cannot take a full queue below it."""
        cap = int(self._step.lengths[0, k]) - 1
        return min(cap // 2, cap - int(self._model.max_served[k]))

    def _refunds(self, upper: GainBounds, max_marginal: Floats) -> Iterator[tuple[int, float]]:
        """Each class and the refund to try, by ascending marginal cost per unit of work.

        The refund is the least marginal cost of a job in the upper part of the queue. A class is skipped if that is at
        most ``max_marginal``, found with free overflow, or if its waiting jobs abandon or change class.
        """
        model = self._model
        stays = (model.abandonment == 0) & ~model.change[WAITING].any(axis=1) & (self._step.lengths[0] > 1)
        for k in np.argsort(max_marginal / mean_work(model)).tolist():
            if stays[k] and (start := self._upper_part(k)) >= 0:
                least = float(self._marginal(upper.values, k)[start:].min())
                if least > max_marginal[k]:
                    yield k, least

    def _add_back(self, values: Floats, k: int, refund: float) -> None:
        """In place: V(n) ← min(V(n), V(n + 1) − refund), down the upper part of the queue of class ``k``."""
        part = self._along(values, k)[self._upper_part(k) :]
        for queue in reversed(range(len(part) - 1)):
            np.minimum(part[queue], part[queue + 1] - refund, out=part[queue])

    def _iterate(self, prices: Floats, refunds: Floats, start: Floats) -> GainBounds:
        """Relative value iteration from the values ``start``, under these charges for overflow and refunds."""
        length = self._model.cycle
        refunded = np.flatnonzero(refunds).tolist()
        laps = math.ceil(_MIN_SWEEP / length)

        def sweep(values: Floats) -> Floats:
            self.cycles += laps
            if self.cycles > self._most_cycles:
                raise OutOfCycles
            for t in [*reversed(range(length))] * laps:
                values = self._bellman(t, values, prices)
                for k in refunded:
                    self._add_back(values, k, refunds[k])
            return values

        # Adding jobs back for ever can be nearly optimal, and slow to converge. The bound holds after a stall too.
        return iterate(sweep, laps * length, start, self._precision, longest_stay(self._model), must_meet=not refunded)
