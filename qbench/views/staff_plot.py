"""The curves of a staffing study."""

from pathlib import Path

import numpy as np

from qbench.studies.staff.outcomes import EVERYONE
from qbench.studies.staff.results import Staffing
from qbench.views import plotting
from qbench.views.staff import capacities


@plotting.styled()
def write_plot(path: Path, study: Staffing) -> None:
    abandons = any(job.abandonment for job in study.scenario.classes)
    columns = 4 if abandons else 3
    figure, panels = plotting.panels(columns * len(study.curves), columns=columns, height=2.7, width=11)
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
        if not abandons:
            del measures["abandonment (% of jobs)"]
        for axes, (label, (scale, values)) in zip(panels[columns * i :], measures.items(), strict=False):
            means, errors = ([scale * getattr(value, part) for value in values] for part in ("mean", "ci95"))
            plotting.line(axes, x, means, f"{study.policy}, with 95% band", look, errors)
            axes.axvline(float(np.mean(now)), color="#777777", linestyle=":", label="now")
            axes.set(xlabel=plotting.short(resource) + (", mean of shifts" if len(now) > 1 else ""), ylabel=label)
            if label != "cost":
                axes.set_ylim(bottom=0)
        if any(row.price for row in rows):
            totals = [row.outcome.cost.mean + row.price for row in rows]
            plotting.line(
                panels[columns * i], x, totals, "with the price of servers", priced, [r.outcome.cost.ci95 for r in rows]
            )
    plotting.legend(figure)
    plotting.save(figure, path)
