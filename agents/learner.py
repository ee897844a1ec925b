"""MaskablePPO, one update at a time, with all of its state open to a checkpoint."""

import math
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.logger import Logger
from torch import Tensor

from agents.advantage import LowNoiseBuffer
from agents.critic import Critic
from agents.network import Network
from agents.policy import QueuePolicy
from agents.settings import Settings
from agents.vec_env import SB3VecEnv
from qenv.periods.sampling import derived_seed
from qenv.scenario.keys import Scenario
from qenv.scenario.load import longest_stay
from qenv.scenario.model import model_of

_WARM_UP = 4  # Updates with smaller steps, while the critic knows nothing.
_STAYS_PER_EPISODE = 40
_COHORT = 32  # Episodes that share a period, so that errors can be centred among them.


def unit_costs(scenario: Scenario) -> Scenario:
    """The scenario with its largest price at 1. Rounding makes every multiple of the costs give the same one."""
    prices = {key: [getattr(job, key) for job in scenario.classes] for key in ("cost", "abandonment_cost")}
    unit = max(map(max, prices.values())) or 1.0
    return scenario.replace(**{key: [float(f"{p / unit:.9g}") for p in values] for key, values in prices.items()})


def _episode_length(scenario: Scenario) -> int:
    """For training in the long run: long enough to settle, yet queues that an early policy let grow are cleared."""
    wanted = min(max(_STAYS_PER_EPISODE * longest_stay(model_of(scenario)), 1000), 100_000)
    return max(int(wanted) // scenario.cycle, 1) * scenario.cycle


class Learner:
    """It draws from NumPy's global generator, as Stable-Baselines3 does."""

    def __init__(self, scenario: Scenario, settings: Settings, seed: int, logger: Logger) -> None:
        scenario = unit_costs(scenario)
        if scenario.long_run:
            scenario = scenario.replace(horizon=_episode_length(scenario))
        self.settings, self.seed, self.updates = settings, seed, 0
        self.steps_per_update = settings.envs * settings.rollout_steps
        self.network = Network(scenario, settings.width, derived_seed(seed, 0))
        self.env = SB3VecEnv(scenario, settings.envs)
        self.critic = Critic(scenario, self.network, settings, derived_seed(seed, 4))
        self._remaining = 1.0
        self.ppo = MaskablePPO(
            QueuePolicy,
            self.env,
            learning_rate=self._learning_rate,
            n_steps=settings.rollout_steps,
            batch_size=self.steps_per_update,  # The buffer forms the minibatches.
            n_epochs=settings.epochs,
            gamma=1.0,
            clip_range=settings.clip_range,
            target_kl=settings.target_kl,
            normalize_advantage=False,  # The buffer does it, over the whole rollout.
            max_grad_norm=math.inf,
            ent_coef=1,  # The policy weighs its own terms.
            vf_coef=0,
            rollout_buffer_class=LowNoiseBuffer,
            rollout_buffer_kwargs={"critic": self.critic},
            policy_kwargs={"network": self.network, "challenge": settings.challenge},
            device="cpu",
        )
        self.ppo.set_logger(logger)
        self.env.seed(derived_seed(seed, 1))
        self.env.reset()
        # Cohorts start spread over the horizon, so that every rollout sees early and late periods.
        self._episodes = self.env.envs._episodes
        cohorts = max(settings.envs // _COHORT, 1)
        cohort = np.arange(settings.envs) * cohorts // settings.envs
        self._episodes.front.t[:] = cohort * scenario.horizon // cohorts
        self._show_state()

    def _learning_rate(self, _: float) -> float:
        warmed_up = min((self.updates + 1) / _WARM_UP, 1)
        return self.settings.learning_rate * self._remaining * warmed_up

    def _show_state(self) -> None:
        self._episodes.refresh()
        self.ppo._last_obs = self._episodes.front.observations.copy()
        self.ppo._last_episode_starts = self._episodes.front.t == 0

    def update(self, progress: float) -> None:
        """One rollout and its gradient steps, ``progress`` of the way through the budget."""
        self._remaining = max(1 - progress, 0.01)
        buffer: Any = self.ppo.rollout_buffer
        policy: Any = self.ppo.policy
        buffer.temperature = self.settings.temperature * self._remaining
        buffer.learning_rate = self._learning_rate(progress)
        policy.restraint = self.settings.restraint * self._remaining
        np.random.seed(derived_seed(self.seed, 2, self.updates) % 2**32)  # So a resumed run repeats exactly.
        if not self.network.model.preemptive:
            self._shake(self.settings.shake * self._remaining)
        self.ppo.learn(self.steps_per_update, reset_num_timesteps=False, use_masking=False, log_interval=2**62)
        self.ppo.logger.record("train/value_loss", np.square(buffer.returns - buffer.values).mean())  # The critic's.
        self.updates += 1

    def _shake(self, share: float) -> None:
        """Start the rollout from emptier systems too.

        Draining for a big job takes many periods of holding back, which random actions never string together.
        From a nearly drained system one such period pays off, and the lesson spreads outwards from there.
        """
        busy = self._episodes.lanes.busy
        shaken, kept = np.random.random((2, busy.shape[1]))
        busy[:] = np.random.binomial(busy, np.where(shaken < share, kept**2, 1))
        self._show_state()

    def _lane_arrays(self) -> dict[str, np.ndarray]:
        lanes, upcoming = self._episodes.lanes, self._episodes.upcoming
        keys = {"keys": lanes.keys.view(np.int64), "upcoming": upcoming.view(np.int64)}
        return {"t": self._episodes.front.t, "jobs": lanes.jobs, "busy": lanes.busy, **keys}

    def _training_tensors(self) -> dict[str, Tensor]:
        """What only training needs, not copied."""
        actor: Any = self.ppo.policy.optimizer
        parts = {
            "slopes": self.critic.slopes.state_dict(),
            "soap.actor": actor.tensors(),
            "soap.critic": self.critic.value_optimizer.tensors(),
            "soap.slopes": self.critic.slope_optimizer.tensors(),
        }
        return {f"{part}.{name}": value for part, tensors in parts.items() for name, value in tensors.items()}

    def state(self) -> dict[str, Tensor]:
        tensors = {f"network.{name}": value for name, value in self.network.state_dict().items()}
        tensors |= {f"lanes.{name}": torch.from_numpy(array) for name, array in self._lane_arrays().items()}
        return tensors | self._training_tensors() | {"counts": torch.tensor([self.updates, self.env.repaired])}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """A checkpoint from before format 3 has Adam's moments and no slopes, so those parts start afresh."""
        self.network.adopt(section(tensors, "network"))
        for name, array in self._lane_arrays().items():
            array[...] = tensors[f"lanes.{name}"].numpy()
        if not section(tensors, "adam"):
            for name, value in self._training_tensors().items():
                value.copy_(tensors[name])
        self.updates, self.env.repaired = tensors["counts"].tolist()
        self._show_state()


def section(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix + "."): value for name, value in tensors.items() if name.startswith(prefix + ".")}
