"""A given policy's expected cost, by carrying the distribution of the state forwards.

The grid follows the distribution: each period leaves out its least likely states, and the next grid is the box around
the rest. What is left out costs between 0 and the worst case, in which every job present or to come pays the highest
price until the horizon. The sum of those worst cases is a proven bound on the error, whatever the policy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.exact.meter import Meter
from baselines.exact.single_job import single_job_costs
from baselines.exact.spread import ServiceTransition, StateDistribution, arrive
from qenv.periods.dynamics import expected_next
from qenv.scenario.model import Floats, Ints, Model
from qenv.support.jit import kernel

# From the period, jobs, busy and the states' probabilities to allocations.
PolicyFn = Callable[[int, Ints, Ints, Floats], Ints]
_BATCH = 65_536
_OCTAVES = 1100  # bins for probabilities, by their binary exponent. That of 1.0 is stored as 1023.


class Expectation(NamedTuple):
    cost: float
    error: float  # The true cost lies from ``cost`` to ``cost + error``.


def expected_cost(model: Model, initial: Ints, policy_fn: PolicyFn, tolerance: float, meter: Meter) -> Expectation:
    service = ServiceTransition(model, initial)
    min_job_cost = single_job_costs(model).lower
    future_cost_lower_bound = (model.arrival[:-1] * min_job_cost[1:]).sum(axis=1)[::-1].cumsum()[::-1]
    future_arrivals = model.arrival[:-1].sum(axis=1)[::-1].cumsum()[::-1]
    max_job_cost = model.weights[::-1].cumsum()[::-1] * model.cost.max() + model.abandonment_cost.max()
    distribution = StateDistribution(np.ones((1,) * (1 + model.n_classes)), initial)
    cost = error = 0.0
    for t in range(model.horizon):
        most_jobs = distribution.offset.sum() + sum(distribution.mass.shape[1:]) + service.most_busy
        max_cost_to_go = max_job_cost[t] * (most_jobs + future_arrivals[t])
        error_budget = (tolerance * (cost + future_cost_lower_bound[t]) - error) / (model.horizon - t)
        # Of this mass, 90% goes to unlikely states, and 5% to the tails that `arrive` cuts off.
        droppable_mass = error_budget / max_cost_to_go if max_cost_to_go else 1e-9
        cells, left_out = _likely_cells(distribution.mass, 0.9 * droppable_mass)
        meter.spend(t, len(cells), distribution.mass.size)
        decided = service.begin(distribution, cells, meter)
        for start in range(0, len(cells), _BATCH):
            batch = cells[start : start + _BATCH]
            jobs, busy, probability = service.states(distribution, batch)
            served = policy_fn(t, jobs, busy, probability)
            mass = probability.sum()
            cost += mass * float(expected_next(model, t, probability @ jobs / mass, probability @ served / mass)[2])
            left_out += service.add(decided, jobs, served, probability)
        error += left_out * max_cost_to_go
        if t < model.horizon - 1:
            distribution, lost = arrive(model, t, service.finish(decided), 0.05 * droppable_mass)
            # Given that arrivals pass a cut, their mean is at most the cut plus 1 plus their usual mean.
            error += lost * (max_cost_to_go + max_job_cost[t] * sum(distribution.mass.shape[1:]))
    return Expectation(cost, error)


def _likely_cells(mass: Floats, droppable_mass: float) -> tuple[Ints, float]:
    """The cells that remain when the least likely, with at most this mass in all, are left out; and that mass."""
    flat = mass.ravel()
    by_octave = np.zeros(_OCTAVES)
    _sum_by_exponent(flat, flat.view(np.int64), by_octave)
    sums = by_octave.cumsum()
    octaves = int(np.searchsorted(sums, min(droppable_mass, sums[-1] / 2), side="right"))
    if octaves == 0:
        return np.flatnonzero(flat), 0.0
    return np.flatnonzero(flat >= 2.0 ** (octaves - 1023)), float(sums[octaves - 1])


@kernel
def _sum_by_exponent(mass: Floats, bits: Ints, sums: Floats) -> None:
    for i in range(len(mass)):
        if mass[i] > 0:
            sums[bits[i] >> 52] += mass[i]
