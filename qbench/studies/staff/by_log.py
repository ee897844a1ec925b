"""The staffing study on a log's jobs, with the scenario's own answer beside it."""

import dataclasses

import numpy as np

from baselines.grading import usual_episodes
from baselines.tuning.resampling import Limit
from qbench.logs.log import Log
from qbench.studies.diagnosed import from_the_fit
from qbench.studies.evaluation.logged import LogEvaluator
from qbench.studies.evaluation.outcome import EVERYONE, UTILISATION, Metric
from qbench.studies.evaluation.tally import in_use
from qbench.studies.policies import PolicyRef
from qbench.studies.replay import caveats
from qbench.studies.replay.jobs import TOO_BIG, logged_jobs, logged_patience, usual_baseline
from qbench.studies.replay.search import search
from qbench.studies.staff import study
from qbench.studies.staff.planner import Planner
from qbench.studies.staff.plans import find_shifts
from qbench.studies.staff.policy import chosen_policy
from qbench.studies.staff.results import Logged, SecondOpinion, Staffing
from qenv import InputError
from qenv.events.dispatch import dispatch
from qenv.events.jobs import Jobs
from qenv.support import budgets
from qenv.support.diagnostics import Diagnostic, Severity, collect
from qenv.support.errors import quoted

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


def by_log(request: study.Request, log: Log, period: float) -> Staffing:
    today, seed = request.scenario, request.seed
    logged, origin = logged_jobs(log, today, period, seed)
    if too_big := log.skipped[TOO_BIG]:
        raise InputError(
            f"{too_big:,} logged jobs need more than the scenario's servers, and a plan without them would be too "
            "small. Raise servers in the scenario to the biggest need"
        )
    scenario = request.what_if.scenario(today, exactly=False)
    jobs = request.what_if.on_logged(logged, np.random.default_rng([seed, 1]))
    for name in {target.metric.of for target in request.goal.targets} - {EVERYONE}:
        if not (jobs.kind == scenario.names.index(name)).any():
            raise InputError(f"the log has no job of the class {quoted(name)}, so it cannot show its waits")
    date = origin if log.calendar else None

    def evaluator(own: Jobs) -> LogEvaluator:
        clock = date if log.resolution <= 3600 else None
        return LogEvaluator(own, period, clock, request.episodes or usual_episodes(today, 300_000, most=40_000))

    with collect() as collected:
        shifts = find_shifts(scenario, request.space, date, _peak_demand(jobs))
        replays = evaluator(jobs)
        policy = _policy(request, replays, period)
        planner = Planner(scenario, shifts, replays, policy, request.goal, seed, request.progress)
        patience = logged_patience(log, today, period) / period
        result = study.run(request, study.with_today(request, planner, lambda: evaluator(logged), patience), patience)
        advice = result.recommendation
        margin = planner.with_margin(advice.row.plan) if advice else None
        built = policy.for_replay(today, seed)
        waits = {policy.label: dispatch(today, built, logged, period).wait}

    notes = [*caveats.about_log(log, today, period, logged), *caveats.about_requests(logged, [built])]
    notes += from_the_fit(today, notes)
    beside = None
    try:
        beside = _by_the_model(request, planner, result, date) if advice else None
    except InputError as error:
        text = f"The model has no answer to show beside this one: {error}."
        notes.append(Diagnostic("no-model-answer", Severity.NOTE, text))
    is_behind = advice and any(advice.row.outcome[Metric(UTILISATION, r)].mean >= 1 for r in scenario.capacities)
    diagnostics = (
        *notes,
        *([_IN_SAMPLE] if result.tuned else []),
        *([_CATCHES_UP] if is_behind and jobs.patience is None else []),
        *caveats.about_the_setting(log, today, logged, origin),
        *caveats.about_logged_waits(log, logged, waits, policy.label),
        *collected.about(policy.label),
        *result.diagnostics,
    )
    return dataclasses.replace(result, date=date, diagnostics=diagnostics, logged=Logged(log, beside, margin))


def _peak_demand(jobs: Jobs) -> list[float]:
    """Per resource: the capacity at which no job would wait."""
    ends = jobs.duration.cumsum()
    ends = jobs.duration if jobs.follows is None else ends - (ends - jobs.duration)[jobs.arrives][jobs.job]
    _, used = in_use(jobs.need, jobs.arrival + (ends - jobs.duration), jobs.arrival + ends)
    return list(used.max(axis=0).tolist())


def _policy(request: study.Request, replays: LogEvaluator, period: float) -> PolicyRef:
    scenario = request.scenario
    jobs = replays.sample()
    ref = request.policy
    usual = PolicyRef(usual_baseline(jobs), usual_baseline(jobs))
    if ref is None or not ref.family.searches_jobs:
        return chosen_policy(ref or usual, scenario, replays, request.seed)
    found, _ = search(scenario, jobs, period, usual.for_replay(scenario), Limit(), request.seed, request.progress)
    return PolicyRef(found.name, found.name) if found.name else usual


def _by_the_model(request: study.Request, replayed: Planner, result: Staffing, date: float | None) -> SecondOpinion:
    """Its outcome is that of the model's plan on the logged jobs."""
    assert result.recommendation is not None
    policy = result.rule if result.rule.name else None  # The user's code may rely on requests, which drawn jobs lack.
    with collect():
        planner = study.model_planner(dataclasses.replace(request, policy=policy), date, budgets.MINOR_PLAN_SECONDS)
        advice = planner.recommend(near=result.recommendation.row.plan, exhaustive_up_to=0)
        row = replayed.measure(advice.row.plan)
    return SecondOpinion(planner.shifts, planner.policy.label, row.outcome if row else None, advice)
