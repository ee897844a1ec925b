"""The findings in sentences."""

import math

from qbench.studies.staff.outcomes import EVERYONE, Outcome
from qbench.studies.staff.plans import Shift
from qbench.studies.staff.results import Recommendation, Row, Staffing
from qbench.views import rules
from qbench.views.staff.tables import curve_table, plan_table, plan_words, share_label, time_words
from qbench.views.text import Block, warned
from qbench.views.times import span_words
from qenv.scenario.catalog import describe
from qenv.support.errors import quoted
from qenv.support.units import DAY, WEEK


def bottleneck_words(shift: Shift | None, row: Row) -> str:
    if row.outcome.verdict and not row.outcome.verdict.stable:
        return row.outcome.verdict.about("the system")
    if shift:
        return f"the bottleneck is {shift.name}"
    if row.outcome.verdict:
        return "no bottleneck shows: no single addition saves 0.1% beyond the noise"
    return "there is no bottleneck: no single addition saves 0.1%"


def verdict(study: Staffing) -> list[str]:
    advice = study.recommendation
    assert advice is not None
    found = advice.search
    search = (
        f"The search was exhaustive: it tried all {found.total:,} plans in range."
        if found.exhaustive
        else f"The search was not exhaustive: a local search tried {found.tried:,} of {found.total:,} plans in range."
    )
    lines = [search] if study.logged else [search, _fresh_seeds(study, advice)]
    if not advice.meets_targets:
        plans = "No capacity in range" if found.exhaustive else "No capacity tried, the largest in range included,"
        fails = "meets the waiting target. Widen --range or relax the target."
        lines.insert(0, f"{plans} {fails if advice.row.outcome.has_figures else 'is seen to keep up. Widen --range.'}")
    if advice.at_edge and advice.meets_targets:
        lines.append(f"At the edge of the range: {'; '.join(s.name for s in advice.at_edge)}. Try a wider --range.")
    return [*lines, f"Under that plan {bottleneck_words(advice.bottleneck, advice.row)}."]


def _fresh_seeds(study: Staffing, advice: Recommendation) -> str:
    text = "The figures come from fresh seeds that the search did not use."
    if not (study.targets or study.shares):
        now, then = (row.outcome.cost.mean + row.price for row in (study.current, advice.row))
        if advice.row.plan != study.current.plan and then >= now:
            return f"{text} They show no saving over today's plan: keep that, or raise --episodes."
        return text
    if not advice.meets_targets:
        return text
    if advice.scarce:
        return f"{text} They do not confirm the target: too few jobs became {' or '.join(map(quoted, advice.scarce))}."
    if not advice.confirmed:
        return f"{text} On them the target is narrowly missed: raise --episodes, or add capacity."
    return (
        f"{text} They confirm the target." if _lasts(study) else f"{text} They meet the target within the horizon only."
    )


def _lasts(study: Staffing) -> bool:
    return study.long_run is None or study.long_run.outcome is None or study.long_run.outcome.has_figures


def long_run_words(study: Staffing) -> list[str]:
    if study.long_run is None:
        return []
    beside, lines = study.long_run, []
    outcome, advice = beside.outcome, beside.recommendation
    if outcome and outcome.has_figures:  # Otherwise there is a warning.
        whose, wait = "that plan" if advice else "today's plan", time_words(study, outcome.waits[EVERYONE].mean)
        lines.append(f"In the long run, {whose} keeps up, with a mean wait of {wait}.")
    if advice and not advice.meets_targets:
        lines.append("No capacity that was tried will do for the long run. Widen --range, and use --long-run.")
    elif advice:
        plan = plan_words(beside.shifts, advice.row)
        doubt = ", though that is uncertain" if advice.undecided or not advice.confirmed else ""
        lines.append(
            f"For the long run, the answer is {plan} under {beside.policy}{doubt}. --long-run gives its figures."
        )
    return lines


def _service(study: Staffing, outcome: Outcome) -> str:
    """How long jobs wait, in the terms of the targets."""
    if outcome.verdict and not outcome.verdict.stable:
        return "the system cannot keep up" if outcome.verdict.stable is False else "the system may not keep up"
    parts = [
        f"the mean wait{' of ' + name if name else ''} is {time_words(study, outcome.waits[name].mean)}"
        for name in study.targets or ([] if study.shares else [EVERYONE])
    ]
    for share, got in zip(study.shares, outcome.within, strict=True):
        parts.append(f"{got.mean:.1%} of {share.job or 'the jobs'} start within {time_words(study, share.periods)}")
    return " and ".join(parts)


def _goal(study: Staffing) -> str:
    parts = [f"a mean wait of {time_words(study, t)}{' for ' + n if n else ''}" for n, t in study.targets.items()]
    parts += [
        f"{100 * share.share:g}% {'of ' if share.job else ''}{share_label(study, share)}" for share in study.shares
    ]
    return " and ".join(parts)


def conclusion(study: Staffing) -> list[str]:
    advice, goal = study.recommendation, _goal(study)
    today = f"With today's {plan_words(study.shifts, study.current)}, {_service(study, study.current.outcome)}."
    if advice is None:
        return [today]
    plan, service = plan_words(study.shifts, advice.row), _service(study, advice.row.outcome)
    if not advice.meets_targets:
        first = f"No capacity that was tried {'gives ' + goal if goal else 'keeps up'}."
        return [first, f"The closest is {plan}, where {service}.", today]
    first = f"For {goal}, provide {plan}" if goal else f"The cheapest plan, counting waits and prices, is {plan}"
    if not _lasts(study):
        first += f", but that holds for {time_words(study, study.scenario.horizon)} only"
    elif goal and not advice.confirmed:
        first += ", though a second test did not confirm that"
    rules_differ = study.logged or len(study.scenario.classes) > 1
    policy = rules.explained(study.policy) if study.rule.name else study.policy  # The user's own can have any label.
    how = f"Under {policy}" if rules_differ else "With that"
    lines = [f"{first}.", f"{how}, {service}."]
    if advice.row.plan != study.current.plan:
        lines[-1] += f" {today}"
    return [*lines, *_shift_times(study), *long_run_words(study), *_log_words(study, advice)]


def _shift_times(study: Staffing) -> list[str]:
    logged, period = study.logged, study.scenario.period_seconds
    date = logged.origin if logged and logged.log.calendar else study.scenario.first_date
    if date is None or period is None:
        return []
    lines = []
    for resource in study.curves:
        shifts = [shift for shift in study.shifts if shift.resource == resource]
        cycle = shifts[0].cycle * period
        if len(shifts) > 1 and WEEK % cycle == 0:
            spans = (span_words(date + s.periods[0] * period, len(s.periods) * period, cycle > DAY) for s in shifts)
            lines.append(f"The shifts of {resource} are {', '.join(spans)}.")
    return lines


def _log_words(study: Staffing, advice: Recommendation) -> list[str]:
    if study.logged is None:
        return []
    lines, margin, model = [], study.logged.margin, study.logged.model
    if margin and margin.plan != advice.row.plan:
        lines.append(
            f"Another stretch of the same demand would differ by chance. With {plan_words(study.shifts, margin)} the "
            "target holds over the whole 95% interval."
        )
    elif math.isinf(advice.row.outcome.waits[EVERYONE].ci95):
        lines.append("The log is too short to say how much another stretch of the same demand would differ.")
    elif not study.logged.is_sure:
        lines.append("Another stretch of the same demand could miss the target: it lies within the 95% interval.")
    if model and model.recommendation and model.recommendation.meets_targets:
        text = f"The model alone would say {plan_words(model.shifts, model.recommendation.row)}"
        if model.recommendation.row.plan == advice.row.plan:
            return [*lines, f"{text} too."]
        if model.policy != study.policy and len(study.scenario.classes) > 1:
            text += f", under {model.policy}"
        if model.outcome is None:
            lines.append(f"{text}, which is too few for the biggest logged job.")
        else:
            lines.append(f"{text}. With those, on the logged jobs, {_service(study, model.outcome)}.")
    elif model:
        lines.append("The model alone finds no capacity in range that will do.")
    return lines


def method(study: Staffing) -> str:
    scenario = study.scenario
    periods = "" if scenario.period_seconds else " Waits are in periods."
    costs = f"Costs and prices are for {scenario.horizon:,} periods"
    if scenario.period_seconds:
        costs += f" ({time_words(study, scenario.horizon)})"
    if study.logged:
        return (
            f"Each row replays the logged jobs under {study.policy}, with 95% intervals from blocks of time. {costs}."
        )
    how = f"{study.episodes:,} episodes a row, with 95% intervals"
    if scenario.long_run:
        how = f"until steady state, with 95% intervals. {costs}"
    return f"Simulated under {study.policy}, {how}.{periods}"


def reading(study: Staffing) -> list[str]:
    if study.logged is None:
        return []
    from qbench.views import log as log_view  # It needs pandas, which is slow to import.

    return log_view.reading(study.logged.log)


def winner(study: Staffing) -> list[str]:
    return rules.winner("The best rule found for today's capacity", study.tuned, study.scenario, bool(study.logged))


def blocks(study: Staffing, source: str | None) -> list[Block]:
    system = describe(study.scenario)
    found: list[Block] = [
        f"{source}: {system}" if source else system,
        *reading(study),
        method(study),
        *winner(study),
        *(curve_table(study, resource) for resource in study.curves),
        f"Today {bottleneck_words(study.bottleneck, study.current)}.",
    ]
    if study.recommendation is None:
        hint = "For a recommendation, give --price, --max-wait or --within."
        return [*found, hint, *long_run_words(study), *warned(study.warnings)]
    found += [plan_table(study), *verdict(study), *warned(study.warnings), "", *conclusion(study)]
    return found if study.recommendation.meets_targets else [*found, *long_run_words(study)]
