"""The observation: jobs, busy, share of the horizon left (or of the cycle gone), mean arrivals, capacities."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from qenv.periods.feasibility import as_counts, checked_states
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Ints, Model, model_of, real_capacity
from qenv.support import limits
from qenv.support.errors import InputError
from qenv.support.validation import BadValue, at, whole

Observations = NDArray[np.float32]


@functools.lru_cache(maxsize=8)
def period_table(scenario: Scenario) -> Observations:
    """(period 0 … T, entry): the part of the observation that depends on the period alone. Never write to it."""
    t = np.arange(max(scenario.horizon, scenario.periods) + 1)
    if scenario.long_run:
        t %= scenario.cycle
    clock = t / scenario.cycle if scenario.long_run else 1 - t / scenario.horizon
    return np.column_stack([clock, model_of(scenario).arrival[t], real_capacity(scenario)[t]]).astype(np.float32)


def period_bounds(scenario: Scenario) -> Observations:
    """The observation space's upper ends for those entries. Checkers want none whose low equals its high."""
    return np.maximum(period_table(scenario).max(axis=0), 1)


def observation_space(scenario: Scenario) -> spaces.Space[Any]:
    model = model_of(scenario)
    # Queues have no bound, but checkers want a finite one.
    jobs = np.full(model.n_classes, np.finfo(np.float32).max)
    high = np.concatenate([jobs, model.max_served, period_bounds(scenario)])
    return spaces.Box(np.zeros(len(high), dtype=np.float32), high.astype(np.float32), dtype=np.float32)


def action_space(scenario: Scenario) -> spaces.MultiDiscrete:
    return spaces.MultiDiscrete(model_of(scenario).max_served + 1, dtype=np.int64)


def mask_splitter(model: Model) -> Callable[[Any], Any]:
    """A function from a flat mask to a tuple with one part per class, as ``MultiDiscrete.sample`` takes it."""
    if model.n_classes == 1:
        return _alone
    edges = [0, *np.cumsum(model.max_served + 1).tolist()]
    return operator.itemgetter(*(slice(lo, hi) for lo, hi in itertools.pairwise(edges)))


def _alone(mask: Any) -> tuple[Any, ...]:
    return (mask,)


def observe(scenario: ScenarioLike, t: Any, jobs: Any, busy: Any) -> Observations:
    """(batch, entry): what the environment shows in these states.

    Args:
        scenario: A built-in name, a file or a `Scenario`.
        t: One period from 0 to the horizon, or one per row.
        jobs: (batch, classes): the jobs present.
        busy: (batch, classes): those of them that are in service.

    Example:
        >>> qenv.observe("two-server", 0, [[3, 1]], [[0, 0]])[0, :5].tolist()
        [3.0, 1.0, 0.0, 0.0, 1.0]
    """
    scenario = load_scenario(scenario)
    jobs, busy = checked_states(scenario, model_of(scenario), jobs, busy)
    periods = checked_periods(model_of(scenario), t, len(jobs))
    return np.hstack([jobs, busy, period_table(scenario)[periods]], dtype=np.float32)


def checked_periods(model: Model, t: Any, rows: int, ended: bool = True) -> Ints:
    """One period for each row, which if ``ended`` may be the horizon. In the long run, any becomes its place."""
    if model.cycle:
        return _periods_up_to(limits.PERIOD, t, rows) % model.cycle
    return _periods_up_to(model.horizon if ended else model.horizon - 1, t, rows)


def _periods_up_to(horizon: int, t: Any, rows: int) -> Ints:
    given = t if isinstance(t, np.ndarray) else np.array(t, dtype=object)
    if given.ndim == 0:
        return np.full(rows, at("t", whole(0, horizon), given.item()))
    rule = f"must be a whole number from 0 to {horizon:,}, or one for each of the {rows:,} rows"
    try:
        periods = as_counts(t, (rows,), "t")
    except InputError:
        raise BadValue(given.tolist(), rule, "t") from None
    if (periods > horizon).any():
        raise BadValue(int(periods.max()), rule, "t")
    return periods


def decode(model: Model, observations: NDArray[np.floating]) -> tuple[Ints, Ints, Ints]:
    """The period, jobs and busy in a (batch, entry) array. A final observation counts as the last period."""
    k = model.n_classes
    counts = np.rint(observations[:, : 2 * k]).astype(np.int64)
    clock = observations[:, 2 * k].astype(float)
    if model.cycle:
        t = np.rint(clock * model.cycle).astype(np.int64) % model.cycle
    else:
        t = np.rint((1 - clock) * model.horizon).astype(np.int64).clip(0, model.horizon - 1)
    return t, counts[:, :k], counts[:, k:]
