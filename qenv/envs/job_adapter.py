"""A model that acts in ``ResourceQueueJobs-v0``, as a job-level policy."""

import math
import warnings

import numpy as np
from gymnasium import spaces

from qenv.envs.job_observation import Columns, observation_space, observe_jobs, scales_of
from qenv.envs.predictor import Predictor
from qenv.events.job_policies import MaskedJobPolicy
from qenv.events.job_state import JobState
from qenv.periods.feasibility import as_counts
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats
from qenv.support.errors import InputError, ResultWarning


class JobModelPolicy(MaskedJobPolicy):
    """What `as_policy` returns for such a model. ``repaired`` counts its actions that were masked."""

    def __init__(self, predictor: Predictor, scenario: Scenario, visible: int) -> None:
        self.source = predictor.source
        self.name = predictor.name
        self.scenario = scenario
        self.visible = visible
        self.repaired = 0
        self._predictor = predictor
        self._scales = scales_of(scenario)
        self._space = observation_space(len(scenario.capacities), visible)
        predictor.require_spaces(self._space, spaces.Discrete(visible + 1))

    def __repr__(self) -> str:
        return f"<job-level policy {self.name}>"

    def start(self, state: JobState, may_wait: bool = True) -> list[int]:
        """The jobs that the model would start in the environment, before it waits for the next event."""
        self._check_capacity(state.capacity)
        queue = Columns(state.waiting.need, state.waiting.request, -state.waiting.waited, state.waiting.job_class)
        n_running = len(state.running.need)
        service = Columns(  # The running jobs, and then the waiting ones as if they had just started.
            need=np.concatenate([state.running.need, queue.need]),
            request=np.concatenate([state.running.request, queue.request]),
            since=np.concatenate([-state.running.elapsed, np.zeros(len(queue.need))]),
            job_class=np.concatenate([state.running.job_class, queue.job_class]),
        )
        waiting = np.arange(len(queue.need))
        running = np.arange(n_running)
        free = state.free.copy()
        first = 0
        while len(fitting := np.flatnonzero((queue.need[waiting[first:]] <= free).all(axis=1))):
            has_next_page = fitting[-1] // self.visible > fitting[0] // self.visible
            first += int(fitting[0]) // self.visible * self.visible
            observation = np.zeros(math.prod(self._space.shape), dtype=np.float32)
            mask = np.zeros(self.visible + 1, dtype=np.bool_)
            capacity = state.capacity
            observe_jobs(self._scales, 0.0, free, capacity, queue, waiting, first, service, running, observation, mask)
            mask[-1] = may_wait or has_next_page or len(running) > n_running
            slot = self._choose(observation, mask)
            if slot == self.visible:
                first += self.visible
                continue
            job = waiting[first + slot]
            free -= queue.need[job]
            waiting = np.delete(waiting, first + slot)
            running = np.append(running, n_running + job)
        return list((running[n_running:] - n_running).tolist())

    def _check_capacity(self, capacity: Floats) -> None:
        """The observation has a place for each of the scenario's resources, and shows amounts up to their peaks."""
        peak = self._scales.peak
        if len(capacity) != len(peak):
            raise InputError(
                f"the model was made for {len(peak)} resource{'s' * (len(peak) > 1)}, and this system has "
                f"{len(capacity)}. Train it on this scenario"
            )
        if (capacity > peak * (1 + 1e-9)).any():
            warnings.warn(
                "the system has more servers than the scenario that as_policy was given, and the model cannot see the "
                "extra ones. Call as_policy with this scenario",
                ResultWarning,
                stacklevel=3,
            )

    def _choose(self, observation: np.ndarray, mask: np.ndarray) -> int:
        masks = {"action_masks": mask[None].copy()} if "action_masks" in self._predictor.parameters else {}
        slot = int(as_counts(self._predictor(observation[None], **masks), (1,), "the model's actions")[0])
        if slot > self.visible:
            raise InputError(f"the model's action = {slot}: must be from 0 to {self.visible}")
        if mask[slot]:
            return slot
        self.repaired += 1
        return self.visible if mask[-1] else int(mask.argmax())
