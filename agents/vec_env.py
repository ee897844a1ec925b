"""The native vector environment in Stable-Baselines3's form."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv

from qenv.catalog import ScenarioLike
from qenv.vector import ResourceQueueVectorEnv


class SB3VecEnv(VecEnv):
    """``num_envs`` queues for any Stable-Baselines3 algorithm, with masks for MaskablePPO.

    ``repaired`` counts the actions that had to be repaired so far.
    """

    def __init__(self, scenario: ScenarioLike = "two-server", num_envs: int = 256) -> None:
        self.envs = ResourceQueueVectorEnv(num_envs, scenario, autoreset_mode=AutoresetMode.SAME_STEP)
        self.repaired = 0
        super().__init__(num_envs, self.envs.single_observation_space, self.envs.single_action_space)

    def reset(self) -> np.ndarray:
        # SB3 offers seed + i to copy i, under which runs 0 and 1 would share all streams but one.
        observations, _ = self.envs.reset(seed=self._seeds[0], options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, ended, _, info = self.envs.step(self._actions)
        repaired = info.get("final_info", info)["repaired"]
        self.repaired += int(repaired.sum())
        infos = [{"repaired": flag} for flag in repaired.tolist()]
        for i in np.flatnonzero(ended):
            infos[i] |= {"terminal_observation": info["final_obs"][i], "TimeLimit.truncated": False}
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.envs.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.envs, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self.envs, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        """Calls a method that answers for all copies at once, such as ``action_masks``, and splits its result."""
        result = getattr(self.envs, method_name)(*args, **kwargs)
        return [None if result is None else result[i] for i in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
