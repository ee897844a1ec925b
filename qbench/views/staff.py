"""A staffing study as tables, sentences, JSON and a plot."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qbench.studies.staff.outcomes import EVERYONE
from qbench.studies.staff.plans import Shift
from qbench.studies.staff.study import Row, Staffing


def capacities(shifts: Sequence[Shift], row: Row, resource: str) -> list[float]:
    return [float(c) for shift, c in zip(shifts, row.plan, strict=True) if shift.resource == resource]


def _spelled(shifts: Sequence[Shift], row: Row, resource: str) -> str:
    return "/".join(f"{c:g}" for c in capacities(shifts, row, resource))


def curve_table(study: Staffing, resource: str) -> tuple[list[str], list[list[str]]]:
    priced = any(row.price for row in study.curves[resource])
    header = [resource, "cost", *["with servers"] * priced, "mean wait", "abandonment", "utilisation"]
    rows = [
        [
            _spelled(study.shifts, row, resource) + " (now)" * (row.plan == study.current.plan),
            f"{row.outcome.cost:,.1f}",
            *[f"{row.outcome.cost.mean + row.price:,.1f}"] * priced,
            f"{row.outcome.waits[EVERYONE]:.2f}",
            f"{row.outcome.abandonment:.1%}",
            f"{row.outcome.utilisation[resource]:.1%}",
        ]
        for row in study.curves[resource]
    ]
    return header, rows


def plan_table(study: Staffing, targets: Mapping[str, float]) -> tuple[list[str], list[list[str]]]:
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
    for name in dict.fromkeys([EVERYONE, *targets]):
        label = "mean wait" + f" of {name}" * bool(name) + (f" (target {targets[name]:g})" if name in targets else "")
        rows.append([label, *(f"{row.outcome.waits[name]:.2f}" for row in both)])
    rows.append(["abandonment", *(f"{row.outcome.abandonment:.1%}" for row in both)])
    return ["", "now", "recommended" if study.recommendation.meets_targets else "closest"], rows


def bottleneck_words(shift: Shift | None) -> str:
    return f"the bottleneck is {shift.name}" if shift else "there is no bottleneck: no single addition saves 0.1%"


def verdict(study: Staffing, has_targets: bool) -> list[str]:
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
    elif has_targets:
        lines[-1] += (
            " They confirm the target."
            if advice.confirmed
            else " On them the target is narrowly missed: raise --episodes, or add capacity."
        )
    now, then = (row.outcome.cost.mean + row.price for row in (study.current, advice.row))
    if not has_targets and advice.row.plan != study.current.plan and then >= now:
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


def write_plot(path: Path, study: Staffing) -> None:
    from qbench.views import plotting

    with plotting.styled():
        figure, panels = plotting.panels(4 * len(study.curves), columns=4, height=2.7, width=11)
        look, priced = plotting.looks(["idle-avoid", "cmu"])
        for i, (resource, rows) in enumerate(study.curves.items()):
            x = [np.mean(capacities(study.shifts, row, resource)) for row in rows]
            now = capacities(study.shifts, study.current, resource)
            measures = {
                "cost": (1, [row.outcome.cost for row in rows]),
                "mean wait (periods)": (1, [row.outcome.waits[EVERYONE] for row in rows]),
                "abandonment (% of jobs)": (100, [row.outcome.abandonment for row in rows]),
                "utilisation (%)": (100, [row.outcome.utilisation[resource] for row in rows]),
            }
            for axes, (label, (scale, values)) in zip(panels[4 * i :], measures.items(), strict=False):
                means, errors = ([scale * getattr(value, part) for value in values] for part in ("mean", "ci95"))
                plotting.line(axes, x, means, f"{study.policy}, with 95% band", look, errors)
                axes.axvline(float(np.mean(now)), color="#777777", linestyle=":", label="now")
                axes.set(xlabel=plotting.short(resource) + ", mean of shifts" * (len(now) > 1), ylabel=label)
                if label != "cost":
                    axes.set_ylim(bottom=0)
            if any(row.price for row in rows):
                totals = [row.outcome.cost.mean + row.price for row in rows]
                plotting.line(
                    panels[4 * i], x, totals, "with the price of servers", priced, [r.outcome.cost.ci95 for r in rows]
                )
        plotting.legend(figure)
        plotting.save(figure, path)
