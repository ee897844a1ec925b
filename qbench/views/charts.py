"""Charts that the comparison and the replay report share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qbench.views import plotting
from qbench.views.clock import period_axis
from qbench.views.plotting import short
from qbench.views.text import Table
from qenv import Scenario
from qenv.events.drawn import mean_arrivals
from qenv.events.stages import stage_laws
from qenv.scenario.laws import Law
from qenv.scenario.model import SERVED, WAITING, Floats
from qenv.support.statistics import Estimate
from qenv.support.units import DAY, HOUR, spelled

_POINTS = 400


def over_time(
    scenario: Scenario,
    titles: Sequence[str],
    series: Sequence[Floats],
    labels: Sequence[str],
    looks: Sequence[Any],
    unit: str,
) -> Figure:
    """One panel per title and one line per label. Each series is (period, panel); long ones are averaged down."""
    figure, panels = plotting.panels(len(titles), columns=3 if len(titles) > 4 else 2, height=2.5)
    for i, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        scale = period_axis(axes, scenario, len(series[0]))
        for values, label, look in zip(series, labels, looks, strict=True):
            starts = np.arange(0, len(values), -(-len(values) // _POINTS))
            means = np.add.reduceat(values[:, i], starts) / np.diff(starts, append=len(values))
            plotting.line(axes, starts * scale, means, label, look)
        axes.set(title=short(title), ylabel=unit, ylim=(0, None))
    plotting.legend(figure)
    return figure


def cost_by_class(classes: Sequence[str], labels: Sequence[str], costs: Floats) -> Figure:
    """``costs`` is (policy, class)."""
    figure, (axes,) = plotting.panels(1, height=0.9 + 0.35 * len(labels) + 0.07 * len(classes))
    for k, name in enumerate(classes):
        left = costs[:, :k].sum(axis=1)
        axes.barh(range(len(labels)), costs[:, k], left=left, label="\u200b" + short(name), **plotting.class_look(k))
    axes.set_yticks(range(len(labels)), map(short, labels))
    axes.set(xlabel="cost")
    axes.invert_yaxis()
    plotting.legend(figure)
    return figure


def lost_by_class(
    classes: Sequence[str], shares: Mapping[str, Sequence[Estimate]], limits: Sequence[float | None] = ()
) -> Figure:
    """A group of bars for each class, with one bar for each label in ``shares``."""
    figure, (axes,) = plotting.panels(1, height=0.7 + len(classes) * (0.15 + 0.26 * len(shares)))
    width = 0.8 / len(shares)
    for i, (label, own) in enumerate(shares.items()):
        means, errors = 100 * np.nan_to_num([(share.mean, share.ci95) for share in own], posinf=0).T
        places = np.arange(len(classes)) - 0.4 + (i + 0.5) * width
        bars = axes.barh(places, means, width, xerr=errors, label="\u200b" + short(label), **plotting.class_look(i))
        axes.bar_label(bars, ["n/a" if np.isnan(share.mean) else f"{share.mean:.1%}" for share in own], padding=4)
    for k, limit in enumerate(limits):
        if limit is not None:
            axes.vlines(100 * limit, k - 0.48, k + 0.48, color="#333333", linestyle="--", label="target")
    axes.set_yticks(range(len(classes)), map(short, classes))
    axes.set(xlabel="share that gives up or is turned away (%)", xlim=(0, 1.08 * axes.get_xlim()[1]))
    axes.invert_yaxis()
    plotting.legend(figure)
    return figure


def _real_scenario_table(scenario: Scenario, period: float) -> Table:
    laws = stage_laws(scenario, period, in_periods=False)
    rows = []
    for k, (job, rate) in enumerate(zip(scenario.classes, mean_arrivals(scenario) / period, strict=True)):
        patience = laws.mean[WAITING, k]
        row = [
            job.name,
            ", ".join(map(str, scenario.needs[k])),
            f"{rate * DAY:.3g}/day" if rate * HOUR < 10 else f"{rate * HOUR:,.0f}/h",
            str(job.duration or Law(laws.mean[SERVED, k])),
            ", ".join(
                f"{chance:.0%} {name}"
                for name, chance in zip(scenario.names, laws.then[SERVED, k], strict=True)
                if chance
            ),
            "" if patience == np.inf else spelled(patience) if patience else "turned away",
            f"{job.cost:g}" + (f", and {job.abandonment_cost:,g} if lost" if job.abandonment_cost else ""),
        ]
        rows.append(row)
    need = f"need ({', '.join(scenario.capacities)})"
    return Table(["class", need, "mean arrivals", "duration", "then", "patience", "cost"], rows, left=(0, 3, 4, 5, 6))


def scenario_table(scenario: Scenario) -> Table:
    if scenario.real and scenario.period_seconds:
        return _real_scenario_table(scenario, scenario.period_seconds)
    header = ["class", f"need ({', '.join(scenario.capacities)})", "mean arrivals", "service", "cost", "initial"]
    rows = [
        [
            job.name,
            ", ".join(map(str, needs)),
            f"{rate:.3g}",
            f"{job.service:.3g}",
            f"{job.cost:g}",
            str(job.initial),
        ]
        for job, needs, rate in zip(scenario.classes, scenario.needs, mean_arrivals(scenario), strict=True)
    ]
    return Table(header, rows)
