"""Fitting a scenario to a log."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from qbench.logs.classes import form_classes
from qbench.logs.log import Log
from qbench.logs.names import folded
from qbench.logs.options import pasted
from qbench.studies.fit.cycles import Rates, fit_rates
from qenv import InputError, Scenario, load_scenario
from qenv.scenario.model import Ints
from qenv.support import limits
from qenv.support.errors import choices, quoted
from qenv.support.units import DAY, WEEK
from qenv.support.validation import BadValue, amount, at, number

_USUAL_HORIZON = 2000


@dataclass(frozen=True, eq=False)
class FittedClass:
    name: str
    jobs: pd.DataFrame  # those that were served
    abandoned: pd.DataFrame
    periods: Ints  # of all arrivals
    rates: Rates

    @property
    def finished(self) -> int:
        return int((~self.jobs["unfinished"]).sum())

    @property
    def logged_mean(self) -> float:
        """Of the durations that the log states."""
        return float(self.jobs["duration"][self.jobs["logged"]].mean())

    @property
    def mean(self) -> float:
        """All time in service per completion, so that unfinished jobs count as censored."""
        return float(self.jobs["duration"].sum() / max(self.finished, 1))

    @property
    def patience(self) -> float:
        """All time spent waiting per job that gave up, so that those who were served count as censored."""
        waited = sum(len(jobs) * jobs["wait"].mean() for jobs in (self.jobs, self.abandoned) if jobs["wait"].count())
        return waited / len(self.abandoned) if len(self.abandoned) else math.inf


@dataclass(frozen=True, eq=False)
class Fit:
    scenario: Scenario
    log: Log
    classes: tuple[FittedClass, ...]
    period: float
    first: int  # the periods of the first and the last arrival
    last: int
    choices: tuple[str, ...]  # what was decided on the user's behalf


def fit(
    log: Log,
    period: float,
    servers: Any = None,
    costs: Mapping[str, Any] | None = None,
    needs: Mapping[str, Any] | None = None,
    horizon: int | None = None,
    preemptive: bool = False,
    max_classes: int = 16,
    abandonment_costs: Mapping[str, Any] | None = None,
) -> Fit:
    if servers is None and not log.servers:
        raise InputError("the log does not state its capacity. Give it with --servers")
    capacity = at("--servers", amount, log.servers if servers is None else servers)
    arrival = log.local_arrivals.to_numpy()
    origin = arrival.min() // DAY * DAY
    periods = pd.Series(np.floor((arrival - origin) / period + 1e-9).astype(np.int64), log.jobs.index)
    first, last = int(periods.min()), int(periods.max())
    priced = [name for given in (costs, needs) if isinstance(given, Mapping) for name in given]
    names, how, ranges = form_classes(log, max_classes, priced)
    groups = dict(list(log.jobs.groupby(names)))
    prices = _abandonment_prices(log, abandonment_costs, groups)
    costs, needs = _per_class("--cost", costs, groups), _per_class("--class-need", needs, groups)
    sizes = {
        name: at("--class-need", amount, needs[name]) if name in needs else _typical_need(jobs)
        for name, jobs in groups.items()
    }
    _require_room(log, capacity, servers is None, sizes, needs)

    order = sorted(groups, key=lambda name: (-sizes[name], folded(name)))
    own = [periods[groups[name].index].to_numpy() for name in order]
    fitted = zip(order, own, fit_rates(own, first, last, period, log.resolution), strict=True)
    classes = [_fitted_class(name, groups[name], arrivals, rates) for name, arrivals, rates in fitted]
    given = log.options.to_remember() | ({"ranges": ranges} if ranges else {})
    keys = [_class_keys(job, period, sizes[job.name], costs.get(job.name, 1), prices.get(job.name)) for job in classes]
    scenario = load_scenario(
        {
            "servers": capacity,
            "horizon": horizon or _horizon(classes, period),
            "arrival_law": "poisson",
            "preemptive": preemptive,
            "classes": keys,
            "log": {"period_seconds": period, "origin_seconds": origin, **given},
        }
    )
    decided = [how]
    if servers is None:
        decided.append(f"The capacity, {capacity}, comes from the file's header.")
    decided += _assumptions(log, classes, costs, needs)
    if unpriced := [job for job in scenario.classes if job.abandonment and job.name not in prices]:
        listed = ", ".join(f"{job.abandonment_cost:,.6g} for {job.name}" for job in unpriced)
        decided.append(
            f"Giving up needs a price, or the best policy would let jobs leave. The default of twice the cost of a "
            f"whole stay was written: {listed}. Set yours with --abandonment-cost CLASS=X."
        )
    return Fit(
        scenario=scenario,
        log=log,
        classes=tuple(classes),
        period=period,
        first=first,
        last=last,
        choices=tuple(decided),
    )


def _require_room(
    log: Log, capacity: Fraction, from_header: bool, sizes: Mapping[str, Fraction], given: Mapping[str, Any]
) -> None:
    """The error says where both numbers came from, since either may be the wrong one."""
    biggest = max(sizes, key=sizes.__getitem__)
    largest, source, ways = float(sizes[biggest]), "", []
    if biggest in given:
        source = ", by --class-need"
    elif "need" in log.jobs:
        largest = largest if given else max(largest, log.jobs["need"].max())
        source = f", by the column {quoted(log.columns['need'])}"
        fitting = [name for name, most in log.other_needs.items() if most <= capacity]
        ways = [f". If it counts {quoted(name)}, give {pasted('need', name)}" for name in fitting[:3]]
    if largest <= capacity:
        return
    need = f"some jobs need {largest:g} servers{source}"
    if from_header:
        stated = f"the header's {log.capacity_field} is {capacity}"
        raise InputError(f"{stated}, and {need}. Give the true capacity with --servers")
    raise InputError(f"--servers = {capacity}: {need}, so it must be at least that{''.join(ways)}")


def _fitted_class(name: str, jobs: pd.DataFrame, periods: Ints, rates: Rates) -> FittedClass:
    served, abandoned = jobs[~jobs["abandoned"]], jobs[jobs["abandoned"]]
    if served.empty:
        raise InputError(
            f"all jobs of the class {quoted(name)} gave up, so nothing shows how long it is served. "
            "Pool it with others: give a smaller --max-classes"
        )
    if len(abandoned) and not abandoned["wait"].count():
        raise InputError(
            f"the log does not say how long the jobs of {quoted(name)} waited before they gave up, such as in row "
            f"{abandoned.index[0]}. That takes an end time, or a column of waits with its unit (--duration-unit). "
            "Without one, leave them out with --where COLUMN!=VALUE in place of --abandoned"
        )
    return FittedClass(name, served, abandoned, periods, rates)


def _abandonment_prices(log: Log, given: Any, names: Mapping[str, Any]) -> dict[str, float]:
    """One number, or one under the name "", is for every class that has none of its own."""
    if given is None or given == {}:
        return {}
    if not log.options.abandoned:
        raise InputError("--abandonment-cost goes with --abandoned, which says who gave up")
    own = dict(given) if isinstance(given, Mapping) else {"": given}
    prices = dict.fromkeys(names, own.pop("")) if "" in own else {}
    prices |= _per_class("--abandonment-cost", own, names)
    return {name: at("--abandonment-cost", number(0, limits.COST), price) for name, price in prices.items()}


def _class_keys(job: FittedClass, period: float, need: Fraction, cost: Any, price: float | None) -> dict[str, Any]:
    service, cost = _rounded(period / max(job.mean, period)), at("--cost", number(0, limits.COST), cost)
    schedule = [_rounded(rate) for rate in job.rates.schedule]
    keys = {
        "name": job.name,
        "need": need,
        "arrival": schedule if len(schedule) > 1 else schedule[0],
        "service": service,
        "cost": cost,
        "initial": round(np.mean(schedule) * len(job.jobs) / len(job.periods) / service),
    }
    if len(job.abandoned):
        keys["abandonment"] = _rounded(period / max(job.patience, period))
        keys["abandonment_cost"] = min(_rounded(2 * cost / service), limits.COST) if price is None else price
    return keys


def _assumptions(log: Log, classes: list[FittedClass], costs: Mapping[str, Any], needs: Mapping[str, Any]) -> list[str]:
    decided = []
    if unpriced := [job.name for job in classes if job.name not in costs]:
        which = "every class" if len(unpriced) == len(classes) else ", ".join(unpriced)
        decided.append(
            f"A log has no costs, so the default of 1 per job and period was written for {which}. "
            "Set yours with --cost CLASS=X."
        )
    if "need" not in log.jobs and len(needs) < len(classes):
        decided.append(
            "The log has no column of needs, so a job needs 1 server unless --class-need CLASS=X says otherwise."
        )
    elif "need" in log.jobs and any(job.jobs["need"].nunique() > 1 for job in classes):
        decided.append(
            "Where needs differ within a class, it has their mean weighted by duration, which keeps the load."
        )
    return decided


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")


def _per_class(option: str, given: Mapping[str, Any] | None, names: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise BadValue(given, "must be a mapping from class names to values", option)
    known = {folded(name): name for name in names}
    for name in given or {}:
        if folded(name) not in known:
            raise InputError(f"{option}: there is no class {quoted(name)}. {choices(name, names)}")
    return {known[folded(name)]: value for name, value in (given or {}).items()}


def _typical_need(jobs: pd.DataFrame) -> Fraction:
    if "need" not in jobs:
        return Fraction(1)
    # The nanosecond gives the plain mean where every job has zero length.
    mean = float(np.average(jobs["need"], weights=jobs["duration"] + 1e-9))
    if jobs["need"].nunique() == 1:
        return _as_fraction(mean)
    if (jobs["need"] % 1 == 0).all():
        return Fraction(round(mean))
    return Fraction(max(round(mean * 60), 1), 60)


def _as_fraction(need: float) -> Fraction:
    simple = Fraction(need).limit_denominator(24)
    if abs(simple - need) < 1.1e-3 * min(need, 1):  # Files write a third as 0.3333.
        return simple
    return max(Fraction(need).limit_denominator(1000), Fraction(1, 1000))


def _horizon(classes: list[FittedClass], period: float) -> int:
    """A week or five of the longest mean stays, in whole cycles, but few enough periods to stay quick."""
    cycle = max(len(job.rates.schedule) for job in classes)
    wanted = min(max(WEEK, 5 * max(job.mean for job in classes), 20 * period) / period, _USUAL_HORIZON)
    return cycle * max(min(math.ceil(wanted / cycle), _USUAL_HORIZON // cycle), 1)
