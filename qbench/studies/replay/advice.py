"""Each policy against the baseline, job by job, and whether one is worth adopting."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from baselines.tuning.by_replay import Limit
from qbench.studies.replay.blocks import block_mean, block_ratio, blocks_of
from qenv import Scenario
from qenv.events.dispatch import Jobs, Schedule
from qenv.scenario.model import model_of
from qenv.support.statistics import Estimate

_WORTH_IT = 0.02  # of the cost of waiting


@dataclass(frozen=True)
class Difference:
    """A policy's figure less the baseline's."""

    wait: Estimate  # seconds per job
    share: Estimate  # of the baseline's cost of waiting. With equal costs, that is the share of the mean wait
    cost: Estimate  # of waiting, per job
    blocks: int
    later: float  # the share of the jobs that wait longer

    @property
    def is_clear_saving(self) -> bool:
        """The share alone can look certain when one bad stretch holds all the waiting."""
        return self.share.mean < -max(self.share.ci95, _WORTH_IT) and self.cost.mean < -self.cost.ci95


@dataclass(frozen=True)
class Advice:
    baseline: str
    limit: float  # on the longest wait, in seconds
    differences: dict[str, Difference]
    candidate: str | None  # the policy that the verdict is about
    keeps_limit: bool

    @property
    def adopt(self) -> str | None:
        clear = self.candidate is not None and self.differences[self.candidate].is_clear_saving
        return self.candidate if clear and self.keeps_limit else None


def advise(
    scenario: Scenario, jobs: Jobs, schedules: Mapping[str, Schedule], baseline: str, rivals: list[str], limit: Limit
) -> Advice:
    """The candidate is the cheapest of the ``rivals`` that keeps the limit, or else the cheapest of all."""
    base = schedules[baseline]
    differences = {name: _difference(scenario, jobs, schedule, base) for name, schedule in schedules.items()}
    longest = limit.given(float(base.wait.max()))

    def fails(name: str) -> bool:
        return bool(schedules[name].wait.max() > longest or np.isnan(schedules[name].end).any())

    def merit(name: str) -> tuple[bool, float]:
        return fails(name) or not differences[name].is_clear_saving, differences[name].share.mean

    candidate = min((name for name in rivals if name != baseline), key=merit, default=None)
    return Advice(baseline, longest, differences, candidate, candidate is not None and not fails(candidate))


def _difference(scenario: Scenario, jobs: Jobs, schedule: Schedule, base: Schedule) -> Difference:
    blocks, longer = blocks_of(jobs, schedule, base), schedule.wait - base.wait
    cost = model_of(scenario).cost[jobs.kind]
    share = Estimate(np.inf if cost @ longer else 0.0, 0.0)
    if cost @ base.wait:
        share = block_ratio(cost * longer, cost * base.wait, blocks)
    return Difference(
        wait=block_mean(longer, blocks),
        share=share,
        cost=block_mean(cost * longer, blocks),
        blocks=len(np.unique(blocks)),
        later=float((longer > 1e-6).mean()),
    )
