"""The curves against capacity, with the targets and the recommendation."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qbench.studies.staff.outcomes import EVERYONE
from qbench.studies.staff.results import Row, Staffing
from qbench.views import plotting
from qbench.views.staff.tables import capacities, share_label, wait_unit, within
from qenv.support.statistics import Estimate

_ABOVE_TARGET = 6  # A wait's axis ends at so many times its target, or long waits would flatten the part that matters.


class Measure(NamedTuple):
    label: str
    of: Callable[[Row], Estimate]
    target: float | None = None
    top: float | None = None


def service_measures(study: Staffing) -> list[Measure]:
    unit = wait_unit(study)

    def wait(name: str) -> Measure:
        target = study.targets[name] / unit.size if name in study.targets else None
        label = f"mean wait{' of ' + plotting.short(name, 16) if name else ''} ({unit.name})"
        top = _ABOVE_TARGET * target if target else None
        return Measure(label, lambda row: row.outcome.waits[name].times(1 / unit.size), target, top)

    def share(i: int) -> Measure:
        label = f"{plotting.short(share_label(study, study.shares[i]))} (%)"
        return Measure(label, lambda row: within(row, i).times(100), 100 * study.shares[i].share, 101)

    names = list(study.targets) or ([] if study.shares else [EVERYONE])
    return [*map(wait, names), *map(share, range(len(study.shares)))]


COST = Measure("cost", lambda row: row.outcome.cost)


def curves(study: Staffing, measures: Callable[[str], list[Measure]], width: float = 9.6) -> Figure:
    """``measures`` gives each resource's panels."""
    wanted = [(resource, measure) for resource in study.curves for measure in measures(resource)]
    each = len(wanted) // len(study.curves)
    figure, panels = plotting.panels(len(wanted), columns=min(max(each, 2), 4), height=3, width=width)
    for axes, (resource, measure) in zip(panels, wanted, strict=True):
        _panel(axes, study, resource, measure)
    plotting.legend(figure)
    return figure


def _panel(axes: Axes, study: Staffing, resource: str, measure: Measure) -> None:
    def place(row: Row) -> float:
        return float(np.mean(capacities(study.shifts, row, resource)))

    advice, rows = study.recommendation, study.curves[resource]
    if advice and len(study.shifts) == 1:
        rows = sorted({row.plan: row for row in (*rows, advice.row)}.values(), key=place)
    x, values = list(map(place, rows)), list(map(measure.of, rows))
    means = np.array([value.mean for value in values])
    errors = np.nan_to_num([value.ci95 for value in values], posinf=0)
    look, priced = plotting.looks(["idle-avoid", "cmu"])
    plotting.line(axes, x, means, f"{study.policy}, with 95% band", look, errors)
    if measure is COST and any(row.price for row in rows):
        plotting.line(axes, x, means + [row.price for row in rows], "with the price of servers", priced, errors)
    axes.axvline(place(study.current), color="#777777", linestyle=":", label="now")
    if measure.target is not None:
        axes.axhline(measure.target, color="#D55E00", linestyle="--", label="target")
    if advice and advice.meets_targets:
        axes.axvline(place(advice.row), color="#009E73", linewidth=2, label="recommended")
        if len(study.shifts) > 1:  # Then the plan need not lie on this curve.
            value = measure.of(advice.row)
            mean, error = value.mean, value.ci95 if np.isfinite(value.ci95) else None
            axes.errorbar(place(advice.row), mean, error, fmt="D", color="#009E73", capsize=4, label="under that plan")
    shifted = len(capacities(study.shifts, study.current, resource)) > 1
    axes.set(xlabel=plotting.short(resource) + (", mean of shifts" if shifted else ""), ylabel=measure.label)
    if all(each.is_integer() for each in x):
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    if measure is not COST:
        axes.set_ylim(0, min(axes.get_ylim()[1], measure.top or np.inf))


@plotting.styled()
def write_plot(path: Path, study: Staffing) -> None:
    def measures(resource: str) -> list[Measure]:
        found = [COST, *service_measures(study)]
        if not study.logged and any(job.abandonment for job in study.scenario.classes):
            found.append(Measure("abandonment (% of jobs)", lambda row: row.outcome.abandonment.times(100)))
        return [*found, Measure("utilisation (%)", lambda row: row.outcome.utilisation[resource].times(100))]

    plotting.save(curves(study, measures, width=11), path)
