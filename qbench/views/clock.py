"""Time on a plot: dates, weekdays and hours wherever a period's length is known."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from qbench.studies.replay.occupancy import Occupancy
from qbench.views import plotting
from qbench.views.page import Section
from qbench.views.text import Table
from qenv import Scenario
from qenv.scenario.model import Floats
from qenv.support.units import DAY, HOUR, SECONDS, WEEK, WEEKDAYS, unit_for, weekday_of


def log_axis(axes: Axes, seconds: Floats, calendar: bool) -> Any:
    """Labels the axis, and returns where these moments of a log's clock lie on it."""
    if not calendar or not -6e10 < seconds[0] < seconds[-1] < 2e11:  # Matplotlib knows the years 1 to 9999.
        unit = unit_for((seconds[-1] - seconds[0]) / 2)
        axes.set_xlabel(f"time since the first arrival ({unit})")
        return (seconds - seconds[0]) / SECONDS[unit]
    locator = dates.AutoDateLocator()
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return (seconds * 1e3).astype("datetime64[ms]")


def period_axis(axes: Axes, scenario: Scenario, periods: int) -> float:
    """Labels the axis, and returns a period's length on it."""
    length, date = scenario.period_seconds, scenario.first_date
    if length is None:
        axes.set_xlabel("period")
        return 1.0
    span = periods * length
    if date is None or not 6 * HOUR <= span <= 15 * DAY:
        unit = unit_for(span / 2)
        axes.set_xlabel(f"time ({unit})")
        return length / SECONDS[unit]
    step = 6 if span <= 2 * DAY else 24 if span <= 8 * DAY else 48
    # A cycle of one day is that of every weekday.
    weekly = span > 2 * DAY and not (scenario.long_run and scenario.cycle * length < WEEK)

    def label(hours: float, _: object) -> str:
        moment = date + hours * HOUR
        return weekday_of(moment) if weekly else f"{moment % DAY // HOUR:02.0f}:00"

    axes.xaxis.set_major_locator(ticker.MultipleLocator(step))
    axes.xaxis.set_major_formatter(ticker.FuncFormatter(label))
    return length / HOUR


def full_words(under: str, share: float) -> str:
    return f"{under}, the system is full {share:.1%} of the time. Full means that a job of the usual size cannot start."


def occupancy_section(occupancy: Occupancy, under: str, resolution: float) -> Section:
    """``resolution`` is that of the times behind it."""
    days = len(occupancy.busy)
    rows = ["every day"] if days == 1 else WEEKDAYS if occupancy.dated else [f"day {i + 1}" for i in range(days)]
    if resolution >= DAY:
        return _by_day(occupancy, under, rows)
    figure, panels = plotting.panels(2, columns=1, height=0.75 + 0.22 * days)
    maps = {
        f"mean {plotting.short(occupancy.resource)} in use": (occupancy.busy, "Blues"),
        "chance of being full (%)": (100 * occupancy.full, "Oranges"),
    }
    for axes, (title, (values, colours)) in zip(panels, maps.items(), strict=True):
        top = max(float(np.nanmax(values)), 1)
        axes.pcolormesh(values, cmap=colours, vmin=0, vmax=top, edgecolors="white", linewidth=0.5)
        for day, hour in np.argwhere(~np.isnan(values)):
            value = values[day, hour]
            text = f"{value / 1000:.0f}k" if top >= 1e4 else f"{value:.{int(top < 10)}f}"
            colour = "white" if value > 0.6 * top else "#222222"
            axes.text(hour + 0.5, day + 0.5, text, ha="center", va="center", fontsize=7.5, color=colour)
        axes.set_xticks(range(0, 25, 3), [f"{hour:02}:00" for hour in range(0, 25, 3)])
        axes.set_yticks(np.arange(days) + 0.5, rows)
        axes.set(title=title)
        axes.invert_yaxis()
        axes.grid(False)
    day, hour = np.unravel_index(np.nanargmax(occupancy.full), occupancy.full.shape)
    text = full_words(under, occupancy.share_full)
    if occupancy.share_full:
        when = f"{hour:02}:00" if days == 1 else f"{rows[day]} {hour:02}:00"
        text += f" The worst hour begins at {when}, when it is full {occupancy.full[day, hour]:.0%} of the time."
    if not occupancy.dated:
        text += " There are no dates, so days and hours count from the first period."
    return Section("Occupancy by weekday and hour" if days > 1 else "Occupancy by hour", text, figure=figure)


def _by_day(occupancy: Occupancy, under: str, days: Sequence[str]) -> Section:
    rows = [
        [day, f"{np.nanmean(busy):,.1f}", f"{np.nanmean(full):.0%}"]
        for day, busy, full in zip(days, occupancy.busy, occupancy.full, strict=True)
        if not np.isnan(busy).all()
    ]
    table = Table(["day", f"mean {occupancy.resource} in use", "chance of being full"], rows)
    return Section("Occupancy by weekday", full_words(under, occupancy.share_full), table)
