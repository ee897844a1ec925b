"""Simulating a policy over many episodes."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qenv.periods.dynamics import BLOCK, Lanes, lane_bytes, new_lanes
from qenv.periods.playing import (
    FIRST,
    LANES,
    OVERDRAWN_CASES,
    OVERDRAWN_UNITS,
    PERIOD,
    STEPS,
    STRANDED_CASES,
    STRANDED_UNITS,
    Player,
    Run,
    Tally,
    empty_tally,
    play_period,
    start_batch,
)
from qenv.periods.policy import CompiledPolicy, Policy, checked, is_as_built
from qenv.periods.sampling import first_keys, root_key
from qenv.periods.shortfall import Shortfall, watching
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, initial_jobs, model_of, real_capacity, real_needs
from qenv.support import limits
from qenv.support.errors import TooLargeError, printable
from qenv.support.statistics import half_width, share_of
from qenv.support.threads import in_parallel, thread_count
from qenv.support.validation import at, seed_value, whole

if TYPE_CHECKING:
    import pandas as pd

_PYTHON_BATCH = 8192
_PAUSE_SECONDS = 0.02  # A kernel ignores Ctrl-C, so it returns to Python about this often.


@dataclass(frozen=True, eq=False, repr=False)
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
    shortfall: Shortfall  # how often a built-in policy's search was cut short
    scenario: Scenario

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

    @property
    def utilisation(self) -> Floats:
        """Per resource: the share of the capacity that was in use. Overtime can take it past 1."""
        used = self.served.sum(axis=0) @ real_needs(self.scenario)
        return share_of(used, real_capacity(self.scenario)[:-1].sum(axis=0))

    def to_frame(self) -> "pd.DataFrame":
        """One row per period and class, with mean counts. The cost is that of the period, so it sums to `mean`."""
        import pandas as pd

        model = model_of(self.scenario)
        cost = model.weights[:, None] * self.jobs[1:] * model.cost + self.abandoned * model.abandonment_cost
        columns = {"jobs": self.jobs[:-1], "served": self.served, "waiting": self.waiting}
        columns |= {"abandoned": self.abandoned, "cost": cost}
        rows = pd.MultiIndex.from_product([range(model.horizon), self.scenario.names], names=["period", "class"])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, rows).reset_index()

    def __repr__(self) -> str:
        return f"Simulation(mean={self.mean:.6g}, ci95={self.ci95:.3g}, episodes={len(self.costs)})"

    def _repr_html_(self) -> str:
        means = self.to_frame().groupby("class", sort=False)[["jobs", "served", "waiting", "abandoned"]].mean()
        means = means.assign(cost=self.cost_by_class).rename(index=printable).reset_index()
        table = means.to_html(index=False, float_format="{:,.3f}".format)
        # These classes keep a notebook from reading "$5 to $10" as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>Jobs are means per period. '
            f"The cost is {self.mean:,.2f} ± {self.ci95:,.2f} over {len(self.costs):,} episodes.</p></div>"
        )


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
    compiled = policy if isinstance(policy, CompiledPolicy) and is_as_built(policy, scenario) else None
    if batch_size is None:
        batch_size = min(BLOCK, compiled._lanes, math.ceil(episodes / thread_count())) if compiled else _PYTHON_BATCH
    batch = min(episodes, at("batch_size", whole(1, limits.EPISODES), batch_size))
    path_shape = (episodes if trajectories else 0, model.horizon + 1, 3, model.n_classes)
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
        tally, lanes, steps = empty_tally(model), new_lanes(model, batch), 4
        play = compiled._player() if compiled else _python_player(scenario, policy)
        try:
            for start in starts:
                span = slice(start, min(start + chunk, episodes))
                keys = first_keys(root, start, span.stop - start)
                run = Run(keys, initial, costs[span], paths[span], tally, place=np.zeros(4, dtype=np.int64))
                start_batch(lanes, run, 0)
                while run.place[LANES]:
                    if stop.is_set():
                        return tally
                    steps = _play_until_pause(play, lanes, run, steps)
                    if progress and part == 0:
                        played = run.place[FIRST] + run.place[LANES] * run.place[PERIOD] / model.horizon
                        progress(float(start + played) / episodes)
        except BaseException:
            stop.set()
            raise
        return tally

    with watching() as watch:
        try:
            tallies = in_parallel(work, math.ceil(episodes / chunk) if compiled else 1)
        finally:
            stop.set()
    return _summarise(scenario, tallies, costs, paths if trajectories else None, watch.total)


def _play_until_pause(play: Player, lanes: Lanes, run: Run, steps: int) -> int:
    """Play up to ``steps`` periods. Returns how many to play next time."""
    run.place[STEPS], began = steps, time.monotonic()
    play(lanes, run)
    if time.monotonic() - began > _PAUSE_SECONDS:
        return max(steps // 2, 1)
    return 4 * steps if run.place[LANES] and not run.place[STEPS] else steps


def _python_player(scenario: Scenario, policy: Policy) -> Player:
    model, allocate = model_of(scenario), checked(scenario, policy)

    def play(lanes: Lanes, run: Run) -> None:
        while run.place[STEPS]:
            n = run.place[LANES]
            lanes.served[:, :n] = allocate(int(run.place[PERIOD]), lanes.jobs.T[:n], lanes.busy.T[:n]).T
            play_period(model, lanes, run)

    return play


def _summarise(
    scenario: Scenario, tallies: list[Tally], costs: Floats, paths: Ints | None, shortfall: Shortfall
) -> Simulation:
    model = model_of(scenario)
    jobs, served, abandoned, slack = (np.sum(sums, axis=0) / len(costs) for sums in zip(*tallies, strict=True))
    # The grid drops the sliver of capacity that no job could use, but that sliver is stranded too.
    unit = real_needs(scenario).max(axis=0) / np.maximum(model.need.max(axis=0), 1)
    sliver = np.maximum(real_capacity(scenario) - model.capacity * unit, 0)[:-1]
    return Simulation(
        costs=costs,
        jobs=jobs,
        served=served,
        abandoned=abandoned,
        stranded=slack[..., STRANDED_UNITS] * unit + slack[..., STRANDED_CASES] * sliver,
        overtime=slack[..., OVERDRAWN_UNITS] * unit - slack[..., OVERDRAWN_CASES] * sliver,
        cost_by_class=model.weights @ jobs[1:] * model.cost + abandoned.sum(axis=0) * model.abandonment_cost,
        job_paths=None if paths is None else paths[:, :, 0],
        busy_paths=None if paths is None else paths[:, :, 1],
        allocation_paths=None if paths is None else paths[:, :-1, 2],
        shortfall=shortfall,
        scenario=scenario,
    )
