"""Following the fluid linear program in the real, random system.

The program's dual prices say what serving one job is worth in each period, with the future counted. A
knapsack on those prices adapts to whatever state has come about, and packs whole jobs. Classes that share
the capacity in the plan have equal prices per server, so the plan's own split breaks that tie.
"""

import numpy as np

from baselines.fluid.program import fluid_program
from baselines.rules.knapsack import best_packings
from qenv.periods.feasibility import room_left
from qenv.periods.policy import BasePolicy
from qenv.scenario.keys import Scenario
from qenv.scenario.model import SERVED, WAITING, Ints
from qenv.support.diagnostics import report

_PLANNED = 1.0001  # Enough to break a tie, too little to strand a server for.


class FluidPolicy(BasePolicy):
    def __init__(self, scenario: Scenario, name: str) -> None:
        super().__init__(scenario, name)
        model = self.model
        plan, prices = fluid_program(scenario)
        saved = model.survival(WAITING) - model.survival(SERVED)
        scores = prices @ saved.T + model.abandonment * model.abandonment_cost
        self._harmful = scores < -1e-9 * np.abs(scores).max()  # Waiting is cheaper, as when such jobs soon leave.
        self._scores = np.maximum(scores, 0)
        present = plan.jobs[:-1]
        self._share = np.where(present > 1e-9, plan.served / np.maximum(present, 1e-9), 1).clip(0, 1)

    def _allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        waiting = np.where(self._harmful[t], 0, jobs - busy)
        planned = np.clip(np.rint(self._share[t] * jobs).astype(np.int64) - busy, 0, waiting)
        # Each class is two items: its planned jobs, and the rest.
        packings = best_packings(
            np.vstack([self.model.need] * 2),
            np.concatenate([_PLANNED * self._scores[t], self._scores[t]]),
            np.hstack([planned, waiting - planned]),
            room_left(self.model, t, busy),
        )
        report(packings.shortfall)
        return busy + packings.take.reshape(len(jobs), 2, -1).sum(axis=1)
