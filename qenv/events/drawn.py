"""Single jobs, as a scenario would bring them."""

import functools

import numpy as np

from qenv.events.cycles import cycle_of
from qenv.events.jobs import Jobs, merged
from qenv.events.stages import drawn_times, stage_laws, with_stages
from qenv.periods.dynamics import ARRIVE
from qenv.periods.sampling import Keys, counter, draw_arrivals
from qenv.scenario.keys import Scenario, as_schedule
from qenv.scenario.model import SERVED, Floats, Ints, initial_jobs, model_of
from qenv.support import limits
from qenv.support.errors import TooLargeError
from qenv.support.jit import kernel


def exact_period(scenario: Scenario) -> float:
    """In seconds, or 1 if the scenario does not say. Its multiples add up exactly, so simultaneous events stay so."""
    return max(round((scenario.period_seconds or 1) * 2**20), 1) / 2**20


def drawn_period(scenario: Scenario) -> float:
    """The one to draw jobs with. In real units it is not rounded, since events there do not fall on periods."""
    return scenario.period_seconds if scenario.real and scenario.period_seconds else exact_period(scenario)


def episode_jobs(scenario: Scenario, key: np.uint64, periods: int, *, from_empty: bool = False) -> Jobs:
    """The jobs of the model's episode with this key, which meet the same arrivals. More periods only add jobs."""
    model = model_of(scenario)
    counts = np.zeros((periods + 1, model.n_classes), dtype=np.int64)
    counts[0] = 0 if from_empty else initial_jobs(scenario)
    _count_arrivals(np.array([key]), model.trials, _rates(scenario), counts, np.zeros(1))
    if counts.sum() > limits.LOG_ROWS:
        raise TooLargeError(f"an episode has over {limits.LOG_ROWS:,} jobs, too many to play one by one")

    arrival, kind = np.divmod(np.arange(counts.size).repeat(counts.ravel()), model.n_classes)
    draws = np.random.default_rng(int(key)).random((len(kind), 3))
    order = np.argsort(arrival + draws[:, 0] / 2, kind="stable")  # The jobs of one period come in a random order.
    kind = kind[order]
    draws = draws[order]
    period = exact_period(scenario)
    laws = stage_laws(scenario, period, in_periods=True)
    return with_stages(
        laws, arrival * period, kind, drawn_times(laws, SERVED, kind, draws[:, 1]), draws[:, 2], int(key)
    )


@functools.lru_cache(maxsize=8)
def _rates(scenario: Scenario) -> Floats:
    """The mean arrivals, by period of the cycle and class."""
    rates = [np.resize(as_schedule(job.arrival), cycle_of(scenario)) for job in scenario.classes]
    return np.column_stack(rates) * scenario.arrival_trials


@kernel
def _count_arrivals(keys: Keys, trials: int, rates: Floats, counts: Ints, work: Floats) -> None:
    """Those that arrive in period t are present from t + 1 on."""
    for t in range(len(counts) - 1):
        for k in range(counts.shape[1]):
            draw_arrivals(keys, counter(t, k, ARRIVE), trials, rates[t % len(rates), k], counts[t + 1, k : k + 1], work)


def drawn_jobs(scenario: Scenario, period: float, periods: range, rng: np.random.Generator) -> Jobs:
    """A log as the scenario would write it: in continuous time if it is in real units, and otherwise as the model does.

    Its work grows with the jobs and not with the periods, of which a log can span hundreds of millions.
    """
    if mean_arrivals(scenario).sum() * len(periods) > 2 * limits.LOG_ROWS:
        raise TooLargeError(
            f"over this span the scenario would bring over {2 * limits.LOG_ROWS:,} jobs. Check --period"
        )
    draw = _arrivals_in_time if scenario.real else _arrivals_in_periods
    arrivals = [draw(scenario, k, period, periods, rng) for k in range(len(scenario.classes))]
    kind = np.repeat(np.arange(len(arrivals)), [len(own) for own in arrivals])
    arrival = np.concatenate(arrivals)
    order = np.argsort(arrival, kind="stable") if scenario.real else np.lexsort((rng.random(len(kind)), arrival))
    return _jobs_from(scenario, period, arrival[order], kind[order], rng)


def horizon_jobs(scenario: Scenario, period: float, periods: int, rng: np.random.Generator) -> Jobs:
    """Those present at the start, and those of `drawn_jobs` in the first periods."""
    kind = rng.permutation(np.repeat(np.arange(len(scenario.classes)), initial_jobs(scenario)))
    arriving = drawn_jobs(scenario, period, range(periods), rng)
    return merged([_jobs_from(scenario, period, np.zeros(len(kind)), kind, rng), arriving]) if len(kind) else arriving


def _jobs_from(scenario: Scenario, period: float, arrival: Floats, kind: Ints, rng: np.random.Generator) -> Jobs:
    """With durations, patience and stages drawn for these arrivals."""
    laws = stage_laws(scenario, period, in_periods=not scenario.real)
    if scenario.real:
        duration = drawn_times(laws, SERVED, kind, rng.random(len(kind)))
    else:
        duration = rng.geometric(np.clip(period / laws.mean[SERVED], 1e-7, 1)[kind]) * float(period)
    (own,) = rng.spawn(1)
    return with_stages(laws, arrival, kind, duration, own.random(len(kind)), int(own.integers(2**62)))


def mean_arrivals(scenario: Scenario) -> Floats:
    """Per class and period."""
    return np.array([np.mean(as_schedule(job.arrival)) for job in scenario.classes]) * scenario.arrival_trials


def _arrivals_in_periods(scenario: Scenario, k: int, period: float, periods: range, rng: np.random.Generator) -> Floats:
    rates = np.array(as_schedule(scenario.classes[k].arrival))
    trials = scenario.arrival_trials
    slots = periods.start + np.arange(min(len(rates), len(periods)))
    rates, laps = rates[slots % len(rates)], (periods.stop - 1 - slots) // len(rates) + 1
    if scenario.arrival_law == "poisson":  # Drawn per slot of the cycle, as a long log has many periods.
        which = np.repeat(np.arange(len(slots)), rng.poisson(rates * laps * trials))
        return np.asarray((slots[which] + len(slots) * rng.integers(laps[which])) * float(period))
    counts = rng.binomial(laps * trials, rates)
    chosen = [rng.choice(n * trials, count, replace=False) // trials for n, count in zip(laps, counts, strict=True)]
    return np.asarray((np.repeat(slots, counts) + len(slots) * np.concatenate(chosen)) * float(period))


def _arrivals_in_time(scenario: Scenario, k: int, period: float, periods: range, rng: np.random.Generator) -> Floats:
    """A Poisson process with a piecewise constant rate: uniform points, through the inverse of the cumulative rate."""
    assert scenario.real is not None
    if table := scenario.real.rates[k]:
        edges, rates = table.pieces(scenario.real.offset)
    else:
        rates = np.array(as_schedule(scenario.classes[k].arrival)) / period
        edges = np.arange(len(rates) + 1.0) * period
    expected = np.append(0, (rates * np.diff(edges)).cumsum()) * scenario.arrival_trials  # until each edge
    laps, within = np.divmod(np.array([periods.start, periods.stop]) * period, edges[-1])
    first, last = laps * expected[-1] + np.interp(within, edges, expected)
    if last <= first:
        return np.zeros(0)
    laps, within = np.divmod(np.sort(rng.uniform(first, last, rng.poisson(last - first))), expected[-1])
    piece = np.searchsorted(expected, within, side="right") - 1
    return np.asarray(
        laps * edges[-1] + edges[piece] + (within - expected[piece]) / (rates[piece] * scenario.arrival_trials)
    )
