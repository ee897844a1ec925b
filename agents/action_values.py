"""Q(s, a) from the model and the critic, with most of the noise taken out: equations (5) and (6) of docs/ppo.md.

One sampled period says little about a decision, because arrivals and completions swamp it. So the period's cost is
replaced by its exact mean, and the next value is averaged over a few sampled states, with a linear control variate:

    Q(s, a) ≈ −E[cost] + mean over the samples of [V(next) − coefficients(s, a) · (next − E[next])]

A small network learns the coefficients by least squares. Wrong coefficients leave more noise, but no bias.

The critic's own derivatives would not do as coefficients. It is only ever fitted at whole numbers of jobs, and where
one job makes a great difference they add more noise than they remove.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.network import Network, States, mlp
from agents.optimizer import Soap
from agents.settings import Settings
from qenv.envs.episodes import Episodes
from qenv.envs.variants import Variant
from qenv.periods.dynamics import expected_next
from qenv.periods.sampling import Keys
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints

_BLOCK = 2048  # rows at a time: few enough to stay in the cache

# coefficient = _OUTPUT_SCALE · value_scale · (network output + _OUTPUT_OFFSET), as in the critic's cost per job.
_OUTPUT_SCALE = -0.5  # It is negative because one more job lowers the value.
_OUTPUT_OFFSET = 0.2  # Outputs start near 0, so a job's cost starts at a tenth of the value scale.
_SERVED_FEATURE_RANGE = 3  # It maps 0 … max_served to −1 … 2, like the network's feature for busy jobs.


class NextStates(NamedTuple):
    """What is kept of the sampled next states. A row is one state and action."""

    features: Tensor  # (row, feature): of the state and action, from which the coefficients are computed
    value_scale: Tensor  # (row, coefficient)
    means: Tensor  # (row, coefficient): of the waiting and the busy jobs
    residuals: Tensor  # (row, sample, coefficient): the waiting and the busy jobs, minus their means
    values: Tensor  # (row, sample): the next state's value, minus the period's mean cost


class ActionValues:
    """The estimator and its control variate. They serve training alone, so saved agents lack them."""

    def __init__(self, scenario: Scenario, network: Network, settings: Settings, seed: int) -> None:
        self.network = network
        self.settings = settings
        classes = network.model.n_classes
        generator = torch.Generator().manual_seed(seed)
        self.coefficients = mlp(network.n_features + classes, max(settings.width // 2, 1), 2 * classes, generator)
        self.optimizer = Soap(self.coefficients)
        self._simulator = Episodes(Variant(scenario), min(_BLOCK, settings.envs * settings.rollout_steps), "repair")

    def compare(
        self, states: States, actions: Ints, rows: Ints, alternatives: Ints
    ) -> tuple[Floats, Floats, NextStates]:
        """Estimate the value of every action, and in ``rows`` that of its alternatives, on common random numbers.

        ``alternatives`` is (kind, one of ``rows``, class). Returns Q(s, action) for every state, then
        Q(s, alternative) − Q(s, action) as (kind, one of ``rows``), and the samples, to `fit` the control variate to.
        """
        count = len(actions)
        differs = (alternatives != actions[rows]).any(axis=2)  # The others gain exactly 0, and need no samples.
        repeated_rows = rows[differs.nonzero()[1]]
        all_rows = np.append(np.arange(count), repeated_rows)
        all_actions = np.vstack([actions, alternatives[differs]])
        keys = np.random.randint(0, 2**64, (count, max(self.settings.next_states, 2)), dtype=np.uint64)
        next_states = self.sample(states.at(all_rows), all_actions, keys[all_rows])
        q_values, alternative_q_values = np.split(self.estimate(next_states), [count])
        gains = np.zeros(differs.shape)
        gains[differs] = alternative_q_values - q_values[repeated_rows]
        return q_values, gains, next_states

    @torch.no_grad()
    def sample(self, states: States, actions: Ints, keys: Keys) -> NextStates:
        """``keys`` is (row, sample). Rows with the same keys meet the same random numbers."""
        size = self._simulator.count
        blocks = (slice(start, start + size) for start in range(0, len(actions), size))
        parts = [self._sample_block(states.at(rows), actions[rows], keys[rows]) for rows in blocks]
        return NextStates(*map(torch.cat, zip(*parts, strict=True)))

    def _sample_block(self, states: States, actions: Ints, keys: Keys) -> NextStates:
        network = self.network
        mean_jobs, mean_busy, mean_cost = expected_next(
            network.model, states.t, states.jobs.astype(float), actions.astype(float)
        )
        mean_counts = np.hstack([mean_jobs - mean_busy, mean_busy])
        residuals = []
        values = []
        for sample_keys in keys.T:
            next_jobs, next_busy = self._simulator.try_actions(*states, actions, sample_keys)
            next_state = network.tensors(States(states.t + 1, next_jobs, next_busy))
            next_value = network.value(network.features(*next_state), *next_state)
            residual = torch.from_numpy(np.hstack([next_jobs - next_busy, next_busy]) - mean_counts).float()
            if network.quadratic:  # Its best coefficients are known, so only the rest need be learned.
                next_value -= (residual * network.quadratic.gradient(torch.from_numpy(mean_counts).float())).sum(dim=1)
            values.append(next_value - torch.from_numpy(mean_cost))
            residuals.append(residual)
        t, jobs, served = network.tensors(states._replace(busy=actions))  # the post-decision state
        served_feature = _SERVED_FEATURE_RANGE * served / network.max_served - 1
        return NextStates(
            features=torch.cat([network.features(t, jobs, served), served_feature], dim=1),
            value_scale=network.value_scale[t + 1].repeat(1, 2),
            means=torch.from_numpy(mean_counts),
            residuals=torch.stack(residuals, dim=1),
            values=torch.stack(values, dim=1),
        )

    def _controlled_values(self, next_states: NextStates) -> Tensor:
        """(row, sample): each sampled value minus its control variate."""
        outputs = self.coefficients(next_states.features)
        coefficients = _OUTPUT_SCALE * next_states.value_scale * (outputs + _OUTPUT_OFFSET)
        return next_states.values - (next_states.residuals * coefficients[:, None]).sum(dim=2)

    @torch.no_grad()
    def estimate(self, next_states: NextStates) -> Floats:
        """Q for each row. The control variate adds no bias, as long as it has not yet been fitted to these samples."""
        return self._controlled_values(next_states).mean(dim=1).numpy()

    def fit(self, next_states: NextStates, batch_size: int, learning_rate: float) -> None:
        """Fit the coefficients to minimise the variance among each row's samples.

        They need less precision than the critic, so this takes about half as many steps as one of its epochs, on a
        random subset of the rows.
        """
        minibatches = torch.from_numpy(np.random.permutation(len(next_states.values))).split(batch_size)
        for rows in minibatches[: self.settings.minibatches // 2 + 1]:
            values = self._controlled_values(NextStates(*(part[rows] for part in next_states)))
            variance = (values - values.mean(dim=1, keepdim=True)).square().mean()
            self.optimizer.descend(variance, learning_rate)
