"""A staffing study as tables, sentences and JSON."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qbench.studies.staff.outcomes import EVERYONE
from qbench.studies.staff.plans import Shift
from qbench.studies.staff.study import Row, Staffing
from qbench.views.text import Block, Table, warned
from qenv.scenario.catalog import describe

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
    return Table([resource, *columns], list(zip(plans, *columns.values(), strict=True)))


def plan_table(study: Staffing) -> Table:
    assert study.recommendation is not None
    both = (study.current, study.recommendation.row)
    rows = [[shift.name, *(str(row.plan[i]) for row in both)] for i, shift in enumerate(study.shifts)]
    for resource in study.curves:
        if any(row.outcome.overtime[resource] for row in both):
            rows.append([f"{resource}, overtime periods", *(f"{row.outcome.overtime[resource]:,.1f}" for row in both)])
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
    return Table(["", "now", "recommended" if study.recommendation.meets_targets else "closest"], rows)


def bottleneck_words(shift: Shift | None) -> str:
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
        lines.insert(0, f"{plans} meets the waiting target. Widen --range or relax --max-wait.")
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
    return [*lines, f"Under that plan {bottleneck_words(advice.bottleneck)}."]


def to_dict(study: Staffing) -> dict[str, Any]:
    def plain(row: Row) -> dict[str, Any]:
        outcome = dataclasses.asdict(row.outcome)
        waits = outcome.pop("waits")
        plan = {resource: capacities(study.shifts, row, resource) for resource in study.curves}
        return {"capacity": plan, "price": row.price, "mean_wait": waits.pop(EVERYONE), "class_waits": waits, **outcome}

    def place(shift: Shift | None) -> dict[str, Any] | None:
        return {"resource": shift.resource, "periods": shift.periods, "cycle": shift.cycle} if shift else None

    advice = study.recommendation
    return {
        "policy": study.policy,
        "episodes": study.episodes,
        "shifts": [place(shift) for shift in study.shifts],
        "current": plain(study.current),
        "curves": {resource: [plain(row) for row in rows] for resource, rows in study.curves.items()},
        "bottleneck": place(study.bottleneck),
        "warnings": study.warnings,
        "recommendation": advice
        and plain(advice.row)
        | {
            "meets_targets": advice.meets_targets,
            "confirmed": advice.confirmed,
            "exhaustive": advice.search.exhaustive,
            "plans_tried": advice.search.tried,
            "plans_in_range": advice.search.total,
            "at_edge": [place(shift) for shift in advice.at_edge],
            "bottleneck": place(advice.bottleneck),
        },
    }


def blocks(study: Staffing, source: str | None) -> list[Block]:
    system = describe(study.scenario)
    found: list[Block] = [
        f"{source}: {system}" if source else system,
        f"Simulated under {study.policy}, {study.episodes:,} episodes a row, with 95% intervals. Waits are in periods.",
        *(curve_table(study, resource) for resource in study.curves),
        f"Today {bottleneck_words(study.bottleneck)}.",
    ]
    if study.recommendation:
        found += [plan_table(study), *verdict(study)]
    else:
        found.append("For a recommendation, give --price or --max-wait.")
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
