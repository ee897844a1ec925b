"""The Gymnasium environment ``ResourceQueue-v0``."""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from qenv import observation, rendering
from qenv.catalog import ScenarioLike, load_scenario
from qenv.dynamics import new_lanes
from qenv.episodes import Episodes
from qenv.errors import InputError
from qenv.feasibility import as_counts, choose_randomly, count_fitting, require_feasible, room_left
from qenv.model import Ints
from qenv.observation import Observations
from qenv.sampling import first_keys, root_key

_INT64 = np.dtype(np.int64)


def _alone(mask: Any) -> tuple[Any, ...]:
    return (mask,)


class ResourceQueueEnv(gym.Env[Observations, Ints]):
    """A queue whose job classes need different numbers of servers.

    ## Action space
    `MultiDiscrete`: the number of jobs to serve in each class. It is feasible if it lies between ``busy``
    and ``jobs`` and fits the capacity. `action_masks` rules out counts class by class, which cannot express
    the joint limit; `next_class_mask`, `sample_feasible` and `qenv.ConfigurationActions` are exact.

    ## Observation space
    A float32 `Box`: jobs per class, busy jobs per class, the share of the horizon left, this period's mean
    arrivals per class, and this period's capacity per resource.

    ## Rewards
    Minus the period's holding and abandonment costs. The objective is undiscounted, so use ``gamma=1``.

    ## Starting state
    The scenario's initial jobs, or ``reset(options={"jobs": [...]})``. None of them is in service.

    ## Episode end
    Terminated at the horizon; never truncated.

    ## Information
    ``jobs``, ``busy``, ``repaired``, and ``action_mask`` in the form of ``action_space.sample(mask=...)``.

    ## Arguments
    - ``scenario``: a built-in name, a path, a dict or a `Scenario`.
    - ``on_infeasible``: ``"repair"`` clips an action to [busy, jobs] and drops newly started jobs,
      last-listed class first, until the rest fit. ``"raise"`` raises `InfeasibleActionError`.
    - ``render_mode``: ``"ansi"`` or ``"rgb_array"``.
    """

    metadata = {"render_modes": list(rendering.MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(
        self, scenario: ScenarioLike = "two-server", on_infeasible: str = "repair", render_mode: str | None = None
    ) -> None:
        self.scenario = load_scenario(scenario)
        self.render_mode = rendering.checked_mode(render_mode)
        self.observation_space = observation.observation_space(self.scenario)
        self.action_space = observation.action_space(self.scenario)
        self._episodes = Episodes(self.scenario, 1, on_infeasible)
        model = self._episodes.model
        edges = [0, *np.cumsum(model.max_served + 1).tolist()]
        parts = [slice(*pair) for pair in itertools.pairwise(edges)]
        self._split: Callable[[Any], Any] = operator.itemgetter(*parts) if len(parts) > 1 else _alone
        self._shape = (model.n_classes,)
        self._periods_left: int | None = None
        self._shown: rendering.Snapshot | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        jobs = self._episodes.starting_jobs(options)
        super().reset(seed=seed)
        if seed is not None or self._periods_left is None:
            self._episodes.upcoming[:] = first_keys(root_key(self.np_random), 0, 1)
        self._episodes.restart(slice(None), jobs)
        self._periods_left, self._shown = self.scenario.horizon, None
        return self._observe()

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        if not self._periods_left:
            raise gym.error.ResetNeeded("call reset() before step(), and again once an episode has ended")
        usual = type(action) is np.ndarray and action.dtype is _INT64 and action.shape == self._shape
        if not usual or min(action.tolist()) < 0:
            action = as_counts(action, self._shape, "action")
        episodes = self._episodes
        episodes.front.actions[0] = action
        if self.render_mode is None:
            cost = episodes.step()
        else:
            t, jobs, _ = self._state()
            cost = episodes.step()
            self._shown = rendering.Snapshot(t, jobs, episodes.lanes.served.flatten())
        self._periods_left -= 1
        seen, info = self._observe()
        return seen, -cost, self._periods_left == 0, False, info

    def _observe(self) -> tuple[Observations, dict[str, Any]]:
        seen, jobs, busy, masks = self._episodes.first
        return seen.copy(), {
            "jobs": jobs.copy(),
            "busy": busy.copy(),
            "repaired": self._episodes.front.repaired.item(),
            "action_mask": self._split(masks.copy()),
        }

    def _state(self) -> tuple[int, Ints, Ints]:
        if self._periods_left is None:
            raise gym.error.ResetNeeded("call reset() first")
        _, jobs, busy, _ = self._episodes.first
        return self.scenario.horizon - self._periods_left, jobs.copy(), busy.copy()

    def action_masks(self) -> NDArray[np.bool_]:
        """sb3-contrib's flat mask: for each class in turn, the counts that some feasible action has."""
        if self._periods_left is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._episodes.front.masks.astype(np.bool_).ravel()

    def next_class_mask(self, chosen: Sequence[int] | Ints = ()) -> NDArray[np.bool_]:
        """The counts open to the next class, given the counts ``chosen`` for the classes before it."""
        model, k = self._episodes.model, len(chosen)
        if k >= model.n_classes:
            raise InputError(f"chosen has {k} counts, so no class is left: there are {model.n_classes}")
        t, jobs, busy = self._state()
        served = np.concatenate([as_counts(chosen, (k,), "chosen"), busy[k:]])
        require_feasible(self.scenario, model, t, jobs[None], busy[None], served[None], "the partial action")
        most = min(jobs[k], busy[k] + count_fitting(model, room_left(model, t, served))[k])
        counts = np.arange(model.max_served[k] + 1)
        return (busy[k] <= counts) & (counts <= most)

    def sample_feasible(self) -> Ints:
        """A random feasible action, from the action space's generator (``action_space.seed`` fixes it)."""
        model, lanes = self._episodes.model, new_lanes(self._episodes.model, 1)
        t, lanes.jobs[:, 0], lanes.busy[:, 0] = self._state()
        lanes.keys[0] = root_key(self.action_space.np_random)
        choose_randomly(model, t, lanes, np.zeros(model.n_classes, dtype=np.int64), 0, 1)
        return lanes.served.flatten()

    def render(self) -> Any:
        """The period just played: who was served, who waited and what was stranded. Before any, the start."""
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode: pass 'ansi' or 'rgb_array' to gym.make")
            return None
        return rendering.render(self.scenario, self._shown or rendering.Snapshot(*self._state()), self.render_mode)
