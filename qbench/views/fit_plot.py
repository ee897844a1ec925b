"""The plot of a fit against its log."""

from pathlib import Path
from typing import Any

import numpy as np

from qbench.studies.fit.diagnostics import arrival_counts, survival
from qbench.studies.fit.fitting import Fit
from qbench.views import plotting
from qenv.support.units import spelled


@plotting.styled()
def write_plot(path: Path, fit: Fit) -> None:
    logged: dict[str, Any] = {"color": "#0072B2"}
    model: dict[str, Any] = {"color": "#D55E00", "linestyle": "--"}
    cycle = max(len(job.rates.schedule) for job in fit.classes)
    overviews = 2 if cycle > 1 else 1
    figure, panels = plotting.panels(overviews + len(fit.classes), columns=3, height=2.7, width=10.5)
    edges, seen, expected = arrival_counts(fit, 150)
    for label, counts, look in (("log", seen, logged), ("fitted model", expected, model)):
        panels[0].stairs(counts / np.diff(edges), edges, baseline=None, label=label, linewidth=1.5, **look)
    panels[0].set(
        title="Arrivals over the log",
        xlabel=f"period ({spelled(fit.period)} each)",
        ylabel="per period",
        ylim=(0, None),
    )
    panels[0].locator_params(axis="x", nbins=4)
    if cycle > 1:
        slots = np.linspace(0, cycle, min(cycle, 168) + 1).round()
        folded = np.histogram(np.concatenate([job.periods for job in fit.classes]) % cycle, slots)[0]
        panels[1].stairs(folded / np.diff(slots) * cycle / (fit.last + 1 - fit.first), slots, baseline=None, **logged)
        rates = sum(np.resize(job.rates.schedule, cycle) for job in fit.classes)
        panels[1].stairs(rates, baseline=None, linewidth=1.5, **model)
        panels[1].set(
            title=f"Arrivals within {spelled(cycle * fit.period)}",
            xlabel="period of the cycle",
            ylabel="per period",
            ylim=(0, None),
        )
    for axes, job, described in zip(panels[overviews:], fit.classes, fit.scenario.classes, strict=True):
        seconds, alive = survival(job)
        periods = np.unique(np.linspace(0, seconds[-1] / fit.period + 1, 200).round())
        axes.step(seconds / fit.period, alive, where="post", **logged)
        axes.step(periods, (1 - described.service) ** periods, where="post", **model)
        plotting.log_scale(axes, "y", (max(0.5 / len(job.jobs), 1e-4), 1.2))
        axes.set(title=f"Durations of {plotting.short(job.name, 24)}", xlabel="periods", ylabel="share lasting longer")
    plotting.legend(figure)
    plotting.save(figure, path)
