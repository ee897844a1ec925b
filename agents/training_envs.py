"""The environments that PPO collects rollouts from. Unlike Gymnasium's, they show states and can be put in any."""

import numpy as np
import torch
from torch import Tensor

from agents.network import States
from qenv.envs.episodes import Episodes, Flags
from qenv.envs.variants import Variant
from qenv.scenario.keys import Scenario
from qenv.scenario.load import longest_stay, relative_backlog
from qenv.scenario.model import Floats, Ints, Model, model_of

_STAYS_PER_EPISODE = 40
_COHORT = 32  # environments that share a period, so that TD errors can be centred among them
_SCALING_AT_THE_END = 3**0.5  # A factor drawn uniformly up to this keeps a queue's mean square.
_SCALING_OF_COPIES = 3


def training_scenario(scenario: Scenario) -> Scenario:
    """The scenario with its largest cost at 1, and in the long run with the horizon of a training episode."""
    costs = {key: [getattr(job, key) for job in scenario.classes] for key in ("cost", "abandonment_cost")}
    largest = max(map(max, costs.values())) or 1.0
    # Rounding makes every multiple of the costs give the same scenario.
    scenario = scenario.replace(**{key: [float(f"{c / largest:.9g}") for c in values] for key, values in costs.items()})
    if not scenario.long_run:
        return scenario
    # Its end rescales the queues: see `TrainingEnvs.step`.
    periods = min(max(_STAYS_PER_EPISODE * longest_stay(model_of(scenario)), 1000), 100_000)
    cycles = max(int(periods) // scenario.cycle, 1)
    return scenario.replace(horizon=cycles * scenario.cycle)


def workload_penalty(model: Model, states: States) -> Floats:
    """Equation (18): a further cost per period in the long run, which keeps a margin of stability."""
    return np.asarray((states.jobs @ model.cost).mean() * relative_backlog(model, states.jobs - states.busy) ** 2)


class TrainingEnvs:
    """``count`` environments that reset as soon as their episodes end. They draw from NumPy's global generator."""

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
        """Play one period, and return which episodes it ended.

        In the long run the next episode inherits the jobs, so that a starved queue builds over all of training. Each
        queue is scaled at random, which spreads the lengths that are seen and wears down an early policy's backlog.
        """
        episodes = self._episodes
        episodes.front.actions[:] = actions
        episodes.step()
        self.repaired += int(episodes.front.repaired.sum())
        dones = episodes.front.t == self._scenario.horizon
        if dones.any():
            jobs, busy = episodes.lanes.jobs[:, dones], episodes.lanes.busy[:, dones]
            episodes.restart(dones)
            if self._scenario.long_run:
                self._place(dones, jobs - busy, busy, _SCALING_AT_THE_END)
        return dones

    def _place(self, which: Flags | Ints, waiting: Ints, busy: Ints, most: float) -> None:
        """Give some environments these jobs, with each queue scaled by a factor drawn uniformly from 0 to ``most``."""
        scaled = waiting * np.random.uniform(0, most, waiting.shape) + np.random.random(waiting.shape)
        self._episodes.lanes.jobs[:, which] = busy + scaled.astype(np.int64)
        self._episodes.lanes.busy[:, which] = busy

    def randomise_states(self, share: float) -> None:
        """Start-state randomisation: in this share of the environments, some jobs in service go back to wait.

        Draining the servers for a big job takes many periods of idling, which random actions never string together.
        From a nearly drained system one such period pays off, and the critic's values spread outwards from there.

        In the long run such free preemptions would keep every queue short. So the even environments are left alone,
        and an odd one first copies its neighbour, with queues that may be longer than the policy has yet met.
        """
        jobs, busy = self._episodes.lanes.jobs, self._episodes.lanes.busy
        randomised = np.asarray(np.random.random(busy.shape[1]) < share)
        if self._scenario.long_run:
            randomised[::2] = False
            copies = np.flatnonzero(randomised)
            self._place(copies, (jobs - busy)[:, copies - 1], busy[:, copies - 1], _SCALING_OF_COPIES)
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
