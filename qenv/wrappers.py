"""One `Discrete` action per configuration, so that a flat mask is exact."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from qenv.env import ResourceQueueEnv
from qenv.errors import InputError, TooLargeError
from qenv.feasibility import configurations, room_left
from qenv.model import SERVED, Ints, model_of
from qenv.observation import Observations
from qenv.validation import at, whole

MAX_CONFIGURATIONS = 10_000


class ConfigurationActions(gym.Wrapper[Observations, Any, Observations, Ints], gym.utils.RecordConstructorArgs):
    """Action i serves ``configurations[i]``. `action_masks` and ``info["action_mask"]`` are exact.

    For small systems: it refuses those with more than 10,000 configurations.
    """

    def __init__(self, env: gym.Env[Observations, Ints]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        if not isinstance(env.unwrapped, ResourceQueueEnv):
            raise InputError(f"ConfigurationActions wraps ResourceQueue-v0, not {env}")
        self._queue = env.unwrapped
        self._model = model = model_of(self._queue.scenario)
        capacity = model.capacity.max(axis=0)
        if not model.preemptive and model.change[SERVED].any():  # Jobs in service can outgrow the capacity.
            capacity = model.max_served @ model.need
        found = configurations(model.need, capacity, model.max_served, MAX_CONFIGURATIONS)
        if found is None:
            raise TooLargeError(
                f"this scenario has more than {MAX_CONFIGURATIONS:,} configurations. "
                "Choose class by class with next_class_mask() instead"
            )
        self.configurations = found
        self.action_space = gym.spaces.Discrete(len(found))

    def action_masks(self) -> NDArray[np.bool_]:
        t, jobs, busy = self._queue._state()
        started = self.configurations - busy
        fits = (started @ self._model.need <= room_left(self._model, t, busy)).all(axis=1)
        return np.asarray(fits & ((started >= 0) & (self.configurations <= jobs)).all(axis=1))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"action_mask": self.action_masks().astype(np.int8)}

    def step(self, action: Any) -> tuple[Observations, Any, bool, bool, dict[str, Any]]:
        if isinstance(action, np.ndarray) and action.ndim == 0:
            action = action.item()
        index = at("action", whole(0, len(self.configurations) - 1), action)
        observation, reward, ended, cut, info = self.env.step(self.configurations[index])
        return observation, reward, ended, cut, info | {"action_mask": self.action_masks().astype(np.int8)}
