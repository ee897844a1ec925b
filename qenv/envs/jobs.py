"""An environment in which the agent starts single jobs. `qbench` makes ``ResourceQueueJobs-v0`` of it."""

import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qenv.envs import rendering
from qenv.envs.attributes import QueueAttributes
from qenv.envs.episodes import Flags
from qenv.envs.job_observation import MOST_VISIBLE, Columns, Scales, observation_space, observe_jobs, scales_of
from qenv.envs.windows import Windows
from qenv.events.adviser import Adviser
from qenv.events.disciplines import Discipline
from qenv.events.dispatch import engine_for
from qenv.events.engine import (
    ABANDONED,
    EVENTS,
    LEAVES_QUEUE,
    PERIOD,
    PRESENT,
    Engine,
    advance,
    is_over,
    joins,
    next_time,
    waiting_times,
)
from qenv.events.job_policies import Present, first_fitting, new_present, start_listed, update_present
from qenv.periods.observation import Observations
from qenv.periods.policy import Policy
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, model_of
from qenv.support.errors import InfeasibleActionError
from qenv.support.jit import bound, inlined, kernel
from qenv.support.validation import at, one_of, whole

_WAIT, _GO_ON = -1, -2  # For `_step`, in place of a position. It goes on after the engine has paused.
_POLICIES_KEPT = 32


class Episode(NamedTuple):
    """What the environment keeps beside the engine."""

    present: Present
    first_shown: Ints  # one value: a position among the waiting jobs
    grid: Ints
    free: Floats  # per resource, in servers
    capacity: Floats
    holding_cost: Floats  # per class and second
    abandonment_cost: Floats
    n_present: Ints  # per class
    cost: Floats  # one value: since the last step


class JobsEnv(QueueAttributes, gym.Env[Any, Any]):
    """Single jobs in continuous time. No job is preempted.

    ## Action space
    ``Discrete(visible + 1)``: start the job in that slot or, last, wait for the next event. The slots hold the oldest
    waiting jobs. If more wait than are visible, and one of the others fits, waiting first shows the next ``visible``
    of them. A page on which no job fits is skipped.

    ## Observation space
    A row for each slot, and then the system as a whole: see `qenv.envs.job_observation`. It never shows a duration.

    ## Rewards
    Minus the cost until the next step, which comes whenever a waiting job fits. So steps differ in length.

    ## Starting state
    An empty system, before a window of the log's jobs or of drawn ones.

    ## Episode end
    Terminated when the window's jobs have all left. Truncated if some are left that no shift can hold.

    ## Information
    ``action_mask``, ``repaired``, ``now`` in seconds and ``first``, the window's first job in the log's part. The last
    step adds ``waits``, each job's in seconds.
    """

    metadata = {"render_modes": list(rendering.MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        scenario: Scenario,
        windows: Windows,
        visible: int,
        on_infeasible: str,
        render_mode: str | None,
    ) -> None:
        self.render_mode = rendering.checked_mode(render_mode)
        self.visible = at("visible", whole(1, MOST_VISIBLE), visible)
        self.action_space = gym.spaces.Discrete(self.visible + 1)
        self.observation_space = observation_space(len(scenario.capacities), self.visible)
        self._scenario = scenario
        self._windows = windows
        self._without_preemption = scenario.replace(preemptive=False) if scenario.preemptive else scenario
        self._built: dict[object, tuple[Any, Discipline | Policy]] = {}  # for `action_of`, by name or by id
        self._strict = at("on_infeasible", one_of("repair", "raise"), on_infeasible) == "raise"
        self._scales = scales_of(scenario)
        self._observation_size = math.prod(self.observation_space.shape or ())
        self._was_reset = False
        self._np_random = None

    def __getstate__(self) -> dict[str, Any]:
        """Built policies cannot be pickled, and are built again when needed."""
        return vars(self) | {"_built": {}}

    def _current_scenario(self) -> Scenario:
        return self._scenario

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        first = self._windows.requested(options)
        super().reset(seed=seed)
        self._first, jobs = self._windows.next(self.np_random, first)
        model = model_of(self._scenario)
        period = self._windows.period
        self._engine, info = engine_for(self._scenario, jobs, period)
        self._episode = Episode(
            present=new_present(len(jobs.kind)),
            first_shown=np.zeros(1, dtype=np.int64),
            grid=info.grid,
            free=np.zeros(model.n_resources),
            capacity=np.zeros(model.n_resources),
            holding_cost=model.cost / period,
            abandonment_cost=model.abandonment_cost,
            n_present=np.zeros(model.n_classes, dtype=np.int64),
            cost=np.zeros(1),
        )
        request = info.request.copy()  # Kernels need it contiguous and writable.
        self._queue = Columns(self._engine.need / info.grid, request, self._engine.arrival, self._engine.job_class)
        self._adviser = Adviser(self._without_preemption, jobs, self._engine, self._episode.present)
        self._was_reset = True
        self._has_ended = False
        return self._play(_WAIT, repaired=False)

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        if not self._was_reset or self._has_ended:
            raise gym.error.ResetNeeded("call reset() before step(), and again once an episode has ended")
        slot = self._checked(action)
        repaired = not self._mask[slot] and not is_over(self._engine)
        if repaired and self._strict:
            why = "no further event will come" if slot == self.visible else "that slot holds no job that fits"
            raise InfeasibleActionError(f"the action {slot} is masked: {why}")
        if repaired:
            slot = self.visible if self._mask[-1] else int(self._mask.argmax())
        position = _WAIT if slot == self.visible or is_over(self._engine) else int(self._episode.first_shown[0]) + slot
        if position != _WAIT:
            self._adviser.note_start(position)
        observation, info = self._play(position, repaired)
        reward = -float(self._episode.cost[0])
        self._episode.cost[0] = 0
        if not is_over(self._engine):
            return observation, reward, False, False, info
        self._has_ended = True
        info["waits"] = waiting_times(self._engine)
        truncated = bool(self._engine.counters[PRESENT])
        return observation, reward, not truncated, truncated, info

    def _checked(self, action: Any) -> int:
        if isinstance(action, int | np.integer) and 0 <= action <= self.visible:
            return int(action)
        is_one_number = hasattr(action, "item") and math.prod(action.shape) == 1
        return at("action", whole(0, self.visible), action.item() if is_one_number else action)

    def _play(self, position: int, repaired: bool) -> tuple[Observations, dict[str, Any]]:
        observation = np.zeros(self._observation_size, dtype=np.float32)
        self._mask = np.zeros(self.visible + 1, dtype=np.bool_)
        arguments = (self._engine, self._episode, self._scales, self._queue, observation, self._mask)
        step = bound(_step, position, *arguments)
        while not step(position, *arguments) and not is_over(self._engine):
            position = _GO_ON
        now = float(self._engine.now[0])
        info = {"action_mask": self._mask.astype(np.int8), "repaired": repaired, "now": now, "first": self._first}
        return observation, info

    def _require_reset(self) -> None:
        if not self._was_reset:
            raise gym.error.ResetNeeded("call reset() first")

    def action_masks(self) -> Flags:
        """Which slots hold a job that fits, and last, whether there is anything to wait for."""
        self._require_reset()
        return self._mask.copy()

    def sample_feasible(self) -> int:
        """A random feasible action, from the action space's generator."""
        self._require_reset()
        return int(self.action_space.sample(self._mask.astype(np.int8)))

    def action_of(self, policy: Any) -> int:
        """What a policy does here: a name such as ``"easy"``, or anything else that `qbench.replay` takes."""
        self._require_reset()
        if is_over(self._engine):
            return self.visible
        key = policy if isinstance(policy, str) else id(policy)
        if key not in self._built:
            if len(self._built) == _POLICIES_KEPT:
                self._built.clear()
            self._built[key] = policy, self._build(policy, self._without_preemption)  # Kept, so the id stays its own.
        slots = self._adviser.positions(self._built[key][1]) - self._episode.first_shown[0]
        return next((slot for slot in slots.tolist() if 0 <= slot < self.visible and self._mask[slot]), self.visible)

    def _build(self, policy: Any, scenario: Scenario) -> Discipline | Policy:
        """What `action_of` was given, for the engine. Names are known only to the packages above this one."""
        raise NotImplementedError

    def render(self) -> Any:
        """The jobs present, by class. Each is drawn with its class's need."""
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode: pass 'ansi' or 'rgb_array' to gym.make")
            return None
        self._require_reset()
        present, n_present = self._episode.present, self._episode.n_present
        served = np.bincount(self._engine.job_class[present.running[: present.n_running[0]]], minlength=len(n_present))
        snapshot = rendering.Snapshot(int(self._engine.counters[PERIOD]), n_present.copy(), served)
        return rendering.render(self._scenario, snapshot, self.render_mode)


@kernel
def _step(
    position: int,
    engine: Engine,
    episode: Episode,
    scales: Scales,
    queue: Columns,
    observation: Observations,
    mask: Flags,
) -> bool:
    """Start the waiting job at this position, or wait, and show the next choice. False at the end and for a pause."""
    present = episode.present
    visible = len(mask) - 1
    first = episode.first_shown[0]
    if position >= 0:
        start_listed(engine, present, present.waiting[position])
    else:
        first = first + visible if position == _WAIT else present.n_waiting[0]
    fitting = first_fitting(engine, present, first)
    while fitting < 0:
        before = engine.now[0]
        if not advance(engine):
            mask[visible] = True  # Masked sampling needs some action, even after the end.
            return False
        update_present(engine, present)
        _add_cost(engine, episode, engine.now[0] - before)
        first = 0
        fitting = first_fitting(engine, present, first)
    first += (fitting - first) // visible * visible
    episode.first_shown[0] = first

    for r in range(len(episode.grid)):
        episode.free[r] = max(engine.free[r], 0) / episode.grid[r]
        episode.capacity[r] = engine.capacity[r] / episode.grid[r]
    service = Columns(queue.need, queue.request, engine.start, queue.job_class)
    waiting = present.waiting[: present.n_waiting[0]]
    running = present.running[: present.n_running[0]]
    now = engine.now[0]
    free, capacity = episode.free, episode.capacity
    observe_jobs(scales, now, free, capacity, queue, waiting, first, service, running, observation, mask)
    mask[visible] = next_time(engine) < math.inf or first_fitting(engine, present, first + visible) >= 0
    return True


@inlined
def _add_cost(engine: Engine, episode: Episode, seconds: float) -> None:
    """That of the time up to the events that the engine has just reported, and of those events."""
    for k in range(len(episode.n_present)):
        episode.cost[0] += episode.holding_cost[k] * episode.n_present[k] * seconds
    for event in range(engine.counters[EVENTS]):
        k = engine.job_class[engine.event_job[event]]
        episode.n_present[k] += 1 if joins(engine.event_type[event]) else -1
        if engine.event_type[event] == LEAVES_QUEUE and engine.status[engine.event_job[event]] == ABANDONED:
            episode.cost[0] += episode.abandonment_cost[k]
