"""Reasons to doubt what a replay shows."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from qbench.logs.log import Log
from qbench.studies.replay.jobs import GAVE_UP, whole_days, work_rate
from qenv import Scenario
from qenv.events.cycles import capacity_cycle
from qenv.events.disciplines import Discipline
from qenv.events.jobs import Jobs
from qenv.scenario.model import model_of, real_needs
from qenv.support.diagnostics import Diagnostic, Severity
from qenv.support.statistics import share_of
from qenv.support.units import spelled

SAME_DEMAND = (
    "The log holds only the jobs that came. It does not show who was turned away, who would come if waits were "
    "shorter, or how demand will change."
)
_NO_WAITS = Diagnostic(
    "no-logged-waits",
    Severity.CAUTION,
    "The log shows no waits. If its arrival times are really start times, the replay understates waiting.",
)
_NEAR, _NOTABLE = 1.5, 0.02


def about_the_setting(log: Log, scenario: Scenario, jobs: Jobs, origin: float) -> list[Diagnostic]:
    """The replay may not be of the system that the user has in mind."""
    found, capacity = [], capacity_cycle(scenario)
    if (capacity != capacity[0]).any() and "origin_seconds" not in scenario.log:
        when = f"on {pd.Timestamp(origin, unit='s'):%A at %H:%M}" if log.calendar else "at the first arrival"
        found.append(
            Diagnostic(
                "shift-origin",
                Severity.WARNING,
                f"The scenario does not say when its shifts begin, so period 0 was taken to begin {when}. "
                "If that is wrong, rotate the schedule of servers to match.",
            )
        )
    if (gave_up := log.skipped[GAVE_UP]) > _NOTABLE * len(jobs.kind):
        found.append(
            Diagnostic(
                "gave-up",
                Severity.WARNING,
                f"{gave_up:,} jobs gave up, and are not replayed. With shorter waits many would stay, so the replay "
                "understates the demand, the waits and the capacity needed.",
            )
        )
    return found


def about_load(scenario: Scenario, jobs: Jobs) -> list[Diagnostic]:
    load = share_of(work_rate(jobs, whole_days(jobs)), capacity_cycle(scenario).mean(axis=0)).max()
    if load < 1:
        return []
    return [
        Diagnostic(
            "overload",
            Severity.WARNING,
            f"The jobs ask for {load:.0%} of the capacity, so no policy can keep up, and the waits reflect the log's "
            "length. Size the system with qbench staff --log.",
        )
    ]


def about_log(log: Log, scenario: Scenario, period: float, jobs: Jobs) -> list[Diagnostic]:
    notes = log.diagnostics
    censored = log.jobs["unfinished"]
    if scenario.log.get("period_seconds", period) != period:
        notes.append(
            Diagnostic(
                "other-period",
                Severity.NOTE,
                "The period is not the one that the scenario was fitted with, so its rates and costs are off.",
            )
        )
    if log.resolution > period:
        notes.append(
            Diagnostic(
                "coarse-clock",
                Severity.NOTE,
                f"Arrival times are in steps of {spelled(log.resolution)}. That bunches jobs, and overstates waiting.",
            )
        )
    for k, name in enumerate(scenario.names):
        logged, modelled = jobs.need[jobs.kind == k, 0], real_needs(scenario)[k, 0]
        if len(logged) and not 0.99 * logged.min() <= modelled <= 1.01 * logged.max():
            notes.append(
                Diagnostic(
                    "other-need",
                    Severity.NOTE,
                    f"Jobs of {name} run with their logged need, about {logged.mean():.3g}, not the "
                    f"scenario's {modelled:.3g}.",
                )
            )
    if log.jobs["wait"].isna().all():
        notes.append(_NO_WAITS)
    if censored.any():
        notes.append(
            Diagnostic(
                "censored",
                Severity.NOTE,
                f"{censored.sum():,} jobs were unfinished in the log. "
                "They run for as long as they had by then, and count as unfinished.",
            )
        )
    if not model_of(scenario).has_departures_only:
        notes.append(
            Diagnostic(
                "departures-only",
                Severity.NOTE,
                "Jobs neither abandon nor change class here, in the replay or in the prediction.",
            )
        )
    return notes


def about_requests(jobs: Jobs, policies: Iterable[object]) -> list[Diagnostic]:
    names = [policy.name for policy in policies if isinstance(policy, Discipline) and policy.reads_requests]
    if not names:
        return []
    who = " and ".join(dict.fromkeys(names))
    if jobs.request is None or not jobs.has_requests:
        text = (
            f"The log has no requested times, so {who} took the mean duration of the jobs of the same class that had "
            "finished."
        )
        way = " If a column holds them, name it with --estimate." if jobs.request is None else ""
        return [Diagnostic("no-requests", Severity.NOTE, text + way)]
    if unlimited := int((~(jobs.request > 0)).sum()):
        text = f"{unlimited:,} jobs have no requested time, so {who} took the longest that any job asked for."
        return [Diagnostic("no-requests", Severity.NOTE, text)]
    return []


def about_logged_waits(rows: pd.DataFrame, waits: Mapping[str, np.ndarray], baseline: str) -> list[Diagnostic]:
    """Differences below 1% of the mean duration do not count."""
    known = rows["wait"].notna().to_numpy()
    if not known.any():
        return []
    logged, slack = rows["wait"].mean(), 0.01 * rows["duration"].mean()
    means = {name: float(wait[known].mean()) for name, wait in waits.items()}
    near = [name for name, mean in means.items() if logged / _NEAR - slack <= mean <= logged * _NEAR + slack]
    if baseline in near:
        return []
    nearest = min(near or means, key=lambda name: abs(means[name] - logged))
    fact = f"No replay comes near the logged mean wait of {spelled(logged)}; the nearest is {spelled(means[nearest])}."
    if near:
        fact = (
            f"The logged mean wait is {spelled(logged)}, and that of the baseline, {baseline}, is "
            f"{spelled(means[baseline])}; {nearest} comes nearer."
        )
    return [
        Diagnostic(
            "logged-waits-differ",
            Severity.WARNING,
            f"{fact} The real system had another capacity, or rules or outages that the log does not show. Trust "
            "differences more than the waits themselves.",
        )
    ]
