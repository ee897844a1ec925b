"""Running episodes behind observations and masks: the core of the single and the vector environment."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenv import limits
from qenv.dynamics import BLOCK, Lanes, advance, lane_bytes, new_lanes
from qenv.errors import TooLargeError, choices
from qenv.feasibility import as_counts, repair, require_feasible, write_masks
from qenv.jit import bound, kernel
from qenv.model import Ints, Model, initial_jobs, model_of
from qenv.observation import Observations, period_table
from qenv.sampling import Keys, next_keys
from qenv.scenario import Scenario
from qenv.threads import in_parallel
from qenv.validation import BadValue, at, one_of

_LANES_PER_THREAD = 16_384  # Below this, waking a thread costs more than it saves.
_SHOW, _STEP = 0, 1


class Front(NamedTuple):
    """What an environment's user sends and sees, lane by lane."""

    actions: Ints  # (lane, class)
    t: Ints
    repaired: NDArray[np.bool_]
    observations: Observations  # (lane, entry)
    masks: NDArray[np.int8]  # (entry, lane)
    periods: Observations


@kernel
def _step(model: Model, lanes: Lanes, front: Front, mode: int, lo: int, end: int) -> float:
    """Step the unfinished lanes, or only refresh what they show. Returns the first lane's cost."""
    n, first = len(model.need), lo
    while lo < end:
        t, hi = front.t[lo], lo + 1
        while hi < min(end, lo + BLOCK) and front.t[hi] == t:  # Lanes in one period go together.
            hi += 1
        if mode == _STEP and t < model.horizon:
            for k in range(n):
                served, actions = lanes.served[k, lo:hi], front.actions[lo:hi]
                for i in range(hi - lo):
                    served[i] = actions[i, k]
            repair(model, t, lanes, front.repaired, lo, hi)
            advance(model, t, lanes, lo, hi)
            t += 1
            front.t[lo:hi][:] = t
        write_masks(model, t, lanes, front.masks, lo, hi)
        seen = front.observations[lo:hi]
        for k in range(n):
            jobs, busy = lanes.jobs[k, lo:hi], lanes.busy[k, lo:hi]
            for i in range(hi - lo):
                seen[i, k], seen[i, n + k] = jobs[i], busy[i]
        for j in range(front.periods.shape[1]):
            column, value = seen[:, 2 * n + j], front.periods[t, j]
            for i in range(hi - lo):
                column[i] = value
        lo = hi
    return lanes.cost[first]


class Episodes:
    """``count`` lanes, each with an episode at its own period. Arrays here are reused: copy before sharing."""

    def __init__(self, scenario: Scenario, count: int, on_infeasible: str) -> None:
        self.scenario, self.model, self.count = scenario, model_of(scenario), count
        self.strict = at("on_infeasible", one_of("repair", "raise"), on_infeasible) == "raise"
        periods, k = period_table(scenario), self.model.n_classes
        entries, options = 2 * k + periods.shape[1], int((self.model.max_served + 1).sum())
        needed = 2 * count * (lane_bytes(self.model) + 4 * entries + options)
        if needed > limits.free_memory():
            raise TooLargeError(f"num_envs = {count:,} needs {needed / 2**30:,.1f} GiB, more than is free")
        self.lanes = new_lanes(self.model, count)
        self.front = Front(
            np.zeros((count, k), dtype=np.int64),
            np.zeros(count, dtype=np.int64),
            np.zeros(count, dtype=np.bool_),
            np.zeros((count, entries), dtype=np.float32),
            np.zeros((options, count), dtype=np.int8),
            periods,
        )
        self.upcoming = self.lanes.keys.copy()  # The key of each lane's next episode.
        self.initial = initial_jobs(scenario)
        self._bind()

    def _bind(self) -> None:
        self._kernel = bound(_step, self.model, self.lanes, self.front, 0, 0, 0)
        # Views of the first lane. Copying them is the single environment's main cost.
        self.first = (
            self.front.observations[0], self.lanes.jobs[:, 0], self.lanes.busy[:, 0], self.front.masks[:, 0]
        )  # fmt: skip

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_kernel", "first")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def starting_jobs(self, options: Mapping[str, Any] | None, *other_keys: str) -> Ints:
        """The jobs that ``reset(options=…)`` asks for, as (1 or lane, class)."""
        allowed = ("jobs", *other_keys)
        for key, value in (options or {}).items():
            if key not in allowed:
                raise BadValue(value, f"unknown option. {choices(key, allowed)}", f"options[{key!r}]")
        if not options or options.get("jobs") is None:
            return self.initial[None]
        given, shape = options["jobs"], self.initial.shape
        per_lane = bool(other_keys) and np.array(given, dtype=object).ndim == 2
        jobs = as_counts(given, (self.count, *shape) if per_lane else shape, "options['jobs']")
        if jobs.max() > limits.JOBS:
            raise BadValue(int(jobs.max()), f"must be at most {limits.JOBS:,}", "options['jobs']")
        return np.atleast_2d(jobs)

    def restart(self, which: slice | NDArray[np.bool_], jobs: Ints) -> None:
        """Begin the next episode in some lanes."""
        lanes = self.lanes
        lanes.keys[which] = self.upcoming[which]
        self.upcoming[which] = next_keys(lanes.keys[which])
        lanes.jobs[:, which] = (jobs if len(jobs) == 1 else jobs[which]).T
        lanes.busy[:, which] = lanes.served[:, which] = lanes.cost[which] = 0
        self.front.t[which] = self.front.repaired[which] = 0
        self.refresh()

    def refresh(self) -> None:
        """Bring observations and masks up to date with the lanes."""
        self._run(_SHOW)

    def step(self) -> float:
        """Apply ``front.actions`` in every unfinished lane. Returns the first lane's cost."""
        if self.strict:  # Checked first, so that a refused step changes nothing.
            for t in np.unique(self.front.t[self.front.t < self.model.horizon]):
                now = self.front.t == t
                jobs, busy = self.lanes.jobs.T[now], self.lanes.busy.T[now]
                require_feasible(self.scenario, self.model, int(t), jobs, busy, self.front.actions[now], "the action")
        if self.count == 1:  # A Python call is a few percent of a single environment's step.
            return self._kernel(self.model, self.lanes, self.front, _STEP, 0, 1)
        return self._run(_STEP)

    def try_actions(self, t: Ints, jobs: Ints, busy: Ints, served: Ints, keys: Keys) -> tuple[Ints, Ints]:
        """Overwrite the first lanes with these (row, class) states, and draw their next jobs and busy."""
        lanes, front, n = self.lanes, self.front, len(t)
        front.t[:n], front.actions[:n], lanes.keys[:n] = t, served, keys
        lanes.jobs[:, :n], lanes.busy[:, :n] = jobs.T, busy.T
        self._kernel(self.model, lanes, front, _STEP, 0, n)
        return lanes.jobs[:, :n].T.copy(), lanes.busy[:, :n].T.copy()

    def _run(self, mode: int) -> float:
        if self.count < 2 * _LANES_PER_THREAD:
            return self._kernel(self.model, self.lanes, self.front, mode, 0, self.count)

        def work(part: int, parts: int) -> float:
            lo, hi = self.count * part // parts, self.count * (part + 1) // parts
            return self._kernel(self.model, self.lanes, self.front, mode, lo, hi)

        return in_parallel(work, self.count / _LANES_PER_THREAD)[0]
