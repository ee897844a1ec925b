"""Reasons to doubt what a replay shows."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from qbench.logs.log import Log
from qbench.studies.replay.jobs import offered_load
from qenv import Scenario
from qenv.events.cycles import capacity_cycle
from qenv.events.disciplines import Discipline
from qenv.events.jobs import Jobs
from qenv.events.stages import stage_laws
from qenv.scenario.keys import as_schedule
from qenv.scenario.model import SERVED, model_of, real_needs
from qenv.support.diagnostics import Diagnostic, Severity
from qenv.support.statistics import share_of
from qenv.support.units import spelled

_NO_WAITS = Diagnostic(
    "no-logged-waits",
    Severity.CAUTION,
    "The log shows no waits. If its arrival times are really start times, the replay understates waiting.",
)
_NEAR = 1.5  # times the logged mean wait
_DIFFERENT = 0.05  # of a class's logged arrivals or mean duration


def same_demand(log: Log) -> str:
    unseen = "who" if log.jobs["abandoned"].any() else "who was turned away, who"
    return (
        f"The log holds only the jobs that came. It does not show {unseen} would come if waits were shorter, or how "
        "demand will change."
    )


def about_the_setting(log: Log, scenario: Scenario, jobs: Jobs, origin: float) -> list[Diagnostic]:
    """The replay may not be of the system that the user has in mind."""
    found = []
    capacity = capacity_cycle(scenario)
    if (
        (capacity != capacity[0]).any()
        and "origin_seconds" not in scenario.log
        and not (log.calendar and scenario.first_date)
    ):
        when = f"on {pd.Timestamp(origin, unit='s'):%A at %H:%M}" if log.calendar else "at the first arrival"
        found.append(
            Diagnostic(
                "shift-origin",
                Severity.WARNING,
                f"The scenario does not say when its shifts begin, so period 0 was taken to begin {when}. "
                "If that is wrong, rotate the schedule of servers to match.",
            )
        )
    return found


def about_load(scenario: Scenario, jobs: Jobs) -> list[Diagnostic]:
    load = share_of(offered_load(jobs), capacity_cycle(scenario).mean(axis=0)).max()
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
        logged = jobs.need[jobs.kind == k, 0]
        modelled = real_needs(scenario)[k, 0]
        if len(logged) and not 0.99 * logged.min() <= modelled <= 1.01 * logged.max():
            notes.append(
                Diagnostic(
                    "other-need",
                    Severity.NOTE,
                    f"Jobs of {name} run with their logged need, about {logged.mean():.3g}, not the "
                    f"scenario's {modelled:.3g}.",
                )
            )
    if log.jobs["wait"][log.is_arrival].isna().all() and not log.jobs["abandoned"].any():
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
    return [*notes, *_about_what_is_played(log, scenario, jobs), *_about_the_demand(log, scenario, period, jobs)]


def _about_what_is_played(log: Log, scenario: Scenario, jobs: Jobs) -> list[Diagnostic]:
    found = []
    model = model_of(scenario)
    if lost := int(log.jobs["abandoned"].sum()):
        text = f"{lost:,} jobs were lost in the log. They arrive again, each with the duration of another of its class."
        found.append(("lost-replayed", text))
    if model.abandonment.any() and jobs.patience is None:
        found.append(
            ("departures-only", "The log shows no job that gave up, so none does here, whatever the scenario says.")
        )
    if model.has_changes and jobs.follows is None:
        found.append(
            ("departures-only", "The log shows no stages, so its jobs keep their classes. --id can join rows.")
        )
    return [Diagnostic(code, Severity.NOTE, text) for code, text in found]


def _about_the_demand(log: Log, scenario: Scenario, period: float, jobs: Jobs) -> list[Diagnostic]:
    """Where the scenario's rates or durations are not the log's, the user may expect them to count."""
    first, last = (int(time // period) for time in jobs.arrival[[0, -1]])
    served = log.jobs[~log.jobs["abandoned"]].groupby("kind")
    means = served["duration"].sum() / (served.size() - served["unfinished"].sum()).clip(lower=1)
    modelled = stage_laws(scenario, period, in_periods=False).mean[SERVED]
    found = []
    for k, count in enumerate(np.bincount(jobs.kind[jobs.arrives], minlength=len(modelled))):
        job = scenario.classes[k]
        rates = np.array(as_schedule(scenario.classes[k].arrival)) * scenario.arrival_trials
        laps, rest = divmod(last + 1 - first, len(rates))
        expected = laps * rates.sum() + np.roll(rates, -first)[:rest].sum()
        if count and abs(expected - count) > max(_DIFFERENT * count, 3):
            found.append((expected / count, "--demand", f"the arrival rate of {job.name}"))
        logged = means.get(k, 0) if job.duration else max(means.get(k, 0), period * (k in means))
        if logged and _DIFFERENT < abs(modelled[k] / logged - 1) < np.inf:
            found.append((modelled[k] / logged, "--durations", f"the mean duration of {job.name}"))
    if not found:
        return []
    found.sort(key=lambda each: -abs(each[0] - 1))
    facts = " and ".join(f"{what} is {ratio:.3g} times the log's" for ratio, _, what in found[:2])
    more = ", among other differences" if len(found) > 2 else ""
    text = (
        f"The log's jobs were used, and not the scenario's rates and durations. In the scenario, {facts}{more}. To "
        f"change the logged jobs, give a factor such as {found[0][1]} {found[0][0]:.3g}."
    )
    return [Diagnostic("log-used", Severity.CAUTION, text)]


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


def about_logged_waits(log: Log, jobs: Jobs, waits: Mapping[str, np.ndarray], baseline: str) -> list[Diagnostic]:
    """Differences below 1% of the mean duration do not count."""
    rows = log.jobs.iloc[jobs.source]
    known = rows["wait"].notna().to_numpy() & jobs.arrives
    if not known.any():
        return []
    logged = rows["wait"][known].mean()
    slack = 0.01 * rows["duration"].mean()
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
