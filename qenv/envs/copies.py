"""One copy inside a vector environment, with the methods of a single environment."""

import functools
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from qenv.envs import rendering
from qenv.envs.attributes import QueueAttributes
from qenv.envs.episodes import Episodes, Flags
from qenv.envs.options import read_options
from qenv.envs.single import ResourceQueueEnv
from qenv.envs.vector import ResourceQueueVectorEnv
from qenv.periods import observation
from qenv.periods.feasibility import as_counts
from qenv.periods.observation import Observations
from qenv.periods.sampling import root_key
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Ints


class Copy(QueueAttributes, gym.Env[Observations, Ints]):
    """Copy ``index`` of ``envs``. Its episode lives there, so what is done here shows in the next vector step."""

    metadata = ResourceQueueEnv.metadata

    def __init__(self, envs: ResourceQueueVectorEnv, index: int, render_mode: str | None) -> None:
        self._envs = envs
        self._index = index
        self.render_mode = render_mode
        self.observation_space = envs.single_observation_space

    @functools.cached_property
    def action_space(self) -> gym.spaces.MultiDiscrete:  # type: ignore[override]
        """Its own, with its own generator. It is made on first use, since there can be thousands of copies."""
        return observation.action_space(self._envs._episodes.original.scenario)

    def _current_scenario(self) -> Scenario:
        return self._envs._episodes.variant_in(self._index).scenario

    def follow_generator(self) -> None:
        """Let this copy's ``np_random`` decide its future."""
        self._envs._follow_generator()  # Or the next vector step would overrule it.
        self._envs._episodes.draw_lane_keys(self.np_random, self._index)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        envs = self._envs
        episodes = self._envs._episodes
        i = self._index
        variant, jobs = read_options(episodes.original, options)
        super().reset(seed=seed)
        envs._follow_generator()
        if envs._ended is None:  # Start the others too, without using up the episodes of their own first resets.
            keys = episodes.lanes.keys.copy()
            upcoming = episodes.upcoming.copy()
            envs.reset()
            episodes.lanes.keys[:] = keys
            episodes.upcoming[:] = upcoming
        if seed is not None:
            self.follow_generator()
        if variant is not None:
            variants = episodes.variants()
            variants[i] = variant
            episodes.play(variants)
        episodes.restart(slice(i, i + 1), jobs)
        self._set_ended(False)
        return self._observe()

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        envs = self._envs
        episodes = self._started()
        i = self._index
        if envs._started()[i]:
            raise gym.error.ResetNeeded("call reset() once an episode has ended")
        action = as_counts(action, (episodes.model.n_classes,), "action")
        envs._follow_generator()
        played = envs._played.copy()
        played[:, i] = episodes.lanes.jobs[:, i]
        cost = episodes.step_lane(i, action)
        envs._played = played
        ended = bool(episodes.front.t[i] == episodes.model.horizon)
        self._set_ended(ended)
        seen, info = self._observe()
        goes_on = bool(episodes.model.cycle)
        return seen, -cost, ended and not goes_on, ended and goes_on, info

    def _set_ended(self, ended: bool) -> None:
        flags = self._envs._started().copy()  # After unpickling they can be read-only.
        flags[self._index] = ended
        self._envs._ended = flags

    def _started(self) -> Episodes:
        self._envs._started()
        return self._envs._episodes

    def _observe(self) -> tuple[Observations, dict[str, Any]]:
        episodes = self._envs._episodes
        seen, jobs, busy, masks = episodes.views(self._index)
        return seen.copy(), {
            "jobs": jobs.copy(),
            "busy": busy.copy(),
            "repaired": bool(episodes.front.repaired[self._index]),
            "action_mask": observation.mask_splitter(episodes.model)(masks.copy()),
        }

    def action_masks(self) -> Flags:
        return self._started().front.masks[:, self._index].astype(np.bool_)

    def next_class_mask(self, chosen: Sequence[int] | Ints = ()) -> Flags:
        return self._started().next_class_mask_in(self._index, chosen)

    def sample_feasible(self) -> Ints:
        return self._started().sample_feasible(np.array([root_key(self.action_space.np_random)]), self._index)[0]

    def render(self) -> Any:
        mode = rendering.checked_mode(self.render_mode)
        if mode is None:
            gym.logger.warn("render() needs a render_mode: pass 'ansi' or 'rgb_array'")
            return None
        return self._envs._frame(self._index, mode)
