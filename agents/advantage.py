"""Advantages with most of the queue's noise taken out.

One sampled period says little about a decision, because arrivals and completions swamp it. So:

- the reward is replaced by its exact expectation;
- the next value is averaged over a few drawn states, less its linear part, whose mean is known;
- each action is compared with another draw from the policy, on the same random numbers;
- errors are centred among episodes in the same period, so the critic need not learn the cost's level. In the long
  run that also takes out the mean cost per period, so the critic learns relative values.

None of these uses anything but the simulator and the scenario's means.
"""

from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from stable_baselines3.common.buffers import RolloutBuffer

from agents.choice import SAMPLE
from agents.network import Network, States
from agents.settings import Settings
from qenv.envs.episodes import Episodes
from qenv.envs.variants import Variant
from qenv.periods.dynamics import expected_next
from qenv.periods.observation import decode
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints


class LowNoiseBuffer(MaskableRolloutBuffer):
    def __init__(self, *args: Any, scenario: Scenario, network: Network, settings: Settings, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.network, self.settings, self.temperature = network, settings, settings.temperature
        self._trials = Episodes(Variant(scenario), self.buffer_size * self.n_envs, "repair")

    def reset(self) -> None:
        # The distribution masks itself, and a flat mask per step is large when there are many servers.
        self.mask_dims = 1
        self.action_masks = np.ones((self.buffer_size, self.n_envs, 1), dtype=np.float32)
        RolloutBuffer.reset(self)

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        network, shape = self.network, (self.buffer_size, self.n_envs)
        states = States(*decode(network.model, self.observations.reshape(-1, self.observations.shape[-1])))
        network.note_queues(states)
        served = self.actions.reshape(states.jobs.shape).astype(np.int64)
        features, slopes = self._features_and_slopes(states)
        goes_on = np.append(self.episode_starts[1:], dones) == 0
        if not network.model.cycle:  # In the long run an episode is only cut off, and its last state keeps its value.
            slopes[~goes_on] = 0  # The value after the last period is 0, whatever the state.
        keys = np.random.randint(0, 2**64, (self.settings.next_states, len(served)), dtype=np.uint64)
        with torch.no_grad():
            other = network.choose(network.worth(features), states, SAMPLE)
            taken = self._action_values(states, served, slopes, keys)
            instead = other.started + states.busy
            rows = np.flatnonzero((instead != served).any(axis=1))
            gain = np.zeros(len(served))
            subset = States(*(part[rows] for part in states))
            gain[rows] = taken[rows] - self._action_values(subset, instead[rows], slopes[rows], keys[:, rows])

        errors = taken - self.values.ravel()
        errors -= np.bincount(states.t, errors)[states.t] / np.bincount(states.t)[states.t]  # Each period's mean.
        errors, goes_on = errors.reshape(shape), goes_on.reshape(shape)
        self.returns[:] = self.values + errors + _what_follows(errors, goes_on, self.settings.value_lambda)
        advantages = gain.reshape(shape) + _what_follows(errors, goes_on, self.settings.gae_lambda)
        surprise = other.log_chance.reshape(shape) - self.log_probs
        self.advantages[:] = advantages / (advantages.std() + 1e-12) + self.temperature * surprise

    def _features_and_slopes(self, states: States) -> tuple[torch.Tensor, Floats]:
        """The slopes are the value's derivatives by the jobs, and then by the busy ones."""
        t, jobs, busy = self.network.tensors(states)
        features = self.network.features(t, jobs.requires_grad_(), busy.requires_grad_())
        gradients = torch.autograd.grad(self.network.value(features, t, jobs, busy).sum(), (jobs, busy))
        return features, torch.cat(gradients, dim=1).numpy()

    def _action_values(self, states: States, served: Ints, slopes: Floats, keys: np.ndarray) -> Floats:
        """Unbiased estimates of reward + next value."""
        network, trials, n = self.network, self._trials, len(served)
        jobs, busy, cost = expected_next(network.model, states.t, states.jobs.astype(float), served.astype(float))
        mean, total = np.hstack([jobs, busy]), np.zeros(n)
        for draw in keys:
            after = States(states.t + 1, *trials.try_actions(*states, served, draw))
            inputs = network.tensors(after)
            total += network.value(network.features(*inputs), *inputs).numpy()
            total -= np.einsum("ij,ij->i", slopes, np.hstack(after[1:]) - mean)
        return total / len(keys) - cost


def _what_follows(errors: Floats, goes_on: np.ndarray, decay: float) -> Floats:
    """For each step, the discounted sum of the later errors in its episode: the tail of GAE."""
    tail = np.zeros_like(errors)
    for step in reversed(range(len(errors) - 1)):
        tail[step] = np.where(goes_on[step], decay * (errors[step + 1] + tail[step + 1]), 0)
    return tail
