"""The staffing study: one `Planner` on the evaluator that suits, and the long run beside a horizon."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from baselines import registry
from qbench.studies.evaluation.counts import CountEvaluator
from qbench.studies.evaluation.drawn import DrawnEvaluator
from qbench.studies.evaluation.outcome import LOST, WITHIN, Evaluator
from qbench.studies.policies import PolicyRef
from qbench.studies.real_time import mean_patience
from qbench.studies.staff import caveats
from qbench.studies.staff.planner import Goal, Planner
from qbench.studies.staff.plans import Space, find_shifts
from qbench.studies.staff.policy import about_policy, chosen_policy
from qbench.studies.staff.results import SecondOpinion, Staffing
from qbench.studies.staff.targets import require_losses, unguarded
from qbench.studies.what_if import WhatIf
from qbench.support.progress import Progress
from qenv import InputError, Scenario
from qenv.events.disciplines import Discipline
from qenv.scenario.catalog import with_objective
from qenv.scenario.model import Floats
from qenv.support import budgets
from qenv.support.diagnostics import Diagnostic, Severity, collect


@dataclass(frozen=True)
class Request:
    scenario: Scenario  # today's
    what_if: WhatIf
    space: Space
    goal: Goal
    policy: PolicyRef | None
    exhaustive: bool
    episodes: int | None
    seed: int
    progress: Progress


def model_evaluator(request: Request, what_if: WhatIf) -> Evaluator:
    """Single jobs are played wherever counts would not do."""
    scenario, ref = request.scenario, request.policy
    is_job_level = ref is not None and ref.family.runs == registry.REPLAY
    if ref is not None and ref.name is None:
        with collect():
            is_job_level = isinstance(ref.build_any(scenario, request.seed), Discipline)
    if scenario.real or is_job_level or any(target.metric.kind == WITHIN for target in request.goal.targets):
        return DrawnEvaluator(scenario, what_if, request.episodes, request.seed)
    return CountEvaluator(scenario, request.episodes, request.seed)


def model_planner(request: Request, date: float | None = None, seconds: float = budgets.PLAN_SECONDS) -> Planner:
    scenario = request.what_if.scenario(request.scenario)
    evaluator = model_evaluator(request, request.what_if)
    shifts = find_shifts(scenario, request.space, date or scenario.first_date)
    policy = chosen_policy(request.policy, scenario, evaluator, request.seed)
    planner = Planner(scenario, shifts, evaluator, policy, request.goal, request.seed, request.progress, seconds)
    return with_today(request, planner, lambda: model_evaluator(request, WhatIf()), mean_patience(request.scenario))


def with_today(request: Request, planner: Planner, unchanged: Callable[[], Evaluator], patience: Floats) -> Planner:
    """With its twin without the what-if, and with limits on the losses that nothing else would stand against.

    ``unchanged`` gives that twin's evaluator. ``patience`` is each class's mean, in periods.
    """
    goal = planner.goal
    require_losses(planner.scenario, goal.targets, patience)
    if request.what_if:
        planner.today = planner.on(request.scenario, unchanged())
    names = unguarded(planner.scenario, goal.targets, patience, bool(goal.prices))
    if names and (goal.prices or goal.targets):
        planner.goal = goal._replace(targets=(*goal.targets, *(planner.today or planner).todays_losses(names)))
    return planner


def by_model(request: Request) -> Staffing:
    with collect() as collected:
        planner = model_planner(request)
        result = run(request, planner, mean_patience(request.scenario))
    diagnostics = (*collected.about(result.policy), *result.diagnostics, *caveats.about_periods(result, planner))
    result = dataclasses.replace(result, diagnostics=diagnostics)
    return result if result.scenario.long_run else _with_long_run(request, result)


def run(request: Request, planner: Planner, patience: Floats) -> Staffing:
    scenario = planner.scenario
    has_goal = bool(planner.goal.prices or planner.goal.targets)
    # Today's plan can lie at the very edge of stability, where the warm-up is longest. A recommendation can do without.
    seconds = planner.seconds / 4 if has_goal and not planner.evaluator.is_job_level else planner.seconds
    current = planner.measure(planner.current, seconds)
    assert current is not None
    paired_with = current.outcome if current.outcome.has_figures else None
    before = planner.today.measure(planner.current, seconds, paired_with=paired_with) if planner.today else None

    advice = planner.recommend(exhaustive_up_to=math.inf if request.exhaustive else None) if has_goal else None
    planner.warn_about(current.plan)
    if advice:
        planner.warn_about(advice.row.plan)
    # One resource for each axis.
    leaders = dict.fromkeys({shift.axis: shift.resource for shift in reversed(planner.shifts)}.values())
    curves = {
        name: planner.curve(name, current, advice.row if advice else None)
        for name in scenario.capacities
        if name in leaders
    }
    # Without a price on losses, more capacity would only seem to add to the holding cost.
    is_free = np.array([job.abandonment_cost == 0 for job in scenario.classes])
    limits_losses = any(target.metric.kind == LOST for target in planner.goal.targets)
    by_losses = limits_losses or bool((is_free & np.isfinite(patience)).any())
    bottleneck = planner.bottleneck(current, curves, by_losses)
    if advice:
        then = bottleneck if advice.row.plan == current.plan else planner.bottleneck(advice.row, curves, by_losses)
        advice = dataclasses.replace(advice, bottleneck=then)
    result = Staffing(
        diagnostics=(),
        scenario=scenario,
        what_if=request.what_if,
        targets=planner.goal.targets,
        lossy=tuple(name for name, own in zip(scenario.names, patience, strict=True) if math.isfinite(own)),
        turned_away=tuple(name for name, own in zip(scenario.names, patience, strict=True) if own == 0),
        shifts=planner.shifts,
        rule=planner.policy,
        tuned=planner.policy.name if request.policy and request.policy.family.searches else None,
        is_job_level=planner.evaluator.is_job_level,
        episodes=planner.evaluator.episodes,
        seed=request.seed,
        jobs=planner.evaluator.sample(),
        date=scenario.first_date,
        before=before,
        current=current,
        curves=curves,
        bottleneck=bottleneck,
        recommendation=advice,
        long_run=None,
        logged=None,
    )
    diagnostics = (*caveats.about_advice(result), *about_policy(request.policy, planner.policy, scenario))
    return dataclasses.replace(result, diagnostics=diagnostics)


def _with_long_run(request: Request, result: Staffing) -> Staffing:
    """It checks the plan that was recommended, or else today's, and searches again for the long run."""
    advice = result.recommendation
    row = advice.row if advice else result.current
    plan = {(shift.resource, shift.when): c for shift, c in zip(result.shifts, row.plan, strict=True)}
    whose = "the recommended plan" if advice else "today's plan"

    def planner_under(policy: PolicyRef | None, seconds: float) -> Planner:
        if policy and policy.family.requires_solution == registry.OPTIMUM:
            policy = None  # The optimum for a horizon has no meaning past it, so the best rule stands in.
        scenario = with_objective(request.scenario, True)
        return model_planner(dataclasses.replace(request, scenario=scenario, policy=policy), seconds=seconds)

    try:
        with collect():  # The study itself has told of these.
            planner = planner_under(result.rule, budgets.PLAN_SECONDS)
            same = tuple(plan.get((s.resource, s.when), s.current) for s in planner.shifts)
            checked = planner.measure(same)
            recommendation = None
            if advice:
                planner = planner_under(request.policy, budgets.MINOR_PLAN_SECONDS)  # It chooses as --long-run would.
                recommendation = planner.recommend(near=same)
    except InputError as error:
        text = f"Whether {whose} keeps up past the horizon could not be checked: {error}."
        unchecked = Diagnostic("long-run-unchecked", Severity.WARNING, text)
        return dataclasses.replace(result, diagnostics=(*result.diagnostics, unchecked))
    assert checked is not None
    diagnostics = result.diagnostics
    verdict = checked.outcome.verdict
    if verdict and not verdict.stable:
        text = (
            f"These figures hold for {result.scenario.horizon:,} periods only. In the long run, {verdict.about(whose)}."
        )
        diagnostics = (Diagnostic("not-stable", Severity.CRITICAL, text), *diagnostics)
    label = planner.policy.label if advice else result.policy
    beside = SecondOpinion(planner.shifts, label, checked.outcome, recommendation)
    return dataclasses.replace(result, long_run=beside, diagnostics=diagnostics)
