"""Reasons to doubt a staffing plan."""

from qbench.studies.evaluation.drawn import DrawnEvaluator
from qbench.studies.evaluation.outcome import LOST, WAIT, WITHIN, Metric
from qbench.studies.real_time import COARSE_PERIOD, about_period, in_continuous_time
from qbench.studies.staff.planner import Planner
from qbench.studies.staff.results import Staffing
from qbench.studies.what_if import WhatIf
from qenv import InputError
from qenv.support import budgets
from qenv.support.diagnostics import Diagnostic, Severity, collect
from qenv.support.units import spelled, waited

_NOTABLE = 0.1  # of a figure


def about_advice(result: Staffing) -> list[Diagnostic]:
    advice = result.recommendation
    found = []
    if advice and advice.undecided:
        plans = " and ".join("/".join(map(str, plan)) for plan in advice.undecided[:3])
        text = f"Smaller plans such as {plans} reach steady state too slowly to judge, and were passed over."
        found.append(Diagnostic("plans-undecided", Severity.WARNING, text))
    today = (result.before or result.current).outcome
    limited = {target.metric.of for target in result.targets if target.metric.kind == LOST}
    for name in result.lossy if advice and advice.meets_targets and "" not in limited else ():
        assert advice is not None
        now = today[Metric(LOST, name)].mean
        then = advice.row.outcome[Metric(LOST, name)].mean
        if name not in limited and then > max((1 + _NOTABLE) * now, now + 0.01):
            text = (
                f"Under this plan {then:.1%} of {name} are lost, against {now:.1%} today. "
                f"To limit that, give --max-lost {name}=SHARE."
            )
            found.append(Diagnostic("more-lost", Severity.WARNING, text))
    return found


def about_periods(result: Staffing, planner: Planner) -> list[Diagnostic]:
    """For a scenario in periods: whether their length shows in the figures."""
    if result.scenario.real:
        return []
    found = []
    if any(0 < m.periods < 4 and m.periods % 1 for m, _, _ in result.targets if m.kind == WITHIN):
        text = "The model's waits are whole periods, which is coarse for the time in --within. Use a shorter period."
        found.append(Diagnostic("coarse-period", Severity.WARNING, text))
    if suspected := about_period(result.scenario):
        try:
            return found + (_measured_bias(result, planner) if result.scenario.long_run else suspected)
        except InputError:  # It cannot be played job by job.
            return found + suspected
    return found


def _measured_bias(result: Staffing, planner: Planner) -> list[Diagnostic]:
    """The plan that matters is played again in continuous time, with exponential laws of the same means."""
    row = result.recommendation.row if result.recommendation else result.current
    period = result.scenario.period_seconds
    if not row.outcome.has_figures or period is None:
        return []
    twin = in_continuous_time(result.scenario)
    evaluator = DrawnEvaluator(twin, WhatIf(), None, result.seed)
    with collect():
        again = planner.on(twin, evaluator).measure(row.plan, budgets.PLAN_SECONDS)
    if again is None or not again.outcome.has_figures:
        return about_period(result.scenario)
    for kind in (LOST,) if result.turned_away else (LOST, WAIT):
        own = row.outcome[Metric(kind)]
        real = again.outcome[Metric(kind)]
        if abs(own.mean - real.mean) > max(own.ci95 + real.ci95, _NOTABLE * real.mean):
            figures = f"{real:.1%} of the jobs are lost, and not {own.mean:.1%}"
            if kind == WAIT:
                figures = f"the mean wait is {waited(real.mean * period)}, and not {waited(own.mean * period)}"
            text = (
                f"The period of {spelled(period)} biases these figures: with the same capacity in continuous time, "
                f"{figures}. {COARSE_PERIOD}"
            )
            return [Diagnostic("period-bias", Severity.CRITICAL, text)]
    return []
