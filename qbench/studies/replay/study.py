"""The logged jobs under each policy, beside what the fitted model predicts."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from baselines.tuning.by_replay import Found, Slurm
from baselines.tuning.resampling import Limit
from qbench.logs.log import Log
from qbench.studies.diagnosed import Diagnosed, main_caveat
from qbench.studies.evaluation.logged import LogEvaluator
from qbench.studies.evaluation.outcome import Effort
from qbench.studies.evaluation.outcome import Outcome as Figures
from qbench.studies.policies import PolicyRef
from qbench.studies.replay import caveats
from qbench.studies.replay.advice import Advice, advise
from qbench.studies.replay.jobs import logged_jobs, usual_baseline
from qbench.studies.replay.measures import Measures, mean_of, measure, unknown
from qbench.studies.replay.search import search, slurm_resource
from qbench.studies.what_if import WhatIf
from qbench.support.progress import Progress, quiet
from qenv import InputError, Policy, Scenario
from qenv.events.disciplines import Discipline
from qenv.events.dispatch import dispatch, is_compiled
from qenv.events.drawn import drawn_jobs
from qenv.events.jobs import Jobs, Schedule
from qenv.scenario.model import model_of
from qenv.support.budgets import TrainingBudget
from qenv.support.diagnostics import Diagnostic, Severity, collect
from qenv.support.statistics import half_width
from qenv.support.units import waited

_IN_SAMPLE = Diagnostic(
    "in-sample",
    Severity.WARNING,
    "tuned was chosen on the very jobs that it is graded on, so its figures flatter it, and the verdict leaves it out. "
    "For a fair test, give --holdout 0.4.",
)


@dataclass(frozen=True, eq=False)
class Outcome:
    policy: str
    schedule: Schedule
    replayed: Measures
    predicted: Measures
    predicted_ci95: float  # of the cost
    tuned: str | None  # the rule that won, if the policy is a search
    scenario: Scenario  # that it was built on
    paired: tuple[Figures, Figures] | None  # with a what-if: without and with it, over the same blocks of time


@dataclass(frozen=True, eq=False)
class Replay(Diagnosed):
    scenario: Scenario
    log: Log
    period: float
    origin: float  # when period 0 begins, in the log's clock
    earlier: int  # the jobs before those that are reported on
    rows: pd.DataFrame  # the log's, for the arrivals of the others
    what_if: WhatIf
    jobs: Jobs
    outcomes: tuple[Outcome, ...]
    advice: Advice
    found: Found | None  # by the search

    @property
    def caveat(self) -> str:
        return main_caveat(self.diagnostics, caveats.same_demand(self.log))

    @property
    def censored(self) -> np.ndarray:
        return _censored(self.log, self.jobs)

    @property
    def tried(self) -> int:
        """Rules, in the search."""
        return self.found.tried if self.found else 0

    def outcome(self, policy: str) -> Outcome:
        return next(outcome for outcome in self.outcomes if outcome.policy == policy)


class _Built(NamedTuple):
    policy: Discipline | Policy
    scenario: Scenario
    tuned: str | None


def replay(
    log: Log,
    scenario: Scenario,
    period: float,
    refs: Sequence[PolicyRef],
    seed: int = 0,
    budget: TrainingBudget | None = None,
    progress: Progress = quiet,
    *,
    holdout: float | None = None,
    baseline: PolicyRef | None = None,
    limit: Limit = Limit(),  # noqa: B008
    for_slurm: bool = False,
    what_if: WhatIf = WhatIf(),  # noqa: B008
) -> Replay:
    """Rows of ``log`` that the scenario cannot hold are dropped from it."""
    whole, origin = logged_jobs(log, scenario, period, seed)
    earlier = whole.place_at(1 - holdout) if holdout else 0
    if holdout and not 0 < earlier < len(whole.kind):
        raise InputError(f"--holdout {holdout:g} leaves no job on one side: the log has {whole.arrives.sum():,}")
    today = scenario
    logged = whole.part(slice(earlier, None))
    rng = np.random.default_rng([seed, 1])
    scenario = what_if.scenario(today, exactly=False)
    jobs = what_if.on_logged(logged, rng)
    past = what_if.on_logged(whole.part(slice(0, earlier)), rng) if holdout else jobs
    searches = [ref.label for ref in refs if ref.family.searches_jobs]
    baseline = baseline or _baseline(refs, usual_baseline(past), must_be_usual=bool(holdout or searches))
    namesake = next((ref for ref in refs if ref.label == baseline.label), None)
    if namesake is None:
        refs = [*refs, baseline]
    elif namesake.name != baseline.name:
        raise InputError(f"another policy has the label of the baseline, {baseline.label}. Give it one of its own")

    about_policies: list[Diagnostic] = []
    built: dict[str, _Built] = {}
    found = None
    for ref in sorted(refs, key=lambda ref: ref.label in searches):
        with collect() as collected:
            if ref.label in searches:
                knows_needs = slurm_resource(log) is not None and len(scenario.capacities) == 1
                slurm = Slurm(knows_needs) if for_slurm else None
                rival = built[baseline.label].policy
                found, refitted = search(scenario, past, period, rival, limit, seed, progress, slurm)
                built[ref.label] = built[baseline.label]._replace(tuned=baseline.name or baseline.label)
                if found.name:
                    made = PolicyRef(found.name, found.name).for_replay(refitted)
                    built[ref.label] = _Built(made, refitted, found.name)
            else:
                made = ref.for_replay(scenario, seed, budget, progress)
                built[ref.label] = _Built(made, scenario, ref.winner(made))
        about_policies += collected.about(ref.label)

    outcomes = []
    waits = {}
    end = log.end - origin
    censored = jobs.totals(_censored(log, jobs)) > 0
    for name in (ref.label for ref in refs):
        policy, own, tuned = built[name]
        with collect() as collected:
            progress(f"Replaying {name}", None)
            schedule = dispatch(own, policy, jobs, period, functools.partial(progress, f"Replaying {name}"))
            waits[name] = dispatch(own, policy, logged, period).wait if what_if else schedule.wait
            paired = _paired(own, policy, logged, jobs, period) if what_if else None
            progress(f"Predicting {name}", None)
            draws = _predictions(scenario, built[name], jobs, period, end, seed)
        about_policies += collected.about(name)
        replayed = measure(scenario, period, jobs, schedule, end, censored)
        ci95 = half_width(np.array([draw.cost for draw in draws]))
        outcomes.append(Outcome(name, schedule, replayed, mean_of(draws), ci95, tuned, own, paired))

    schedules = {outcome.policy: outcome.schedule for outcome in outcomes}
    policies = {name: each.policy for name, each in built.items()}
    about_result = [
        *([_IN_SAMPLE] if searches and not holdout else []),
        *caveats.about_load(scenario, jobs),
        *caveats.about_the_setting(log, scenario, whole, origin),
        *_about_the_limit(found),
        *caveats.about_logged_waits(log, logged, waits, baseline.label),
    ]
    notes = [*caveats.about_log(log, today, period, whole), *caveats.about_requests(jobs, policies.values())]
    if holdout:
        notes += _about_the_fit(scenario, {name: policies[name] for name in policies if name not in searches})
    rivals = [name for name in schedules if holdout or name not in searches]
    return Replay(
        scenario=scenario,
        log=log,
        period=period,
        origin=origin,
        earlier=int(whole.arrives[:earlier].sum()),
        rows=log.jobs.iloc[logged.source][logged.arrives],
        what_if=what_if,
        jobs=jobs,
        outcomes=tuple(outcomes),
        advice=advise(scenario, period, jobs, schedules, baseline.label, rivals, limit, searches),
        found=found,
        diagnostics=(*notes, *_about_stalls(outcomes), *about_result, *about_policies),
    )


def _censored(log: Log, jobs: Jobs) -> np.ndarray:
    """Per row: whether the log ended before it did."""
    return np.asarray(np.append(log.jobs["unfinished"].to_numpy(), False)[jobs.source])


def _paired(
    scenario: Scenario, policy: Discipline | Policy, today: Jobs, changed: Jobs, period: float
) -> tuple[Figures, Figures]:
    after = LogEvaluator(changed, period, None, 0)(scenario, policy, Effort(0))
    before = LogEvaluator(today, period, None, 0)(scenario, policy, Effort(0, paired_with=after))
    return before or Figures(), after or Figures()


def _baseline(refs: Sequence[PolicyRef], usual: str, must_be_usual: bool) -> PolicyRef:
    """A plain replay runs only the policies that it was given, so one of those must serve."""
    for name in (usual,) if must_be_usual else (usual, "easy", "fcfs"):
        for ref in refs:
            if ref.name == name:
                return ref
    return PolicyRef(usual, usual) if must_be_usual else refs[0]


def _predictions(scenario: Scenario, built: _Built, jobs: Jobs, period: float, end: float, seed: int) -> list[Measures]:
    policy, own, _ = built
    if isinstance(policy, Discipline) and not policy.compiled:
        return [unknown(scenario)]  # The user's code may rely on requests and users, which drawn jobs lack.
    periods = range(int(jobs.arrival[0] // period), int(jobs.arrival[-1] // period) + 1)
    affordable = 400_000 if is_compiled(own, policy) else 20_000
    rng = np.random.default_rng(seed)
    draws = []
    source = scenario
    if not scenario.real and jobs.follows is None and model_of(scenario).has_changes:  # As in the replay, then.
        source = scenario.replace(**dict.fromkeys(("becomes", "becomes_waiting"), [{}] * len(scenario.classes)))
    for _ in range(min(max(affordable // len(jobs.kind), 1), 20)):
        drawn = drawn_jobs(source, period, periods, rng)
        drawn = drawn._replace(patience=None) if jobs.patience is None else drawn
        draws.append(measure(scenario, period, drawn, dispatch(own, policy, drawn, period), end))
    return draws


def _about_the_limit(found: Found | None) -> list[Diagnostic]:
    if found is None or found.longest <= found.limit:
        return []
    return [
        Diagnostic(
            "limit-missed",
            Severity.WARNING,
            f"In the search, no rule kept the limit of {waited(found.limit)} on the longest wait. The one that it "
            f"chose came to {waited(found.longest)}, so do not count on that limit.",
        )
    ]


def _about_stalls(outcomes: Sequence[Outcome]) -> list[Diagnostic]:
    return [
        Diagnostic(
            "stalled",
            Severity.NOTE,
            f"{o.policy} never finished {o.replayed.never_finished:,.0f} jobs; "
            "their cost and waits run until it was stopped.",
        )
        for o in outcomes
        if o.replayed.never_finished
    ]


def _about_the_fit(scenario: Scenario, policies: dict[str, Discipline | Policy]) -> list[Diagnostic]:
    informed = [name for name, policy in policies.items() if not isinstance(policy, Discipline)]
    if not informed or not scenario.log:
        return []
    return [
        Diagnostic(
            "fit-saw-holdout",
            Severity.NOTE,
            f"The scenario's rates and needs steer {', '.join(informed)}. If it was fitted to the whole log, they know "
            "a little of the later jobs.",
        )
    ]
