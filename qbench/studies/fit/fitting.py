"""Fitting a scenario to a log."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qbench.logs.classes import form_classes
from qbench.logs.log import UNNAMED, Log
from qbench.logs.names import folded
from qbench.logs.options import NONE
from qbench.studies.fit import resources
from qbench.studies.fit.classes import FittedClass, over_the_stay, stages_of
from qbench.studies.fit.cycles import fit_rates
from qbench.studies.fit.resources import Amounts
from qenv import InputError, Scenario, load_scenario
from qenv.scenario.laws import logged_law
from qenv.support import limits
from qenv.support.errors import choices, quoted
from qenv.support.units import DAY, WEEK, length_of_time, spelled, written
from qenv.support.validation import BadValue, at, number

_USUAL_HORIZON = 2000
_PRICE = number(0, limits.COST)


@dataclass(frozen=True, eq=False)
class Fit:
    scenario: Scenario
    log: Log
    classes: tuple[FittedClass, ...]
    period: float
    first: int  # the periods of the first and the last arrival
    last: int
    choices: tuple[str, ...]  # what was decided on the user's behalf
    in_use: dict[str, float]  # by resource: the work of the served jobs, per time between those arrivals


def fit(
    log: Log,
    period: float,
    servers: Amounts,
    costs: Mapping[str, Any] | None = None,
    needs: Mapping[str, Any] | None = None,
    horizon: int | None = None,
    preemptive: bool = False,
    max_classes: int = 16,
    abandonment_costs: Any = None,
    patience: Any = None,
) -> Fit:
    capacities = resources.capacities_of(log, servers)
    needs = resources.by_class(needs, capacities)
    priced = [name for given in (costs, needs, patience) if isinstance(given, Mapping) for name in given if name != ""]
    names, how, ranges = form_classes(log, max_classes, priced)
    stages = stages_of(log, names)
    origin = log.local_arrivals.min() // DAY * DAY
    stages["period"] = np.floor((log.local_arrivals[stages.index] - origin) / period + 1e-9).astype(np.int64)
    first, last = map(int, stages["period"][stages["is_arrival"]].agg(["min", "max"]))
    groups = dict(list(stages.groupby("class")))
    patience = _for_all_or_each("--patience", patience, groups, length_of_time)
    prices = _for_all_or_each("--abandonment-cost", abandonment_costs, groups, _PRICE)
    if prices and not (log.options.abandoned or patience):
        raise InputError("--abandonment-cost goes with --abandoned, which says who gave up, or with --patience")
    costs = {name: at("--cost", _PRICE, cost) for name, cost in _per_class("--cost", costs, groups).items()}
    given = resources.needs_given(log, capacities, _per_class("--class-need", needs, groups))
    classes = _fitted_classes(groups, patience, first, last, period, log.resolution)
    sizes = resources.class_needs(log, {job.name: job.jobs for job in classes}, capacities, given)
    resources.require_room(log, capacities, not servers, sizes, given)
    classes.sort(key=lambda job: ([-size for size in sizes[job.name].values()], folded(job.name)))

    span = last + 1 - first
    keys = [_class_keys(job, period, span, sizes[job.name], costs.get(job.name, 1)) for job in classes]
    default_prices = _price_losses(classes, keys, prices, period)
    scenario = load_scenario(
        {
            "servers": _plain(capacities),
            "horizon": horizon or _horizon(classes, period),
            "arrival_law": "poisson",
            "preemptive": preemptive,
            "classes": keys,
            "log": {"period_seconds": period, "origin_seconds": origin, **_remembered(log, capacities, ranges)},
        }
    )
    decided = [how]
    if not servers:
        decided.append(f"The capacity, {log.servers}, comes from the file's header.")
    decided += [*_about_costs(classes, costs), *_about_needs(log, classes, capacities, given)]
    decided += [*_about_patience(classes), *default_prices]
    return Fit(
        scenario=scenario,
        log=log,
        classes=tuple(classes),
        period=period,
        first=first,
        last=last,
        choices=tuple(decided),
        in_use={resource: _work(log, classes, resource, sizes, given) / (span * period) for resource in capacities},
    )


def _fitted_classes(
    groups: Mapping[str, pd.DataFrame], patience: Mapping[str, float], first: int, last: int, period: float, tick: float
) -> list[FittedClass]:
    arrivals = [jobs["period"][jobs["is_arrival"]].to_numpy() for jobs in groups.values()]
    classes = []
    for (name, jobs), own, rates in zip(
        groups.items(), arrivals, fit_rates(arrivals, first, last, period, tick), strict=True
    ):
        lost = jobs["abandoned"]
        classes.append(FittedClass(name, jobs[~lost], jobs[lost], own, rates, patience.get(name) if len(own) else None))
        classes[-1].require_enough()
    return classes


def _plain(amounts: Amounts) -> Any:
    """As a scenario takes them."""
    return amounts[UNNAMED] if list(amounts) == [UNNAMED] else amounts


def _remembered(log: Log, capacities: Amounts, ranges: tuple[str, ...]) -> dict[str, Any]:
    """A named resource that had no column must not find one when the log is read again."""
    options: dict[str, Any] = log.options.to_remember()
    if not log.needs and not log.options.need and UNNAMED not in capacities:
        options["need"] = NONE
    return options | ({"ranges": ranges} if ranges else {})


def _class_keys(job: FittedClass, period: float, span: int, need: Amounts, cost: float) -> dict[str, Any]:
    schedule = [_rounded(rate) for rate in job.rates.schedule]
    starts = np.mean(schedule) * (1 - job.share_lost) + job.later_stages / span
    keys = {
        "name": job.name,
        "need": _plain(need),
        "arrival": schedule if len(schedule) > 1 else schedule[0],
        "duration": logged_law(job.jobs["duration"][~job.jobs["unfinished"]], job.mean),
        "cost": cost,
        "initial": round(starts * max(job.mean / period, 1)),
    }
    if then := job.then:
        keys["then"] = then
    if job.patience is not None:
        keys["patience"] = written(_rounded(job.patience))
    return keys


def _price_losses(
    classes: Sequence[FittedClass], keys: list[dict[str, Any]], prices: Mapping[str, float], period: float
) -> list[str]:
    """Adds each price to ``keys``, and says which were not given."""
    own = {job.name: table["cost"] * max(job.mean / period, 1) for job, table in zip(classes, keys, strict=True)}
    stay = over_the_stay(classes, own)
    unpriced = []
    for table in (table for table in keys if "patience" in table):
        name = table["name"]
        table["abandonment_cost"] = prices.get(name, min(_rounded(max(2 * stay[name], 0)), limits.COST))
        if name not in prices:
            unpriced.append(f"{table['abandonment_cost']:,.6g} for {name}")
    if not unpriced:
        return []
    return [
        "Giving up needs a price, or the best policy would let jobs leave. The default of twice the cost of a "
        f"whole stay was written: {', '.join(unpriced)}. Set yours with --abandonment-cost CLASS=X."
    ]


def _work(
    log: Log, classes: Sequence[FittedClass], resource: str, sizes: Mapping[str, Amounts], given: Mapping[str, Amounts]
) -> float:
    """In seconds times servers. Needs are as logged, and not rounded as those of the classes are."""
    work = 0.0
    for job in classes:
        is_logged = resource in log.needs and resource not in given.get(job.name, ())
        need = resources.mean_need(job.jobs, log.needs[resource]) if is_logged else float(sizes[job.name][resource])
        work += len(job.jobs) * job.mean * need
    return work


def _about_costs(classes: Sequence[FittedClass], costs: Mapping[str, float]) -> list[str]:
    unpriced = [job.name for job in classes if job.name not in costs]
    if not unpriced:
        return []
    which = "every class" if len(unpriced) == len(classes) else ", ".join(unpriced)
    return [
        f"A log has no costs, so the default of 1 per job and period was written for {which}. "
        "Set yours with --cost CLASS=X."
    ]


def _about_needs(
    log: Log, classes: Sequence[FittedClass], capacities: Amounts, given: Mapping[str, Amounts]
) -> list[str]:
    decided = []
    for resource in capacities:
        if resource not in log.needs and any(resource not in given.get(job.name, ()) for job in classes):
            what, one = ("needs", "1 server") if resource == UNNAMED else (resource, "1")
            decided.append(
                f"The log has no column of {what}, so a job needs {one} unless --class-need CLASS=X says otherwise."
            )
    if any(job.jobs[role].nunique() > 1 for job in classes for role in log.needs.values()):
        decided.append(
            "Where needs differ within a class, it has their mean weighted by duration, which keeps the load."
        )
    return decided


def _about_patience(classes: Sequence[FittedClass]) -> list[str]:
    overruled = [
        f"{spelled(logged)} for {job.name}"
        for job in classes
        if job.given_patience is not None and (logged := job.logged_patience) not in (None, job.given_patience)
    ]
    return [f"--patience was written in place of the log's own: {', '.join(overruled)}."] if overruled else []


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")


def _for_all_or_each(
    option: str, given: Any, names: Collection[str], check: Callable[[Any], float]
) -> dict[str, float]:
    """One value, or one under the name "", is for every class that has none of its own."""
    own = dict(given) if isinstance(given, Mapping) else {} if given is None else {"": given}
    values = dict.fromkeys(names, own.pop("")) if "" in own else {}
    return {name: at(option, check, value) for name, value in (values | _per_class(option, own, names)).items()}


def _per_class(option: str, given: Mapping[str, Any] | None, names: Collection[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise BadValue(given, "must be a mapping from class names to values", option)
    known = {folded(name): name for name in names}
    found = {}
    for name, value in (given or {}).items():
        if folded(name) not in known:
            raise InputError(f"{option}: there is no class {quoted(name)}. {choices(name, names)}")
        if known[folded(name)] in found:
            raise InputError(f"{option} is given twice for the class {quoted(name)}")
        found[known[folded(name)]] = value
    return found


def _horizon(classes: Sequence[FittedClass], period: float) -> int:
    """A week or five of the longest mean stays, in whole cycles, but few enough periods to stay quick."""
    cycle = max(len(job.rates.schedule) for job in classes)
    longest = max(over_the_stay(classes, {job.name: job.mean for job in classes}).values())
    wanted = min(max(WEEK, 5 * longest, 20 * period) / period, _USUAL_HORIZON)
    return cycle * max(min(math.ceil(wanted / cycle - 1e-9), _USUAL_HORIZON // cycle), 1)
