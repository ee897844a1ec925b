"""Measuring the long run, once `qenv.periods.steady_state` has found the warm-up. Each run's mean is one sample."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qenv.periods.playing import ABANDONED, PRESENT
from qenv.periods.runs import RUNS, Runs, Stretch
from qenv.periods.steady_state import run_to_steady_state
from qenv.periods.summary import Simulation, Verdict, summarise
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints
from qenv.support import budgets, limits
from qenv.support.diagnostics import collect
from qenv.support.errors import TooLargeError
from qenv.support.statistics import half_width, share_of

_PRECISION = 0.01  # the half-width that it aims for, as a share of the cost


def simulate_long_run(
    scenario: Scenario,
    policy: Any,
    episodes: int,
    seed: int,
    *,
    trajectories: bool = False,
    seconds: float = budgets.SIMULATION_SECONDS,
    bounded: bool = False,
    progress: Callable[[float], object] | None = None,
    new_runs: Callable[..., Runs] = Runs,
) -> Simulation:
    """If it is ``bounded``, the ``seconds`` cover the measuring too, and count for more than ``episodes``.

    The policy is any that ``new_runs`` can play.
    """
    at_least = episodes * scenario.horizon / RUNS  # periods to measure in each run
    shown = 0.0  # the progress so far

    def measure(pilot: Stretch, measured: bool) -> int:
        most = runs.periods_within(seconds) if bounded else math.inf
        return 0 if measured else measured_length(runs, pilot, at_least, seconds / 10, most)

    def show_progress() -> None:
        nonlocal shown
        shown = max(shown, runs.periods / (runs.periods_within(seconds) + (0 if bounded else 2 * at_least)))
        if progress:
            progress(min(shown, 1))

    runs = new_runs(scenario, policy, seed, timed=bounded, on_progress=show_progress)
    with collect(forward=True):
        verdict, last = run_to_steady_state(scenario, runs, seconds, measure)
        paths, cost_paths = _paths(runs, min(episodes, RUNS), scenario.horizon) if trajectories else (None, None)
    return dataclasses.replace(summary_of(scenario, runs, verdict, last, paths), cost_paths=cost_paths)


def measured_length(runs: Runs, pilot: Stretch, at_least: float, seconds: float, most: float = math.inf) -> int:
    """It ends after a power of two times the warm-up, so that most policies are measured over the same arrivals.

    The runs end within ``most`` periods. If they cannot even double, it is 0, and the pilot must do.
    """
    noise = share_of(half_width(pilot.costs), _PRECISION * pilot.costs.mean())
    affordable = seconds * runs.periods / runs.seconds
    wanted = max(at_least, min(pilot.periods * float(noise) ** 2, affordable), runs.periods)
    doublings = min(math.ceil(math.log2(1 + wanted / runs.periods)), math.log2(max(most / runs.periods, 1)))
    return int(runs.periods * (2 ** math.floor(doublings) - 1))


def _paths(runs: Runs, count: int, horizon: int) -> tuple[Ints, Floats]:
    """One more episode of the first runs, from the state that they have reached, and its costs."""
    shape = (count, horizon + 1, 3, runs.model.n_classes)
    if 8 * math.prod(shape) > limits.free_memory():
        raise TooLargeError("these trajectories need more memory than is free. Ask for fewer episodes")
    paths = np.zeros(shape, dtype=np.int64)
    costs = np.zeros((count, horizon))
    for t in range(horizon + 1):
        paths[:, t, 0], paths[:, t, 1] = runs.now("jobs").T[:count], runs.now("busy").T[:count]
        if t < horizon:
            costs[:, t] = runs.play(1).costs[:count]
            paths[:, t, 2] = runs.now("served").T[:count]
    return paths, costs


def summary_of(scenario: Scenario, runs: Runs, verdict: Verdict, stretch: Stretch, paths: Ints | None) -> Simulation:
    model = runs.model
    means = stretch.means.mean(axis=2)
    result = summarise(
        scenario, stretch.tallies, RUNS * stretch.periods // model.cycle, stretch.costs, paths, runs.shortfall
    )
    by_class = means[PRESENT] * model.cost + means[ABANDONED] * model.abandonment_cost
    return with_verdict(dataclasses.replace(result, cost_by_class=by_class, _queues=stretch.queues), verdict)


def with_verdict(run: Simulation, verdict: Verdict) -> Simulation:
    """Unless the policy is stable, no figure is left."""
    if verdict.stable:
        return dataclasses.replace(run, verdict=verdict)
    names = ("jobs", "served", "abandoned", "stranded", "overtime", "cost_by_class")
    unknown: dict[str, Any] = {name: np.full_like(getattr(run, name), np.nan) for name in names}
    costs = np.full(RUNS, math.nan if verdict.stable is None else math.inf)
    return dataclasses.replace(run, verdict=verdict, costs=costs, **unknown)
