"""From a rollout to what the actor and the critic learn from.

- Each action is compared with another draw from the policy, on the same random numbers.
- Errors are centred among episodes in the same period, so the critic need not learn the cost's level. In the long
  run that also takes out the mean cost per period, so the critic learns relative values.
- The actor sees only the states in which a job could start.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer, MaskableRolloutBufferSamples
from stable_baselines3.common.buffers import RolloutBuffer

from agents import challenge
from agents.choice import SAMPLE, score_terms
from agents.critic import Critic, Draws
from agents.network import States
from agents.policy import Decisions
from qenv.periods.feasibility import count_fitting, room_left
from qenv.periods.observation import decode
from qenv.scenario.model import Floats, Ints


class LowNoiseBuffer(MaskableRolloutBuffer):
    """It also has the critic learn from each rollout. MaskablePPO is left with the actor."""

    def __init__(self, *args: Any, critic: Critic, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.critic, self.network, self.settings = critic, critic.network, critic.settings
        self.temperature, self.learning_rate = self.settings.temperature, self.settings.learning_rate

    def reset(self) -> None:
        # The distribution masks itself, and a flat mask per step is large when there are many servers.
        self.mask_dims = 1
        self.action_masks = np.ones((self.buffer_size, self.n_envs, 1), dtype=np.float32)
        RolloutBuffer.reset(self)

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        network, settings, shape = self.network, self.settings, (self.buffer_size, self.n_envs)
        states = States(*decode(network.model, self.observations.reshape(-1, self.observations.shape[-1])))
        network.note_queues(states)
        served = self.actions.reshape(states.jobs.shape).astype(np.int64)
        fitting = count_fitting(network.model, room_left(network.model, states.t, states.busy))
        most = np.minimum(states.jobs - states.busy, fitting)
        rows = np.flatnonzero(most.any(axis=1)) if most.any() else np.arange(1)  # MaskablePPO needs a minibatch.
        deciding, counts = states.at(rows), network.tensors(states)
        with torch.no_grad():
            features = network.features(*counts)
            values, worth = network.value(features, *counts).numpy(), network.worth(features[rows])

        other = network.choose(worth, deciding, SAMPLE)
        challenged = np.random.random((len(rows), 1)) < (challenge.SHARE if settings.challenge else 0)
        challenger = np.where(challenged, challenge.challengers(network, worth.numpy(), deciding), served[rows])
        draws, taken, gains = self._compare(states, served, rows, np.stack([other.started + deciding.busy, challenger]))

        errors = _centred(taken - values, states.t)
        goes_on = (np.append(self.episode_starts[1:], dones) == 0).reshape(shape)
        targets = values + errors + _what_follows(errors, goes_on, settings.value_lambda)
        self.values[:], self.returns[:] = values.reshape(shape), targets.reshape(shape)
        self.critic.fit_slopes(draws, math.ceil(len(served) / settings.minibatches), self.learning_rate)
        self.critic.fit_values(features, states, targets, self.learning_rate)

        advantages = _what_follows(errors, goes_on, settings.gae_lambda)
        advantages[rows] -= gains[0]
        scale = advantages.std() + 1e-12
        advantages /= scale
        advantages[rows] += self.temperature * (other.log_chance - self.log_probs.ravel()[rows])
        self.advantages[:] = advantages.reshape(shape)
        theirs, ours = (score_terms(each - deciding.busy, most[rows]) for each in (challenger, served[rows]))
        contrast, gain = (torch.from_numpy(array).float() for array in (theirs - ours, gains[1] / scale))
        self._rows, self._decisions = rows, Decisions(deciding, features[rows], contrast, gain)

    def _compare(self, states: States, served: Ints, rows: Ints, others: Ints) -> tuple[Draws, Floats, Floats]:
        """The values of the actions taken, and what each of the ``others`` (kind, row, class) would gain on them."""
        differs = (others != served[rows]).any(axis=2)
        again = rows[differs.nonzero()[1]]
        tried = np.append(np.arange(len(served)), again)
        keys = np.random.randint(0, 2**64, (len(served), max(self.settings.next_states, 2)), dtype=np.uint64)
        draws = self.critic.draw(states.at(tried), np.vstack([served, others[differs]]), keys[tried])
        taken, instead = np.split(self.critic.action_values(draws), [len(served)])
        gains = np.zeros(differs.shape)
        gains[differs] = instead - taken[again]
        return draws, taken, gains

    def get(self, batch_size: int | None = None) -> Iterator[MaskableRolloutBufferSamples]:  # type: ignore[override]
        """MaskablePPO hands the observations to the policy unread, so they can be `Decisions`."""
        order = np.random.permutation(len(self._rows))
        actions = self.actions.reshape(self.values.size, -1)
        for batch in np.array_split(order, min(len(order), self.settings.minibatches)):
            rows, decisions = self._rows[batch], self._decisions.at(batch)
            columns = (self.values, self.log_probs, self.advantages, self.returns, self.action_masks)
            tensors = (torch.from_numpy(column.ravel()[rows]) for column in columns)
            yield MaskableRolloutBufferSamples(decisions, torch.from_numpy(actions[rows]), *tensors)  # type: ignore[arg-type]


def _centred(errors: Floats, t: Ints) -> Floats:
    """Less the mean error of their period.

    That would erase an error that is alone in its period, as with ``envs=1``. Those form one group of their own, and
    if there is only one, it stays as it is.
    """
    group = np.where(np.bincount(t)[t] > 1, t + 1, 0)
    size = np.bincount(group)[group]
    means = np.where(size > 1, np.bincount(group, errors)[group] / size, 0)
    return (errors - means).astype(errors.dtype)


def _what_follows(errors: Floats, goes_on: np.ndarray, decay: float) -> Floats:
    """For each step, the discounted sum of the later errors in its episode: the tail of GAE."""
    errors, tail = errors.reshape(goes_on.shape), np.zeros(goes_on.shape)
    for step in reversed(range(len(errors) - 1)):
        tail[step] = np.where(goes_on[step], decay * (errors[step + 1] + tail[step + 1]), 0)
    return tail.ravel()
