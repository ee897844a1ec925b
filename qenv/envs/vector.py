"""The native vector environment behind ``gym.make_vec("ResourceQueue-v0")``."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from qenv.envs import rendering
from qenv.envs.attributes import QueueAttributes
from qenv.envs.context import observation_space
from qenv.envs.episodes import Episodes, Flags
from qenv.envs.options import read_seeds, read_vector_options
from qenv.envs.variants import Variant
from qenv.periods import observation
from qenv.periods.dynamics import lane_bytes
from qenv.periods.feasibility import as_counts
from qenv.periods.observation import Observations
from qenv.periods.sampling import first_keys, root_key
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints
from qenv.support import limits
from qenv.support.errors import InputError
from qenv.support.validation import at, flag, one_of, whole


class ResourceQueueVectorEnv(QueueAttributes, VectorEnv[Any, Any, Any]):
    """``num_envs`` copies of `ResourceQueueEnv`, stepped by one compiled call.

    Arguments and spaces are those of the single environment, plus ``autoreset_mode``: any of Gymnasium's
    three. ``info`` holds ``jobs``, ``busy``, ``repaired`` and the flat ``action_mask``, one row per copy.

    With ``reset(seed=s)``, copy i first plays episode i of ``qenv.simulate(..., seed=s)``, however many
    copies there are. With a list of seeds, each copy plays what a single environment would with its seed.
    The options ``jobs`` and ``scenario`` take one value for all copies or a list with one for each, and reach
    only the copies in ``reset_mask``.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "two-server",
        on_infeasible: str = "repair",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        context: bool = False,
    ) -> None:
        self.num_envs = at("num_envs", whole(1, limits.EPISODES), num_envs)
        scenario = load_scenario(scenario)
        context = at("context", flag, context)
        self.render_mode = rendering.checked_mode(render_mode)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        self.autoreset_mode = AutoresetMode(at("autoreset_mode", one_of(*(m.value for m in AutoresetMode)), mode))
        self.metadata = {"render_modes": list(rendering.MODES), "render_fps": 4, "autoreset_mode": self.autoreset_mode}
        self._episodes = Episodes(Variant(scenario, context), self.num_envs, on_infeasible)
        self.single_observation_space = observation_space(scenario, context)
        self.single_action_space = observation.action_space(scenario)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        # glibc returns freed memory to the system once it passes twice the largest block freed so far. Every step
        # would then fault its results in again, which triples its time. Freeing one big block raises that bar.
        np.empty(min(self.num_envs * 4 * lane_bytes(self._episodes.model), 30 * 2**20), dtype=np.uint8)
        self._ended: Flags | None = None  # None until the first reset
        self._played = self._episodes.lanes.jobs.copy()  # For rendering: the jobs before the last step.

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        """The scenario that each copy plays."""
        return tuple(variant.scenario for variant in self._episodes.variants())

    def _current_scenario(self) -> Scenario:
        if len(self._episodes.stretches) > 1:
            raise InputError("the copies play different scenarios: read `scenarios`, which has one for each")
        return self._episodes.variant_in(0).scenario

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        episodes = self._episodes
        which, variants, jobs = read_vector_options(episodes.original, self.num_envs, options)
        shared_seed, own_seeds = read_seeds(seed, self.num_envs)
        if self._ended is None and not which.all():
            raise gym.error.ResetNeeded("reset every environment once before using reset_mask")
        self._seed(shared_seed, own_seeds, which)
        if variants:
            self._change_scenarios(variants, which)
        episodes.restart(which, jobs)
        self._ended = episodes.front.t == episodes.model.horizon
        return episodes.front.observations.copy(), self._info()

    def _seed(self, shared: int | None, own: list[int | None], which: Flags) -> None:
        if shared is None or not which.all():
            self._follow_generator()
        if shared is not None:
            super().reset(seed=shared)
            self._followed = self.np_random
            self._episodes.draw_keys(self._followed, which)
        for i, seed in enumerate(own):
            if seed is not None and which[i]:
                self._episodes.draw_lane_keys(np.random.default_rng(seed), i)

    def _follow_generator(self) -> None:
        """If ``np_random`` is new, let it decide the future of every copy."""
        if self.np_random is not self._followed:
            self._followed = self.np_random
            self._episodes.draw_keys(self._followed, slice(None))

    def _change_scenarios(self, given: list[Variant | None], which: Flags) -> None:
        variants = self._episodes.variants()
        for i in np.flatnonzero(which).tolist():
            variants[i] = given[i] or variants[i]
        self._episodes.play(variants)

    def step(self, actions: Any) -> tuple[Observations, Floats, Flags, Flags, dict[str, Any]]:
        episodes = self._episodes
        ended = self._started()
        restarting = bool(ended.any())
        if restarting and self.autoreset_mode is not AutoresetMode.NEXT_STEP:
            raise gym.error.ResetNeeded(
                "an episode has ended: call reset(options={'reset_mask': terminated | truncated})"
            )
        episodes.front.actions[:] = as_counts(actions, episodes.front.actions.shape, "actions")
        if self._np_random is not self._followed:
            self._follow_generator()
        if self.render_mode:
            self._played = episodes.lanes.jobs.copy()
        episodes.step()
        if restarting:
            episodes.restart(slice(None) if ended.all() else ended)
        rewards = 0.0 - episodes.lanes.cost  # Plain negation would give -0.0.
        over = episodes.front.t == episodes.model.horizon
        observations = episodes.front.observations.copy()
        info = self._info()
        self._ended = over.copy()
        if self.autoreset_mode is AutoresetMode.SAME_STEP and over.any():
            final = np.full(self.num_envs, None, dtype=object)
            final[over] = np.fromiter(observations[over], dtype=object)
            final_info = {key: over.copy() if key.startswith("_") else value for key, value in info.items()}
            episodes.restart(over)
            self._ended[:] = False
            observations = episodes.front.observations.copy()
            info = self._info() | {
                "final_obs": final,
                "_final_obs": over.copy(),
                "final_info": final_info,
                "_final_info": over.copy(),
            }
        never = np.zeros(self.num_envs, dtype=bool)
        terminated, truncated = (never, over) if episodes.model.cycle else (over, never)
        return observations, rewards, terminated, truncated, info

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

    def next_class_mask(self, chosen: Any = ()) -> Flags:
        """(copy, count): what is open to the next class, given ``chosen`` as (copy, class) for those before it."""
        self._started()
        return self._episodes.next_class_masks(chosen)

    def sample_feasible(self) -> Ints:
        """A random feasible action for each environment, from the action space's generator."""
        self._started()
        return self._episodes.sample_feasible(first_keys(root_key(self.action_space.np_random), 0, self.num_envs))

    def render(self) -> tuple[Any, ...] | None:
        """One frame per environment."""
        if self.render_mode is None:
            return None
        return tuple(self._frame(i, self.render_mode) for i in range(self.num_envs))

    def _frame(self, i: int, mode: str) -> Any:
        self._started()
        lanes = self._episodes.lanes
        t = int(self._episodes.front.t[i])
        if t == 0:
            snapshot = rendering.Snapshot(0, lanes.jobs[:, i], lanes.served[:, i])
        else:
            snapshot = rendering.Snapshot(t - 1, self._played[:, i], lanes.served[:, i])
        return rendering.render(self._episodes.variant_in(i).scenario, snapshot, mode)
