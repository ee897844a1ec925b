"""A staffing study as tables, sentences and JSON."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qbench.studies.staff.outcomes import EVERYONE
from qbench.studies.staff.plans import Shift
from qbench.studies.staff.results import Beside, Recommendation, Row, Staffing
from qbench.views import rules
from qbench.views.text import Block, Table, warned
from qenv.scenario.catalog import describe
from qenv.support.errors import quoted

if TYPE_CHECKING:
    import pandas as pd


def capacities(shifts: Sequence[Shift], row: Row, resource: str) -> list[float]:
    return [float(c) for shift, c in zip(shifts, row.plan, strict=True) if shift.resource == resource]


def _spelled(shifts: Sequence[Shift], row: Row, resource: str) -> str:
    return "/".join(f"{c:g}" for c in capacities(shifts, row, resource))


def curve_table(study: Staffing, resource: str) -> Table:
    rows = study.curves[resource]
    plans = [
        _spelled(study.shifts, row, resource) + (" (now)" if row.plan == study.current.plan else "") for row in rows
    ]
    columns = {"cost": [f"{row.outcome.cost:,.1f}" for row in rows]}
    if any(row.price for row in rows):
        columns["with servers"] = [f"{row.outcome.cost.mean + row.price:,.1f}" for row in rows]
    columns["mean wait"] = [f"{row.outcome.waits[EVERYONE]:.2f}" for row in rows]
    columns["abandonment"] = [f"{row.outcome.abandonment:.1%}" for row in rows]
    columns["utilisation"] = [f"{row.outcome.utilisation[resource]:.1%}" for row in rows]
    cells = zip(rows, plans, zip(*columns.values(), strict=True), strict=True)
    return Table([resource, *columns], [[plan, *_if_any(row, figures)] for row, plan, figures in cells])


def _if_any(row: Row, figures: Sequence[str]) -> list[str]:
    """In place of a plan's figures, the reason that it has none."""
    verdict = row.outcome.verdict
    if verdict is None or verdict.stable:
        return list(figures)
    return [verdict.short, *[""] * (len(figures) - 1)]


def plan_table(study: Staffing) -> Table:
    assert study.recommendation is not None
    both = (study.current, study.recommendation.row)
    rows = [[shift.name, *(str(row.plan[i]) for row in both)] for i, shift in enumerate(study.shifts)]
    for resource in study.curves:
        if any(row.outcome.overtime[resource] for row in both):
            rows.append([f"{resource}, overtime periods", *(f"{row.outcome.overtime[resource]:,.1f}" for row in both)])
    first_figure = len(rows)
    rows.append(["cost", *(f"{row.outcome.cost:,.1f}" for row in both)])
    if any(row.price for row in both):
        rows.append(["price of servers", *(f"{row.price:,.1f}" for row in both)])
        rows.append(["total", *(f"{row.outcome.cost.mean + row.price:,.1f}" for row in both)])
    for name in dict.fromkeys([EVERYONE, *study.targets]):
        label = f"mean wait of {name}" if name else "mean wait"
        if name in study.targets:
            label += f" (target {study.targets[name]:g})"
        rows.append([label, *(f"{row.outcome.waits[name]:.2f}" for row in both)])
    rows.append(["abandonment", *(f"{row.outcome.abandonment:.1%}" for row in both)])
    for column, row in enumerate(both, 1):
        figures = _if_any(row, [line[column] for line in rows[first_figure:]])
        for line, figure in zip(rows[first_figure:], figures, strict=True):
            line[column] = figure
    return Table(["", "now", "recommended" if study.recommendation.meets_targets else "closest"], rows)


def bottleneck_words(shift: Shift | None, row: Row) -> str:
    if row.outcome.verdict and not row.outcome.verdict.stable:
        return row.outcome.verdict.about("the system")
    return f"the bottleneck is {shift.name}" if shift else "there is no bottleneck: no single addition saves 0.1%"


def verdict(study: Staffing) -> list[str]:
    advice = study.recommendation
    assert advice is not None
    found = advice.search
    lines = [
        f"The search was exhaustive: it tried all {found.total:,} plans in range."
        if found.exhaustive
        else f"The search was not exhaustive: a local search tried {found.tried:,} of {found.total:,} plans in range.",
        "The figures above come from fresh seeds that the search did not use.",
    ]
    if not advice.meets_targets:
        plans = "No capacity in range" if found.exhaustive else "No capacity tried, the largest in range included,"
        fails = "meets the waiting target. Widen --range or relax --max-wait."
        lines.insert(0, f"{plans} {fails if advice.row.outcome.has_figures else 'is seen to keep up. Widen --range.'}")
    elif advice.scarce:
        lines[-1] += f" They do not confirm the target: too few jobs became {' or '.join(map(quoted, advice.scarce))}."
    elif study.targets and advice.confirmed and study.long_run and not study.long_run.outcome.has_figures:
        lines[-1] += " They meet the target within the horizon only."
    elif study.targets:
        lines[-1] += (
            " They confirm the target."
            if advice.confirmed
            else " On them the target is narrowly missed: raise --episodes, or add capacity."
        )
    now, then = (row.outcome.cost.mean + row.price for row in (study.current, advice.row))
    if not study.targets and advice.row.plan != study.current.plan and then >= now:
        lines[-1] += " They show no saving over today's plan: keep that, or raise --episodes."
    if advice.at_edge and advice.meets_targets:
        lines.append(f"At the edge of the range: {'; '.join(s.name for s in advice.at_edge)}. Try a wider --range.")
    return [*lines, f"Under that plan {bottleneck_words(advice.bottleneck, advice.row)}."]


def long_run_words(beside: Beside) -> list[str]:
    outcome, advice = beside.outcome, beside.recommendation
    whose = "that plan" if advice else "today's plan"
    lines = []
    if outcome.has_figures:  # Otherwise there is a warning.
        lines.append(f"In the long run, {whose} keeps up, with a mean wait of {outcome.waits[EVERYONE]:.2f}.")
    if advice and not advice.meets_targets:
        lines.append("No capacity that was tried will do for the long run. Widen --range, and use --long-run.")
    elif advice:
        plan = " and ".join(
            f"{_spelled(beside.shifts, advice.row, name)} {name}" for name in beside.scenario.capacities
        )
        doubt = ", though that is uncertain" if advice.undecided or not advice.confirmed else ""
        lines.append(
            f"For the long run, the answer is {plan} under {beside.policy}{doubt}. --long-run gives its figures."
        )
    return lines


def _plain_row(shifts: Sequence[Shift], row: Row) -> dict[str, Any]:
    outcome = dataclasses.asdict(row.outcome)
    waits, verdict = outcome.pop("waits"), outcome.pop("verdict")
    plan = {shift.resource: capacities(shifts, row, shift.resource) for shift in shifts}
    found = {"capacity": plan, "price": row.price, "mean_wait": waits.pop(EVERYONE), "class_waits": waits, **outcome}
    return found | {"stable": verdict["stable"]} if verdict else found


def _place(shift: Shift | None) -> dict[str, Any] | None:
    return {"resource": shift.resource, "periods": shift.periods, "cycle": shift.cycle} if shift else None


def _plain_advice(shifts: Sequence[Shift], advice: Recommendation | None) -> dict[str, Any] | None:
    if advice is None:
        return None
    return _plain_row(shifts, advice.row) | {
        "meets_targets": advice.meets_targets,
        "confirmed": advice.confirmed,
        "exhaustive": advice.search.exhaustive,
        "plans_tried": advice.search.tried,
        "plans_in_range": advice.search.total,
        "at_edge": [_place(shift) for shift in advice.at_edge],
        "bottleneck": _place(advice.bottleneck),
    }


def to_dict(study: Staffing) -> dict[str, Any]:
    shifts, beside = study.shifts, study.long_run
    current, advice = _plain_row(shifts, study.current), _plain_advice(shifts, study.recommendation)
    document = {
        "objective": study.scenario.objective,
        "policy": study.policy,
        **rules.to_dict(study.tuned, study.scenario),
        "episodes": study.episodes,
        "shifts": [_place(shift) for shift in shifts],
        "current": current,
        "curves": {resource: [_plain_row(shifts, row) for row in rows] for resource, rows in study.curves.items()},
        "bottleneck": _place(study.bottleneck),
        "warnings": study.warnings,
        "recommendation": advice,
    }
    if beside and beside.outcome.verdict:
        checked = current if advice is None else advice
        checked["stable"] = beside.outcome.verdict.stable
        document["long_run"] = {
            "policy": beside.policy,
            "recommendation": _plain_advice(beside.shifts, beside.recommendation),
        }
    return document


def blocks(study: Staffing, source: str | None) -> list[Block]:
    system = describe(study.scenario)
    how = f"{study.episodes:,} episodes a row, with 95% intervals"
    if study.scenario.long_run:
        how = f"until it has settled, with 95% intervals. Costs and prices are for {study.scenario.horizon:,} periods"
    found: list[Block] = [
        f"{source}: {system}" if source else system,
        f"Simulated under {study.policy}, {how}. Waits are in periods.",
        *rules.winner("The best rule found for today's capacity", study.tuned, study.scenario),
        *(curve_table(study, resource) for resource in study.curves),
        f"Today {bottleneck_words(study.bottleneck, study.current)}.",
    ]
    if study.recommendation:
        found += [plan_table(study), *verdict(study)]
    else:
        found.append("For a recommendation, give --price or --max-wait.")
    if study.long_run:
        found += long_run_words(study.long_run)
    return [*found, *warned(study.warnings)]


def frame(study: Staffing, by_class: bool) -> "pd.DataFrame":
    import pandas as pd

    records = []
    for resource, rows in study.curves.items():
        for row in rows:
            capacity = float(np.mean(capacities(study.shifts, row, resource)))
            labels = {"resource": resource, "capacity": capacity, "current": row.plan == study.current.plan}
            outcome = row.outcome
            if by_class:
                for name in study.scenario.names:
                    wait = outcome.waits[name]
                    records.append(labels | {"class": name, "mean_wait": wait.mean, "mean_wait_ci95": wait.ci95})
                continue
            record = labels | {"price": row.price}
            for name, estimate in (
                ("cost", outcome.cost),
                ("mean_wait", outcome.waits[EVERYONE]),
                ("abandonment", outcome.abandonment),
                ("utilisation", outcome.utilisation[resource]),
            ):
                record |= {name: estimate.mean, f"{name}_ci95": estimate.ci95}
            records.append(record)
    return pd.DataFrame(records)
