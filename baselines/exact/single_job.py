"""The single-job bounds: what one job costs by itself, and why that bounds the optimum with capped queues.

Let V be the optimal cost to go, and e one more waiting job. Then  lower ≤ V(x + e) − V(x) ≤ upper.

- A controller with the extra job can ignore it for ever. So ``upper`` is the cost of a job that is never served.
- A controller without it can imagine it, draw its fate, and act as if it were there. That is feasible, since the
  real jobs then use no more than the imagined ones. It saves what the job would have cost. So ``lower`` is the
  optimal cost of a job with the servers to itself.

Now take every job that passes a cap out of the system, and charge for it at once. By induction over the periods,
charging ``lower`` gives a lower bound on V in every state, and charging ``upper`` gives an upper bound.
"""

from typing import NamedTuple

import numpy as np

from qenv.scenario.model import SERVED, WAITING, Floats, Ints, Model


class OverflowPrices(NamedTuple):
    """(period 0 … T, class): the charge for a job past its cap at the start of that period, with `holding_cost`."""

    lower: Floats
    upper: Floats


def holding_cost(model: Model, t: int) -> Floats:
    """Per class: what a job pays for being present at the start of period ``t``."""
    if t == 0 and not model.cycle:
        return np.zeros(model.n_classes)
    return model.terminal_weight * model.cost if t == model.periods else model.cost


def single_job_costs(model: Model) -> OverflowPrices:
    served, waiting = model.survival(SERVED), model.survival(WAITING)
    leaving = model.abandonment * model.abandonment_cost
    lower, upper = np.tile(holding_cost(model, model.periods), (2, model.periods + 1, 1))
    for t in reversed(range(model.periods)):
        lower[t] = holding_cost(model, t) + np.minimum(served @ lower[t + 1], leaving + waiting @ lower[t + 1])
        upper[t] = holding_cost(model, t) + leaving + waiting @ upper[t + 1]
    return OverflowPrices(lower, upper)


def least_total(model: Model, prices: OverflowPrices, initial: Ints) -> float:
    """A lower bound on every policy's cost: that of a system with servers for all."""
    return float(initial @ prices.lower[0] + (model.arrival[:-1] * prices.lower[1:]).sum())
