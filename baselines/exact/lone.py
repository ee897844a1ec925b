"""What one job costs by itself, and why that bounds the optimum of a system with capped queues.

Let V be the optimal cost to go, and e one more waiting job. Then  least ≤ V(x + e) − V(x) ≤ parked.

- A controller with the extra job can ignore it for ever, at the *parked* cost of a job that is never served.
- A controller without it can imagine it, draw its fate, and act as if it were there. That is feasible, since the
  real jobs then use no more than the imagined ones. It saves what the job would have cost, and that is at least
  the *least* cost of a job with the servers to itself.

So take every job that passes a cap out of the system, and charge for it at once. By induction over the periods,
charging ``least`` gives a lower bound on V in every state, and charging ``parked`` gives an upper bound.
"""

from typing import NamedTuple

import numpy as np

from qenv.scenario.model import SERVED, WAITING, Floats, Ints, Model


class LoneCosts(NamedTuple):
    """(period 0 … T, class), for a job that is present at the start of that period. They include `holding`."""

    least: Floats
    parked: Floats


def holding(model: Model, t: int) -> Floats:
    """Per class: what a job pays for being present at the start of period ``t``."""
    if t == 0 and not model.cycle:
        return np.zeros(model.n_classes)
    return model.terminal_weight * model.cost if t == model.periods else model.cost


def lone_costs(model: Model) -> LoneCosts:
    served, waiting = model.survival(SERVED), model.survival(WAITING)
    leaving = model.abandonment * model.abandonment_cost
    least, parked = np.tile(holding(model, model.periods), (2, model.periods + 1, 1))
    for t in reversed(range(model.periods)):
        least[t] = holding(model, t) + np.minimum(served @ least[t + 1], leaving + waiting @ least[t + 1])
        parked[t] = holding(model, t) + leaving + waiting @ parked[t + 1]
    return LoneCosts(least, parked)


def least_total(model: Model, lone: LoneCosts, initial: Ints) -> float:
    """A lower bound on every policy's cost: that of a system with servers for all."""
    return float(initial @ lone.least[0] + (model.arrival[:-1] * lone.least[1:]).sum())
