"""The logged jobs under each policy, beside what the fitted model predicts."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbench.logs.classes import match_classes
from qbench.logs.log import Log
from qbench.studies.doubts import noting_doubts
from qbench.studies.policies import Budget, Entrant
from qbench.support.progress import Progress, quiet
from qenv import Scenario, TooLargeError
from qenv.events.dispatch import Jobs, Schedule, capacity_cycle, compiled_replayer, cycle_of, dispatch
from qenv.periods.shortfall import watching
from qenv.scenario.keys import as_schedule
from qenv.scenario.model import Floats, model_of, real_needs
from qenv.support import limits
from qenv.support.statistics import half_width, share_of
from qenv.support.units import spelled


@dataclass(frozen=True, eq=False)
class Measures:
    """Waits are in seconds; the first entry is for all jobs, and the rest are by class."""

    cost: float
    cost_by_class: Floats
    mean_wait: Floats
    p95_wait: Floats
    utilisation: Floats  # per resource, from the first arrival to the last completion
    unfinished: float  # jobs still present when the log ends
    never_finished: float  # jobs that the policy stopped serving altogether


@dataclass(frozen=True, eq=False)
class Outcome:
    policy: str
    schedule: Schedule
    replayed: Measures
    predicted: Measures
    predicted_ci95: float  # of the cost
    tuned: str | None  # the rule that won on the model, if the policy is a search


@dataclass(frozen=True, eq=False)
class Replay:
    scenario: Scenario
    log: Log
    period: float
    jobs: Jobs
    outcomes: tuple[Outcome, ...]
    warnings: tuple[str, ...]


def replay(
    log: Log,
    scenario: Scenario,
    period: float,
    entrants: Sequence[Entrant],
    seed: int = 0,
    budget: Budget | None = None,
    progress: Progress = quiet,
) -> Replay:
    """Rows of ``log`` that the scenario cannot hold are dropped from it."""
    jobs, origin = _logged_jobs(log, scenario, period)
    periods = range(int(jobs.arrival[0] // period), int(jobs.arrival[-1] // period) + 1)
    censored, outcomes = log.jobs["unfinished"].to_numpy(), []
    doubts: list[str] = []
    for entrant in entrants:
        name = entrant.label
        with noting_doubts(name, doubts):
            policy = entrant.discipline(scenario) or entrant.build(scenario, seed, budget, progress)
        with noting_doubts(name, doubts), watching(pass_on=False) as watch:
            progress(f"Replaying {name}", None)
            schedule = dispatch(scenario, policy, jobs, period, functools.partial(progress, f"Replaying {name}"))
            progress(f"Predicting {name}", None)
            draws, rng = [], np.random.default_rng(seed)
            affordable = 400_000 if compiled_replayer(scenario, policy) else 20_000  # jobs
            for _ in range(min(max(affordable // len(censored), 1), 20)):
                drawn = model_jobs(scenario, period, periods, rng)
                draws.append(
                    measure(scenario, period, drawn, dispatch(scenario, policy, drawn, period), log.end - origin)
                )
        doubts += watch.total.about(name)
        predicted = Measures(*(_mean([vars(draw)[field] for draw in draws]) for field in vars(draws[0])))
        replayed = measure(scenario, period, jobs, schedule, log.end - origin, censored)
        ci95 = half_width(np.array([draw.cost for draw in draws]))
        outcomes.append(Outcome(name, schedule, replayed, predicted, ci95, entrant.winner(policy)))
    warnings = (*_caveats(log, scenario, period, jobs, outcomes), *doubts)
    return Replay(scenario, log, period, jobs, tuple(outcomes), warnings)


def _caveats(log: Log, scenario: Scenario, period: float, jobs: Jobs, outcomes: list[Outcome]) -> list[str]:
    notes, censored = log.warnings, log.jobs["unfinished"]
    if scenario.log.get("period_seconds", period) != period:
        notes.append("--period is not the period that the scenario was fitted with, so its rates and costs are off.")
    if log.resolution > period:
        notes.append(
            f"Arrival times are in steps of {spelled(log.resolution)}. That bunches jobs, and overstates waiting."
        )
    for k, name in enumerate(scenario.names):
        logged, modelled = jobs.need[jobs.kind == k, 0], real_needs(scenario)[k, 0]
        if len(logged) and not 0.99 * logged.min() <= modelled <= 1.01 * logged.max():
            notes.append(
                f"Jobs of {name} run with their logged need, about {logged.mean():.3g}, not the "
                f"scenario's {modelled:.3g}."
            )
    if log.jobs["wait"].isna().all():
        notes.append(
            "The log shows no waits. If its arrival times are really start times, the replay understates waiting."
        )
    if censored.any():
        notes.append(
            f"{censored.sum():,} jobs were unfinished in the log. "
            "They run for as long as they had by then, and count as unfinished."
        )
    if not model_of(scenario).has_departures_only:
        notes.append("Jobs neither abandon nor change class here, in the replay or in the prediction.")
    notes += [
        f"{o.policy} never finished {o.replayed.never_finished:,.0f} jobs; their cost and waits run "
        "until it was stopped."
        for o in outcomes
        if o.replayed.never_finished
    ]
    return notes


def _mean(values: list[Any]) -> Any:
    """Over draws, without those in which a class had no job."""
    return np.ma.filled(np.ma.masked_invalid(values).mean(axis=0), np.nan)[()]


def _logged_jobs(log: Log, scenario: Scenario, period: float) -> tuple[Jobs, float]:
    """The jobs, and the time in the log's clock at which period 0 begins."""
    log.drop(log.jobs["abandoned"], "gave up, so there is no duration to replay")
    match_classes(log, scenario)
    own_needs = "need" in log.jobs and len(scenario.capacities) == 1
    if own_needs:
        log.drop(log.jobs["need"] > capacity_cycle(scenario).max(), "needs more than the capacity")
    kind, arrival = log.jobs["kind"].to_numpy(np.int64), log.jobs["arrival"].to_numpy()
    need = log.jobs[["need"]].to_numpy() if own_needs else real_needs(scenario)[kind]
    # Keep the fit's phase, so that schedules line up with the time of day and the weekday.
    origin, cycle = scenario.log.get("origin_seconds"), cycle_of(scenario) * period
    origin = origin + (arrival[0] - origin) // cycle * cycle if isinstance(origin, float) else arrival[0]
    return Jobs(arrival - origin, log.jobs["duration"].to_numpy(), kind, need), origin


def model_jobs(scenario: Scenario, period: float, periods: range, rng: np.random.Generator) -> Jobs:
    """A log as the model would write it: arrivals between periods, and geometric durations."""
    arrivals, trials = [], scenario.arrival_trials
    for job in scenario.classes:
        rates = np.array(as_schedule(job.arrival))
        slots = periods.start + np.arange(min(len(rates), len(periods)))
        rates, laps = rates[slots % len(rates)], (periods.stop - 1 - slots) // len(rates) + 1
        if rates @ laps * trials > 2 * limits.LOG_ROWS:
            raise TooLargeError(
                f"over this log's span the scenario would bring over {2 * limits.LOG_ROWS:,} jobs. Check --period"
            )
        if scenario.arrival_law == "poisson":  # Drawn per slot of the cycle, as a long log has many periods.
            which = np.repeat(np.arange(len(slots)), rng.poisson(rates * laps * trials))
            arrivals.append(slots[which] + len(slots) * rng.integers(laps[which]))
        else:
            counts = rng.binomial(laps * trials, rates)
            chosen = [
                rng.choice(n * trials, count, replace=False) // trials for n, count in zip(laps, counts, strict=True)
            ]
            arrivals.append(np.repeat(slots, counts) + len(slots) * np.concatenate(chosen))
    kind = np.repeat(np.arange(len(arrivals)), [len(own) for own in arrivals])
    order = np.lexsort((rng.random(len(kind)), np.concatenate(arrivals)))
    kind = kind[order]
    duration = rng.geometric(np.maximum(model_of(scenario).service[kind], 1e-7))
    return Jobs(
        np.concatenate(arrivals)[order] * period, duration.astype(float) * period, kind, real_needs(scenario)[kind]
    )


def waits_by_class(scenario: Scenario, kind: np.ndarray, wait: Floats) -> tuple[Floats, Floats]:
    """The mean and the 95th percentile, for all jobs and then by class; NaN where there is no wait to go by."""
    groups = [group[~np.isnan(group)] for group in (wait, *(wait[kind == k] for k in range(len(scenario.classes))))]
    mean, tail = np.array([(g.mean(), np.percentile(g, 95)) if len(g) else (np.nan, np.nan) for g in groups]).T
    return mean, tail


def measure(
    scenario: Scenario,
    period: float,
    jobs: Jobs,
    schedule: Schedule,
    log_end: float,
    censored: np.ndarray | bool = False,
) -> Measures:
    cost = (
        model_of(scenario).cost
        * np.bincount(jobs.kind, schedule.wait + schedule.served, len(scenario.classes))
        / period
    )
    capacity = capacity_cycle(scenario)
    sums = np.vstack([0 * capacity[0], capacity.cumsum(axis=0)]) * period

    def offered(until: float) -> Floats:
        laps, t = divmod(int(until // period), len(capacity))
        return laps * sums[-1] + sums[t] + until % period * capacity[t]

    last = (jobs.arrival + schedule.wait + schedule.served).max(initial=0)
    available = offered(last) - offered(jobs.arrival.min(initial=last))
    return Measures(
        float(cost.sum()),
        cost,
        *waits_by_class(scenario, jobs.kind, schedule.wait),
        share_of(schedule.served @ jobs.need, available),
        int((~(schedule.end <= log_end + 1e-6) | censored).sum()),
        int(np.isnan(schedule.end).sum()),
    )
