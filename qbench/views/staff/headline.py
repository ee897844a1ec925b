"""The conclusion of a staffing study, which leads its page and ends its text."""

import math

from qbench.studies.diagnosed import main_caveat
from qbench.studies.evaluation.outcome import LOST, WAIT, WITHIN, Metric, Outcome, Target
from qbench.studies.real_time import IN_THE_HEADLINE
from qbench.studies.staff.results import Recommendation, Row, Staffing
from qbench.views import rules, what_if
from qbench.views.staff.tables import capacities, label, main_metrics, plan_words, time_words
from qbench.views.what_if import listed

CODES = (*IN_THE_HEADLINE, "period-bias", "log-used", "more-lost")
_MUCH_OVERTIME = 0.02  # of a resource
_NOTABLY = 1.2  # times the mean, for the worst hour to be told


def conclusion(study: Staffing) -> list[str]:
    told = [each.text for each in study.diagnostics if each.code in CODES]
    advice = study.recommendation
    today = _today(study)
    if advice is None:
        return [*today, *_worst_hour(study, study.current.outcome), *told]
    goal = listed([_target_words(study, target) for target in study.targets])
    plan = plan_words(study.shifts, advice.row)
    service = _service(study, advice.row.outcome)
    if not advice.meets_targets:
        first = f"No capacity that was tried {'gives ' + goal if goal else 'keeps up'}."
        return [first, f"The closest is {plan}, where {service}.", *today, *told]
    first = f"for {goal}, provide {plan}"
    if all(target.is_implied for target in study.targets):
        first = f"the cheapest plan{' with ' + goal if goal else ''}, counting waits and prices, is {plan}"
    first = f"With {what_if.described(study.what_if, study.scenario)}, {first}" if study.what_if else first
    if not lasts(study):
        first += f", but that holds for {time_words(study, study.scenario.horizon)} only"
    elif goal and not advice.confirmed:
        first += ", though a second test did not confirm that"
    elif any(each.code == "period-bias" for each in study.diagnostics):
        first += ", but the scenario's period is too long to trust that"
    rules_differ = study.logged or len(study.scenario.classes) > 1
    policy = rules.explained(study.policy) if study.rule.name else study.policy  # The user's own can have any label.
    lines = [f"{first[0].upper()}{first[1:]}.", f"{f'Under {policy}' if rules_differ else 'With that'}, {service}."]
    lines[-1] = " ".join([lines[-1], *_worst_hour(study, advice.row.outcome), *_overtime(study, advice.row)])
    if advice.row.plan != study.current.plan or study.before:
        lines.append(" ".join(today))
    return [*lines, *told, *long_run_words(study), *_log_words(study, advice)]


def caveat(study: Staffing) -> str:
    """What the headline has said already is not said again."""
    diagnostics = [each for each in study.diagnostics if each.code not in CODES]
    if study.logged:
        from qbench.studies.replay.caveats import same_demand  # It needs pandas, which is slow to import.

        return main_caveat(diagnostics, same_demand(study.logged.log))
    return main_caveat(
        diagnostics,
        "The answer holds for the scenario's rates, with arrivals and durations that are as random as the model takes "
        "them to be. Real bursts or a rise in demand need more capacity.",
    )


def lasts(study: Staffing) -> bool:
    return study.long_run is None or study.long_run.outcome is None or study.long_run.outcome.has_figures


def _today(study: Staffing) -> list[str]:
    plan = plan_words(study.shifts, study.current)
    lines = [f"With today's {plan}, {_service(study, (study.before or study.current).outcome)}."]
    if study.before:
        changed = what_if.described(study.what_if, study.scenario)
        lines.append(f"With those and {changed}, {_service(study, study.current.outcome)}.")
    return lines


def _figure(study: Staffing, metric: Metric, value: float) -> str:
    if metric.kind == WAIT:
        return f"the {label(study, metric)} is {time_words(study, value)}"
    share = f"{value:.1%} of {metric.of or 'the jobs'}"
    if metric.kind == WITHIN:
        return f"{share} start within {time_words(study, metric.periods)}"
    turned_away = metric.of in study.turned_away if metric.of else study.turned_away == study.lossy
    return f"{share} are {'turned away' if turned_away else 'lost'}"


def _service(study: Staffing, outcome: Outcome) -> str:
    """How jobs fare, in the terms of the targets."""
    if outcome.verdict and not outcome.verdict.stable:
        return "the system cannot keep up" if outcome.verdict.stable is False else "the system may not keep up"
    metrics = [metric for metric in main_metrics(study) if not math.isnan(outcome[metric].mean)]
    return listed([_figure(study, metric, outcome[metric].mean) for metric in metrics])


def _worst_hour(study: Staffing, outcome: Outcome) -> list[str]:
    """For the first figure that is notably worse then."""
    for metric in main_metrics(study):
        if worst := outcome.worst_hours.get(metric):
            then, mean = (1 - x if metric.kind == WITHIN else x for x in (worst.value, outcome[metric].mean))
            if then > _NOTABLY * mean:
                return [f"In the worst hour, from {worst.begins}, {_figure(study, metric, worst.value)}."]
    return []


def _overtime(study: Staffing, row: Row) -> list[str]:
    return [
        f"The plan relies on overtime: on average, jobs hold {mean:.2g} {resource} beyond it."
        for resource, periods in row.outcome.overtime.items()
        if (mean := periods / study.scenario.horizon) > _MUCH_OVERTIME * max(capacities(study.shifts, row, resource))
    ]


def _target_words(study: Staffing, target: Target) -> str:
    metric, limit, is_implied = target
    if metric.kind == WAIT:
        return f"a mean wait of {time_words(study, limit)}{' for ' + metric.of if metric.of else ''}"
    whose = f"of {metric.of} " if metric.of and len(study.scenario.classes) > 1 else ""
    if metric.kind == LOST:
        return f"no more {whose}lost than today" if is_implied else f"at most {100 * limit:g}% {whose}lost"
    return f"{100 * limit:g}% {whose}within {time_words(study, metric.periods)}"


def long_run_words(study: Staffing) -> list[str]:
    if study.long_run is None:
        return []
    beside = study.long_run
    lines = []
    outcome, advice = beside.outcome, beside.recommendation
    if outcome and outcome.has_figures:  # Otherwise there is a warning.
        whose = "that plan" if advice else "today's plan"
        wait = time_words(study, outcome[Metric(WAIT)].mean)
        lost = f", and {outcome[Metric(LOST)].mean:.1%} of the jobs lost" if study.lossy else ""
        lines.append(f"In the long run, {whose} keeps up, with a mean wait of {wait}{lost}.")
    if advice and not advice.meets_targets:
        lines.append("No capacity that was tried will do for the long run. Widen --range, and use --long-run.")
    elif advice:
        plan = plan_words(beside.shifts, advice.row)
        doubt = ", though that is uncertain" if advice.undecided or not advice.confirmed else ""
        lines.append(
            f"For the long run, the answer is {plan} under {beside.policy}{doubt}. --long-run gives its figures."
        )
    return lines


def _log_words(study: Staffing, advice: Recommendation) -> list[str]:
    if study.logged is None:
        return []
    lines = []
    margin = study.logged.margin
    model = study.logged.model
    if margin and margin.plan != advice.row.plan:
        lines.append(
            f"Another stretch of the same demand would differ by chance. With {plan_words(study.shifts, margin)} the "
            "target holds over the whole 95% interval."
        )
    elif math.isinf(advice.row.outcome[Metric(WAIT)].ci95):
        lines.append("The log is too short to say how much another stretch of the same demand would differ.")
    elif not advice.is_sure:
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
