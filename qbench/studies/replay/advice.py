"""Each policy against the baseline, job by job, and whether one is worth adopting."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from baselines.tuning.resampling import Limit
from qbench.studies.replay.blocks import block_contrast, block_mean, block_ratio, blocks_of
from qenv import Scenario
from qenv.events.jobs import Jobs, Schedule, by_job, waiting_costs
from qenv.scenario.model import Floats
from qenv.support.statistics import Estimate

_WORTH_IT = 0.02  # of the cost of waiting
# A user waits clearly longer if their mean wait rises by these shares of itself, and of the baseline's mean wait.
_CLEARLY, _NOTICEABLY = 0.25, 0.1


@dataclass(frozen=True)
class Difference:
    """A policy's figure less the baseline's."""

    wait: Estimate  # seconds per job
    share: Estimate  # of the baseline's cost of waiting and of losses. With equal costs, that of the mean wait
    contrast: Estimate  # of the costs of waiting, block by block
    blocks: int
    lost: Estimate  # in the share of the jobs
    later: float  # the share of the jobs that wait longer
    loses_for_free: bool  # whether it loses more of the jobs whose loss has no price
    users: int  # 0 if the log names none
    users_later: int  # those who wait clearly longer

    @property
    def is_clear_saving(self) -> bool:
        """The share alone can look certain when one bad stretch holds all the waiting."""
        is_clear = self.share.mean < -max(self.share.ci95, _WORTH_IT) and self.contrast.mean < -self.contrast.ci95
        return is_clear and not self.loses_for_free


@dataclass(frozen=True)
class Advice:
    baseline: str
    limit: float  # on the longest wait, in seconds
    differences: dict[str, Difference]
    candidate: str | None  # the policy that the verdict is about
    keeps_limit: bool
    better: str | None  # one that saves more than the adopted one, and keeps the limit too

    @property
    def adopt(self) -> str | None:
        clear = self.candidate is not None and self.differences[self.candidate].is_clear_saving
        return self.candidate if clear and self.keeps_limit else None


def advise(
    scenario: Scenario,
    period: float,
    jobs: Jobs,
    schedules: Mapping[str, Schedule],
    baseline: str,
    rivals: Sequence[str],
    limit: Limit,
    chosen: Sequence[str] = (),
) -> Advice:
    """Rivals that are worth adopting come first as candidates, then those ``chosen`` in advance, then the cheapest."""
    base = schedules[baseline]
    differences = {name: _difference(scenario, period, jobs, schedule, base) for name, schedule in schedules.items()}
    longest = limit.given(float(base.wait.max()))

    def fails(name: str) -> bool:
        return bool(schedules[name].wait.max() > longest or schedules[name].unfinished.any())

    def is_worth_it(name: str) -> bool:
        return not fails(name) and differences[name].is_clear_saving

    others = sorted((name for name in rivals if name != baseline), key=lambda name: differences[name].share.mean)
    candidate = min(others, key=lambda name: (not is_worth_it(name), name not in chosen), default=None)
    if candidate is None:
        return Advice(baseline, longest, differences, None, False, None)
    to_beat = differences[candidate].share.mean - _WORTH_IT
    better = next((name for name in others if is_worth_it(name) and differences[name].share.mean < to_beat), None)
    return Advice(baseline, longest, differences, candidate, not fails(candidate), better)


def _difference(scenario: Scenario, period: float, rows: Jobs, schedule: Schedule, base: Schedule) -> Difference:
    cost, base_cost = (rows.totals(waiting_costs(scenario, period, rows, each)) for each in (schedule, base))
    is_free = np.array([job.abandonment_cost == 0 for job in scenario.classes])[rows.kind]
    loses_for_free = bool((is_free & schedule.lost).sum() > (is_free & base.lost).sum())
    (_, schedule), (jobs, base) = by_job(rows, schedule), by_job(rows, base)
    blocks = blocks_of(jobs, schedule, base)
    longer = schedule.wait - base.wait
    share = Estimate(np.inf if cost.any() else 0.0, 0.0)
    if base_cost.any():
        share = block_ratio(cost - base_cost, base_cost, blocks)
    contrast = block_contrast(cost, base_cost, blocks)
    if contrast.ci95 == math.inf and (
        longer.any() or (cost != base_cost).any()
    ):  # Nearly all the waiting lies in a few blocks.
        share = Estimate(share.mean, math.inf)
    before = _mean_by_user(jobs, base.wait)
    after = _mean_by_user(jobs, schedule.wait)
    return Difference(
        wait=block_mean(longer, blocks),
        share=share,
        contrast=contrast,
        blocks=len(np.unique(blocks)),
        lost=block_mean(schedule.lost.astype(float) - base.lost, blocks),
        loses_for_free=loses_for_free,
        later=float((longer > 1e-6).mean()),
        users=len(before),
        users_later=int((after - before > np.maximum(_CLEARLY * before, _NOTICEABLY * base.wait.mean())).sum()),
    )


def _mean_by_user(jobs: Jobs, wait: Floats) -> Floats:
    if jobs.user is None:
        return np.zeros(0)
    known = jobs.user >= 0
    counts = np.bincount(jobs.user[known])
    return np.asarray(np.bincount(jobs.user[known], wait[known])[counts > 0] / counts[counts > 0])
