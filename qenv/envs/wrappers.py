"""One `Discrete` action per configuration, so that a flat mask is exact."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from qenv.envs.attributes import ReadOnlyScenario
from qenv.envs.episodes import Flags
from qenv.envs.single import ResourceQueueEnv
from qenv.envs.variants import checked_variant
from qenv.periods.feasibility import configurations, room_left
from qenv.periods.observation import Observations
from qenv.scenario.keys import Scenario
from qenv.scenario.model import SERVED, Ints, Model
from qenv.support.errors import InputError, TooLargeError
from qenv.support.validation import at, whole

MAX_CONFIGURATIONS = 10_000


def all_configurations(model: Model) -> Ints:
    """(configuration, class): every allocation that some state allows."""
    capacity = model.capacity.max(axis=0)
    if not model.preemptive and model.change[SERVED].any():  # Jobs in service can outgrow the capacity.
        capacity = model.max_served @ model.need
    found = configurations(model.need, capacity, model.max_served, MAX_CONFIGURATIONS)
    if found is None:
        raise TooLargeError(
            f"this scenario has more than {MAX_CONFIGURATIONS:,} configurations. "
            "Choose class by class with next_class_mask() instead"
        )
    return found


def feasible_configurations(model: Model, table: Ints, t: int, jobs: Ints, busy: Ints) -> Flags:
    """(…, configuration): which rows of ``table`` are feasible, for ``jobs`` and ``busy`` as (…, class)."""
    jobs, busy = jobs[..., None, :], busy[..., None, :]
    started = table - busy
    fits = (started @ model.need <= room_left(model, t, busy)).all(axis=-1)
    return np.asarray(fits & ((started >= 0) & (table <= jobs)).all(axis=-1))


class ConfigurationActions(
    ReadOnlyScenario, gym.Wrapper[Observations, Any, Observations, Ints], gym.utils.RecordConstructorArgs
):
    """Action i serves ``configurations[i]``. `action_masks` and ``info["action_mask"]`` are exact.

    For small systems: it refuses those with more than 10,000 configurations.
    """

    def __init__(self, env: gym.Env[Observations, Ints]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        if not isinstance(env.unwrapped, ResourceQueueEnv):
            raise InputError(f"ConfigurationActions wraps ResourceQueue-v0, not {env}")
        self._queue = env.unwrapped
        self.configurations = all_configurations(self._queue._episodes.original.model)
        self.action_space = gym.spaces.Discrete(len(self.configurations))

    def _current_scenario(self) -> Scenario:
        return self._queue.scenario

    def action_masks(self) -> Flags:
        """Which configurations are feasible now."""
        return feasible_configurations(self._queue._episodes.model, self.configurations, *self._queue._state())

    def sample_feasible(self) -> np.int64:
        """A random feasible action of this wrapper, from its action space's generator."""
        return np.int64(self.action_space.sample(mask=self.action_masks().astype(np.int8)))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        if isinstance(options, Mapping) and options.get("scenario") is not None:
            self._require_same_actions(options["scenario"])
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"action_mask": self.action_masks().astype(np.int8)}

    def _require_same_actions(self, source: Any) -> None:
        other = checked_variant(self._queue._episodes.original.scenario, source)
        if len(all_configurations(other.model)) > len(self.configurations):
            raise InputError(
                "options['scenario'] lets jobs change class in service, which needs configurations that this "
                "action space lacks. Make a new environment for it"
            )

    def step(self, action: Any) -> tuple[Observations, Any, bool, bool, dict[str, Any]]:
        if isinstance(action, np.ndarray) and action.ndim == 0:
            action = action.item()
        index = at("action", whole(0, len(self.configurations) - 1), action)
        observation, reward, ended, cut, info = self.env.step(self.configurations[index])
        return observation, reward, ended, cut, info | {"action_mask": self.action_masks().astype(np.int8)}
