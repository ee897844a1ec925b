"""Charts that the comparison and the replay report share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qbench.views import plotting
from qbench.views.clock import period_axis
from qbench.views.plotting import short
from qbench.views.text import Table
from qenv import Scenario
from qenv.scenario.keys import as_schedule
from qenv.scenario.model import Floats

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


def scenario_table(scenario: Scenario) -> Table:
    header = ["class", f"need ({', '.join(scenario.capacities)})", "mean arrivals", "service", "cost", "initial"]
    rows = [
        [
            job.name,
            ", ".join(map(str, needs)),
            f"{np.mean(as_schedule(job.arrival)) * scenario.arrival_trials:.3g}",
            f"{job.service:.3g}",
            f"{job.cost:g}",
            str(job.initial),
        ]
        for job, needs in zip(scenario.classes, scenario.needs, strict=True)
    ]
    return Table(header, rows)
