"""Scoring rules on resampled windows of a log, so that the winner suits such jobs and not just these.

A sample has several windows from all over the log, each with its load changed a little. They are laid end to end, with
gaps in which the system empties, so that one replay plays them all.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qenv.events.cycles import cycle_of
from qenv.events.disciplines import Discipline
from qenv.events.dispatch import dispatch
from qenv.events.jobs import Jobs, Schedule, waiting_costs
from qenv.periods.policy import Policy
from qenv.scenario import Scenario
from qenv.scenario.model import Floats
from qenv.support.threads import in_parallel

SAMPLES = 10
_WINDOWS = 8  # in a sample
_WINDOW_JOBS = 4000  # or a third of the jobs, if that is fewer
_LOAD_CHANGE = 0.05  # at most, up or down
_MARGIN = 0.65  # The longest wait is the noisiest of figures, so the penalty begins at this share of its limit.
_PENALTY = 1.3  # for passing that by 100% in every window, as a share of the baseline's cost


class Limit(NamedTuple):
    """On the longest wait: so many times the baseline's, or so many seconds."""

    times: float | None = 2.0
    seconds: float = math.inf

    def given(self, baseline: float) -> float:
        return self.seconds if self.times is None else self.times * baseline


class Samples:
    def __init__(
        self,
        scenario: Scenario,
        jobs: Jobs,
        period: float,
        baseline: Callable[[Jobs], Schedule],
        limit: Limit,
        rng: np.random.Generator,
    ) -> None:
        self._scenario = scenario
        self._period = period
        self._length = min(_WINDOW_JOBS, math.ceil(len(jobs.kind) / 3))
        self._samples = [self._draw(jobs, rng) for _ in range(SAMPLES)]
        schedules = [baseline(sample) for sample in self._samples]
        self._baseline_cost = np.mean([self._cost(*pair) for pair in zip(self._samples, schedules, strict=True)])
        longest = np.array([self._longest(schedule) for schedule in schedules])
        # The baseline's longest wait in a typical window. A calm window is held to no less.
        self.typical_longest = float(np.median(longest[longest > 0])) if longest.any() else 0.0
        longest = np.maximum(longest, self.typical_longest)
        limits = np.vectorize(limit.given, otypes=[float])(longest)
        self._allowed = np.maximum(np.clip(longest, _MARGIN * limits, limits), 1e-9)

    def _draw(self, jobs: Jobs, rng: np.random.Generator) -> Jobs:
        """Durations are scaled and not arrival times, so that arrivals stay aligned with the capacity schedule."""
        cycle = cycle_of(self._scenario) * self._period
        places = (np.arange(_WINDOWS) + rng.random(_WINDOWS)) / _WINDOWS
        firsts = (places * (len(jobs.kind) - self._length + 1)).astype(np.int64)
        windows = jobs.part((firsts[:, None] + np.arange(self._length)).ravel())
        factor = rng.uniform(1 - _LOAD_CHANGE, 1 + _LOAD_CHANGE, _WINDOWS).repeat(self._length)
        # This bounds a window's makespan: its jobs could run one after another, and each wait a whole cycle.
        gap = jobs.arrival[-1] + 2 * windows.duration.reshape(_WINDOWS, -1).sum(axis=1).max() + self._length * cycle
        return windows._replace(
            arrival=windows.arrival + math.ceil(gap / cycle) * cycle * np.arange(_WINDOWS).repeat(self._length),
            duration=windows.duration * factor,
            request=None if windows.request is None else windows.request * factor,
            limit=None if windows.limit is None else windows.limit * factor,
        )

    def _cost(self, jobs: Jobs, schedule: Schedule) -> float:
        return float(waiting_costs(self._scenario, self._period, jobs, schedule).sum())

    def _longest(self, schedule: Schedule) -> Floats:
        return np.asarray(schedule.wait.reshape(_WINDOWS, -1).max(axis=1))

    def score(self, policy: Discipline | Policy, sample: int) -> float:
        """The cost of waiting as a share of the baseline's mean, plus a penalty for long waits. Less is better."""
        jobs = self._samples[sample]
        schedule = dispatch(self._scenario, policy, jobs, self._period)
        if schedule.unfinished.any():
            return math.inf
        excess = np.maximum(self._longest(schedule) / self._allowed[sample] - 1, 0)
        return float(self._cost(jobs, schedule) / (self._baseline_cost or 1) + _PENALTY * excess.mean())

    def scores(self, trials: list[tuple[Discipline | Policy, int]]) -> list[float]:
        """Of built-in policies, each on its sample, using every core."""

        def work(part: int, parts: int) -> list[float]:
            mine = trials[len(trials) * part // parts : len(trials) * (part + 1) // parts]
            return [self.score(policy, sample) for policy, sample in mine]

        return list(itertools.chain(*in_parallel(work, len(trials))))

    def mean_score(self, policy: Discipline | Policy) -> float:
        return float(np.mean(self.scores([(policy, sample) for sample in range(SAMPLES)])))
