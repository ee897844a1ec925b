"""An environment on given jobs. `qbench` makes ``ResourceQueueReplay-v0`` of it, by reading a log."""

import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from qenv.envs import rendering
from qenv.envs.attributes import QueueAttributes
from qenv.envs.episodes import Flags
from qenv.envs.windows import LoggedWindows
from qenv.events.count_policies import asking, compiled_replayer
from qenv.events.counts import count_fitting, count_waiting, next_decision
from qenv.events.cycles import cycle_of, lap_of, short_horizon, whole_cycle
from qenv.events.dispatch import engine_and_view
from qenv.events.engine import PERIOD, is_over, waiting_times
from qenv.periods import observation
from qenv.periods.feasibility import as_counts
from qenv.periods.observation import Observations
from qenv.periods.policy import Policy
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Ints, model_of
from qenv.support.diagnostics import collect
from qenv.support.errors import InfeasibleActionError, InputError, ResultWarning
from qenv.support.validation import at, one_of


class ReplayEnv(QueueAttributes, gym.Env[Observations, Ints]):
    """Windows of given jobs, each with its own arrival, duration and need.

    ## Action space
    That of `ResourceQueueEnv`: the number of jobs to serve in each class, the oldest first. Masks go by the real needs.

    ## Observation space
    That of `ResourceQueueEnv`. It never shows a duration. A class whose oldest waiting job is too big for the free
    room, although the class's need says that it fits, shows none waiting.

    ## Rewards
    Minus the holding cost until the next step. A step is one decision of a replay: it follows an arrival, a completion,
    a start or a new period, if some waiting job fits. So steps differ in length.

    ## Starting state
    An empty system, at a random one of the jobs, or at ``reset(options={"first": n})``.

    ## Episode end
    Terminated when the window's jobs have all finished. Truncated if the policy serves nobody for a whole horizon
    after the last of the others has left.

    ## Information
    As in `ResourceQueueEnv`, with ``t``, the period to give to a policy, and ``first``, the window's first job.
    The last step adds ``waits``, each job's in seconds.
    """

    metadata = {"render_modes": list(rendering.MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(
        self, scenario: Scenario, windows: LoggedWindows, on_infeasible: str, render_mode: str | None = None
    ) -> None:
        self.render_mode = rendering.checked_mode(render_mode)
        self._scenario = scenario
        self._model = model_of(scenario)
        self._windows = windows
        self._period = windows.period
        self.window = windows.length
        self._lap = lap_of(scenario, windows.jobs, windows.period)
        self._policy_lap = lap_of(whole_cycle(scenario), windows.jobs, windows.period)
        self._strict = at("on_infeasible", one_of("repair", "raise"), on_infeasible) == "raise"
        self.observation_space = observation.observation_space(scenario)
        self.action_space = observation.action_space(scenario)
        self._split_mask = observation.mask_splitter(self._model)
        self._period_features = observation.period_table(scenario)
        sizes = self._model.max_served + 1
        self._mask_class = np.repeat(np.arange(len(sizes)), sizes)  # per entry of the flat mask
        self._mask_count = np.concatenate(list(map(np.arange, sizes)))
        self._was_reset = False
        self._np_random = None
        if self._lap < cycle_of(scenario):  # The spaces, which a trained model must fit, cover the horizon only.
            text = f"the observation can show the wrong arrival rates and capacities: {short_horizon(scenario)}"
            warnings.warn(text, ResultWarning, stacklevel=2)

    def _current_scenario(self) -> Scenario:
        return self._scenario

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        first = self._windows.requested(options)
        super().reset(seed=seed)
        self._first, jobs = self._windows.next(self.np_random, first)
        self._engine, self._view = engine_and_view(self._scenario, jobs, self._period, every_period=True)
        self._cost_so_far = 0.0
        self._was_reset = True
        self._advance()
        self._shown = rendering.Snapshot(self._t, self._view.queues.present.copy(), self._view.busy.copy())
        return self._observe(repaired=False)

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        if not self._was_reset or is_over(self._engine):
            raise gym.error.ResetNeeded("call reset() before step(), and again once an episode has ended")
        asked = as_counts(action, self._busy.shape, "action") - self._busy
        wanted = np.clip(asked, 0, self._waiting)
        started = self._fitting(wanted, together=True)
        repaired = bool((started != asked).any())
        if repaired and self._strict:
            raise InfeasibleActionError(
                f"the action {(asked + self._busy).tolist()} must lie between busy {self._busy.tolist()} and jobs "
                f"{(self._busy + self._waiting).tolist()}, and the jobs that it starts must fit together"
            )
        if self.render_mode:
            self._shown = rendering.Snapshot(self._t, self._view.queues.present.copy(), self._view.busy + started)
        self._view.target[:] = self._view.busy + wanted
        self._advance()
        present = self._view.queues.present
        cost = float(self._model.cost @ (self._view.sojourn + present * self._engine.now[0])) / self._period
        cost += float(self._model.abandonment_cost @ self._view.lost)
        reward = self._cost_so_far - cost
        self._cost_so_far = cost
        observed, info = self._observe(repaired)
        if not is_over(self._engine):
            return observed, reward, False, False, info
        info["waits"] = waiting_times(self._engine)
        truncated = bool(present.any())
        return observed, reward, not truncated, truncated, info

    def _advance(self) -> None:
        """Apply the target, and run to the next decision or to the end."""
        engine, view, model = self._engine, self._view, self._model
        while not next_decision(engine, view) and not is_over(engine):
            pass  # The engine has only paused.
        self._t = int(engine.counters[PERIOD]) % self._lap
        self._busy = np.minimum(view.busy, model.max_served)  # Jobs smaller than their class can outnumber its limit.
        self._waiting = np.empty_like(view.busy)
        count_waiting(model.need, model.max_served, view, self._waiting)
        self._most = self._busy + self._fitting(self._waiting, together=False)

    def _fitting(self, counts: Ints, together: bool) -> Ints:
        counts = np.array(counts, dtype=np.int64)
        count_fitting(self._engine, self._view.queues, counts, np.zeros_like(self._view.room), together)
        return counts

    def _observe(self, repaired: bool) -> tuple[Observations, dict[str, Any]]:
        jobs = self._busy + self._waiting
        return np.concatenate([jobs, self._busy, self._period_features[self._t]], dtype=np.float32), {
            "jobs": jobs,
            "busy": self._busy.copy(),
            "repaired": repaired,
            "action_mask": self._split_mask(self.action_masks().astype(np.int8)),
            "t": self._t,
            "first": self._first,
        }

    def _require_reset(self) -> None:
        if not self._was_reset:
            raise gym.error.ResetNeeded("call reset() first")

    def action_masks(self) -> Flags:
        """sb3-contrib's flat mask: for each class in turn, the counts that some feasible action has."""
        self._require_reset()
        k, count = self._mask_class, self._mask_count
        return (self._busy[k] <= count) & (count <= self._most[k])

    def next_class_mask(self, chosen: Sequence[int] | Ints = ()) -> Flags:
        """The counts open to the next class, given the counts ``chosen`` for the classes before it."""
        self._require_reset()
        k = np.array(chosen, dtype=object).size
        if k >= len(self._busy):
            raise InputError(f"chosen has {k} counts, so no class is left: there are {len(self._busy)}")
        asked = as_counts(chosen, (k,), "chosen") - self._busy[:k]
        fit = self._fitting(np.minimum(np.append(asked, self._waiting[k:]), self._waiting), together=True)
        if (fit[:k] != asked).any():
            raise InfeasibleActionError(f"the partial action {(asked + self._busy[:k]).tolist()} is not feasible")
        counts = np.arange(self._model.max_served[k] + 1)
        return (self._busy[k] <= counts) & (counts <= self._busy[k] + fit[k])

    def sample_feasible(self) -> Ints:
        """A random feasible action, from the action space's generator."""
        self._require_reset()
        most = np.minimum(self._most, self._model.max_served)
        return self._busy + self._fitting(self.action_space.np_random.integers(most - self._busy + 1), together=True)

    def render(self) -> Any:
        """The decision just made, or before any, the start. Each job is drawn with its class's need."""
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode: pass 'ansi' or 'rgb_array' to gym.make")
            return None
        self._require_reset()
        return rendering.render(self._scenario, self._shown, self.render_mode)

    def action_of(self, policy: Policy) -> Ints:
        """What the policy does here in a replay. A built-in rule sees the real free room, which ``allocate`` cannot."""
        self._require_reset()
        decide = compiled_replayer(self._scenario, policy, once=True)
        if decide is None:
            t = int(self._engine.counters[PERIOD]) % self._policy_lap
            return self._busy + asking(self._scenario, policy)(t, tuple(self._waiting), tuple(self._view.busy))
        with collect(forward=True):
            decide(self._engine, self._view)
        starts = np.clip(self._view.target - self._view.busy, 0, self._waiting)
        # With preemption, which jobs stop depends on what was asked for, so the step itself must repair it.
        return self._busy + (starts if self._scenario.preemptive else self._fitting(starts, together=True))
