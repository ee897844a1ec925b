"""Plans and their figures."""

import math
from collections.abc import Sequence

from qbench.studies.staff.outcomes import EVERYONE
from qbench.studies.staff.plans import Shift
from qbench.studies.staff.results import Row, Staffing
from qbench.studies.staff.targets import Share
from qbench.views.text import Table
from qbench.views.times import Unit, unit_of
from qenv.support.statistics import Estimate
from qenv.support.units import waited


def capacities(shifts: Sequence[Shift], row: Row, resource: str) -> list[float]:
    return [float(c) for shift, c in zip(shifts, row.plan, strict=True) if shift.resource == resource]


def _spelled(shifts: Sequence[Shift], row: Row, resource: str) -> str:
    return "/".join(f"{c:g}" for c in capacities(shifts, row, resource))


def plan_words(shifts: Sequence[Shift], row: Row) -> str:
    resources = dict.fromkeys(shift.resource for shift in shifts)
    counts = {name: _spelled(shifts, row, name) for name in resources}
    return " and ".join("1 server" if (n, name) == ("1", "servers") else f"{n} {name}" for name, n in counts.items())


def wait_unit(study: Staffing) -> Unit:
    """It suits the targets, or else the plan that matters."""
    row = study.recommendation.row if study.recommendation else study.current
    waits = [*study.targets.values()] or [row.outcome.waits[EVERYONE].mean]
    return unit_of(waits, study.scenario.period_seconds)


def time_words(study: Staffing, periods: float) -> str:
    length = study.scenario.period_seconds
    return waited(periods * length) if length else f"{periods:.3g} periods"


def share_label(study: Staffing, share: Share) -> str:
    return f"{share.job + ' ' if share.job else ''}within {time_words(study, share.periods)}"


def within(row: Row, i: int) -> Estimate:
    return row.outcome.within[i] if row.outcome.within else Estimate(math.nan, math.nan)


def _figure(value: Estimate, spec: str) -> str:
    return f"{value:{spec}}" if math.isfinite(value.ci95) else f"{value.mean:{spec}}"


def _abandons(study: Staffing) -> bool:
    return not study.logged and any(job.abandonment for job in study.scenario.classes)


def curve_table(study: Staffing, resource: str) -> Table:
    rows = study.curves[resource]
    plans = [
        _spelled(study.shifts, row, resource) + (" (now)" if row.plan == study.current.plan else "") for row in rows
    ]
    columns = {"cost": [_figure(row.outcome.cost, ",.1f") for row in rows]}
    if any(row.price for row in rows):
        columns["with servers"] = [f"{row.outcome.cost.mean + row.price:,.1f}" for row in rows]
    unit = wait_unit(study)
    columns[_titled("mean wait", unit)] = [unit.cell(row.outcome.waits[EVERYONE]) for row in rows]
    for i, share in enumerate(study.shares):
        columns[share_label(study, share)] = [_figure(within(row, i), ".2%") for row in rows]
    if _abandons(study):
        columns["abandonment"] = [f"{row.outcome.abandonment:.1%}" for row in rows]
    columns["utilisation"] = [_figure(row.outcome.utilisation[resource], ".1%") for row in rows]
    cells = zip(rows, plans, zip(*columns.values(), strict=True), strict=True)
    return Table([resource, *columns], [[plan, *_if_any(row, figures)] for row, plan, figures in cells])


def _titled(label: str, unit: Unit) -> str:
    return label if unit.name == "periods" else f"{label} ({unit.name})"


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
    rows.append(["cost", *(_figure(row.outcome.cost, ",.1f") for row in both)])
    if any(row.price for row in both):
        rows.append(["price of servers", *(f"{row.price:,.1f}" for row in both)])
        rows.append(["total", *(f"{row.outcome.cost.mean + row.price:,.1f}" for row in both)])
    unit = wait_unit(study)
    for name in dict.fromkeys([EVERYONE, *study.targets]):
        label = f"mean wait of {name}" if name else "mean wait"
        if name in study.targets:
            label += (
                f" (target {study.targets[name] / unit.size:.6g}{'' if unit.name == 'periods' else ' ' + unit.name})"
            )
        else:
            label = _titled(label, unit)
        rows.append([label, *(unit.cell(row.outcome.waits[name]) for row in both)])
    for i, share in enumerate(study.shares):
        label = f"{share_label(study, share)} (target {100 * share.share:g}%)"
        rows.append([label, *(_figure(within(row, i), ".2%") for row in both)])
    if _abandons(study):
        rows.append(["abandonment", *(f"{row.outcome.abandonment:.1%}" for row in both)])
    for column, row in enumerate(both, 1):
        figures = _if_any(row, [line[column] for line in rows[first_figure:]])
        for line, figure in zip(rows[first_figure:], figures, strict=True):
            line[column] = figure
    return Table(["", "now", "recommended" if study.recommendation.meets_targets else "closest"], rows)
