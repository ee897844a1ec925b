"""Simulating a policy over many episodes."""

import dataclasses
import math
import threading
import warnings
from collections.abc import Callable

import numpy as np

from qenv.periods.dynamics import BLOCK, Lanes, lane_bytes, new_lanes
from qenv.periods.long_run import simulate_long_run
from qenv.periods.players import play_until_pause, python_player
from qenv.periods.playing import FIRST, LANES, PERIOD, STEPS, Player, Run, Tally, empty_tally, start_batch
from qenv.periods.policy import CompiledPolicy, Policy, is_as_built
from qenv.periods.sampling import first_keys, root_key
from qenv.periods.summary import Simulation, summarise
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.model import Floats, initial_jobs, model_of
from qenv.support import limits
from qenv.support.diagnostics import collect
from qenv.support.errors import ResultWarning, TooLargeError
from qenv.support.threads import in_parallel, thread_count
from qenv.support.validation import at, seed_value, whole

_NO_TOTALS = np.zeros((4, 0, 0), dtype=np.int64)
_PYTHON_BATCH = 8192


def simulate(
    scenario: ScenarioLike,
    policy: Policy,
    episodes: int = 10_000,
    seed: int = 0,
    *,
    trajectories: bool = False,
    batch_size: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> Simulation:
    """Play episodes under a policy. With one seed, every policy meets the same arrivals in each episode.

    Built-in rules and the optimal policy run compiled on every core. An infeasible allocation by any other policy
    raises `InfeasibleActionError`. In the long run it finds its own warm-up, and warns if the policy is unstable or if
    it cannot tell.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.
        policy: Any object with ``allocate(t, jobs, busy)``.
        episodes: How many. In the long run, it measures at least this many times the horizon in periods.
        seed: Decides the arrivals, completions and all other draws.
        trajectories: Whether to keep every episode's states, allocations and costs, period by period.
        batch_size: The most states that the policy is asked about in one call.
        progress: Called with the share of the work that is done.

    Example:
        >>> run = qenv.simulate("two-server", baselines.make_policy("idle-avoid", "two-server"), episodes=2000)
        >>> print(f"{run.mean:.0f} ± {run.ci95:.0f}")
        111 ± 3
    """
    scenario = load_scenario(scenario)
    model = model_of(scenario)
    initial = initial_jobs(scenario)
    episodes = at("episodes", whole(1, limits.EPISODES), episodes)
    seed = at("seed", seed_value, seed)
    if scenario.long_run:
        result = simulate_long_run(scenario, policy, episodes, seed, trajectories=trajectories, progress=progress)
        if result.verdict and not result.stable:
            warnings.warn(result.verdict.about("this policy"), ResultWarning, stacklevel=2)
        return result
    root = root_key(np.random.default_rng(seed))
    compiled = policy if isinstance(policy, CompiledPolicy) and is_as_built(policy, scenario) else None
    if batch_size is None:
        batch_size = min(BLOCK, compiled._lanes, math.ceil(episodes / thread_count())) if compiled else _PYTHON_BATCH
    batch = min(episodes, at("batch_size", whole(1, limits.EPISODES), batch_size))
    path_shape = (episodes if trajectories else 0, model.horizon + 1, 3, model.n_classes)
    needed = 8 * (episodes + math.prod(path_shape) + math.prod(path_shape[:2])) + batch * lane_bytes(model)
    if needed > limits.free_memory():
        raise TooLargeError(
            f"episodes = {episodes:,} needs {needed / 2**30:,.1f} GiB, more than is free. "
            "Ask for fewer, or for no trajectories"
        )
    costs = np.zeros(episodes)
    paths = np.zeros(path_shape, dtype=np.int64)
    cost_paths = np.zeros((len(paths), model.horizon))
    # A thread takes many batches at a time, so that it seldom waits for the GIL.
    chunk = batch * max(1, min(2**20 // (batch * model.horizon), episodes // (8 * batch))) if compiled else batch
    starts = iter(range(0, episodes, chunk))  # Shared, so each thread takes the next chunk that is left.
    stop = threading.Event()

    def work(part: int, _: int) -> Tally:
        tally = empty_tally(model)
        lanes = new_lanes(model, batch)
        steps = 4
        play = compiled._player() if compiled else python_player(scenario, policy)
        try:
            for start in starts:
                span = slice(start, min(start + chunk, episodes))
                keys = first_keys(root, start, span.stop - start)
                run = Run(keys, initial, costs[span], paths[span], tally, _NO_TOTALS, place=np.zeros(4, dtype=np.int64))
                start_batch(lanes, run, 0)
                player = _keeping_costs(play, cost_paths[span]) if trajectories else play
                while run.place[LANES]:
                    if stop.is_set():
                        return tally
                    steps = play_until_pause(player, lanes, run, steps)
                    if progress and part == 0:
                        played = run.place[FIRST] + run.place[LANES] * run.place[PERIOD] / model.horizon
                        progress(float(start + played) / episodes)
        except BaseException:
            stop.set()
            raise
        return tally

    with collect(forward=True) as collected:
        try:
            tallies = in_parallel(work, math.ceil(episodes / chunk) if compiled else 1)
        finally:
            stop.set()
    result = summarise(scenario, tallies, episodes, costs, paths if trajectories else None, collected.shortfall)
    return dataclasses.replace(result, cost_paths=cost_paths) if trajectories else result


def _keeping_costs(play: Player, cost_paths: Floats) -> Player:
    """It plays one period at a time, since the lanes hold only the last one's cost."""

    def player(lanes: Lanes, run: Run) -> None:
        steps = run.place[STEPS]
        while steps and run.place[LANES]:
            first, count, t = run.place[FIRST], run.place[LANES], run.place[PERIOD]
            run.place[STEPS] = 1
            play(lanes, run)
            cost_paths[first : first + count, t] = lanes.cost[:count]
            steps -= 1

    return player
