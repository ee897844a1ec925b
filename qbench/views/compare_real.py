"""What stands beside a comparison in the model: costs under the real durations, and a what-if beside today."""

import dataclasses
import math
from typing import Any

from qbench.studies.compare import Comparison, Entry
from qbench.studies.evaluation.outcome import COST, LOST, Metric
from qbench.studies.real_costs import RealCost, unit_of_cost
from qbench.views import what_if
from qbench.views.text import Table
from qenv.support.statistics import Estimate


def _ranking(comparison: Comparison) -> list[tuple[str, RealCost]]:
    return sorted(
        comparison.real.items(), key=lambda pair: pair[1].cost.mean if pair[1].outcome.has_figures else math.inf
    )


def lossy(comparison: Comparison) -> list[str]:
    return [job.name for job in comparison.scenario.classes if job.abandonment]


def real_table(comparison: Comparison) -> Table:
    rows = []
    names = lossy(comparison)
    for i, (name, (cost, above, outcome)) in enumerate(_ranking(comparison)):
        figures = [f"{cost:,.2f}", what_if.change_cell(above, ",.2f") if i else "best"]
        figures += [f"{outcome[Metric(LOST, own)]:.2%}" for own in names]
        if outcome.verdict and not outcome.verdict.stable:
            figures = [outcome.verdict.short, *[""] * (len(figures) - 1)]
        rows.append([name, *figures])
    return Table(["policy", "cost with real durations", "above best (95%)", *(f"{own} lost" for own in names)], rows)


def real_words(comparison: Comparison) -> list[str]:
    if not comparison.real:
        return []
    (name, best), *others = _ranking(comparison)
    if not best.outcome.has_figures:
        return ["Under the real durations, no policy was seen to keep up."]
    tied = [other for other, own in others if own.above_best.mean <= own.above_best.ci95]
    text = f"Under the real durations, played job by job, {name} " + (
        "is the cheapest" if others else f"costs {best.cost:,.2f}"
    )
    lines = [text + (f", with no clear lead over {what_if.listed(tied)}." if tied else ".")]
    in_the_model = comparison.ranking[0].name
    if (
        in_the_model not in (name, *tied)
        and (own := comparison.real[in_the_model]).outcome.has_figures
        and best.cost.mean
    ):
        lines.append(f"{in_the_model}, the model's choice, then costs {own.above_best.mean / best.cost.mean:.1%} more.")
    if losses := [f"{best.outcome[Metric(LOST, own)].mean:.1%} of {own}" for own in lossy(comparison)]:
        lines.append(f"{name} loses {what_if.listed(losses)}.")
    return lines


def real_row(comparison: Comparison, name: str) -> dict[str, Any]:
    if name not in comparison.real:
        return {}
    cost, above, outcome = comparison.real[name]
    row = {"real_cost": cost.mean, "real_ci95": cost.ci95, "real_above_best": dataclasses.asdict(above)}
    return row | {"real_abandonment": {own: outcome[Metric(LOST, own)].mean for own in lossy(comparison)}}


def _changes(comparison: Comparison, entry: Entry) -> dict[str, tuple[float, float, Estimate]]:
    """Today's cost, the what-if's and their paired difference: in the model, and under the real durations."""
    today = comparison.today
    before = next((own for own in today.entries if own.name == entry.name), None) if today else None
    if today is None or before is None:
        return {}
    found = {"cost": (before.grade.cost, entry.grade.cost, Estimate(*entry.grade.minus(before.grade)))}
    if entry.name in comparison.real and entry.name in today.real:
        old = today.real[entry.name]
        new = comparison.real[entry.name]
        error = new.outcome.minus(old.outcome, Metric(COST)).ci95 * unit_of_cost(comparison.scenario)
        found["real_cost"] = (old.cost.mean, new.cost.mean, Estimate(new.cost.mean - old.cost.mean, error))
    return found


def what_if_table(comparison: Comparison) -> Table:
    rows = []
    for entry in comparison.ranking:
        for key, (*costs, change) in _changes(comparison, entry).items():
            cells = [f"{cost:,.2f}" if math.isfinite(cost) else "not stable" for cost in costs]
            rows.append(
                [entry.label if key == "cost" else "… with real durations", *cells, what_if.change_cell(change, ",.2f")]
            )
    return Table(["policy", "cost now", "what if", "change (95%)"], rows)


def what_if_row(comparison: Comparison, entry: Entry) -> dict[str, Any]:
    changes = _changes(comparison, entry)
    today = {key: before for key, (before, _, _) in changes.items()}
    return (
        {"today": today, "change": {key: dataclasses.asdict(own[2]) for key, own in changes.items()}} if changes else {}
    )


def what_if_words(comparison: Comparison) -> list[str]:
    if not comparison.what_if:
        return []
    return [f"The figures are for {what_if.described(comparison.what_if, comparison.scenario)}."]
