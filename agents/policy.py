"""The network and its class-by-class distribution, in the form that MaskablePPO trains."""

from typing import Any, Self

import numpy as np
import torch
from sb3_contrib.common.maskable.distributions import MaskableDistribution
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from torch import Tensor, nn

from agents.choice import GIVEN, LIKELIEST, SAMPLE
from agents.network import Network, States
from qenv.periods.observation import decode


class ClassByClass(MaskableDistribution):
    """A distribution over jointly feasible allocations. `agents.choice` defines it."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def proba_distribution_net(self) -> nn.Module:
        return self.network.actor

    def proba_distribution(self, worth: Tensor, states: States) -> Self:
        self.worth, self.states = worth, states
        return self

    def apply_masking(self, masks: Any) -> None:
        """Nothing to do: each class's mask comes from the state and the earlier classes' choices."""

    def draw(self, mode: int) -> tuple[Tensor, Tensor]:
        chosen = self.network.choose(self.worth, self.states, mode)
        return torch.from_numpy(chosen.started + self.states.busy), torch.from_numpy(chosen.log_chance).float()

    def sample(self) -> Tensor:
        return self.draw(SAMPLE)[0]

    def mode(self) -> Tensor:
        return self.draw(LIKELIEST)[0]

    def log_prob(self, actions: Tensor) -> Tensor:
        chosen = self.network.choose(self.worth, self.states, GIVEN, actions.numpy().astype(np.int64))
        # The kernel returns the value and its gradient. This sum is zero, and hands autograd that gradient.
        link = ((self.worth - self.worth.detach()) * torch.from_numpy(chosen.gradient).float()).sum(dim=(1, 2))
        return torch.from_numpy(chosen.log_chance).float() + link

    def entropy(self) -> None:
        """It has no closed form. Training adds its bonus to the advantages instead."""

    def actions_from_params(self, worth: Tensor, states: States, deterministic: bool = False) -> Tensor:
        return self.proba_distribution(worth, states).get_actions(deterministic)

    def log_prob_from_params(self, worth: Tensor, states: States) -> tuple[Tensor, Tensor]:
        return self.proba_distribution(worth, states).draw(SAMPLE)


class QueuePolicy(MaskableActorCriticPolicy):
    def __init__(self, *args: Any, network: Network, **kwargs: Any) -> None:
        self.action_dist_of = lambda: ClassByClass(network)
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Any) -> None:
        self.action_dist = self.distribution = self.action_dist_of()
        self.network = self.distribution.network
        self.optimizer = torch.optim.Adam(self.network.parameters(), lr=lr_schedule(1), eps=1e-8, fused=True)

    def _read(self, obs: Any) -> tuple[ClassByClass, Tensor]:
        states = States(*decode(self.network.model, obs.numpy()))
        inputs = self.network.tensors(states)
        features = self.network.features(*inputs)
        distribution = self.distribution.proba_distribution(self.network.worth(features), states)
        return distribution, self.network.value(features, *inputs)[:, None]

    def forward(self, obs: Any, deterministic: bool = False, action_masks: Any = None) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._read(obs)
        actions, log_chance = distribution.draw(LIKELIEST if deterministic else SAMPLE)
        return actions, values, log_chance

    def evaluate_actions(self, obs: Any, actions: Tensor, action_masks: Any = None) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._read(obs)
        # PPO maximises the third result, weighted by ent_coef. Unlike entropy, this pulls on a sure policy too.
        return values, distribution.log_prob(actions), -distribution.worth.square().mean(dim=(1, 2))

    def get_distribution(self, obs: Any, action_masks: Any = None) -> ClassByClass:
        return self._read(obs)[0]

    def predict_values(self, obs: Any) -> Tensor:
        return self._read(obs)[1]
