"""Staffing by replay: every plan runs the logged jobs, and the model's answer stands beside the result."""

import dataclasses
import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from baselines.tuning.resampling import Limit
from qbench.logs.log import Log
from qbench.studies.diagnosed import from_the_fit, main_caveat
from qbench.studies.policies import PolicyRef
from qbench.studies.replay import caveats
from qbench.studies.replay.blocks import block_mean, blocks_of
from qbench.studies.replay.jobs import usual_baseline, whole_days, work_rate
from qbench.studies.replay.occupancy import capacity_at, in_use
from qbench.studies.replay.search import search
from qbench.studies.staff.outcomes import EVERYONE, Outcome
from qbench.studies.staff.plans import Plan
from qbench.studies.staff.results import Logged, Row, SecondOpinion, Staffing
from qbench.studies.staff.shares import shares_of
from qbench.studies.staff.steady_state import without_figures
from qbench.studies.staff.study import Study
from qenv import InputError, Scenario
from qenv.events.cycles import capacity_cycle
from qenv.events.disciplines import Discipline
from qenv.events.dispatch import dispatch
from qenv.events.jobs import Jobs
from qenv.periods.summary import Verdict
from qenv.scenario.model import Floats, model_of
from qenv.support import budgets
from qenv.support.diagnostics import Diagnostic, Severity, collect
from qenv.support.errors import quoted
from qenv.support.statistics import Estimate, share_of

_EXHAUSTIVE_JOBS = 8_000_000  # replayed in all
_NEIGHBOURS = 3  # on each side of the answer, in its curve
_STAND_IN = PolicyRef("idle-avoid", "idle-avoid")  # in the model, for a policy that goes by places in line
_IN_SAMPLE = Diagnostic(
    "in-sample",
    Severity.WARNING,
    "The rule was chosen on these same jobs, which flatters it. Check it with qbench replay --holdout.",
)
_CATCHES_UP = Diagnostic(
    "catches-up",
    Severity.WARNING,
    "The plan falls behind while jobs arrive, and catches up only after the last. It holds if arrivals really pause "
    "there, as they do when a unit closes for the night.",
)


def peak_demand(jobs: Jobs) -> Floats:
    """Per resource: the capacity at which no job would wait."""
    _, used = in_use(jobs.need, jobs.arrival, jobs.arrival + jobs.duration)
    return np.asarray(used.max(axis=0))


class LogStudy(Study):
    """Costs and prices are for the horizon's length, as in the long run."""

    def __init__(self, scenario: Scenario, jobs: Jobs, period: float, **settings: Any) -> None:
        super().__init__(scenario, **settings)
        self.jobs, self.period = jobs, period
        self.most_plans = max(_EXHAUSTIVE_JOBS // len(jobs.kind), 1)
        self._span = max(jobs.arrival[-1] - jobs.arrival[0], period)
        self._work, self._daily_work = work_rate(jobs, self._span), work_rate(jobs, whole_days(jobs))
        self._outcomes = functools.cache(self._replayed)
        for name in {*self.targets, *(share.job for share in self.shares)} - {EVERYONE}:
            if not (jobs.kind == scenario.names.index(name)).any():
                raise InputError(f"the log has no job of the class {quoted(name)}, so it cannot show its waits")

    def _chosen_policy(self) -> PolicyRef:
        usual = PolicyRef(usual_baseline(self.jobs), usual_baseline(self.jobs))
        if self.ref is None:
            return usual
        if not self.ref.family.searches_jobs:
            return super()._chosen_policy()
        baseline = usual.for_replay(self.scenario)
        found, _ = search(self.scenario, self.jobs, self.period, baseline, Limit(), self.seed, self.progress)
        return PolicyRef(found.name, found.name) if found.name else usual

    def _outcome(self, scenario: Scenario, searching: bool, seconds: float) -> Outcome | None:
        return self._outcomes(scenario)

    def _replayed(self, scenario: Scenario) -> Outcome | None:
        jobs, capacity = self.jobs, capacity_cycle(scenario)
        if (jobs.need.max(axis=0) > capacity.max(axis=0) + 1e-9).any():
            return None
        # A finite log ends however small the capacity, so an overload must be seen from the work that it brings.
        if (self._daily_work >= capacity.mean(axis=0))[self._daily_work > 0].any():
            return without_figures(scenario, Verdict(False, (), 0))
        schedule = dispatch(scenario, self.policy.for_replay(scenario, self.seed), jobs, self.period)
        if (stuck := np.isnan(schedule.end)).any():
            names = tuple(scenario.names[k] for k in np.unique(jobs.kind[stuck]))
            return without_figures(scenario, Verdict(False, names, round(self._span / self.period)))
        blocks, waits = blocks_of(jobs, schedule), schedule.wait / self.period
        classes = {name: jobs.kind == k for k, name in enumerate(scenario.names)}
        costs = model_of(scenario).cost[jobs.kind] * (schedule.wait + jobs.duration)
        used = share_of(self._work, capacity.mean(axis=0)).tolist()
        overtime = np.zeros(len(used))
        if not scenario.preemptive:
            overtime = _overtime(capacity, self.period, jobs, schedule.start, schedule.end)
        return Outcome(
            cost=block_mean(costs, blocks).times(len(costs) * scenario.horizon / self._span),
            waits={EVERYONE: block_mean(waits, blocks)}
            | {n: block_mean(waits[k], blocks[k]) for n, k in classes.items()},
            abandonment=Estimate(0.0, 0.0),
            utilisation={
                name: Estimate(share, math.inf) for name, share in zip(scenario.capacities, used, strict=True)
            },
            overtime=dict(zip(scenario.capacities, (overtime * scenario.horizon / self._span).tolist(), strict=True)),
            within=tuple(shares_of(scenario, self.shares, jobs.kind, waits, blocks)),
        )

    def curve_around(self, capacity: Fraction) -> list[Row]:
        """For a single shift. A range that reaches the peak of demand would flatten the part that matters."""
        (shift,) = self.shifts
        highest = shift.high
        if highest == math.ceil(peak_demand(self.jobs)[0] - 1e-9):
            highest = min(highest, max(2 * capacity, 2 * shift.current, capacity + 4))
        plans = [(capacity + i * shift.step,) for i in range(-_NEIGHBOURS, _NEIGHBOURS + 1)]
        rows = [row for plan in plans if plan[0] > 0 and (row := self._measure(plan))]
        by_plan = {row.plan: row for row in (*self.curve(shift.resource, highest), *rows)}
        return [by_plan[plan] for plan in sorted(by_plan)]

    def with_margin(self, plan: Plan) -> Row | None:
        """The first plan from this one up that meets the targets at the bad end of their intervals too."""
        if not (self.targets or self.shares) or len(plan) > 1:
            return None
        capacity, shift = plan[0], self.shifts[0]
        while capacity <= shift.high and (row := self._measure((capacity,))):
            missed = self.missed(row.outcome, margin=True)
            if missed == 0 or (row.outcome.has_figures and missed == math.inf):
                return None if missed else row
            capacity += shift.step * max(math.floor(Fraction(capacity - plan[0]) / shift.step / 20), 1)
        return None


def _overtime(capacity: Floats, period: float, jobs: Jobs, start: Floats, end: Floats) -> Floats:
    """Per resource: the server-seconds that jobs hold beyond a shift's capacity."""
    if len(capacity) == 1:
        return np.zeros(capacity.shape[1])
    changes = np.flatnonzero((capacity != np.roll(capacity, 1, axis=0)).any(axis=1))
    laps = np.arange(start.min() // (period * len(capacity)), end.max() // (period * len(capacity)) + 1)
    moments, used = in_use(jobs.need, start, end, (laps[:, None] * len(capacity) + changes).ravel() * period)
    beyond = used - capacity_at(capacity, period, moments)
    return np.asarray(np.diff(moments) @ np.where(beyond > 1e-6, beyond, 0)[:-1])


def run(
    study: LogStudy, log: Log, origin: float, exhaustive: bool, model: Callable[[PolicyRef | None], Study]
) -> Staffing:
    result, scenario = study.run(exhaustive), study.scenario
    advice, curves, policy = result.recommendation, result.curves, study.policy.for_replay(scenario, study.seed)
    today = {study.policy.label: dispatch(scenario, policy, study.jobs, study.period).wait}
    notes = [*caveats.about_log(log, scenario, study.period, study.jobs), *caveats.about_requests(study.jobs, [policy])]
    notes += from_the_fit(scenario, notes)
    about_result = [
        *([_IN_SAMPLE] if result.tuned else []),
        *([_CATCHES_UP] if advice and _is_overloaded(advice.row.outcome) else []),
        *caveats.about_the_setting(log, scenario, study.jobs, origin),
        *caveats.about_logged_waits(log.jobs, today, study.policy.label),
    ]
    beside, margin = None, None
    if advice:
        margin = study.with_margin(advice.row.plan)
        if len(study.shifts) == 1:
            curves = {study.shifts[0].resource: study.curve_around(*advice.row.plan)}
        try:
            beside = _by_the_model(study, model, advice.row.plan, isinstance(policy, Discipline))
        except InputError as error:
            notes.append(
                Diagnostic(
                    "no-model-answer", Severity.NOTE, f"The model has no answer to show beside this one: {error}."
                )
            )
    is_sure = advice is not None and study.missed(advice.row.outcome, margin=True) == 0
    diagnostics = (*notes, *about_result, *result.diagnostics)
    logged = Logged(log, study.jobs, origin, beside, margin, is_sure, main_caveat(diagnostics, caveats.SAME_DEMAND))
    return dataclasses.replace(result, curves=curves, diagnostics=diagnostics, logged=logged)


def _is_overloaded(outcome: Outcome) -> bool:
    return any(share.mean >= 1 for share in outcome.utilisation.values())


def _by_the_model(
    study: LogStudy, model_under: Callable[[PolicyRef | None], Study], near: Plan, is_job_level: bool
) -> SecondOpinion:
    """Its outcome is that of the model's plan on the logged jobs."""
    with collect():
        model = model_under(_STAND_IN if is_job_level else study.policy)
        model.plan_seconds, model.most_plans = budgets.MINOR_PLAN_SECONDS, 0
        advice = model.recommend(exhaustive=False, near=near)
        outcome = study.outcome_of(advice.row.plan)
    return SecondOpinion(model.scenario, model.shifts, model.policy.label, outcome, advice)
