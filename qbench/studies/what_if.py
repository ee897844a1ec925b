"""More or less demand, and longer or shorter durations: in a scenario, and in single jobs.

Today's jobs are kept as far as they can be, so that a what-if can be paired with today.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qenv import InputError, Scenario
from qenv.events.drawn import drawn_jobs, mean_arrivals
from qenv.events.jobs import Jobs, merged
from qenv.scenario.keys import as_schedule
from qenv.scenario.model import Floats, Ints
from qenv.support import limits
from qenv.support.errors import choices, quoted
from qenv.support.units import DAY, HOUR, WEEK
from qenv.support.validation import at, number


@dataclass(frozen=True)
class WhatIf:
    """Factors per class, or none for no change."""

    demand: tuple[float, ...] = ()
    durations: tuple[float, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.demand or self.durations)

    @classmethod
    def given(cls, scenario: Scenario, demand: Any, durations: Any) -> Self:
        """Each is a factor, or a mapping from classes to factors in which "" stands for all the others."""
        for name in demand if isinstance(demand, Mapping) else ():
            if name in scenario.names and not mean_arrivals(scenario)[scenario.names.index(name)]:
                raise InputError(f"--demand: no job arrives as {quoted(name)}. Name the class in which its jobs arrive")
        return cls(_factors(scenario, "--demand", demand, 0), _factors(scenario, "--durations", durations, 0.001))

    def scenario(self, today: Scenario, exactly: bool = True) -> Scenario:
        """Unless ``exactly``, a duration that would be shorter than a period is taken as one."""
        if not self:
            return today
        document = _with_demand(today, self.demand) if self.demand else today.to_dict()
        for job, keys, factor in zip(today.classes, document["classes"], self.durations, strict=False):
            if job.duration:
                keys["duration"] = job.duration.times(factor).written()
                continue
            changes = {name: (1 - job.service) * chance for name, chance in job.becomes.items()}
            ends = job.service + sum(changes.values())
            if ends > factor * (1 + 1e-12) and exactly:
                raise InputError(
                    f"--durations {factor:g}: jobs of {quoted(job.name)} would take less than one period. Give the "
                    "scenario a shorter period, or durations in real units"
                )
            keys["service"] = job.service / max(factor, ends)
            left = max(max(factor, ends) - job.service, sum(changes.values()), 1e-300)
            keys["becomes"] = {name: min(chance / left, 1) for name, chance in changes.items()}
        return Scenario.parse(document, "with --demand and --durations")

    def on_drawn(self, today: Scenario, jobs: Jobs, period: float, periods: range, rng: np.random.Generator) -> Jobs:
        """Poisson arrivals are thinned, or joined by more."""
        if self.demand:
            more = Scenario.parse(_with_demand(today, tuple(max(factor - 1, 0) for factor in self.demand)))
            factors = np.array(self.demand)[jobs.kind[jobs.arrives]]
            kept = (rng.random(len(factors)) < factors) | (jobs.arrival[jobs.arrives] == 0)  # Initial jobs stay.
            jobs = merged([jobs.whole_jobs(np.flatnonzero(kept)), drawn_jobs(more, period, periods, rng)])
        return self._scaled(jobs)

    def on_logged(self, jobs: Jobs, rng: np.random.Generator) -> Jobs:
        """Added jobs are copies from the same hours of other weeks. Squeezing the clock would move the peaks."""
        if not self.demand:
            return self._scaled(jobs)
        kind = jobs.kind[jobs.arrives]
        kept = []
        copied = []
        if np.bincount(kind, minlength=len(self.demand)) @ self.demand > limits.LOG_ROWS:
            raise InputError(f"--demand: that would make over {limits.LOG_ROWS:,} jobs")
        for k, factor in enumerate(self.demand):
            own = rng.permutation(np.flatnonzero(kind == k))
            count = round(factor * len(own))
            kept.append(own[:count])
            copied.append(np.resize(own, max(count - len(own), 0)))
        added = jobs.whole_jobs(np.concatenate(copied))
        moved = _in_another_week(added.arrival[added.arrives], jobs.arrival[0], jobs.arrival[-1], rng)[added.job]
        added = added._replace(arrival=moved, source=None if jobs.source is None else np.full(len(moved), -1))
        changed = merged([jobs.whole_jobs(np.sort(np.concatenate(kept))), added])
        if not len(changed.kind):
            raise InputError("--demand: that leaves no job of the log")
        return self._scaled(changed)

    def _scaled(self, jobs: Jobs) -> Jobs:
        """Requests keep their proportion to the durations."""
        if not self.durations:
            return jobs
        factor = np.array(self.durations)[jobs.kind]
        times = {key: getattr(jobs, key) for key in ("duration", "request", "limit")}
        return jobs._replace(**{key: values * factor for key, values in times.items() if values is not None})


def _factors(scenario: Scenario, option: str, given: Any, least: float) -> tuple[float, ...]:
    named = dict(given) if isinstance(given, Mapping) else {} if given is None else {"": given}
    for name in named:
        if name not in ("", *scenario.names):
            raise InputError(f"{option}: there is no class {quoted(name)}. {choices(name, scenario.names)}")
    checked = {name: at(option, number(least, 1000, "a factor such as 1.15,"), value) for name, value in named.items()}
    return tuple(checked.get(name, checked.get("", 1.0)) for name in scenario.names) if checked else ()


def _with_demand(scenario: Scenario, factors: tuple[float, ...]) -> dict[str, Any]:
    document = scenario.to_dict()
    for k, (job, factor) in enumerate(zip(scenario.classes, factors, strict=True)):
        if table := scenario.real and scenario.real.rates[k]:
            rates = [str(rate._replace(jobs=float(f"{rate.jobs * factor:.12g}"))) for rate in table.values]
            document["classes"][k]["arrival"] = dict(zip(table.keys, rates, strict=True))
        else:
            schedule = [rate * factor for rate in as_schedule(job.arrival)]
            document["classes"][k]["arrival"] = schedule if len(schedule) > 1 else schedule[0]
    return document


def _in_another_week(arrival: Floats, first: float, last: float, rng: np.random.Generator) -> Floats:
    """In a log of under two weeks it is another day, and in one of under two days another time within the hour."""
    lap = next((lap for lap in (WEEK, DAY) if last - first >= 2 * lap), math.inf)
    if lap == math.inf:
        begins = (arrival // HOUR * HOUR).clip(min=first)
        return np.asarray(rng.uniform(begins, ((arrival // HOUR + 1) * HOUR).clip(max=last)))
    before: Ints = ((arrival - first) // lap).astype(np.int64)
    laps = rng.integers(before + ((last - arrival) // lap).astype(np.int64)) - before
    return np.asarray(arrival + (laps + (laps >= 0)) * lap)
