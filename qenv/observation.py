"""The observation: jobs, busy, share of the horizon left, mean arrivals, capacities."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from qenv.model import Ints, Model, model_of, real_capacity
from qenv.scenario import Scenario

Observations = NDArray[np.float32]


@functools.lru_cache(maxsize=8)
def period_table(scenario: Scenario) -> Observations:
    """(period 0 … T, entry): the part of the observation that depends on the period alone. Never write to it."""
    left = 1 - np.arange(scenario.horizon + 1) / scenario.horizon
    return np.column_stack([left, model_of(scenario).arrival, real_capacity(scenario)]).astype(np.float32)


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


def decode(model: Model, observations: NDArray[np.floating]) -> tuple[Ints, Ints, Ints]:
    """The period, jobs and busy in a (batch, entry) array. A final observation counts as the last period."""
    k = model.n_classes
    counts = np.rint(observations[:, : 2 * k]).astype(np.int64)
    t = np.rint((1 - observations[:, 2 * k].astype(float)) * model.horizon).astype(np.int64)
    return t.clip(0, model.horizon - 1), counts[:, :k], counts[:, k:]
