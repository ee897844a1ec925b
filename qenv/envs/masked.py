"""The mask inside the observation, where TorchRL, Tianshou and RLlib look for it."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from qenv.envs.attributes import ReadOnlyScenario
from qenv.envs.episodes import Flags
from qenv.envs.vector import ResourceQueueVectorEnv
from qenv.scenario.keys import Scenario
from qenv.support.errors import InputError
from qenv.support.validation import BadValue

KEYS = ("observation", "action_mask")


class MaskedObservation(ReadOnlyScenario, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """The observation becomes a `Dict` of ``observation`` and the boolean ``action_mask``.

    It wraps any of our environments, the native vector one included. Around `ConfigurationActions` the mask is exact.
    Each value of ``info`` is an array, and its mask is the flat one, since those libraries take nothing else.

    Args:
        env: The environment.
        keys: The names of the two parts. Tianshou reads ``("obs", "mask")``.
    """

    def __new__(cls, env: Any = None, keys: Sequence[str] = KEYS) -> Any:
        return VectorMaskedObservation(env, keys) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: gym.Env[Any, Any], keys: Sequence[str] = KEYS) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, keys=keys)
        super().__init__(env)
        if not env.has_wrapper_attr("action_masks"):
            raise InputError(f"MaskedObservation wraps an environment with action_masks(), not {env}")
        self._keys = _checked_keys(keys)
        self.observation_space = _masked_space(env.observation_space, env.action_space, self._keys)

    def _current_scenario(self) -> Scenario:
        scenario: Scenario = self.env.get_wrapper_attr("scenario")
        return scenario

    def action_masks(self) -> Flags:
        """The mask that the observation holds."""
        return np.asarray(self.env.get_wrapper_attr("action_masks")(), dtype=np.bool_)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        return self._masked(*self.env.reset(seed=seed, options=options))

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        observation, info = self._masked(observation, info)
        return observation, reward, terminated, truncated, info

    def _masked(self, observation: Any, info: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        mask = self.action_masks()
        arrays = {key: np.array(value) for key, value in info.items() if isinstance(value, bool)}
        return _joined(self._keys, observation, mask), info | arrays | {"action_mask": mask.copy()}


class QueueVectorWrapper(VectorWrapper):
    @property
    def autoreset_mode(self) -> AutoresetMode:
        """TorchRL reads this from the outermost wrapper."""
        return AutoresetMode(self.metadata["autoreset_mode"])


class VectorMaskedObservation(QueueVectorWrapper):
    """What `MaskedObservation` makes of a vector environment."""

    def __init__(self, env: VectorEnv[Any, Any, Any], keys: Sequence[str] = KEYS) -> None:
        super().__init__(env)
        if not isinstance(env.unwrapped, ResourceQueueVectorEnv):
            raise InputError(f"MaskedObservation wraps the native vector environment. In {env}, wrap each copy")
        self._keys = _checked_keys(keys)
        self.single_observation_space = _masked_space(env.single_observation_space, env.single_action_space, self._keys)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        return _joined(self._keys, observations, info["action_mask"].copy()), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        for i in np.flatnonzero(info.get("_final_obs", ())):
            mask = info["final_info"]["action_mask"][i].copy()
            info["final_obs"][i] = _joined(self._keys, info["final_obs"][i], mask)
        return _joined(self._keys, observations, info["action_mask"].copy()), rewards, terminated, truncated, info


def has_masked_observations(env: Any) -> bool:
    if isinstance(env, MaskedObservation | VectorMaskedObservation):
        return True
    return isinstance(env, gym.Wrapper | VectorWrapper) and has_masked_observations(env.env)


def keys_of(space: Any) -> tuple[str, str] | None:
    """The keys of the observation and of the mask, if this is a space that `MaskedObservation` makes."""
    if not isinstance(space, spaces.Dict) or len(space) != 2:
        return None
    observation, mask = sorted(space, key=lambda key: space[key].dtype == np.bool_)
    return (observation, mask) if space[mask].dtype == np.bool_ else None


def _joined(keys: tuple[str, str], observation: Any, mask: Any) -> dict[str, Any]:
    return {keys[0]: observation, keys[1]: mask}


def _masked_space(observations: spaces.Space[Any], actions: Any, keys: tuple[str, str]) -> spaces.Dict:
    size = actions.n if isinstance(actions, spaces.Discrete) else actions.nvec.sum()
    # TorchRL takes only booleans as a mask, and a MultiBinary holds int8.
    return spaces.Dict(_joined(keys, observations, spaces.Box(0, 1, (int(size),), dtype=np.bool_)))


def _checked_keys(keys: Any) -> tuple[str, str]:
    are_names = isinstance(keys, list | tuple) and all(isinstance(key, str) for key in keys)
    if not are_names or len(keys) != 2 or keys[0] == keys[1]:
        raise BadValue(keys, "must be two different names: of the observation, and of the mask", "keys")
    return keys[0], keys[1]
