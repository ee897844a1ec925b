"""The environments that PPO collects rollouts from. Unlike Gymnasium's, they show states and can be put in any."""

import numpy as np
import torch
from torch import Tensor

from agents.network import States
from qenv.envs.episodes import Episodes, Flags
from qenv.envs.variants import Variant
from qenv.scenario.keys import Scenario
from qenv.scenario.load import longest_stay
from qenv.scenario.model import Ints, model_of

_STAYS_PER_EPISODE = 40
_COHORT = 32  # environments that share a period, so that TD errors can be centred among them


def training_scenario(scenario: Scenario) -> Scenario:
    """The scenario with its largest cost at 1, and in the long run with the horizon of a training episode."""
    costs = {key: [getattr(job, key) for job in scenario.classes] for key in ("cost", "abandonment_cost")}
    largest = max(map(max, costs.values())) or 1.0
    # Rounding makes every multiple of the costs give the same scenario.
    scenario = scenario.replace(**{key: [float(f"{c / largest:.9g}") for c in values] for key, values in costs.items()})
    if not scenario.long_run:
        return scenario
    # An episode is long enough to reach steady state. Its end clears the queues that an early policy let grow.
    periods = min(max(_STAYS_PER_EPISODE * longest_stay(model_of(scenario)), 1000), 100_000)
    cycles = max(int(periods) // scenario.cycle, 1)
    return scenario.replace(horizon=cycles * scenario.cycle)


class TrainingEnvs:
    """``count`` environments that reset as soon as their episodes end."""

    def __init__(self, scenario: Scenario, count: int, seed: int) -> None:
        self.repaired = 0  # infeasible actions so far
        self._scenario = scenario
        self._episodes = Episodes(Variant(scenario), count, "repair")
        self._episodes.draw_keys(np.random.default_rng(seed), slice(None))
        self._episodes.restart(slice(None))
        # Cohorts start spread over the horizon, so that every rollout sees early and late periods.
        cohorts = max(count // _COHORT, 1)
        cohort = np.arange(count) * cohorts // count
        self._episodes.front.t[:] = cohort * scenario.horizon // cohorts

    def states(self) -> States:
        """A copy of the current states. In the long run, the period is the place in the cycle."""
        t = self._episodes.front.t
        lanes = self._episodes.lanes
        period = t % self._scenario.cycle if self._scenario.long_run else t.copy()
        return States(period, lanes.jobs.T.copy(), lanes.busy.T.copy())

    def step(self, actions: Ints) -> Flags:
        """Play one period, and return which episodes it ended."""
        episodes = self._episodes
        episodes.front.actions[:] = actions
        episodes.step()
        self.repaired += int(episodes.front.repaired.sum())
        dones = episodes.front.t == self._scenario.horizon
        if dones.any():
            episodes.restart(dones)
        return dones

    def randomise_states(self, share: float) -> None:
        """Start-state randomisation: in this share of the environments, some jobs in service go back to wait.

        Draining the servers for a big job takes many periods of idling, which random actions never string together.
        From a nearly drained system one such period pays off, and the critic's values spread outwards from there.
        """
        busy = self._episodes.lanes.busy
        randomised = np.random.random(busy.shape[1]) < share
        keep_probability = np.random.random(busy.shape[1]) ** 2
        busy[:] = np.random.binomial(busy, np.where(randomised, keep_probability, 1))

    def tensors(self) -> dict[str, Tensor]:
        """The states and random keys, for a checkpoint. They share the environments' memory."""
        episodes = self._episodes
        arrays = {
            "t": episodes.front.t,
            "jobs": episodes.lanes.jobs,
            "busy": episodes.lanes.busy,
            "keys": episodes.lanes.keys.view(np.int64),
            "upcoming": episodes.upcoming.view(np.int64),
        }
        return {name: torch.from_numpy(array) for name, array in arrays.items()}
