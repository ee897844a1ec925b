"""Single jobs, as a scenario would bring them."""

import functools

import numpy as np

from qenv.events.cycles import cycle_of
from qenv.events.jobs import Jobs
from qenv.periods.dynamics import ARRIVE
from qenv.periods.sampling import Keys, counter, draw_arrivals
from qenv.scenario.keys import Scenario, as_schedule
from qenv.scenario.model import Floats, Ints, initial_jobs, model_of, real_needs
from qenv.support import limits
from qenv.support.errors import InputError, TooLargeError
from qenv.support.jit import kernel


def exact_period(scenario: Scenario) -> float:
    """In seconds, or 1 if the scenario does not say. Its multiples add up exactly, so simultaneous events stay so."""
    return max(round((scenario.period_seconds or 1) * 2**20), 1) / 2**20


def episode_jobs(scenario: Scenario, key: np.uint64, periods: int, *, from_empty: bool = False) -> Jobs:
    """The jobs of the model's episode with this key, which meet the same arrivals. More periods only add jobs."""
    model = model_of(scenario)
    if model.has_changes:
        raise InputError("jobs change class in this scenario, which cannot be played job by job")
    rates, needs = _rates_and_needs(scenario)
    counts = np.zeros((periods + 1, model.n_classes), dtype=np.int64)
    counts[0] = 0 if from_empty else initial_jobs(scenario)
    _count_arrivals(np.array([key]), model.trials, rates, counts, np.zeros(1))
    if counts.sum() > limits.LOG_ROWS:
        raise TooLargeError(f"an episode has over {limits.LOG_ROWS:,} jobs, too many to play one by one")

    arrival, kind = np.divmod(np.arange(counts.size).repeat(counts.ravel()), model.n_classes)
    draws = np.random.default_rng(int(key)).random((len(kind), 3))
    order = np.argsort(arrival + draws[:, 0] / 2, kind="stable")  # The jobs of one period come in a random order.
    kind, draws, period = kind[order], draws[order], exact_period(scenario)
    return Jobs(
        arrival=arrival * period,
        duration=_geometric(draws[:, 1], model.service[kind]) * period,
        kind=kind,
        need=needs[kind],
        patience=_geometric(draws[:, 2], model.abandonment[kind]) * period if model.abandonment.any() else None,
    )


@functools.lru_cache(maxsize=8)
def _rates_and_needs(scenario: Scenario) -> tuple[Floats, Floats]:
    """The mean arrivals by period of the cycle and class, and the needs by class and resource."""
    rates = [np.resize(as_schedule(job.arrival), cycle_of(scenario)) for job in scenario.classes]
    return np.column_stack(rates) * scenario.arrival_trials, real_needs(scenario)


@kernel
def _count_arrivals(keys: Keys, trials: int, rates: Floats, counts: Ints, work: Floats) -> None:
    """Those that arrive in period t are present from t + 1 on."""
    for t in range(len(counts) - 1):
        for k in range(counts.shape[1]):
            draw_arrivals(keys, counter(t, k, ARRIVE), trials, rates[t % len(rates), k], counts[t + 1, k : k + 1], work)


def _geometric(uniform: Floats, chance: Floats) -> Floats:
    """The trials until a success. Infinite where the chance is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(chance > 0, np.floor(np.log1p(-uniform) / np.log1p(-chance)) + 1, np.inf)


def model_jobs(scenario: Scenario, period: float, periods: range, rng: np.random.Generator) -> Jobs:
    """A log as the model would write it: arrivals between periods, and geometric durations.

    Its work grows with the jobs and not with the periods, of which a log can span hundreds of millions.
    """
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
