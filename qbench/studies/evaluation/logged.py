"""Outcomes from replaying a log."""

import dataclasses
from typing import Any

import numpy as np

from qbench.studies.evaluation import tally
from qbench.studies.evaluation.outcome import OVERLOADED, Effort, Evaluator, Outcome
from qbench.studies.replay.blocks import blocks_of
from qbench.studies.replay.jobs import offered_load
from qenv import Scenario
from qenv.events.cycles import capacity_cycle
from qenv.events.dispatch import dispatch
from qenv.events.jobs import Jobs, by_job
from qenv.periods.summary import Verdict

_EXHAUSTIVE_JOBS = 8_000_000  # replayed in all


class LogEvaluator(Evaluator):
    """``date`` is when period 0 begins, if the log has dates."""

    is_job_level = True
    is_random = False

    def __init__(self, jobs: Jobs, period: float, date: float | None, episodes: int) -> None:
        self.episodes = episodes
        self.exhaustive_up_to = max(_EXHAUSTIVE_JOBS // len(jobs.kind), 1)
        self._jobs = jobs
        self._period = period
        self._span = max(jobs.arrival[-1] - jobs.arrival[0], period)
        self._load = offered_load(jobs)
        self._hours = None if date is None else tally.hours_of(jobs, date)

    def sample(self) -> Jobs:
        return self._jobs

    def __call__(self, scenario: Scenario, policy: Any, effort: Effort) -> Outcome | None:
        jobs = self._jobs
        period = self._period
        capacity = capacity_cycle(scenario)
        if (jobs.need.max(axis=0) > capacity.max(axis=0) + 1e-9).any():
            return None
        # A finite log ends however small the capacity, so an overload must be seen from the work that it brings.
        if (self._load >= capacity.mean(axis=0))[self._load > 0].any():
            return OVERLOADED
        schedule = dispatch(scenario, policy, jobs, period)
        if schedule.unfinished.any():
            names = tuple(scenario.names[k] for k in np.unique(jobs.kind[schedule.unfinished]))
            return Outcome(verdict=Verdict(False, names, round(self._span / period)))

        blocks = blocks_of(*by_job(jobs, schedule), count=effort.paired_with.design if effort.paired_with else None)[
            jobs.job
        ]
        count = int(blocks.max()) + 1
        horizon = scenario.horizon * period
        horizons = np.bincount(blocks) / len(blocks) * self._span / horizon
        costs = tally.row_costs(scenario, period, jobs, schedule)
        # Work that lies after the last arrival is left out, as that time is.
        work = np.minimum(schedule.served, jobs.arrival[0] + self._span - jobs.arrival)[:, None] * jobs.need
        sums = tally.per_job_sums(scenario, period, jobs, schedule, blocks, count, effort.targets)
        sums |= tally.system_sums(scenario, costs, work, blocks, horizons, capacity.mean(axis=0) * horizon)
        by_hour = {}
        if self._hours is not None:
            by_hour = tally.per_job_sums(scenario, period, jobs, schedule, self._hours, tally.HOURS, effort.targets)
        found = tally.Tally(sums, tally.overtime(scenario, policy, period, jobs, schedule), by_hour)
        return dataclasses.replace(tally.outcome_of(scenario, [found], weekly=True, nan_if_empty=True), design=count)
