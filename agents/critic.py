"""What an action is worth, with most of the queue's noise taken out, and how the critic learns.

One sampled period says little about a decision, because arrivals and completions swamp it. So the period's cost is
replaced by its exact mean, and the next value is averaged over a few drawn states, less a part that is linear in
them, whose mean is known. A small network learns the slopes of that part by least squares. Wrong slopes leave more
noise, but no bias.

The critic's own derivatives would not do as slopes. It is only ever fitted at whole numbers of jobs, and where
one job makes a great difference they add more noise than they remove.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.network import Network, States, layers
from agents.optimizer import Soap
from agents.settings import Settings
from qenv.envs.episodes import Episodes
from qenv.envs.variants import Variant
from qenv.periods.dynamics import expected_next
from qenv.periods.sampling import Keys
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints

_BLOCK = 2048  # rows at a time: few enough to stay in the cache


class Draws(NamedTuple):
    """Next states of some decisions."""

    inputs: Tensor  # (row, feature), for the slopes
    stakes: Tensor  # (row, slope): their scale
    surprises: Tensor  # (row, draw, slope): the waiting and the busy jobs, less their means
    values: Tensor  # (row, draw): minus the period's mean cost, plus the next state's value


class Critic:
    """It trains the network's critic. The slopes serve training alone, so saved agents lack them."""

    def __init__(self, scenario: Scenario, network: Network, settings: Settings, seed: int) -> None:
        self.network, self.settings = network, settings
        classes, generator = network.model.n_classes, torch.Generator().manual_seed(seed)
        self.slopes = layers(network.inputs + classes, max(settings.width // 2, 1), 2 * classes, generator)
        self.value_optimizer, self.slope_optimizer = Soap(network.critic), Soap(self.slopes)
        self._trials = Episodes(Variant(scenario), min(_BLOCK, settings.envs * settings.rollout_steps), "repair")

    @torch.no_grad()
    def draw(self, states: States, served: Ints, keys: Keys) -> Draws:
        """``keys`` is (row, draw). Rows with the same keys meet the same random numbers."""
        size = self._trials.count
        blocks = (slice(lo, lo + size) for lo in range(0, len(served), size))
        parts = [self._draw_block(states.at(rows), served[rows], keys[rows]) for rows in blocks]
        return Draws(*map(torch.cat, zip(*parts, strict=True)))

    def _draw_block(self, states: States, served: Ints, keys: Keys) -> Draws:
        network = self.network
        jobs, busy, cost = expected_next(network.model, states.t, states.jobs.astype(float), served.astype(float))
        mean, surprises, values = np.hstack([jobs - busy, busy]), [], []
        for column in keys.T:
            after = States(states.t + 1, *self._trials.try_actions(*states, served, column))
            counts = network.tensors(after)
            values.append(network.value(network.features(*counts), *counts) - torch.from_numpy(cost))
            surprises.append(torch.from_numpy(np.hstack([after.jobs - after.busy, after.busy]) - mean).float())
        t, present, serving = network.tensors(states._replace(busy=served))
        inputs = torch.cat([network.features(t, present, serving), 3 * serving / network.fit - 1], dim=1)
        return Draws(inputs, network.stake[t + 1].repeat(1, 2), torch.stack(surprises, 1), torch.stack(values, 1))

    def _less_linear_part(self, draws: Draws) -> Tensor:
        slopes = -0.5 * draws.stakes * (self.slopes(draws.inputs) + 0.2)
        return draws.values - (draws.surprises * slopes[:, None]).sum(dim=2)

    @torch.no_grad()
    def action_values(self, draws: Draws) -> Floats:
        """Unbiased, as long as the slopes have not yet been fitted to these draws."""
        return self._less_linear_part(draws).mean(dim=1).numpy()

    def fit_slopes(self, draws: Draws, batch_size: int, learning_rate: float) -> None:
        """They need less precision than values do, so some of the rows are enough."""
        batches = torch.from_numpy(np.random.permutation(len(draws.values))).split(batch_size)
        for rows in batches[: self.settings.minibatches // 2 + 1]:
            left = self._less_linear_part(Draws(*(part[rows] for part in draws)))
            self.slope_optimizer.descend((left - left.mean(dim=1, keepdim=True)).square().mean(), learning_rate)

    def fit_values(self, features: Tensor, states: States, targets: Floats, learning_rate: float) -> None:
        inputs, wanted = (features, *self.network.tensors(states)), torch.from_numpy(targets).float()
        for _ in range(self.settings.epochs):
            for rows in torch.from_numpy(np.random.permutation(len(wanted))).chunk(self.settings.minibatches):
                errors = self.network.value(*(part[rows] for part in inputs)) - wanted[rows]
                self.value_optimizer.descend(errors.square().mean(), learning_rate)
