"""The network and its class-by-class distribution, in the form that MaskablePPO trains."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from sb3_contrib.common.maskable.distributions import MaskableDistribution
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from torch import Tensor, nn

from agents.challenge import ranking_loss
from agents.choice import GIVEN, LIKELIEST, SAMPLE
from agents.network import Network, States
from agents.optimizer import Soap
from qenv.periods.observation import decode
from qenv.scenario.model import Ints


class Decisions(NamedTuple):
    """States that the actor learns from, with the challenger in each. Without one, the gain is 0."""

    states: States
    features: Tensor
    contrast: Tensor
    gain: Tensor

    def at(self, rows: Ints) -> "Decisions":
        index = torch.from_numpy(rows)
        return Decisions(self.states.at(rows), self.features[index], self.contrast[index], self.gain[index])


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
    """The actor alone. Its values are all 0, since the rollout buffer works them out in one batch."""

    def __init__(self, *args: Any, network: Network, challenge: float, **kwargs: Any) -> None:
        self.action_dist_of = lambda: ClassByClass(network)
        self.challenge, self.restraint = challenge, 0.0
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Any) -> None:
        self.action_dist = self.distribution = self.action_dist_of()
        self.actor = self.distribution.network.actor
        self.optimizer = Soap(self.actor, lr_schedule(1))

    def forward(self, obs: Any, deterministic: bool = False, action_masks: Any = None) -> tuple[Tensor, Tensor, Tensor]:
        actions, log_chance = self.get_distribution(obs).draw(LIKELIEST if deterministic else SAMPLE)
        return actions, self.predict_values(obs), log_chance

    def evaluate_actions(self, obs: Any, actions: Tensor, action_masks: Any = None) -> tuple[Tensor, Tensor, Tensor]:
        """``obs`` is `Decisions`. PPO maximises the third result, which stands where entropy would."""
        worth = self.distribution.network.worth(obs.features)
        log_chance = self.distribution.proba_distribution(worth, obs.states).log_prob(actions)
        # Unlike entropy, both of these pull on a sure policy too.
        loss = self.restraint * worth.square().mean(dim=(1, 2))
        loss = loss + self.challenge * ranking_loss(worth, obs.contrast, obs.gain)
        return self.predict_values(actions), log_chance, -loss

    def get_distribution(self, obs: Any, action_masks: Any = None) -> ClassByClass:
        network = self.distribution.network
        states = States(*decode(network.model, obs.numpy()))
        return self.distribution.proba_distribution(network.worth(network.features(*network.tensors(states))), states)

    def predict_values(self, obs: Any) -> Tensor:
        return torch.zeros(len(obs), 1)
