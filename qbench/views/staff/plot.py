"""The curves against capacity, with the targets and the recommendation."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qbench.studies.evaluation.outcome import COST, LOST, UTILISATION, WAIT, WITHIN, Metric
from qbench.studies.staff.results import Row, Staffing
from qbench.views import charts, plotting
from qbench.views.staff.tables import bundle_of, capacities, label, main_metrics, wait_unit

_ABOVE_TARGET = 6  # An axis ends at so many times its target, or large values would flatten the part that matters.
_MOST_PANELS = 4  # for each resource


def service_metrics(study: Staffing) -> list[Metric]:
    """The losses of many classes are drawn as one, unless they have targets."""
    metrics = main_metrics(study)
    asked = [target.metric for target in study.targets if not target.is_implied]
    if len(metrics) <= _MOST_PANELS:
        return metrics
    return list(dict.fromkeys(m if m.kind != LOST or m in asked else Metric(LOST) for m in metrics))


def curves(study: Staffing, metrics: Callable[[str], list[Metric]], width: float = 9.6) -> Figure:
    """``metrics`` gives each resource's panels."""
    wanted = [(resource, metric) for resource in study.curves for metric in metrics(resource)]
    each = len(wanted) // len(study.curves)
    figure, panels = plotting.panels(len(wanted), columns=min(max(each, 2), 5), height=3, width=width)
    for axes, (resource, metric) in zip(panels, wanted, strict=True):
        _panel(axes, study, resource, metric)
    plotting.legend(figure)
    return figure


def _panel(axes: Axes, study: Staffing, resource: str, metric: Metric) -> None:
    def place(row: Row) -> float:
        return float(np.mean(capacities(study.shifts, row, resource)))

    advice = study.recommendation
    rows = study.curves[resource]
    scale, unit = {WAIT: (1 / wait_unit(study).size, wait_unit(study).name), COST: (1, "")}.get(metric.kind, (100, "%"))
    x = list(map(place, rows))
    values = [row.outcome[metric].times(scale) for row in rows]
    means = np.array([value.mean for value in values])
    errors = np.nan_to_num([value.ci95 for value in values], posinf=0)
    look, priced = plotting.looks(["idle-avoid", "cmu"])
    plotting.line(axes, x, means, f"{study.policy}, with 95% band", look, errors)
    if metric.kind == COST and any(row.price for row in rows):
        plotting.line(axes, x, means + [row.price for row in rows], "with the price of servers", priced, errors)
    axes.axvline(place(study.current), color="#777777", linestyle=":", label="now")
    top = 101 if metric.kind == WITHIN else np.inf
    for limit in (target.limit * scale for target in study.targets if target.metric == metric):
        axes.axhline(limit, color="#D55E00", linestyle="--", label="target")
        top = min(top, _ABOVE_TARGET * limit or np.inf)
    if advice and advice.meets_targets:
        axes.axvline(place(advice.row), color="#009E73", linewidth=2, label="recommended")
    name = plotting.short(resource)
    mates = bundle_of(study, resource)[1:]
    name += ", mean of shifts" if len(capacities(study.shifts, study.current, resource)) > 1 else ""
    name += f", with {plotting.short(' and '.join(mates))} in step" if mates else ""
    axes.set(xlabel=name, ylabel=plotting.short(label(study, metric)) + (f" ({unit})" if unit else ""))
    if all(each.is_integer() for each in x):
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    if metric.kind != COST:
        axes.set_ylim(0, min(axes.get_ylim()[1], top))


def losses(study: Staffing) -> Figure:
    """The share that is lost, by class: today, under the what-if and under the plan."""
    rows = {"now": study.before, "what if": study.current} if study.before else {"now": study.current}
    if (advice := study.recommendation) and advice.meets_targets:
        rows["recommended"] = advice.row
    shares = {title: [row.outcome[Metric(LOST, name)] for name in study.lossy] for title, row in rows.items()}
    limits = {
        target.metric.of: target.limit
        for target in study.targets
        if target.metric.kind == LOST and not target.is_implied
    }
    overall = limits.get("") if len(study.scenario.classes) == 1 else None
    return charts.lost_by_class(study.lossy, shares, [limits.get(name, overall) for name in study.lossy])


@plotting.styled()
def write_plot(path: Path, study: Staffing) -> None:
    def metrics(resource: str) -> list[Metric]:
        return [Metric(COST), *service_metrics(study), Metric(UTILISATION, resource)]

    plotting.save(curves(study, metrics, width=11), path)
