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
from baselines.exact.spread import Mover, Spread, arrive
from qenv.periods.dynamics import expected_next
from qenv.scenario.model import Floats, Ints, Model
from qenv.support.jit import kernel

Ask = Callable[[int, Ints, Ints, Floats], Ints]  # From the period, jobs, busy and the states' chances to allocations.
_BATCH = 65_536
_OCTAVES = 1100


class Expectation(NamedTuple):
    cost: float
    error: float  # The true cost lies from ``cost`` to ``cost + error``.


def expected_cost(model: Model, initial: Ints, ask: Ask, tolerance: float, meter: Meter) -> Expectation:
    mover = Mover(model, initial)
    least = single_job_costs(model).lower
    floor = (model.arrival[:-1] * least[1:]).sum(axis=1)[::-1].cumsum()[::-1]  # The arrivals to come cost this much.
    to_come = model.arrival[:-1].sum(axis=1)[::-1].cumsum()[::-1]
    worst_job = model.weights[::-1].cumsum()[::-1] * model.cost.max() + model.abandonment_cost.max()
    spread = Spread(np.ones((1,) * (1 + model.n_classes)), initial)
    cost = error = 0.0
    for t in range(model.horizon):
        most_jobs = spread.least.sum() + sum(spread.mass.shape[1:]) + mover.most_busy
        at_stake = worst_job[t] * (most_jobs + to_come[t])
        spare = (tolerance * (cost + floor[t]) - error) / (model.horizon - t)
        allowed = spare / at_stake if at_stake else 1e-9  # in mass
        cells, left_out = _likely_cells(spread.mass, 0.9 * allowed)
        meter.spend(t, len(cells), spread.mass.size)
        decided = mover.begin(spread, cells, meter)
        for start in range(0, len(cells), _BATCH):
            batch = cells[start : start + _BATCH]
            jobs, busy, chance = mover.states(spread, batch)
            served = ask(t, jobs, busy, chance)
            mass = chance.sum()
            cost += mass * float(expected_next(model, t, chance @ jobs / mass, chance @ served / mass)[2])
            left_out += mover.add(decided, jobs, served, chance)
        error += left_out * at_stake
        if t < model.horizon - 1:
            spread, lost = arrive(model, t, mover.finish(decided), 0.05 * allowed)
            # Given that arrivals pass a cut, their mean is at most the cut plus 1 plus their usual mean.
            error += lost * (at_stake + worst_job[t] * sum(spread.mass.shape[1:]))
    return Expectation(cost, error)


def _likely_cells(mass: Floats, allowed: float) -> tuple[Ints, float]:
    """The cells that remain when the least likely, with at most this mass in all, are left out; and that mass."""
    flat = mass.ravel()
    by_octave = np.zeros(_OCTAVES)
    _sum_by_exponent(flat, flat.view(np.int64), by_octave)
    sums = by_octave.cumsum()
    octaves = int(np.searchsorted(sums, min(allowed, sums[-1] / 2), side="right"))
    if octaves == 0:
        return np.flatnonzero(flat), 0.0
    return np.flatnonzero(flat >= 2.0 ** (octaves - 1023)), float(sums[octaves - 1])


@kernel
def _sum_by_exponent(mass: Floats, bits: Ints, sums: Floats) -> None:
    for i in range(len(mass)):
        if mass[i] > 0:
            sums[bits[i] >> 52] += mass[i]
