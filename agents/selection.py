"""The final choice among checkpoints in the long run: by runs long enough for a growing queue to show.

The learning curve's short runs favour a policy that starves a rare class, since its queue has no time to build.
"""

import math
from collections.abc import Sequence

import numpy as np

from qenv.periods.playing import PRESENT
from qenv.periods.policy import Policy
from qenv.periods.runs import Runs
from qenv.periods.steady_state import still_growing
from qenv.scenario.keys import Scenario
from qenv.scenario.load import longest_stay, mean_work, rarest_arrivals
from qenv.scenario.model import Floats, model_of
from qenv.support.errors import quoted
from qenv.support.statistics import half_width

_RUNS = 64
_LEAST_PERIODS = 4096  # that a run may take, whatever the budget
_ARRIVALS = 8  # Growth may not show until a run has had so many arrivals of the rarest class,
_STAYS = 20  # and has lasted so many of the longest mean service time.
_SETTLED = 1.1  # times as many jobs, when the time doubles


def is_clearly_positive(excess: Floats) -> bool:
    """By three standard errors."""
    return bool(excess.mean() > 1.5 * half_width(excess))


class _Finalist:
    """Runs that double in length. The second half is measured, and set against the second quarter."""

    def __init__(self, scenario: Scenario, policy: Policy, seed: int, quarter: int) -> None:
        self.runs = Runs(scenario, policy, seed, count=_RUNS)
        self.runs.play(quarter)
        self.late = self.early = self.runs.play(quarter)

    def double(self) -> None:
        self.early = self.late
        self.late = self.runs.play(self.runs.periods)

    @property
    def growing(self) -> list[int]:
        """The classes whose queues seem to grow without end."""
        flags = still_growing(self.runs.model, self.early.means[PRESENT], self.late.means[PRESENT])
        return list(np.flatnonzero(flags).tolist())

    @property
    def settled(self) -> bool:
        """No class's jobs are clearly on the rise, so longer runs would show about the same cost."""
        rises = self.late.means[PRESENT] - _SETTLED * self.early.means[PRESENT]
        return not any(map(is_clearly_positive, rises))

    @property
    def workload(self) -> float:
        return float(self.late.means[PRESENT].mean(axis=1) @ mean_work(self.runs.model))


def select(scenario: Scenario, policies: Sequence[Policy], seed: int, periods: float) -> tuple[int, str]:
    """The index of the best policy, and a warning if even that one lets a queue grow. Later ones win ties.

    The runs double until the leader has settled and nobody else may yet beat it, or would pass ``periods`` in all.
    """
    model = model_of(scenario)
    for_growth = max(_ARRIVALS / rarest_arrivals(model), _STAYS * longest_stay(model))
    for_costs = periods / len(policies) if len(policies) > 1 else 0
    shortest = min(max(for_growth, for_costs), _LEAST_PERIODS)
    quarter = scenario.cycle * math.ceil(shortest / 4 / scenario.cycle)
    finalists = [_Finalist(scenario, policy, seed, quarter) for policy in policies]
    left = finalists
    while True:
        for each in left:
            each.double()
        leader = _leader(left)
        # Queues start empty, so a cost can only rise. One that is no lower than a settled leader's is out.
        if leader.settled:
            left = [each for each in left if each is leader or each.late.costs.mean() < leader.late.costs.mean()]
        length = leader.runs.periods
        spent = sum(each.runs.periods for each in finalists)
        out_of_time = length >= _LEAST_PERIODS and spent + length * len(left) > periods
        if out_of_time or (len(left) == 1 and not leader.growing) or all(each.settled for each in left):
            return finalists.index(leader), _warning(scenario, leader)


def _leader(finalists: Sequence[_Finalist]) -> _Finalist:
    """Growth counts before cost. If all grow, it is the one with the least work, which wastes the least capacity."""
    steady = [each for each in finalists if not each.growing]
    if not steady:
        return min(finalists, key=lambda each: each.workload)
    lowest = min((each.late.costs for each in steady), key=np.mean)
    return next(each for each in reversed(steady) if not is_clearly_positive(each.late.costs - lowest))


def _warning(scenario: Scenario, finalist: _Finalist) -> str:
    if not finalist.growing:
        return ""
    queues = " and of ".join(quoted(scenario.names[k]) for k in finalist.growing)
    return (
        f"the agent does not seem to be stable: after {finalist.runs.periods:,} periods, the queue of {queues} was "
        "still growing. Its learning curve comes from shorter runs, and is no long-run cost. "
        "Compare it with tuned, or start from that"
    )
