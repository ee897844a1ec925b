"""The native vector environment in Stable-Baselines3's form."""

import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv

from qenv.envs.copies import Copy
from qenv.envs.options import checked_jobs, known_options
from qenv.envs.variants import checked_variant
from qenv.envs.vector import ResourceQueueVectorEnv
from qenv.periods.observation import mask_splitter
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.model import initial_jobs, model_of
from qenv.support.errors import InputError
from qenv.support.validation import at, whole


class SB3VecEnv(VecEnv):
    """``num_envs`` queues for any Stable-Baselines3 algorithm, with masks for MaskablePPO.

    Options, attributes and methods reach single copies, as in ``DummyVecEnv``. Two things differ. A step's
    info holds ``repaired`` but not the state, and ``seed(s)`` gives copy i episode i of
    ``qenv.simulate(..., seed=s)``. The attribute ``repaired`` counts the actions repaired so far.

    Args:
        scenario: A built-in name, a path, a dict or a `qenv.Scenario`.
        num_envs: The number of copies.
        render_mode: ``"rgb_array"``, which ``get_images`` needs, ``"ansi"`` or None.
        context: Whether the observations hold the scenario's parameters, as in `qenv.ResourceQueueEnv`.

    Example:
        >>> from sb3_contrib import MaskablePPO
        >>> envs = agents.SB3VecEnv("two-server", num_envs=8)
        >>> MaskablePPO("MlpPolicy", envs, gamma=1, n_steps=8).learn(64).num_timesteps
        64
    """

    def __init__(
        self,
        scenario: ScenarioLike = "two-server",
        num_envs: int = 256,
        render_mode: str | None = "rgb_array",
        context: bool = False,
    ) -> None:
        self._original = load_scenario(scenario)
        self._context = context
        # With some mode it keeps what a frame needs, in case set_attr gives a copy a mode later.
        self.envs = ResourceQueueVectorEnv(
            num_envs,
            self._original,
            render_mode=render_mode or "ansi",
            autoreset_mode=AutoresetMode.SAME_STEP,
            context=context,
        )
        count = self.envs.num_envs
        model = model_of(self._original)
        self.repaired = 0
        self._copies = [Copy(self.envs, i, render_mode) for i in range(count)]
        # What each copy last started with. Dicts are slow to build, so they wait until reset_infos is read.
        self._start_jobs = np.zeros((count, model.n_classes), dtype=np.int64)
        self._start_masks = np.zeros((count, (model.max_served + 1).sum()), dtype=np.int8)
        self._unread = np.zeros(count, dtype=bool)
        super().__init__(count, self.envs.single_observation_space, self.envs.single_action_space)
        self.metadata = self.metadata | {"render_fps": self.envs.metadata["render_fps"]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Arrays that were pickled out of band can be read-only.
        self._start_jobs = self._start_jobs.copy()
        self._start_masks = self._start_masks.copy()
        self._unread = self._unread.copy()

    @property
    def reset_infos(self) -> list[dict[str, Any]]:
        """The info of each copy's latest reset, automatic ones included."""
        split = mask_splitter(model_of(self._original))
        for i in np.flatnonzero(self._unread):
            self._reset_infos[i] = {
                "jobs": self._start_jobs[i].copy(),
                "busy": np.zeros_like(self._start_jobs[i]),
                "repaired": False,
                "action_mask": split(self._start_masks[i].copy()),
            }
        self._unread[:] = False
        return self._reset_infos

    @reset_infos.setter
    def reset_infos(self, infos: list[dict[str, Any]]) -> None:
        self._reset_infos = infos
        self._unread[:] = False

    def _note_starts(self, which: np.ndarray | slice, info: dict[str, Any]) -> None:
        self._start_jobs[which] = info["jobs"][which]
        self._start_masks[which] = info["action_mask"][which]
        self._unread[which] = True

    def reset(self) -> np.ndarray:
        # Options are used once, even if they are refused.
        options = self._options
        self._options = [{} for _ in self._copies]
        # SB3 offers seed + i to copy i, under which runs 0 and 1 would share all streams but one.
        observations, info = self.envs.reset(seed=self._seeds[0], options=self._merged(options))
        self._reset_seeds()
        self._note_starts(slice(None), info)
        return observations

    def _merged(self, each: Sequence[Any]) -> dict[str, Any]:
        """One set of options per copy, as the vector environment takes them."""
        if len(each) != self.num_envs:
            raise InputError(f"set_options got {len(each)} sets of options: give one dict, or {self.num_envs}")
        each = [known_options(options, "jobs", "scenario") for options in each]
        merged: dict[str, Any] = {}
        if any("scenario" in options for options in each):
            merged["scenario"] = [options.get("scenario") for options in each]
        if any("jobs" in options for options in each):
            merged["jobs"] = [self._starting_jobs(*pair) for pair in zip(self._copies, each, strict=True)]
        return merged

    def _starting_jobs(self, copy: Copy, options: dict[str, Any]) -> np.ndarray:
        if "jobs" in options:
            return checked_jobs(options["jobs"], (len(self._original.classes),))[0]
        if "scenario" in options:
            return checked_variant(self._original, options["scenario"], self._context).initial
        return initial_jobs(copy.scenario)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        ended = terminated | truncated
        repaired = info.get("final_info", info)["repaired"]
        self.repaired += int(repaired.sum())
        infos = [{"repaired": flag} for flag in repaired.tolist()]
        if "final_obs" in info:
            self._note_starts(ended, info)
            for i in np.flatnonzero(ended).tolist():
                infos[i] |= {"terminal_observation": info["final_obs"][i], "TimeLimit.truncated": bool(truncated[i])}
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> list[np.ndarray | None]:
        if self.render_mode != "rgb_array":
            warnings.warn(f"images need render_mode='rgb_array', and it is {self.render_mode!r}", stacklevel=2)
            return [None for _ in self._copies]
        return [copy.render() for copy in self._copies]

    def has_attr(self, attr_name: str) -> bool:
        return all(hasattr(copy, attr_name) for copy in self._copies)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(copy, attr_name) for copy in self._chosen(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        for copy in self._chosen(indices):
            setattr(copy, attr_name, value)
            if attr_name == "np_random":
                copy.follow_generator()

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        if method_name == "action_masks" and indices is None and not args and not kwargs:
            return list(self.envs.action_masks())  # MaskablePPO asks at every step.
        return [getattr(copy, method_name)(*args, **kwargs) for copy in self._chosen(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: Any = None) -> list[bool]:
        return [False for _ in self._chosen(indices)]

    def _chosen(self, indices: Any) -> list[Copy]:
        if indices is None:
            return self._copies
        if not np.iterable(indices):
            indices = [indices]
        index = whole(-self.num_envs, self.num_envs - 1)
        return [self._copies[at("indices", index, i)] for i in indices]
