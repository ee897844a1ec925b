"""Outcomes from single jobs that are drawn from the scenario. Every plan and policy meets the same jobs.

In the long run, a replication starts empty, and its blocks of time after the warm-up are the samples (batch means).
It is made longer until those look stationary and independent. Then replications are added while a target is too close
to call. A *row* is one stage of one job.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qbench.studies.evaluation import tally
from qbench.studies.evaluation.outcome import (
    COST,
    OVERLOADED,
    REPORT_STREAM,
    SEARCH_STREAM,
    Effort,
    Evaluator,
    Metric,
    Outcome,
)
from qbench.studies.what_if import WhatIf
from qenv import Scenario, TooLargeError
from qenv.events.cycles import capacity_cycle, cycle_seconds
from qenv.events.dispatch import dispatch, is_compiled
from qenv.events.drawn import drawn_jobs, drawn_period, horizon_jobs, mean_arrivals
from qenv.events.jobs import Jobs, Schedule, entry_times
from qenv.events.stages import stage_laws, stages_per_job, work_per_job
from qenv.periods.summary import Verdict
from qenv.scenario.load import is_overloaded
from qenv.scenario.model import SERVED, WAITING, Floats, initial_jobs, model_of
from qenv.support import budgets, limits
from qenv.support.threads import in_parallel
from qenv.support.units import DAY

# Seconds, by estimate: to play a row of the jobs, to ask Python about one or about a period, and to begin an episode.
_PER_ROW, _PER_CALL, _PER_EPISODE = 7e-7, 2e-5, 1e-3
_LEAST_SECONDS = 0.02  # for a replication, however few its jobs
_ROWS, _ROWS_IN_PYTHON = 100_000, 20_000  # in a replication, at first
_LONGER = (1, 4, 16)  # times as long, where it is not in steady state
_STAYS = 200  # A replication lasts so many of the longest mean durations, if _LONGER[-1] times its rows allow that.
_BLOCKS, _FEWEST_BLOCKS = 20, 4
_EPISODES, _FEWEST_EPISODES = 2000, 20
_CLEAR = 1.5  # half-widths between a figure and its target. It is less than for counts, whose samples are cheaper.
_FIRST_SHARE = 0.1  # of the effort, for figures that are shown. The rest is for targets that are too close to call.
# How the second half of a replication may differ from the first, in the mean number of jobs present.
_SIGNIFICANT = 2.5  # standard errors
_DRIFT = 1.2  # times as many. Past this, it is not yet in steady state
_GROWTH, _GROWTH_JOBS = 1.8, 20  # times as many, and so many more. Linear growth gives over twice as many
_AUTOCORRELATION = 0.6  # the most between neighbouring blocks
_KEPT_ROWS = 2_000_000


class Design(NamedTuple):
    """A replication, in periods."""

    block: int  # whole cycles
    blocks: int

    @property
    def warm_up(self) -> int:
        return self.block * math.ceil(self.blocks / 7)

    @property
    def periods(self) -> int:
        """One more block follows those that are measured, so that their jobs meet later arrivals too."""
        return self.warm_up + self.block * (self.blocks + 1)


class _Played(NamedTuple):
    tally: tally.Tally
    present: Floats  # (block, class): the mean number of jobs
    stuck: tuple[str, ...]  # the classes that the policy has stopped serving


class DrawnEvaluator(Evaluator):
    """``scenario`` is today's. With ``episodes``, it plays that many horizons in all, whatever the effort.

    ``rows`` fixes the length of a replication, which otherwise depends on how fast the policy is.
    """

    is_job_level = True
    exhaustive_up_to = budgets.EXHAUSTIVE_LONG_RUN_PLANS

    def __init__(self, scenario: Scenario, what_if: WhatIf, episodes: int | None, seed: int, rows: int = 0) -> None:
        # Laws in periods cannot be scaled once they are drawn.
        self._source = scenario if scenario.real else what_if.scenario(scenario)
        self._what_if = what_if if scenario.real else WhatIf()
        self._seed = seed
        self._rows = rows
        self._given_episodes = episodes
        self._period = drawn_period(scenario)
        self._laws = stage_laws(self._source, self._period, in_periods=not scenario.real)
        stages = stages_per_job(self._laws)
        self._rows_per_period = float(mean_arrivals(scenario) @ stages)
        # Up to twice the demand keeps today's design, so that the two can be paired.
        self._rows_per_period *= max((*what_if.demand, 2)) / 2
        self._initial_rows = float(initial_jobs(scenario) @ stages)
        self._kept: dict[tuple[object, ...], Jobs] = {}
        self.episodes = episodes or self._affordable_episodes(scenario, compiled=True, seconds=0.5)

    def sample(self) -> Jobs:
        return self._jobs(self._design(_ROWS) if self._source.long_run else None, 0, searching=False)

    def __call__(self, scenario: Scenario, policy: Any, effort: Effort) -> Outcome:
        compiled = is_compiled(scenario, policy)
        if scenario.long_run:
            return self._in_steady_state(scenario, policy, effort, compiled)
        episodes = self.episodes if compiled else self._affordable_episodes(scenario, False, effort.seconds)
        episodes = (
            len(effort.paired_with.samples[Metric(COST)]) if effort.paired_with else self._given_episodes or episodes
        )
        return self._over_the_horizon(scenario, policy, effort, episodes)

    def _seconds(self, periods: float, compiled: bool) -> float:
        rows = self._rows_per_period * periods
        return rows * _PER_ROW + (0 if compiled else (2 * rows + periods / 4) * _PER_CALL)

    def _affordable_episodes(self, scenario: Scenario, compiled: bool, seconds: float) -> int:
        each = _PER_EPISODE / 2 + self._initial_rows * _PER_ROW + self._seconds(scenario.horizon, compiled)
        return int(np.clip(seconds / each, _FEWEST_EPISODES, _EPISODES))

    def _jobs(self, design: Design | None, index: int, searching: bool) -> Jobs:
        """Those of a replication, or without a design of an episode."""
        key = (design, index, searching)
        if (jobs := self._kept.get(key)) is not None:
            return jobs
        rng = np.random.default_rng([self._seed, SEARCH_STREAM if searching else REPORT_STREAM, index, *(design or ())])
        periods = range(design.periods if design else self._source.horizon)
        if design:
            jobs = drawn_jobs(self._source, self._period, periods, rng)
        else:
            jobs = horizon_jobs(self._source, self._period, len(periods), rng)
        jobs = self._what_if.on_drawn(self._source, jobs, self._period, periods, rng)
        if design and len(jobs.kind) + sum(len(each.kind) for each in list(self._kept.values())) < _KEPT_ROWS:
            self._kept[key] = jobs
        return jobs

    def _over_the_horizon(self, scenario: Scenario, policy: Any, effort: Effort, episodes: int) -> Outcome:
        period = self._period
        end = scenario.horizon * self._period
        offered = tally.capacity_at(scenario, period, np.linspace(0, end, 1 + 24 * min(scenario.horizon, 10_000))[:-1])
        terminal = (scenario.terminal_weight - 1) * model_of(scenario).cost
        tallies = []
        for episode in range(episodes):
            jobs = self._jobs(None, episode, effort.searching)
            schedule = dispatch(scenario, policy, jobs, period, until=end)
            block = np.zeros_like(jobs.kind)
            costs = tally.row_costs(scenario, period, jobs, schedule) + terminal[jobs.kind] * schedule.unfinished
            work = schedule.served[:, None] * jobs.need
            sums = tally.per_job_sums(scenario, period, jobs, schedule, block, 1, effort.targets)
            sums |= tally.system_sums(scenario, costs, work, block, np.ones(1), offered.mean(axis=0) * end)
            tallies.append(tally.Tally(sums, tally.overtime(scenario, policy, period, jobs, schedule, last=end), {}))
        return tally.outcome_of(scenario, tallies, weekly=False, nan_if_empty=False)

    def _design(self, rows: int, longer: int = 1) -> Design:
        means = self._laws.mean[SERVED]
        cycle = self._source.cycle
        by_rows = rows / max(self._rows_per_period, 1e-3 * rows / limits.HORIZON)
        by_stays = _STAYS * means[np.isfinite(means)].max(initial=0) / self._period
        periods = longer * max(by_rows, min(by_stays, _LONGER[-1] / longer * by_rows))
        blocks = int(np.clip(periods / cycle, _FEWEST_BLOCKS, _BLOCKS))
        design = Design(cycle * max(round(periods / cycle / (blocks + 4)), 1), blocks)
        if design.periods * self._rows_per_period > limits.LOG_ROWS:
            raise TooLargeError(
                f"a few cycles of this scenario's schedules bring over {limits.LOG_ROWS:,} jobs, too many to play one "
                "by one. Give it shorter schedules, or count the horizon only"
            )
        return design

    def _in_steady_state(self, scenario: Scenario, policy: Any, effort: Effort, compiled: bool) -> Outcome:
        if _is_overloaded(scenario, self._period):
            return OVERLOADED
        designs = [self._design(self._rows or (_ROWS if compiled else _ROWS_IN_PYTHON), longer) for longer in _LONGER]
        if like := effort.paired_with and effort.paired_with.design:
            designs = [like, *(design for design in designs if design.periods > like.periods)]
        *shorter, longest = dict.fromkeys(designs)
        for design in shorter:
            outcome = self._replicated(scenario, policy, effort, design, compiled)
            if outcome.samples:
                return outcome
        return self._replicated(scenario, policy, effort, longest, compiled)

    def _replicated(self, scenario: Scenario, policy: Any, effort: Effort, design: Design, compiled: bool) -> Outcome:
        """It has no samples unless it is in steady state, or in a search clearly misses a target already."""
        least, most = self._replications(scenario, effort, design, compiled)
        played: list[_Played] = []
        wanted = 1
        while True:
            more = range(len(played), wanted)
            played += _each(lambda i: self._replicate(scenario, policy, effort, design, i), more, compiled)
            outcome = dataclasses.replace(
                self._outcome(scenario, played, design), verdict=_verdict(scenario, played, design)
            )
            figures = [(target, outcome[target.metric]) for target in effort.targets]
            if not outcome.has_figures:
                is_missed = effort.searching and any(target.excess(got, -_CLEAR) > 0 for target, got in figures)
                return outcome if is_missed else Outcome(verdict=outcome.verdict)
            is_close = any(abs(target.excess(got)) < _CLEAR * got.ci95 for target, got in figures)
            wanted = least if wanted < least or not is_close else min(max(2 * wanted - 1, 3), most)
            if wanted <= len(played):
                return outcome

    def _replications(self, scenario: Scenario, effort: Effort, design: Design, compiled: bool) -> tuple[int, int]:
        """The fewest and the most."""
        if effort.paired_with and effort.paired_with.design == design:
            count = len(effort.paired_with.samples[Metric(COST)]) // design.blocks
        elif self._given_episodes:
            count = math.ceil(self._given_episodes * scenario.horizon / (design.block * design.blocks))
        else:
            most = effort.seconds / max(self._seconds(design.periods, compiled), _LEAST_SECONDS)
            return 1 if effort.searching else max(int(most * _FIRST_SHARE), 1), int(most)
        return count, count

    def _outcome(self, scenario: Scenario, played: list[_Played], design: Design) -> Outcome:
        weekly = cycle_seconds(scenario, self._period) > DAY
        outcome = tally.outcome_of(scenario, [each.tally for each in played], weekly, nan_if_empty=False)
        return dataclasses.replace(outcome, design=design)

    def _replicate(self, scenario: Scenario, policy: Any, effort: Effort, design: Design, index: int) -> _Played:
        jobs = self._jobs(design, index, effort.searching)
        period = self._period
        schedule = dispatch(scenario, policy, jobs, period)
        edges = (design.warm_up + design.block * np.arange(design.blocks + 1.0)) * period
        rows_before = np.searchsorted(jobs.arrival, edges)
        blocks = np.repeat(
            [design.blocks, *range(design.blocks + 1)], np.diff(rows_before, prepend=0, append=len(jobs.kind))
        )
        horizons = np.full(design.blocks, design.block / scenario.horizon)
        offered = capacity_cycle(scenario).mean(axis=0) * scenario.horizon * period
        costs = tally.row_costs(scenario, period, jobs, schedule)
        work = schedule.served[:, None] * jobs.need
        sums = tally.per_job_sums(scenario, period, jobs, schedule, blocks, design.blocks, effort.targets)
        sums |= tally.system_sums(scenario, costs, work, blocks, horizons, offered)
        by_hour = {}
        if scenario.first_date and cycle_seconds(scenario, period) and not effort.searching:
            hours = tally.hours_of(jobs, scenario.first_date, blocks < design.blocks)
            by_hour = tally.per_job_sums(scenario, period, jobs, schedule, hours, tally.HOURS, effort.targets)
        return _Played(
            tally.Tally(sums, tally.overtime(scenario, policy, period, jobs, schedule, edges[0], edges[-1]), by_hour),
            _mean_present(jobs, schedule, edges, len(scenario.classes)),
            tuple(scenario.names[k] for k in np.unique(jobs.kind[schedule.unfinished])),
        )


def _each(play: Callable[[int], _Played], indices: Sequence[int], compiled: bool) -> list[_Played]:
    def work(part: int, parts: int) -> list[_Played]:
        return [play(i) for i in indices[len(indices) * part // parts : len(indices) * (part + 1) // parts]]

    return [each for own in in_parallel(work, len(indices) if compiled else 1) for each in own]


def _is_overloaded(scenario: Scenario, period: float) -> bool:
    """Whether the jobs that never leave unserved fill some resource."""
    if not scenario.real:
        return is_overloaded(model_of(scenario))
    laws = stage_laws(scenario, period, in_periods=False)
    capacity = capacity_cycle(scenario)
    is_patient = np.isinf(laws.mean[WAITING])
    # Later stages count unless they can go beyond the capacity, or be interrupted and give up.
    earlier, later = np.nonzero(laws.then[SERVED])
    all_stages = (laws.need[later] <= laws.need[earlier]).all(axis=0) & (is_patient.all() or not scenario.preemptive)
    work = np.where(all_stages, work_per_job(laws), laws.mean[SERVED, :, None].clip(max=1e18) * laws.need)
    load = (mean_arrivals(scenario) * is_patient) @ work / period
    return bool((load > capacity.max(axis=0) * (1 - 1e-9)).any())  # Jobs stay in service when a shift shrinks.


def _mean_present(jobs: Jobs, schedule: Schedule, edges: Floats, n_classes: int) -> Floats:
    """(block, class), between evenly spaced edges."""
    entered = np.where(schedule.reached, entry_times(jobs, schedule.end), np.inf)
    length = edges[1] - edges[0]
    count = len(edges) - 1
    found = np.zeros((count + 1, n_classes))
    for times, sign in ((entered, 1), (np.nan_to_num(schedule.end, nan=np.inf), -1)):
        place = ((times.clip(edges[0], edges[-1]) - edges[0]) / length).clip(max=count)
        block = place.astype(np.int64)
        cells = block * n_classes + jobs.kind
        jobs_so_far = np.bincount(cells, minlength=found.size).reshape(found.shape).cumsum(axis=0)
        found += sign * (jobs_so_far - np.bincount(cells, place - block, found.size).reshape(found.shape))
    return found[:count]


def _verdict(scenario: Scenario, played: list[_Played], design: Design) -> Verdict:
    """From the jobs present, block by block."""
    if stuck := next((each.stuck for each in played if each.stuck), ()):
        return Verdict(False, stuck, design.periods)
    present = np.array([each.present for each in played])  # (replication, block, class)
    first, second = present[:, : design.blocks // 2], present[:, -(design.blocks // 2) :]
    before = first.mean(axis=1)
    after = second.mean(axis=1)
    error = np.sqrt((first.var(axis=1, ddof=1) + second.var(axis=1, ddof=1)) / first.shape[1])
    rises = (after - before > _SIGNIFICANT * error) & (after > 1)
    grows = (rises & (after > _GROWTH * before) & (after > before + _GROWTH_JOBS)).any(axis=0)
    centred = present[0] - present[0].mean(axis=0)
    correlated = (centred[1:] * centred[:-1]).sum(axis=0) > _AUTOCORRELATION * (centred**2).sum(axis=0) + 1e-6
    undecided = grows | (rises[0] & (after[0] > _DRIFT * before[0])) | correlated
    if not undecided.any():
        return Verdict(True, (), design.warm_up)
    names = tuple(name for name, own in zip(scenario.names, grows if grows.any() else undecided, strict=True) if own)
    return Verdict(False if grows.any() else None, names, design.periods)
