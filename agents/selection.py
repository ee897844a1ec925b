"""The final choice among checkpoints in the long run: by runs long enough for a growing queue to show.

The learning curve's short runs favour a policy that starves a rare class, since its queue has no time to build.
"""

import math
from collections.abc import Sequence

import numpy as np

from agents.agent import Unsettled
from qenv.periods.playing import PRESENT, WAITED
from qenv.periods.policy import Policy
from qenv.periods.runs import Runs
from qenv.periods.steady_state import still_growing
from qenv.scenario.keys import Scenario
from qenv.scenario.load import is_overloaded, longest_stay, mean_work, rarest_arrivals
from qenv.scenario.model import Floats, model_of
from qenv.support.statistics import half_width

_RUNS = 64
_LEAST_PERIODS = 4096  # that a run may take, whatever the budget
_ARRIVALS = 8  # Growth may not show until a run has had so many arrivals of the rarest class,
_STAYS = 20  # and has lasted so many of the longest mean service time.
_SETTLED = 1.1  # times as many waiting jobs, when the time doubles


def is_clearly_positive(excess: Floats) -> bool:
    """By three standard errors."""
    return bool(excess.mean() > 1.5 * half_width(excess))


class _Finalist:
    """Runs that double in length. The second half is measured, and set against the second quarter."""

    def __init__(self, scenario: Scenario, policy: Policy, seed: int, quarter: int) -> None:
        self.runs = Runs(scenario, policy, seed, count=_RUNS)
        self.runs.play(quarter)
        self.late = self.early = self.runs.play(quarter)
        self.costs: list[Floats] = []  # of each run's second half, after each doubling

    def double(self) -> None:
        self.early = self.late
        self.late = self.runs.play(self.runs.periods)
        self.costs.append(self.late.costs)

    def excess_over(self, other: "_Finalist") -> Floats:
        """Per run, over the latest periods that both have played. Queues start empty, so shorter runs look cheaper."""
        last = min(len(self.costs), len(other.costs)) - 1
        return self.costs[last] - other.costs[last]

    @property
    def growing(self) -> list[int]:
        """The classes whose queues seem to grow without end."""
        flags = still_growing(self.runs.model, self.early.means[PRESENT], self.late.means[PRESENT])
        return list(np.flatnonzero(flags).tolist())

    @property
    def rising(self) -> list[int]:
        """The classes whose queues are on the rise. Jobs in service are left out, since they would hide it.

        In short runs any rise counts, since they are too noisy to show that it is none.
        """
        rises = self.late.means[WAITED] - _SETTLED * self.early.means[WAITED]
        is_short = self.runs.periods < _LEAST_PERIODS
        return [k for k, rise in enumerate(rises) if (rise.mean() > 0 if is_short else is_clearly_positive(rise))]

    @property
    def settled(self) -> bool:
        """Longer runs would show about the same cost."""
        return not (self.rising or self.growing)

    @property
    def workload(self) -> float:
        return float(self.late.means[PRESENT].mean(axis=1) @ mean_work(self.runs.model))


def select(scenario: Scenario, policies: Sequence[Policy], seed: int, periods: float) -> tuple[int, Unsettled | None]:
    """The index of the best policy, and its queues that have not settled. Later policies win ties.

    The runs double until the leader has settled and nobody else may yet beat it, or ``periods`` in all allow no more.
    """
    model = model_of(scenario)
    for_growth = max(_ARRIVALS / rarest_arrivals(model), _STAYS * longest_stay(model))
    for_costs = periods / len(policies) if len(policies) > 1 else 0
    shortest = min(max(for_growth, for_costs), _LEAST_PERIODS)
    quarter = scenario.cycle * math.ceil(shortest / 4 / scenario.cycle)
    finalists = [_Finalist(scenario, policy, seed, quarter) for policy in policies]
    left = due = finalists
    while True:
        for each in due:
            each.double()
        leader = _leader(left)
        # Queues start empty, so a cost can only rise. One that is no lower than a settled leader's is out.
        if leader.settled:
            left = [each for each in left if each is leader or each.excess_over(leader).mean() < 0]
        due = _affordable(left, periods - sum(each.runs.periods for each in finalists))
        if not due or all(each.settled for each in left):
            return finalists.index(leader), _unsettled(scenario, leader)
        left = [each for each in left if each in due or not each.growing]  # or its work would be measured too early


def _affordable(finalists: Sequence[_Finalist], periods: float) -> list[_Finalist]:
    """Those whose runs can double within ``periods``. If not all can, the unsettled with the least work come first.

    A rare class's queue takes long to fill from empty, and until then a stable policy can seem to starve it.
    """
    due = []
    for each in sorted(finalists, key=lambda each: (each.settled, each.workload)):
        if each.runs.periods < _LEAST_PERIODS or each.runs.periods <= periods:
            due.append(each)
            periods -= each.runs.periods
    return due


def _leader(finalists: Sequence[_Finalist]) -> _Finalist:
    """Growth counts before cost. If all grow, it is the one with the least work, which wastes the least capacity."""
    steady = [each for each in finalists if not each.growing]
    if not steady:
        return min(finalists, key=lambda each: each.workload)
    return min(reversed(steady), key=lambda each: sum(is_clearly_positive(each.excess_over(other)) for other in steady))


def _unsettled(scenario: Scenario, finalist: _Finalist) -> Unsettled | None:
    if finalist.settled and not is_overloaded(finalist.runs.model):
        return None
    classes = tuple(scenario.names[k] for k in finalist.growing or finalist.rising)
    return Unsettled(classes=classes, periods=finalist.runs.periods, growing=bool(finalist.growing))
