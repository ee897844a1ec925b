"""The plot of a fit against its log."""

import calendar
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from qbench.logs.log import UNNAMED, in_use
from qbench.studies.fit.classes import FittedClass
from qbench.studies.fit.diagnostics import arrival_counts, survival
from qbench.studies.fit.fitting import Fit
from qbench.views import plotting
from qbench.views.fit import going_on
from qenv.scenario.keys import JobClass
from qenv.support.units import DAY, MONDAY, SECONDS, WEEK, spelled, unit_for

_LOGGED: dict[str, Any] = {"color": "#0072B2", "linewidth": 1.5}
_FITTED: dict[str, Any] = {"color": "#D55E00", "linestyle": "--", "linewidth": 1.5}
_BINS = 150


@plotting.styled()
def write_plot(path: Path, fit: Fit) -> None:
    cycle = max(len(job.rates.schedule) for job in fit.classes)
    has_losses = any(len(job.abandoned) for job in fit.classes)
    resources = list(fit.scenario.capacities)
    count = 1 + (cycle > 1) + len(resources) + has_losses + len(fit.classes)
    figure, panels = plotting.panels(count, columns=3, height=2.7, width=10.5)
    _arrivals(panels.pop(0), fit)
    if cycle > 1:
        _cycle(panels.pop(0), fit, cycle)
    for resource in resources:
        _use(panels.pop(0), fit, resource)
    if has_losses:
        _losses(panels.pop(0), fit)
    for axes, job, described in zip(panels, fit.classes, fit.scenario.classes, strict=True):
        _durations(axes, job, described, fit.period)
    plotting.legend(figure)
    plotting.save(figure, path)


def _stairs(axes: Axes, fit: Fit, values: Any, edges: Any, since: str, **look: Any) -> None:
    """``edges`` are in periods, and are shown in the unit that suits them."""
    unit = unit_for(edges[-1] * fit.period / 2)
    axes.stairs(values, edges * fit.period / SECONDS[unit], baseline=None, **look)
    axes.set(xlabel=f"time since {since} ({unit})")


def _arrivals(axes: Axes, fit: Fit) -> None:
    edges, seen, expected = arrival_counts(fit, _BINS)
    _stairs(axes, fit, seen / np.diff(edges), edges, "the start", label="log", **_LOGGED)
    _stairs(axes, fit, expected / np.diff(edges), edges, "the start", label="fitted model", **_FITTED)
    axes.set(title="Arrivals over the log", ylabel=f"per {spelled(fit.period)}", ylim=(0, None))


def _cycle(axes: Axes, fit: Fit, cycle: int) -> None:
    slots = np.linspace(0, cycle, min(cycle, 168) + 1).round()
    folded = np.histogram(np.concatenate([job.periods for job in fit.classes]) % cycle, slots)[0]
    rates = sum(np.resize(job.rates.schedule, cycle) for job in fit.classes)
    since = "midnight"
    if fit.scenario.first_date and cycle * fit.period == WEEK:
        since = f"{calendar.day_name[int((fit.scenario.first_date - MONDAY) // DAY % 7)]} 00:00"
    _stairs(axes, fit, folded / np.diff(slots) * cycle / (fit.last + 1 - fit.first), slots, since, **_LOGGED)
    _stairs(axes, fit, rates, np.arange(cycle + 1), since, **_FITTED)
    title = f"Arrivals within {spelled(cycle * fit.period)}"
    axes.set(title=title, ylabel=f"per {spelled(fit.period)}", ylim=(0, None))


def _use(axes: Axes, fit: Fit, resource: str) -> None:
    """The mean in each stretch of the log."""
    edges = np.linspace(fit.first, fit.last + 1, _BINS + 1)
    moments = edges * fit.period + float(fit.scenario.log["origin_seconds"])  # type: ignore[arg-type]
    place = list(fit.scenario.capacities).index(resource)
    role = fit.log.needs.get(resource)
    work = np.zeros(len(edges))
    for job, needs in zip(fit.classes, fit.scenario.needs, strict=True):
        times, amounts = in_use(job.jobs, job.jobs[role] if role else np.full(len(job.jobs), float(needs[place])))
        work += np.interp(moments, times, np.append(0, (amounts[:-1] * np.diff(times)).cumsum()))
    _stairs(axes, fit, np.diff(work) / np.diff(moments), edges, "the start", **_LOGGED)
    axes.axhline(float(fit.scenario.capacities[resource][0]), color="black", linewidth=1, label="capacity")
    name = "the servers" if resource == UNNAMED else plotting.short(resource, 24)
    axes.set(title=f"Use of {name}", ylabel="in use", ylim=(0, None))


def _losses(axes: Axes, fit: Fit) -> None:
    classes = [job for job in fit.classes if len(job.periods)]
    bars = axes.barh(range(len(classes)), [job.share_lost for job in classes], height=0.6, **_LOGGED)
    axes.bar_label(bars, fmt="{:.1%}", padding=3)
    axes.set_yticks(range(len(classes)), [plotting.short(job.name, 14) for job in classes])
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.locator_params(axis="x", nbins=4)
    axes.margins(x=0.25)
    axes.set(title="Lost in the log", xlabel="share of arrivals", ylim=(len(classes), -1))


def _durations(axes: Axes, job: FittedClass, described: JobClass, period: float) -> None:
    seconds, alive = survival(job)
    unit = unit_for(seconds[-1] / 2)
    least = max(0.5 / len(job.jobs), 1e-4)
    axes.step(seconds / SECONDS[unit], alive, where="post", **_LOGGED)
    if described.duration:
        shares = np.geomspace(1, least, 300)
        axes.plot(described.duration.quantile(1 - shares) / SECONDS[unit], shares, **_FITTED)
    periods = np.unique(np.linspace(0, seconds[-1] / period + 1, 200).round())
    geometric = (1 - period / max(job.mean, period)) ** periods
    label = "geometric, as in the solver and PPO"
    axes.step(periods * period / SECONDS[unit], geometric, where="post", color="#777777", linestyle=":", label=label)
    plotting.log_scale(axes, "y", (least, 1.2))
    title = f"Durations of {plotting.short(job.name, 24)}"
    if job.then:
        title += f"\nthen {plotting.short(going_on(job), 30)}"
    axes.set(title=title, xlabel=f"duration ({unit})", ylabel="share lasting longer")
