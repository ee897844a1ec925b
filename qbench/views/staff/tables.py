"""Plans and their figures."""

import math
from collections.abc import Sequence

from qbench.studies.evaluation.outcome import COST, LOST, UTILISATION, WAIT, WITHIN, Metric, Outcome
from qbench.studies.staff.plans import Shift
from qbench.studies.staff.results import Row, Staffing
from qbench.views import what_if
from qbench.views.text import Table
from qbench.views.times import Unit, unit_of
from qenv.support.statistics import Estimate
from qenv.support.units import waited


def capacities(shifts: Sequence[Shift], row: Row, resource: str) -> list[float]:
    return [float(c) for shift, c in zip(shifts, row.plan, strict=True) if shift.resource == resource]


def bundle_of(study: Staffing, resource: str) -> list[str]:
    """The resources that move with this one, itself included."""
    axes = {shift.axis for shift in study.shifts if shift.resource == resource}
    return list(dict.fromkeys(shift.resource for shift in study.shifts if shift.axis in axes))


def plan_words(shifts: Sequence[Shift], row: Row) -> str:
    parts = []
    for name in dict.fromkeys(shift.resource for shift in shifts):
        own = [
            (shift.when, f"{float(c):,g}") for shift, c in zip(shifts, row.plan, strict=True) if shift.resource == name
        ]
        counts = {count for _, count in own}
        if len(counts) == 1:
            parts.append("1 server" if (counts, name) == ({"1"}, "servers") else f"{counts.pop()} {name}")
        else:
            parts += [f"{count}{' ' + name if i == 0 else ''} ({when})" for i, (when, count) in enumerate(own)]
    return what_if.listed(parts)


def main_metrics(study: Staffing) -> list[Metric]:
    """What a headline tells: the targets, or else the mean wait, and always the losses of each class."""
    metrics = [target.metric for target in study.targets if target.metric.kind != LOST]
    if not study.targets and not _nobody_waits(study):
        metrics = [Metric(WAIT)]
    lost = [target.metric for target in study.targets if target.metric.kind == LOST and not target.is_implied]
    if len(study.scenario.classes) == 1:
        return list(dict.fromkeys([*metrics, *(lost or [Metric(LOST)] * bool(study.lossy))]))
    return list(dict.fromkeys([*metrics, *lost, *(Metric(LOST, name) for name in study.lossy)]))


def _nobody_waits(study: Staffing) -> bool:
    return bool(study.turned_away) and not study.current.outcome[Metric(WAIT)].mean


def table_metrics(study: Staffing) -> list[Metric]:
    return list(dict.fromkeys([*([] if _nobody_waits(study) else [Metric(WAIT)]), *main_metrics(study)]))


def wait_unit(study: Staffing) -> Unit:
    """It suits the targets, or else the plan that matters."""
    row = study.recommendation.row if study.recommendation else study.current
    waits = [limit for metric, limit, _ in study.targets if metric.kind == WAIT] or [row.outcome[Metric(WAIT)].mean]
    return unit_of(waits, study.scenario.period_seconds)


def time_words(study: Staffing, periods: float) -> str:
    length = study.scenario.period_seconds
    return waited(periods * length) if length else f"{periods:.3g} periods"


def label(study: Staffing, metric: Metric) -> str:
    """Without a unit."""
    whose = f"{metric.of} " if metric.of else ""
    if metric.kind == WAIT:
        return f"mean wait of {metric.of}" if metric.of else "mean wait"
    if metric.kind == WITHIN:
        return f"{whose}within {time_words(study, metric.periods)}"
    return f"{whose}lost" if metric.kind == LOST else metric.kind


def titled(study: Staffing, metric: Metric) -> str:
    unit = wait_unit(study).name
    return label(study, metric) + (f" ({unit})" if metric.kind == WAIT and unit != "periods" else "")


def cell(study: Staffing, metric: Metric, value: Estimate, sign: str = "") -> str:
    if metric.kind == WAIT:
        return wait_unit(study).cell(value, sign)
    if math.isnan(value.mean):
        return "n/a"
    spec = {COST: ",.1f", UTILISATION: ".1%"}.get(metric.kind, ".2%")
    return f"{value.mean:{sign}z{spec}}" + (f" ± {value.ci95:{spec}}" if math.isfinite(value.ci95) else "")


def _if_any(outcome: Outcome, figures: Sequence[str]) -> list[str]:
    """In place of a plan's figures, the reason that it has none."""
    if outcome.verdict is None or outcome.verdict.stable:
        return list(figures)
    return [outcome.verdict.short, *[""] * (len(figures) - 1)]


def curve_table(study: Staffing, resource: str) -> Table:
    rows = study.curves[resource]
    bundle = bundle_of(study, resource)
    advice = study.recommendation
    plans = {name: ["/".join(f"{c:g}" for c in capacities(study.shifts, row, name)) for row in rows] for name in bundle}
    for i, row in enumerate(rows):
        if row.plan == study.current.plan:
            plans[bundle[-1]][i] += " (now)"
        elif advice and advice.meets_targets and row.plan == advice.row.plan:
            plans[bundle[-1]][i] += " (plan)"
    columns = {"cost": [cell(study, Metric(COST), row.outcome.cost) for row in rows]}
    if any(row.price for row in rows):
        columns["with servers"] = [f"{row.outcome.cost.mean + row.price:,.1f}" for row in rows]
    titles = {metric: titled(study, metric) for metric in table_metrics(study)}
    titles |= {Metric(UTILISATION, name): f"{name} in use" if len(bundle) > 1 else "utilisation" for name in bundle}
    columns |= {title: [cell(study, metric, row.outcome[metric]) for row in rows] for metric, title in titles.items()}
    header = [f"{name} by shift" if len(capacities(study.shifts, study.current, name)) > 1 else name for name in bundle]
    cells = zip(rows, zip(*plans.values(), strict=True), zip(*columns.values(), strict=True), strict=True)
    body = [[*plan, *_if_any(row.outcome, figures)] for row, plan, figures in cells]
    return Table([*header, *columns], body, left=range(len(bundle)))


def plan_table(study: Staffing) -> Table:
    """Today beside the what-if, with their paired difference, and beside the recommendation."""
    advice, before = study.recommendation, study.before
    columns = {"now": before, "what if": study.current} if before else {"now": study.current}
    if advice:
        columns["recommended" if advice.meets_targets else "closest"] = advice.row
    both = list(columns.values())
    lines = [[shift.name, *(str(row.plan[i]) for row in both)] for i, shift in enumerate(study.shifts)]
    for resource in study.scenario.capacities:
        if any(extra := [row.outcome.overtime.get(resource, 0) for row in both]):
            lines.append([f"{resource}, mean overtime", *(f"{each / study.scenario.horizon:,.2f}" for each in extra)])
    first_figure = len(lines)
    changes = {}

    def add(title: str, metric: Metric) -> None:
        if before:
            changes[len(lines)] = cell(study, metric, study.current.outcome.minus(before.outcome, metric), "+")
        lines.append([title, *(cell(study, metric, row.outcome[metric]) for row in both)])

    add("cost", Metric(COST))
    if any(row.price for row in both):
        lines.append(["price of servers", *(f"{row.price:,.1f}" for row in both)])
        lines.append(["total", *(f"{row.outcome.cost.mean + row.price:,.1f}" for row in both)])
    for metric in table_metrics(study):
        add(_with_target(study, metric), metric)
        if any(metric in row.outcome.worst_hours for row in both):
            lines.append(["… in the worst hour", *(_worst_cell(study, metric, row.outcome) for row in both)])
    for column, row in enumerate(both, 1):
        figures = _if_any(row.outcome, [line[column] for line in lines[first_figure:]])
        for line, figure in zip(lines[first_figure:], figures, strict=True):
            line[column] = figure
    header = ["", *columns]
    if before:
        header.insert(3, "change (95%)")
        for i, line in enumerate(lines):
            line.insert(3, changes.get(i, ""))
    return Table(header, lines)


def _with_target(study: Staffing, metric: Metric) -> str:
    limits = [limit for own, limit, is_implied in study.targets if own == metric and not is_implied]
    if not limits:
        return titled(study, metric)
    if metric.kind != WAIT:
        return f"{label(study, metric)} (target {100 * max(limits):g}%)"
    unit = wait_unit(study)
    in_unit = "" if unit.name == "periods" else f" {unit.name}"
    return f"{label(study, metric)} (target {limits[0] / unit.size:.6g}{in_unit})"


def _worst_cell(study: Staffing, metric: Metric, outcome: Outcome) -> str:
    worst = outcome.worst_hours.get(metric)
    return f"{cell(study, metric, Estimate(worst.value, math.inf))} ({worst.begins})" if worst else ""
