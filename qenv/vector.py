"""The native vector environment behind ``gym.make_vec("ResourceQueue-v0")``."""

import itertools
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from qenv import limits, observation, rendering
from qenv.catalog import ScenarioLike, load_scenario
from qenv.dynamics import lane_bytes
from qenv.episodes import Episodes
from qenv.feasibility import as_counts, choose_randomly
from qenv.model import Floats, Ints
from qenv.observation import Observations
from qenv.sampling import first_keys, root_key
from qenv.validation import BadValue, at, one_of, seed_value, whole

Flags = NDArray[np.bool_]


class ResourceQueueVectorEnv(VectorEnv[Any, Any, Any]):
    """``num_envs`` copies of `ResourceQueueEnv`, stepped by one compiled call.

    Arguments and spaces are those of the single environment, plus ``autoreset_mode``: any of Gymnasium's
    three. ``info`` holds ``jobs``, ``busy``, ``repaired`` and the flat ``action_mask``, one row per copy.

    With ``reset(seed=s)``, copy i first plays episode i of ``qenv.simulate(..., seed=s)``, however many
    copies there are. With a list of seeds, each copy plays what a single environment would with its seed.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "two-server",
        on_infeasible: str = "repair",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        self.num_envs = at("num_envs", whole(1, limits.EPISODES), num_envs)
        self.scenario = load_scenario(scenario)
        self.render_mode = rendering.checked_mode(render_mode)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        self.autoreset_mode = AutoresetMode(at("autoreset_mode", one_of(*(m.value for m in AutoresetMode)), mode))
        self.metadata = {"render_modes": list(rendering.MODES), "render_fps": 4, "autoreset_mode": self.autoreset_mode}
        self._episodes = Episodes(self.scenario, self.num_envs, on_infeasible)
        self.single_observation_space = observation.observation_space(self.scenario)
        self.single_action_space = observation.action_space(self.scenario)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        # glibc returns freed memory to the system once it passes twice the largest block freed so far. Every step
        # would then fault its results in again, which triples its time. Freeing one big block raises that bar.
        np.empty(min(self.num_envs * 4 * lane_bytes(self._episodes.model), 30 * 2**20), dtype=np.uint8)
        self._ended: Flags | None = None  # None until the first reset
        self._played = self._episodes.lanes.jobs.copy()  # For rendering: the jobs before the last step.

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        episodes = self._episodes
        jobs = episodes.starting_jobs(options, "reset_mask")
        which = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if which.shape != (self.num_envs,) or which.dtype != bool:
            raise BadValue(which.tolist(), f"must be {self.num_envs} booleans", "options['reset_mask']")
        if self._ended is None and not which.all():
            raise gym.error.ResetNeeded("reset every environment once before using reset_mask")
        self._seed(seed, which)
        episodes.restart(which, jobs)
        self._ended = episodes.front.t == self.scenario.horizon
        return episodes.front.observations.copy(), self._info()

    def _seed(self, seed: int | Sequence[int | None] | None, which: Flags) -> None:
        upcoming, each = self._episodes.upcoming, None
        if seed is not None and np.array(seed, dtype=object).ndim:
            each, seed = list(np.array(seed, dtype=object)), None
            if len(each) != self.num_envs:
                raise BadValue(each, f"must be one seed, or a list of {self.num_envs}", "seed")
        if seed is not None or self._ended is None:
            super().reset(seed=None if seed is None else at("seed", seed_value, seed))
            upcoming[which] = first_keys(root_key(self.np_random), 0, self.num_envs)[which]
        for i, own in enumerate(each or []):
            if own is not None and which[i]:
                upcoming[i] = first_keys(root_key(np.random.default_rng(at("seed", seed_value, own))), 0, 1)[0]

    def step(self, actions: Any) -> tuple[Observations, Floats, Flags, Flags, dict[str, Any]]:
        episodes, ended = self._episodes, self._started()
        restarting = bool(ended.any())
        if restarting and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("an episode has ended: call reset(options={'reset_mask': terminated})")
        episodes.front.actions[:] = as_counts(actions, episodes.front.actions.shape, "actions")
        if self.render_mode:
            self._played = episodes.lanes.jobs.copy()
        episodes.step()
        if restarting:
            episodes.restart(slice(None) if ended.all() else ended, episodes.initial[None])
        rewards = 0.0 - episodes.lanes.cost
        terminated = episodes.front.t == self.scenario.horizon
        observations, info = episodes.front.observations.copy(), self._info()
        self._ended = terminated.copy()
        if self.autoreset_mode is AutoresetMode.SAME_STEP and terminated.any():
            final = np.full(self.num_envs, None, dtype=object)
            final[terminated] = np.fromiter(observations[terminated], dtype=object)
            final_info = {key: terminated.copy() if key[0] == "_" else value for key, value in info.items()}
            episodes.restart(terminated, episodes.initial[None])
            self._ended[:] = False
            observations = episodes.front.observations.copy()
            info = self._info() | {
                "final_obs": final,
                "_final_obs": terminated.copy(),
                "final_info": final_info,
                "_final_info": terminated.copy(),
            }
        return observations, rewards, terminated, np.zeros(self.num_envs, dtype=bool), info

    def _started(self) -> Flags:
        if self._ended is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._ended

    def _info(self) -> dict[str, Any]:
        lanes = self._episodes.lanes
        info = {
            "jobs": lanes.jobs.copy().T,
            "busy": lanes.busy.copy().T,
            "repaired": self._episodes.front.repaired.copy(),
            "action_mask": self.action_masks(),
        }
        present = np.ones((len(info), self.num_envs), dtype=bool)  # Gymnasium's "_key" convention
        return info | {f"_{key}": row for key, row in zip(info, present, strict=True)}

    def action_masks(self) -> Flags:
        """sb3-contrib's flat mask, one row per environment."""
        self._started()
        return self._episodes.front.masks.copy().view(np.bool_).T

    def sample_feasible(self) -> Ints:
        """A random feasible action for each environment, from the action space's generator."""
        self._started()
        model, lanes, t = self._episodes.model, self._episodes.lanes, self._episodes.front.t
        keys = first_keys(root_key(self.action_space.np_random), 0, self.num_envs)
        lanes = lanes._replace(keys=keys, served=np.empty_like(lanes.served))
        edges = [0, *(np.flatnonzero(np.diff(t)) + 1).tolist(), self.num_envs]
        for lo, hi in itertools.pairwise(edges):
            choose_randomly(model, int(t[lo]), lanes, np.zeros(model.n_classes, dtype=np.int64), lo, hi)
        return lanes.served.T.copy()

    def render(self) -> tuple[Any, ...] | None:
        """One frame per environment."""
        if self.render_mode is None:
            return None
        self._started()
        lanes = self._episodes.lanes
        snapshots = (
            rendering.Snapshot(max(t - 1, 0), (self._played if t else lanes.jobs)[:, i], lanes.served[:, i])
            for i, t in enumerate(self._episodes.front.t.tolist())
        )
        return tuple(rendering.render(self.scenario, snapshot, self.render_mode) for snapshot in snapshots)
