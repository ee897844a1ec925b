"""From a schedule of single jobs to an `Outcome`. Each metric is a ratio of two sums, taken by block of time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qbench.studies.evaluation.outcome import (
    COST,
    EVERYONE,
    LOST,
    UTILISATION,
    WAIT,
    WITHIN,
    Metric,
    Outcome,
    Target,
    WorstHour,
)
from qenv import Scenario
from qenv.events.cycles import capacity_cycle, tick_of
from qenv.events.disciplines import Discipline
from qenv.events.jobs import Jobs, Schedule
from qenv.scenario.model import Floats, Ints, model_of
from qenv.support.units import HOUR, MONDAY, WEEK, WEEKDAYS

_FEWEST_BLOCKS = 4  # for an interval
HOURS = 2 * 168  # of an even and an odd week
_FEWEST_HOURS, _FEWEST_JOBS = 4, 30  # for a worst hour, and in each hour of either kind of week
_SAME_PATTERN = {7: 0.7, 1: 0.8}  # the least correlation, over the hours of so many days

Sums = dict[Metric, tuple[Floats, Floats]]  # the numerator and the denominator, per block


class Tally(NamedTuple):
    sums: Sums
    overtime: Floats  # per resource, in server-periods
    by_hour: Sums  # with the HOURS as the blocks


def per_job_sums(
    scenario: Scenario,
    period: float,
    jobs: Jobs,
    schedule: Schedule,
    blocks: Ints,
    count: int,
    targets: Sequence[Target],
) -> Sums:
    """Of the rows in the first ``count`` blocks. A class's jobs are those that join its queue, if any do."""
    n_classes = len(scenario.classes)
    cells = blocks * n_classes + jobs.kind

    def total(values: Floats | np.ndarray) -> Floats:
        return np.bincount(cells, values, (count + 1) * n_classes).reshape(-1, n_classes)[:count].astype(float)

    waits = schedule.wait / period
    lost = schedule.lost
    reached = schedule.reached
    arrived = joined = total(jobs.arrives)
    counted: np.ndarray = reached
    if jobs.follows is not None:
        queued = jobs.joins_queue & reached
        counted = np.where(total(queued).sum(axis=0)[jobs.kind] > 0, queued, reached)
        joined = total(counted)
    sums: Sums = {}
    for kind, numerator in ((WAIT, total(waits)), (LOST, total(lost))):
        sums[Metric(kind)] = numerator.sum(axis=1), arrived.sum(axis=1)
        sums |= {Metric(kind, name): (numerator[:, k], joined[:, k]) for k, name in enumerate(scenario.names)}
    for metric in (target.metric for target in targets if target.metric.kind == WITHIN):
        limit = metric.periods * (1 + 1e-9) + 1e-9
        charged = np.where(lost, np.inf, waits)
        if metric.of == EVERYONE:
            in_all = jobs.totals(charged)[jobs.job] if jobs.follows is not None else charged
            sums[metric] = total(jobs.arrives & (in_all <= limit)).sum(axis=1), arrived.sum(axis=1)
        else:
            k = scenario.names.index(metric.of)
            sums[metric] = total(counted & (charged <= limit))[:, k], joined[:, k]
    return sums


def row_costs(scenario: Scenario, period: float, jobs: Jobs, schedule: Schedule) -> Floats:
    model = model_of(scenario)
    holding = model.cost[jobs.kind] * (schedule.wait + schedule.served) / period
    return np.asarray(holding + model.abandonment_cost[jobs.kind] * schedule.lost)


def system_sums(
    scenario: Scenario, costs: Floats, work: Floats, blocks: Ints, horizons: Floats, offered: Floats
) -> Sums:
    """``horizons`` is each block's length. ``work`` is (row, resource), in the unit of a horizon's ``offered``."""

    def total(values: Floats) -> Floats:
        return np.bincount(blocks, values, len(horizons) + 1)[: len(horizons)].astype(float)

    sums = {Metric(COST): (total(costs), horizons)}
    return sums | {
        Metric(UTILISATION, name): (total(work[:, r]), horizons * offered[r])
        for r, name in enumerate(scenario.capacities)
    }


def hours_of(jobs: Jobs, date: float, measured: np.ndarray | bool = True) -> Ints:
    """Of the fortnight, from Monday 00:00. Rows that are not ``measured`` get the one after the last."""
    return np.where(measured, (jobs.arrival + (date - MONDAY) % WEEK) // HOUR % HOURS, HOURS).astype(np.int64)


def in_use(need: Floats, start: Floats, end: Floats, marks: ArrayLike = ()) -> tuple[Floats, Floats]:
    """The starts, ends and ``marks`` in order, and the servers in use from each of them on, by resource."""
    moments = np.concatenate([start, end, marks])
    order = np.argsort(moments, kind="stable")
    changes = np.vstack([need, -need, np.zeros((len(moments) - 2 * len(need), need.shape[1]))])
    return moments[order], changes.take(order, axis=0).cumsum(axis=0)


def capacity_at(scenario: Scenario, period: float, moments: Floats) -> Floats:
    capacity = capacity_cycle(scenario)
    return capacity.take((moments / tick_of(scenario, period) + 1e-9).astype(np.int64) % len(capacity), axis=0)


def overtime(
    scenario: Scenario,
    policy: object,
    period: float,
    jobs: Jobs,
    schedule: Schedule,
    first: float = 0,
    last: float = math.inf,
) -> Floats:
    """Per resource: the server-periods that jobs hold beyond the capacity, between two times."""
    capacity = capacity_cycle(scenario)
    tick = tick_of(scenario, period)
    found = np.zeros(capacity.shape[1])
    ran = np.flatnonzero(schedule.served > 0)
    preempts = scenario.preemptive and (policy.preempts if isinstance(policy, Discipline) else True)
    if preempts or not len(ran):
        return found
    later = np.flatnonzero(~jobs.arrives)
    for r, cycle in enumerate(capacity.T):
        need = jobs.need[:, r]
        if np.ptp(cycle) == 0 and (jobs.follows is None or (need[later] <= need[later - jobs.follows[later]]).all()):
            continue
        start = schedule.start[ran]
        end = start + schedule.served[ran]
        laps = np.arange(start.min() // (tick * len(cycle)), min(end.max(), last) // (tick * len(cycle)) + 1)
        changes = (laps[:, None] * len(cycle) + np.flatnonzero(cycle != np.roll(cycle, 1))).ravel() * tick
        moments, used = in_use(need[ran, None], start, end, changes)
        over = np.flatnonzero(used[:-1, 0] > cycle.min() + 1e-6)
        beyond = used[over, 0] - capacity_at(scenario, period, moments[over])[:, r]
        lengths = moments[over + 1].clip(first, last) - moments[over].clip(first, last)
        found[r] = lengths @ np.where(beyond > 1e-6, beyond, 0) / period
    return found


def outcome_of(scenario: Scenario, tallies: Sequence[Tally], weekly: bool, nan_if_empty: bool) -> Outcome:
    """A metric of no jobs at all is at its best, unless ``nan_if_empty``. The worst hour may be ``weekly``."""
    samples, worst = {}, {}
    for metric in tallies[0].sums:
        numerator, denominator = (np.concatenate([tally.sums[metric][i] for tally in tallies]) for i in (0, 1))
        if not denominator.any():
            samples[metric] = np.full(
                len(denominator),
                np.nan if nan_if_empty and metric.kind != UTILISATION else float(metric.kind == WITHIN),
            )
            continue
        ratio = numerator.sum() / denominator.sum()
        samples[metric] = ratio + (numerator - ratio * denominator) / denominator.mean()  # The delta method.
        if nan_if_empty and np.count_nonzero(denominator) < _FEWEST_BLOCKS:
            samples[metric] = np.array([ratio])
    for metric in tallies[0].by_hour:
        numerator, denominator = (np.sum([tally.by_hour[metric][i] for tally in tallies], axis=0) for i in (0, 1))
        if hour := _worst_hour(metric, numerator, denominator, weekly):
            worst[metric] = hour
    horizons = sum(tally.sums[Metric(COST)][1].sum() for tally in tallies)
    extra = np.sum([tally.overtime for tally in tallies], axis=0) / horizons
    return Outcome(samples, dict(zip(scenario.capacities, extra.tolist(), strict=True)), worst_hours=worst)


def _worst_hour(metric: Metric, numerator: Floats, denominator: Floats, weekly: bool) -> WorstHour | None:
    """Some hour always looks worst by chance. So one is named only if odd and even weeks show the same pattern."""
    for days in (7, 1) if weekly else (1,):
        tops, bottoms = (sums.reshape(2, -1, 24 * days).sum(axis=1) for sums in (numerator, denominator))
        hours = np.flatnonzero(bottoms.min(axis=0) >= _FEWEST_JOBS)
        halves = tops[:, hours] / bottoms[:, hours]
        if (
            len(hours) < _FEWEST_HOURS
            or bottoms[:, hours].sum() < 0.8 * bottoms.sum()
            or not np.ptp(halves, axis=1).all()
        ):
            continue
        if np.corrcoef(halves)[0, 1] > _SAME_PATTERN[days]:
            values = tops.sum(axis=0)[hours] / bottoms.sum(axis=0)[hours]
            i = values.argmin() if metric.kind == WITHIN else values.argmax()
            day, hour = divmod(int(hours[i]), 24)
            return WorstHour(f"{WEEKDAYS[day] + ' ' if days > 1 else ''}{hour:02}:00", float(values[i]))
    return None
