"""A log's jobs, as a scenario's classes."""

import math

import numpy as np
import pandas as pd

from qbench.logs.classes import match_classes
from qbench.logs.log import Log
from qbench.studies.real_time import mean_patience
from qenv import Scenario
from qenv.events.cycles import capacity_cycle, cycle_of
from qenv.events.jobs import Jobs
from qenv.events.stages import drawn_times, stage_laws
from qenv.scenario.model import SERVED, Floats, Ints, real_needs
from qenv.support.units import DAY, MONDAY, WEEK

TOO_BIG = "needs more than the capacity"


def logged_jobs(log: Log, scenario: Scenario, period: float, seed: int = 0) -> tuple[Jobs, float]:
    """The jobs, and the time in the log's clock at which period 0 begins. Other rows are dropped.

    What the log cannot show is drawn: how long a lost job would have taken, and how long any other would have waited.
    """
    match_classes(log, scenario)
    columns = _need_columns(log, scenario)
    peak = capacity_cycle(scenario).max(axis=0)
    log.drop((log.jobs[list(columns.values())] > peak[list(columns)]).any(axis=1), TOO_BIG)
    rows = log.jobs
    origin = _origin(log, scenario, cycle_of(scenario) * period)
    kind = rows["kind"].to_numpy(np.int64)
    need = real_needs(scenario)[kind]
    need[:, list(columns)] = rows[list(columns.values())].to_numpy(float)
    request = rows["estimate"].to_numpy() if "estimate" in rows else None
    jobs = Jobs(
        arrival=rows["arrival"].to_numpy() - origin,
        duration=rows["duration"].to_numpy(),
        kind=kind,
        need=need,
        request=request,
        user=_users(log),
        limit=_limits(request),
        source=np.arange(len(rows)),
    )
    rng = np.random.default_rng([seed, 0])
    if np.isfinite(means := logged_patience(log, scenario, period)).any():
        jobs = jobs._replace(patience=_patience(rows, means[kind], rng))
    if "stay" in rows:
        jobs = _in_stages(jobs, pd.factorize(rows["stay"])[0])
    if rows["abandoned"].any():
        jobs = _with_service_for_the_lost(jobs, rows, scenario, period, rng)
    return jobs, origin


def _need_columns(log: Log, scenario: Scenario) -> dict[int, str]:
    """By the resource's place in the scenario. For the other resources, a job has its class's need."""
    if len(scenario.capacities) == len(log.needs) == 1:
        return {0: next(iter(log.needs.values()))}
    return {r: log.needs[name] for r, name in enumerate(scenario.capacities) if name in log.needs}


def logged_patience(log: Log, scenario: Scenario, period: float) -> Floats:
    """Per class: the mean in seconds. It is the scenario's, or the log's own where that loses jobs and gives none.

    A class with an ``abandonment`` per period, and no ``patience``, abandons only if the log shows that some job did.
    """
    rows = log.jobs
    means = mean_patience(scenario) * period
    if not rows["abandoned"].any():
        return np.where([job.patience is None for job in scenario.classes], np.inf, means)
    for k, job in enumerate(scenario.classes):
        own = rows[rows["kind"] == k] if job.patience is None and job.abandonment in (0, 1) else rows[:0]
        if lost := int(own["abandoned"].sum()):
            means[k] = own["wait"].sum() / lost if own["wait"][own["abandoned"]].any() else 0.0
    return means


def _patience(rows: pd.DataFrame, means: Floats, rng: np.random.Generator) -> Floats:
    """A job that gave up has shown its patience. Any other had more than its wait, by an exponential time."""
    wait = rows["wait"].to_numpy()
    is_known = rows["abandoned"].to_numpy() & ~np.isnan(wait)
    drawn = np.nan_to_num(wait) + means * (rng.exponential(size=len(means)) + 1e-12)
    return np.where(means == 0, 0, np.where(is_known, wait, drawn))


def _in_stages(jobs: Jobs, stay: Ints) -> Jobs:
    """``stay`` numbers the rows' stays in order of arrival."""
    order = np.argsort(stay, kind="stable")
    follows = (np.diff(stay[order], prepend=-1) == 0).astype(np.int64)
    jobs = jobs.part(order)._replace(follows=follows, in_queue=np.zeros(len(order), dtype=bool))
    return jobs._replace(arrival=jobs.arrival[jobs.arrives][jobs.job])


def _with_service_for_the_lost(
    jobs: Jobs, rows: pd.DataFrame, scenario: Scenario, period: float, rng: np.random.Generator
) -> Jobs:
    """Each takes the duration and later stages of a finished job of its class, and any needs that the log lacks."""
    own = jobs.part(np.flatnonzero(jobs.arrives))
    is_lost = rows["abandoned"].to_numpy()[own.source]
    is_finished = ~is_lost & (jobs.totals(rows["unfinished"].to_numpy()[jobs.source]) == 0)
    donor = np.arange(len(own.kind))
    for k in np.unique(own.kind[is_lost]):
        takers = is_lost & (own.kind == k)
        donors = np.flatnonzero(is_finished & (own.kind == k))
        if len(donors):
            donor[takers] = rng.choice(donors, takers.sum())
    served = jobs.whole_jobs(donor)
    first = served.arrives
    owners = own.part(served.job)
    need = np.where(first[:, None] & ~np.isnan(owners.need), owners.need, served.need)
    laws = stage_laws(scenario, period, in_periods=False)
    by_the_scenario = drawn_times(laws, SERVED, served.kind, rng.random(len(first)))  # for a class with no donor
    assert served.patience is not None and owners.patience is not None
    return served._replace(
        arrival=owners.arrival,
        duration=np.where(is_lost[donor][served.job], by_the_scenario, served.duration),
        need=np.where(np.isnan(need), laws.need[served.kind], need),
        user=owners.user,
        patience=np.where(first, owners.patience, served.patience),
        source=np.where(is_lost[served.job], owners.source, served.source),  # type: ignore[arg-type]
    )


def _limits(request: Floats | None) -> Floats | None:
    """A job without a limit has the site's longest, which its scheduler knows. The log's longest stands for that."""
    if request is None or (request > 0).all() or not (request > 0).any():
        return None
    return np.where(request > 0, request, np.nanmax(request))


def _users(log: Log) -> Ints | None:
    """Numbered in order of their first job, so that a number tells nothing of later ones."""
    return pd.factorize(log.jobs["user"])[0].astype(np.int64) if "user" in log.jobs else None


def _origin(log: Log, scenario: Scenario, cycle: float) -> float:
    """The start of the cycle that holds the first arrival, so that schedules line up with the clock and the weekday."""
    first = float(log.jobs["arrival"].iloc[0])
    origin = scenario.log.get("origin_seconds")
    if scenario.real and scenario.real.shifts:  # They repeat each week, even where the model's periods average them.
        cycle = math.lcm(round(1000 * cycle), round(1000 * WEEK)) / 1000
    if not isinstance(origin, float):
        if not log.calendar or (cycle_of(scenario) == 1 and cycle % WEEK):
            return first
        origin = first // DAY * DAY if cycle % WEEK else MONDAY
    return origin + (first - origin) // cycle * cycle


def offered_load(jobs: Jobs) -> Floats:
    """Per resource: the mean servers that the jobs ask for, without those that may abandon or work after the log ends.

    Its span is rounded up to whole days: a unit that is open for a few hours has the night to catch up.
    """
    span = max(math.ceil((jobs.arrival[-1] - jobs.arrival[0]) / DAY), 1) * DAY
    stays = True if jobs.patience is None else np.isinf(jobs.patience[jobs.arrives])[jobs.job]
    return np.asarray(np.minimum(jobs.duration, jobs.arrival[0] + span - jobs.arrival) * stays @ jobs.need / span)


def usual_baseline(jobs: Jobs) -> str:
    """What a well-run site does. Where all needs are equal, backfilling changes nothing."""
    return "easy" if jobs.needs_differ else "fcfs"
