"""Simulating a policy over many episodes."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from qenv import limits
from qenv.catalog import ScenarioLike, load_scenario
from qenv.dynamics import BLOCK, Lanes, advance, lane_bytes, new_lanes
from qenv.errors import TooLargeError
from qenv.jit import kernel
from qenv.model import Floats, Ints, Model, initial_jobs, model_of, real_capacity, real_needs
from qenv.policy import BasePolicy, Policy, checked
from qenv.sampling import Keys, first_keys, root_key
from qenv.scenario import Scenario
from qenv.threads import in_parallel, thread_count
from qenv.validation import at, seed_value, whole


class Tally(NamedTuple):
    """Sums over episodes. They are integers, so the order in which threads add them cannot matter."""

    jobs: Ints  # (period 0 … T, class)
    served: Ints  # (period, class)
    abandoned: Ints
    # (period, resource, 4): grid units free while a job waited, and how often; then the same for units overdrawn
    slack: Ints
    costs: Floats  # per episode
    paths: Ints  # (episode, period 0 … T, jobs or busy or served, class), or empty


# Plays one whole episode per key from the given initial jobs, a batch of lanes at a time.
Player = Callable[[Lanes, Tally, Keys, Ints], None]


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` measured. Arrays are means over episodes, by period and class unless noted."""

    costs: Floats  # the total of each episode
    jobs: Floats  # present at the start of periods 0 … T
    served: Floats
    abandoned: Floats
    stranded: Floats  # (period, resource): servers left idle while some job waited
    overtime: Floats  # (period, resource): servers in use beyond the capacity, since nobody is evicted
    cost_by_class: Floats
    job_paths: Ints | None  # (episode, period 0 … T, class), if trajectories were asked for
    busy_paths: Ints | None
    allocation_paths: Ints | None  # (episode, period, class)

    @property
    def mean(self) -> float:
        return float(self.costs.mean())

    @property
    def ci95(self) -> float:
        """Half the width of the 95% confidence interval for `mean`; infinite for one episode."""
        return half_width(self.costs)

    @property
    def waiting(self) -> Floats:
        return self.jobs[:-1] - self.served


def half_width(samples: Floats) -> float:
    """Of Student's 95% interval for the mean of independent samples."""
    n = len(samples)
    if n < 2:
        return math.inf
    if n > 1000:  # Two terms of the quantile's expansion are exact to 1e-5 here, and spare importing SciPy.
        z = NormalDist().inv_cdf(0.975)
        quantile = z + (z**3 + z) / (4 * (n - 1))
    else:
        from scipy.special import stdtrit

        quantile = stdtrit(n - 1, 0.975)
    return float(quantile * samples.std(ddof=1) / math.sqrt(n))


@kernel
def start_batch(lanes: Lanes, keys: Keys, initial: Ints, first: int) -> int:
    """Load episodes ``first`` onwards into the lanes. Returns how many lanes are in use."""
    n = min(len(lanes.keys), len(keys) - first)
    for i in range(n):
        lanes.keys[i] = keys[first + i]
    for k in range(len(initial)):
        lanes.jobs[k][:] = initial[k]
        lanes.busy[k][:] = 0
    return n


@kernel
def play_period(model: Model, t: int, lanes: Lanes, tally: Tally, first: int, n: int) -> None:
    """Record the allocation in the first ``n`` lanes, advance them, and record the outcome."""
    waits, free = lanes.ints[0, :n], lanes.ints[1, :n]
    costs, paths = tally.costs[first : first + n], tally.paths[first : first + n]
    waits[:] = 0
    for k in range(len(model.need)):
        jobs, served, present, working = lanes.jobs[k, :n], lanes.served[k, :n], 0, 0
        for i in range(n):
            present += jobs[i]
            working += served[i]
            waits[i] |= jobs[i] > served[i]
        tally.jobs[t, k] += present
        tally.served[t, k] += working
        for i in range(len(paths)):
            paths[i, t, 0, k], paths[i, t, 1, k], paths[i, t, 2, k] = jobs[i], lanes.busy[k, i], served[i]
    for r in range(model.need.shape[1]):
        free[:] = model.capacity[t, r]
        for k in range(len(model.need)):
            served, need = lanes.served[k, :n], model.need[k, r]
            for i in range(n):
                free[i] -= need * served[i]
        units, cases, excess, overdrawn = 0, 0, 0, 0
        for i in range(n):
            stranded = waits[i] & (free[i] >= 0)
            units += free[i] if stranded else 0
            cases += stranded
            excess -= min(free[i], 0)
            overdrawn += free[i] < 0
        for j, total in enumerate((units, cases, excess, overdrawn)):
            tally.slack[t, r, j] += total

    advance(model, t, lanes, 0, n)
    for i in range(n):
        costs[i] += lanes.cost[i]
    for k in range(len(model.need)):
        if model.abandonment[k] > 0:
            for i in range(n):
                tally.abandoned[t, k] += lanes.abandoned[k, i]
        if t == model.horizon - 1:
            for i in range(n):
                tally.jobs[t + 1, k] += lanes.jobs[k, i]
            for i in range(len(paths)):
                paths[i, t + 1, 0, k], paths[i, t + 1, 1, k] = lanes.jobs[k, i], lanes.busy[k, i]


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
    """Play ``episodes`` episodes. Under one seed, every policy meets the same arrivals in each.

    Built-in rules and the optimal policy run compiled on every core. Any other policy is called with up to
    ``batch_size`` states at a time, and an infeasible allocation raises `InfeasibleActionError`.
    ``progress`` is called with the share of the work that is done.
    """
    scenario = load_scenario(scenario)
    model, initial = model_of(scenario), initial_jobs(scenario)
    episodes = at("episodes", whole(1, limits.EPISODES), episodes)
    root = root_key(np.random.default_rng(at("seed", seed_value, seed)))
    compiled = _compiled_player(scenario, policy)
    usual = min(BLOCK, math.ceil(episodes / thread_count())) if compiled else 8192
    batch = min(episodes, at("batch_size", whole(1, limits.EPISODES), usual if batch_size is None else batch_size))
    path_shape = (episodes * trajectories, model.horizon + 1, 3, model.n_classes)
    needed = 8 * (episodes + math.prod(path_shape)) + batch * lane_bytes(model)
    if needed > limits.free_memory():
        raise TooLargeError(
            f"episodes = {episodes:,} needs {needed / 2**30:,.1f} GiB, more than is free. "
            "Ask for fewer, or for no trajectories"
        )
    costs, paths = np.zeros(episodes), np.zeros(path_shape, dtype=np.int64)
    # A thread takes many batches at a time, so that it seldom waits for the GIL.
    chunk = batch * max(1, min(2**20 // (batch * model.horizon), episodes // (8 * batch))) if compiled else batch
    starts, stop = iter(range(0, episodes, chunk)), threading.Event()

    def work(part: int, _: int) -> Tally:
        tally, lanes = _empty_tally(model), new_lanes(model, batch)
        play = compiled() if compiled else _python_player(scenario, policy)
        try:
            for start in starts:
                if stop.is_set():
                    break
                span = slice(start, min(start + chunk, episodes))
                keys = first_keys(root, start, span.stop - start)
                play(lanes, tally._replace(costs=costs[span], paths=paths[span]), keys, initial)
                if progress and part == 0:
                    progress(span.stop / episodes)
        except BaseException:
            stop.set()
            raise
        return tally

    tallies = in_parallel(work, math.ceil(episodes / chunk) if compiled else 1)
    return _summarise(scenario, tallies, costs, paths if trajectories else None)


def _compiled_player(scenario: Scenario, policy: Policy) -> Callable[[], Player] | None:
    """A built-in policy's own loop, unless it was made for another scenario or its choices are overridden."""
    if (
        isinstance(policy, BasePolicy)
        and getattr(policy.allocate, "__func__", None) is BasePolicy.allocate
        and policy.scenario == scenario
    ):
        return getattr(policy, "_player", None)
    return None


def _python_player(scenario: Scenario, policy: Policy) -> Player:
    model, allocate = model_of(scenario), checked(scenario, policy)

    def play(lanes: Lanes, tally: Tally, keys: Keys, initial: Ints) -> None:
        n = start_batch(lanes, keys, initial, 0)
        for t in range(model.horizon):
            lanes.served[:, :n] = allocate(t, lanes.jobs.T[:n], lanes.busy.T[:n]).T
            play_period(model, t, lanes, tally, 0, n)

    return play


def _empty_tally(model: Model) -> Tally:
    t, k = model.horizon, model.n_classes
    sums = (np.zeros(shape, dtype=np.int64) for shape in ((t + 1, k), (t, k), (t, k), (t, model.n_resources, 4)))
    jobs, served, abandoned, slack = sums
    return Tally(jobs, served, abandoned, slack, np.zeros(0), np.zeros((0, 0, 0, 0), dtype=np.int64))


def _summarise(scenario: Scenario, tallies: list[Tally], costs: Floats, paths: Ints | None) -> Simulation:
    model = model_of(scenario)
    jobs, served, abandoned, free = (np.sum([tally[i] for tally in tallies], axis=0) / len(costs) for i in range(4))
    # The grid drops the sliver of capacity that no job could use, but that sliver is stranded too.
    unit = real_needs(scenario).max(axis=0) / np.maximum(model.need.max(axis=0), 1)
    sliver = np.maximum(real_capacity(scenario) - model.capacity * unit, 0)[:-1]
    return Simulation(
        costs=costs,
        jobs=jobs,
        served=served,
        abandoned=abandoned,
        stranded=free[..., 0] * unit + free[..., 1] * sliver,
        overtime=free[..., 2] * unit - free[..., 3] * sliver,
        cost_by_class=model.weights @ jobs[1:] * model.cost + abandoned.sum(axis=0) * model.abandonment_cost,
        job_paths=None if paths is None else paths[:, :, 0],
        busy_paths=None if paths is None else paths[:, :, 1],
        allocation_paths=None if paths is None else paths[:, :-1, 2],
    )
