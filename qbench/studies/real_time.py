"""Where the model's periods and real time part ways."""

import math

import numpy as np

from qenv import Scenario
from qenv.events.cycles import capacity_cycle
from qenv.events.drawn import mean_arrivals
from qenv.events.stages import stage_laws
from qenv.scenario.load import longest_stay
from qenv.scenario.model import SERVED, WAITING, Floats, initial_jobs, model_of
from qenv.support.diagnostics import Diagnostic, Severity
from qenv.support.errors import quoted
from qenv.support.units import DAY, spelled, written

COARSE_PERIOD = (
    'Write the scenario in real units, such as duration = "4d", which have no such bias, or shorten the period.'
)
# The diagnostics that change what a conclusion means, and so stand in it.
IN_THE_HEADLINE = ("rate-without-unit", "preemptive", "free-losses", "starts-empty")
_STEADY = 20  # mean durations, after which the start no longer shows
_FINE = 10  # periods in a mean duration or patience


def mean_patience(scenario: Scenario) -> Floats:
    """Per class, in periods. A job that is sure to abandon within its first period counts as turned away."""

    def patience(seconds: float | None, chance: float) -> float:
        if seconds is not None and scenario.period_seconds:
            return seconds / scenario.period_seconds
        return 0 if chance == 1 else 1 / chance if chance else math.inf

    return np.array([patience(job.patience, job.abandonment) for job in scenario.classes], dtype=float)


def about_period(scenario: Scenario) -> list[Diagnostic]:
    """For a scenario whose period has a real length, and is long beside its jobs."""
    period = scenario.period_seconds
    if period is None:
        return []
    means = stage_laws(scenario, period, in_periods=False).mean
    status, k = np.unravel_index(np.where(means > 0, means, np.inf).argmin(), means.shape)
    if means[status, k] >= _FINE * period:
        return []
    what = "duration" if status == SERVED else "patience"
    text = (
        f"The period of {spelled(period)} is coarse beside the mean {what} of "
        f"{quoted(scenario.names[k])}, {spelled(means[status, k])}. Within a period all departures come before all "
        "arrivals, which biases the model's waits and losses."
    )
    if scenario.real:
        return [Diagnostic("period-bias", Severity.NOTE, f"{text} Figures under the real durations have no such bias.")]
    return [Diagnostic("period-bias", Severity.WARNING, f"{text} {COARSE_PERIOD}")]


def about_keys(scenario: Scenario) -> list[Diagnostic]:
    """For a scenario that was written in real units: defaults and bare numbers that its author may not have meant."""
    if not scenario.real or scenario.log:
        return []
    found = []
    period = scenario.period_seconds or DAY
    for job, table, rate in zip(scenario.classes, scenario.real.rates, mean_arrivals(scenario), strict=True):
        if table is None and rate and period != DAY:
            text = (
                f"The arrival of {quoted(job.name)} has no unit, so it counts per period: {rate * DAY / period:.3g} "
                'jobs a day. To give it one, write a rate such as "3/day".'
            )
            found.append(Diagnostic("rate-without-unit", Severity.WARNING, text))
    can_interrupt = len(scenario.classes) > 1 or len(capacity_cycle(scenario)) > 1
    if scenario.preemptive and can_interrupt and np.isfinite(mean_patience(scenario)).any():
        text = (
            "The scenario is preemptive, which is the default. So a rule may interrupt a job, which can then give up "
            "and count as lost. If jobs keep their servers, as patients do, write preemptive = false."
        )
        found.append(Diagnostic("preemptive", Severity.CRITICAL, text))
    return found


def about_costs(scenario: Scenario) -> list[Diagnostic]:
    """For a scenario in real units whose policies are ranked by their cost."""
    if not scenario.real:
        return []
    found = []
    period = scenario.period_seconds or DAY
    if free := [quoted(job.name) for job in scenario.classes if job.abandonment and not job.abandonment_cost]:
        text = (
            f"Losing a job of {' or '.join(free)} costs nothing, so a policy gains by not serving them. Give an "
            "abandonment_cost above the cost of a whole stay."
        )
        found.append(Diagnostic("free-losses", Severity.CRITICAL, text))
    longest = longest_stay(model_of(scenario))
    if not scenario.long_run and not initial_jobs(scenario).any() and scenario.horizon < _STEADY * longest:
        text = (
            f"The figures are for the first {spelled(scenario.horizon * period)} of a system that starts empty, so "
            "they understate its usual waits and losses. For those, give --long-run."
        )
        found.append(Diagnostic("starts-empty", Severity.WARNING, text))
    return found


def in_continuous_time(scenario: Scenario) -> Scenario:
    """A scenario in periods, with exponential laws of the same means. A job that is sure to abandon is turned away."""
    laws = stage_laws(scenario, scenario.period_seconds or 1, in_periods=False)
    document = scenario.to_dict()
    for k, keys in enumerate(document["classes"]):
        del keys["service"]
        keys.pop("becomes", None)
        keys["duration"] = written(min(laws.mean[SERVED, k], 1e9))
        keys["then"] = dict(zip(scenario.names, laws.then[SERVED, k].tolist(), strict=True))
        if keys["abandonment"] == 1 and not laws.then[WAITING, k].any():
            keys["patience"] = "0s"
            del keys["abandonment"]
    return Scenario.parse(document | {"arrival_law": "poisson"})
