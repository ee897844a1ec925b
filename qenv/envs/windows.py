"""Where the episodes of the job-by-job environments get their jobs: a stretch of a log, or draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qenv.envs.options import known_options
from qenv.events.drawn import drawn_period, episode_jobs, horizon_jobs, mean_arrivals
from qenv.events.jobs import Jobs
from qenv.periods.sampling import root_key
from qenv.scenario.keys import Scenario
from qenv.support import limits
from qenv.support.errors import InputError
from qenv.support.validation import at, whole


@dataclass(frozen=True, eq=False)
class LoggedWindows:
    jobs: Jobs
    period: float
    length: int

    def requested(self, options: Any) -> int | None:
        """The first job that the options of ``reset`` ask for."""
        first = known_options(options, "first").get("first")
        return None if first is None else at("options['first']", whole(0, len(self.jobs.kind) - self.length), first)

    def next(self, rng: np.random.Generator, first: int | None) -> tuple[int, Jobs]:
        first = int(rng.integers(len(self.jobs.kind) - self.length + 1)) if first is None else first
        return first, self.jobs.part(slice(first, first + self.length))


class DrawnWindows:
    """The first ``length`` jobs that the scenario brings as its schedules repeat. With None, those of its horizon."""

    def __init__(self, scenario: Scenario, length: int | None) -> None:
        self.period = drawn_period(scenario)
        self._scenario = scenario
        self._length = length
        rate = float(mean_arrivals(scenario).sum())
        self._periods = int(1.2 * length / rate) + 1 if length and rate else scenario.horizon
        if self._periods > limits.LOG_ROWS:
            raise InputError(f"window = {length}: so many jobs take over {limits.LOG_ROWS:,} periods to arrive")
        self._can_extend = bool(length and rate)

    def requested(self, options: Any) -> None:
        known_options(options)

    def next(self, rng: np.random.Generator, first: int | None) -> tuple[int, Jobs]:
        key = root_key(rng)
        periods = self._periods
        jobs = self._drawn(key, periods)
        while self._can_extend and jobs.arrives.sum() < (self._length or 0):
            periods *= 2
            jobs = self._drawn(key, periods)
        return 0, jobs.whole_jobs(np.arange(jobs.arrives.sum())[: self._length])

    def _drawn(self, key: np.uint64, periods: int) -> Jobs:
        if self._scenario.real:
            return horizon_jobs(self._scenario, self.period, periods, np.random.default_rng(int(key)))
        return episode_jobs(self._scenario, key, periods)


Windows = LoggedWindows | DrawnWindows
