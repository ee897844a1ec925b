"""Simulating the long run: finding the warm-up and the length, or that a queue grows without end.

Independent runs double in length until they have forgotten the past: no class's jobs are correlated with their number
half a run ago, and their mean has stopped moving, twice in a row. Only what follows is measured, for a length that is
fixed beforehand, so that the choice of when to stop cannot bias it. Each run's mean is one sample of the interval.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qenv.periods.playing import ABANDONED, PRESENT
from qenv.periods.policy import Policy
from qenv.periods.runs import RUNS, Runs, Stretch
from qenv.periods.shortfall import report
from qenv.periods.summary import Simulation, Verdict, summarise
from qenv.scenario.keys import Scenario
from qenv.scenario.load import is_overloaded, longest_stay
from qenv.scenario.model import WAITING, Floats, Ints, Model
from qenv.support import limits
from qenv.support.errors import TooLargeError
from qenv.support.statistics import half_width, share_of

PATIENCE = 30.0  # seconds, as `Runs` estimates them, before it says that it cannot tell
_PRECISION = 0.01  # the half-width that it aims for, as a share of the cost
_FORGOTTEN = 0.2  # a correlation. Among these runs, noise alone gives about 0.06
_STEADY_GROWTH = 1.8  # A drift doubles the growth when the time doubles. A random walk multiplies it by √2.
_LEAST_GROWING = 8192  # periods before growth counts
Flags = NDArray[np.bool_]


def simulate_long_run(
    scenario: Scenario,
    policy: Policy,
    episodes: int,
    seed: int,
    *,
    trajectories: bool = False,
    patience: float = PATIENCE,
    progress: Callable[[float], object] | None = None,
) -> Simulation:
    runs = Runs(scenario, policy, seed)
    verdict, last = settle(scenario, runs, patience)
    if progress:
        progress(0.5)
    if verdict.stable:
        length = measured_length(runs, last, episodes * scenario.horizon / RUNS, patience / 10)
        last = runs.play(length)
    paths = _paths(runs, min(episodes, RUNS), scenario.horizon) if trajectories else None
    report(runs.shortfall)
    return summary_of(scenario, runs, verdict, last, paths)


def settle(
    scenario: Scenario, runs: Runs, patience: float, give_up: Callable[[Stretch, Stretch], bool] | None = None
) -> tuple[Verdict, Stretch]:
    """Play until the runs have settled, a queue is seen to grow, or ``patience`` ends. Also the last stretch.

    ``give_up`` gets the last two stretches, and can end the patience early.
    """
    model, overloaded = runs.model, is_overloaded(runs.model)
    stretch, growths = runs.play(model.cycle * math.ceil(16 / model.cycle)), []
    slowest, calm_stretches = _slowest_event(model), 0

    def verdict(stable: bool | None, which: Flags) -> tuple[Verdict, Stretch]:
        return Verdict(stable, tuple(scenario.names[k] for k in np.flatnonzero(which)), runs.periods), stretch

    while True:
        earlier, start = stretch, runs.now("jobs")
        stretch = runs.play(runs.periods)
        end = runs.now("jobs")
        growths.append((end - start).mean(axis=1))
        moving = _remembers(start, end) | _differ(earlier.means[PRESENT], stretch.means[PRESENT])
        calm_stretches = 0 if moving.any() or overloaded else calm_stretches + 1
        if calm_stretches >= 2 and stretch.periods >= 2 * slowest:
            return verdict(True, moving)

        long_enough = runs.periods >= max(_LEAST_GROWING, 50 * slowest)
        growing = _grows_steadily(end - start, growths) & _can_grow(model, runs.periods)
        if long_enough and growing.any():
            return verdict(False, growing)

        out_of_time = 2 * runs.seconds > patience and calm_stretches != 1  # One calm stretch earns another.
        if overloaded and (long_enough or out_of_time):
            rise = np.where(_can_grow(model, runs.periods), growths[-1], -np.inf)
            return verdict(False, (rise == rise.max()) | ((rise > 0) & _differ(start, end)))
        if out_of_time or (give_up and give_up(earlier, stretch)):
            return verdict(None, moving if moving.any() else np.ones_like(moving))


def _slowest_event(model: Model) -> float:
    """In periods: the longest mean stay, or the time in which the runs meet the rarest class 16 times between them."""
    arrivals = model.arrival[:-1].mean(axis=0)
    return max(longest_stay(model), 16 / RUNS / float(arrivals[arrivals > 0].min(initial=1)))


def _can_grow(model: Model, periods: int) -> Flags:
    """A queue that jobs leave by themselves grows too, but only until as many leave as come."""
    changes = model.change[WAITING].sum(axis=1)
    return np.asarray((model.abandonment == 0) & ((changes == 0) | (changes * periods > 50)))


def _remembers(before: Ints, after: Ints) -> Flags:
    covariance = ((before - before.mean(axis=1, keepdims=True)) * after).mean(axis=1)
    return share_of(covariance, before.std(axis=1) * after.std(axis=1)) > _FORGOTTEN


def _differ(before: Floats | Ints, after: Floats | Ints) -> Flags:
    change = after - before
    noise = 3.5 * change.std(axis=1) / math.sqrt(RUNS)
    return np.abs(change.mean(axis=1)) > noise + 1e-3 * after.mean(axis=1)


def _grows_steadily(growth: Ints, means: list[Floats]) -> Flags:
    """In nearly every run, and in proportion to the time over the last three stretches."""
    if len(means) < 3:
        return np.zeros(len(growth), dtype=bool)
    first, second, third = means[-3:]
    in_proportion = (second > _STEADY_GROWTH * first) & (third > _STEADY_GROWTH * second)
    return in_proportion & ((growth > 0).mean(axis=1) >= 0.95)


def measured_length(runs: Runs, pilot: Stretch, at_least: float, seconds: float) -> int:
    """It ends after a power of two times the warm-up, so that most policies are measured over the same arrivals."""
    noise = share_of(half_width(pilot.costs), _PRECISION * pilot.costs.mean())
    affordable = seconds * runs.periods / runs.seconds
    wanted = max(at_least, min(pilot.periods * float(noise) ** 2, affordable), runs.periods)
    return runs.periods * (2 ** math.ceil(math.log2(1 + wanted / runs.periods)) - 1)


def _paths(runs: Runs, count: int, horizon: int) -> Ints:
    """One more episode of the first runs, from the state that they have reached."""
    shape = (count, horizon + 1, 3, runs.model.n_classes)
    if 8 * math.prod(shape) > limits.free_memory():
        raise TooLargeError("these trajectories need more memory than is free. Ask for fewer episodes")
    paths = np.zeros(shape, dtype=np.int64)
    for t in range(horizon + 1):
        paths[:, t, 0], paths[:, t, 1] = runs.now("jobs").T[:count], runs.now("busy").T[:count]
        if t < horizon:
            runs.play(1)
            paths[:, t, 2] = runs.now("served").T[:count]
    return paths


def summary_of(scenario: Scenario, runs: Runs, verdict: Verdict, stretch: Stretch, paths: Ints | None) -> Simulation:
    model, means = runs.model, stretch.means.mean(axis=2)
    result = summarise(
        scenario, stretch.tallies, RUNS * stretch.periods // model.cycle, stretch.costs, paths, runs.shortfall
    )
    by_class = means[PRESENT] * model.cost + means[ABANDONED] * model.abandonment_cost
    result = dataclasses.replace(result, cost_by_class=by_class, verdict=verdict)
    if verdict.stable:
        return result
    names = ("jobs", "served", "abandoned", "stranded", "overtime", "cost_by_class")
    unknown: dict[str, Any] = {name: np.full_like(getattr(result, name), np.nan) for name in names}
    return dataclasses.replace(result, costs=np.full(RUNS, math.nan if verdict.stable is None else math.inf), **unknown)
