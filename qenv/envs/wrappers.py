"""One `Discrete` action per configuration, so that a flat mask is exact."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from qenv.envs.attributes import ReadOnlyScenario
from qenv.envs.episodes import Episodes, Flags
from qenv.envs.masked import QueueVectorWrapper, has_masked_observations
from qenv.envs.options import read_variants
from qenv.envs.single import ResourceQueueEnv
from qenv.envs.vector import ResourceQueueVectorEnv
from qenv.periods.feasibility import as_counts, configurations, room_left
from qenv.periods.observation import Observations
from qenv.scenario.keys import Scenario
from qenv.scenario.model import SERVED, Ints, Model, model_of
from qenv.support.errors import InputError, TooLargeError, shown
from qenv.support.validation import at, whole

MAX_CONFIGURATIONS = 10_000
MASK_CELLS = 2**22  # Masks are computed for few enough states at a time that no array is larger.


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


def feasible_configurations(model: Model, table: Ints, t: int | Ints, jobs: Ints, busy: Ints) -> Flags:
    """(…, configuration): which rows of ``table`` are feasible, for ``jobs`` and ``busy`` as (…, class)."""
    room = room_left(model, t, busy)[..., None, :]
    started = table - busy[..., None, :]
    fits = (started @ model.need <= room).all(axis=-1)
    return np.asarray(fits & ((started >= 0) & (table <= jobs[..., None, :])).all(axis=-1))


def configurations_at(table: Ints, indices: Any, rows: int, what: str) -> Ints:
    try:
        return table[as_counts(indices, (rows,), what)]
    except (InputError, IndexError):
        rule = f"must be one whole number from 0 to {len(table) - 1} for each of the {rows} observations"
        raise InputError(f"{what} = {shown(indices)}: {rule}") from None


def _queue_inside(env: Any) -> Any:
    if not isinstance(env.unwrapped, ResourceQueueEnv | ResourceQueueVectorEnv):
        raise InputError(f"ConfigurationActions wraps ResourceQueue-v0, single or native vector, not {env}")
    if has_masked_observations(env):
        raise InputError("these observations hold the mask of other actions: wrap MaskedObservation around this")
    return env.unwrapped


def _require_actions_for(options: Any, episodes: Episodes, table: Ints) -> None:
    """Refuse the scenarios in the options of a reset that need a configuration outside the table."""
    if not isinstance(options, Mapping) or options.get("scenario") is None:
        return
    known = set(map(tuple, table.tolist()))
    for variant in set(read_variants(episodes.original, episodes.count, options["scenario"])):
        if variant and not known.issuperset(map(tuple, all_configurations(model_of(variant.scenario)).tolist())):
            raise InputError(
                "options['scenario'] needs configurations that this action space lacks, since more jobs fit or jobs "
                "change class in service. Make a new environment for it"
            )


class ConfigurationActions(
    ReadOnlyScenario, gym.Wrapper[Observations, Any, Observations, Ints], gym.utils.RecordConstructorArgs
):
    """Action i serves ``configurations[i]``. `action_masks` and ``info["action_mask"]`` are exact.

    It also wraps the native vector environment. For small systems: it refuses those with more than 10,000
    configurations.
    """

    def __new__(cls, env: Any = None, *args: Any, **kwargs: Any) -> Any:
        return VectorConfigurationActions(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: gym.Env[Observations, Ints]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._queue: ResourceQueueEnv = _queue_inside(env)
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
        _require_actions_for(options, self._queue._episodes, self.configurations)
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"action_mask": self.action_masks().astype(np.int8)}

    def step(self, action: Any) -> tuple[Observations, Any, bool, bool, dict[str, Any]]:
        if isinstance(action, np.ndarray) and action.ndim == 0:
            action = action.item()
        index = at("action", whole(0, len(self.configurations) - 1), action)
        observation, reward, ended, cut, info = self.env.step(self.configurations[index])
        return observation, reward, ended, cut, info | {"action_mask": self.action_masks().astype(np.int8)}


class VectorConfigurationActions(QueueVectorWrapper):
    """What `ConfigurationActions` makes of a vector environment. Its masks have one row per copy."""

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        self._queues: ResourceQueueVectorEnv = _queue_inside(env)
        self.configurations = all_configurations(self._queues._episodes.original.model)
        self.single_action_space = gym.spaces.Discrete(len(self.configurations))
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def action_masks(self) -> Flags:
        """(copy, configuration): which are feasible now."""
        self._queues._started()
        episodes = self._queues._episodes
        return self._masks(episodes.front.t, episodes.lanes.jobs.T, episodes.lanes.busy.T)

    def _masks(self, t: Ints, jobs: Ints, busy: Ints) -> Flags:
        table = self.configurations
        rows = max(MASK_CELLS // self.configurations.size, 1)
        masks = np.empty((self.num_envs, len(table)), dtype=np.bool_)
        for variant, lo, hi in self._queues._episodes.alike_in_feasibility(0, self.num_envs):
            for start in range(lo, hi, rows):
                part = slice(start, min(start + rows, hi))
                masks[part] = feasible_configurations(variant.model, table, t[part], jobs[part], busy[part])
        return masks

    def sample_feasible(self) -> Ints:
        """A random feasible action for each copy, from the action space's generator."""
        masks = self.action_masks()
        return np.asarray(np.where(masks, self.action_space.np_random.random(masks.shape), -1).argmax(axis=1))

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        _require_actions_for(options, self._queues._episodes, self.configurations)
        observations, info = self.env.reset(seed=seed, options=options)
        return observations, info | {"action_mask": self.action_masks()}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        served = configurations_at(self.configurations, actions, self.num_envs, "actions")
        observations, rewards, terminated, truncated, info = self.env.step(served)
        if final := info.get("final_info"):
            horizon = np.full(self.num_envs, self._queues._episodes.model.horizon)
            info["final_info"] = final | {"action_mask": self._masks(horizon, final["jobs"], final["busy"])}
        return observations, rewards, terminated, truncated, info | {"action_mask": self.action_masks()}
