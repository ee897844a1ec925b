"""The Gymnasium environment ``ResourceQueue-v0``."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from qenv.envs import rendering
from qenv.envs.attributes import QueueAttributes
from qenv.envs.context import observation_space
from qenv.envs.episodes import Episodes, Flags
from qenv.envs.options import read_options
from qenv.envs.variants import Variant
from qenv.periods import observation
from qenv.periods.feasibility import as_counts
from qenv.periods.observation import Observations
from qenv.periods.sampling import root_key
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Ints
from qenv.support.validation import at, flag

_INT64 = np.dtype(np.int64)


class ResourceQueueEnv(QueueAttributes, gym.Env[Observations, Ints]):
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
    ``reset(options={"scenario": other})`` brings other rates, costs and initial jobs, until another is given.

    ## Episode end
    Terminated at the horizon. In the long run it is truncated there instead, and the observation holds the share of
    the cycle that has gone in place of the time left.

    ## Information
    ``jobs``, ``busy``, ``repaired``, and ``action_mask`` in the form of ``action_space.sample(mask=...)``.

    ## Arguments
    - ``scenario``: a built-in name, a path, a dict or a `Scenario`.
    - ``on_infeasible``: ``"repair"`` clips an action to [busy, jobs] and drops newly started jobs,
      last-listed class first, until the rest fit. ``"raise"`` raises `InfeasibleActionError`.
    - ``render_mode``: ``"ansi"`` or ``"rgb_array"``.
    - ``context``: whether the observation ends with the scenario's costs, rates and needs. A reset can then also
      change needs, capacities and preemption, within the action space.
    """

    metadata = {"render_modes": list(rendering.MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike = "two-server",
        on_infeasible: str = "repair",
        render_mode: str | None = None,
        context: bool = False,
    ) -> None:
        scenario = load_scenario(scenario)
        context = at("context", flag, context)
        self.render_mode = rendering.checked_mode(render_mode)
        self.observation_space = observation_space(scenario, context)
        self.action_space = observation.action_space(scenario)
        self._episodes = Episodes(Variant(scenario, context), 1, on_infeasible)
        self._split = observation.mask_splitter(self._episodes.model)
        self._shape = (len(scenario.classes),)
        self._periods_left: int | None = None
        self._shown: rendering.Snapshot | None = None
        # Set on the instance, where a step finds them fastest.
        self._np_random = None
        self._followed = None

    def _current_scenario(self) -> Scenario:
        return self._episodes.variant_in(0).scenario

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        episodes = self._episodes
        variant, jobs = read_options(episodes.original, options)
        super().reset(seed=seed)
        if self.np_random is not self._followed:
            self._follow_generator()
        if variant is not None:
            episodes.play([variant])
        episodes.restart(slice(None), jobs)
        self._periods_left = episodes.model.horizon
        self._shown = None
        return self._observe()

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        if not self._periods_left:
            raise gym.error.ResetNeeded("call reset() before step(), and again once an episode has ended")
        usual = type(action) is np.ndarray and action.dtype is _INT64 and action.shape == self._shape
        if not usual or min(action.tolist()) < 0:
            action = as_counts(action, self._shape, "action")
        if self._np_random is not self._followed:
            self._follow_generator()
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
        if self._periods_left:
            return seen, -cost, False, False, info
        return seen, -cost, not episodes.model.cycle, bool(episodes.model.cycle), info

    def _follow_generator(self) -> None:
        self._followed = self.np_random
        self._episodes.draw_lane_keys(self._followed, 0)

    def _observe(self) -> tuple[Observations, dict[str, Any]]:
        seen, jobs, busy, masks = self._episodes.first
        return seen.copy(), {
            "jobs": jobs.copy(),
            "busy": busy.copy(),
            "repaired": self._episodes.front.repaired.item(),
            "action_mask": self._split(masks.copy()),
        }

    def _started(self) -> Episodes:
        if self._periods_left is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._episodes

    def _state(self) -> tuple[int, Ints, Ints]:
        episodes = self._started()
        _, jobs, busy, _ = episodes.first
        return episodes.front.t.item(), jobs.copy(), busy.copy()

    def action_masks(self) -> Flags:
        """sb3-contrib's flat mask: for each class in turn, the counts that some feasible action has."""
        return self._started().front.masks.astype(np.bool_).ravel()

    def next_class_mask(self, chosen: Sequence[int] | Ints = ()) -> Flags:
        """The counts open to the next class, given the counts ``chosen`` for the classes before it."""
        return self._started().next_class_mask_in(0, chosen)

    def sample_feasible(self) -> Ints:
        """A random feasible action, from the action space's generator (``action_space.seed`` fixes it)."""
        return self._started().sample_feasible(np.array([root_key(self.action_space.np_random)]))[0]

    def render(self) -> Any:
        """The period just played: who was served, who waited and what was stranded. Before any, the start."""
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode: pass 'ansi' or 'rgb_array' to gym.make")
            return None
        return rendering.render(self.scenario, self._shown or rendering.Snapshot(*self._state()), self.render_mode)
