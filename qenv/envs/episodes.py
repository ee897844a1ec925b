"""Running episodes behind observations and masks: the core of the single and the vector environment."""

import bisect
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenv.envs.variants import Variant
from qenv.periods.dynamics import BLOCK, Lanes, advance, lane_bytes, new_lanes
from qenv.periods.feasibility import (
    as_counts,
    choose_randomly,
    count_fitting,
    infeasible_rows,
    repair,
    require_feasible,
    room_left,
    write_masks,
)
from qenv.periods.observation import Observations
from qenv.periods.sampling import Keys, first_keys, next_keys, root_key
from qenv.scenario.model import Ints, Model
from qenv.support import limits
from qenv.support.errors import InputError, TooLargeError
from qenv.support.jit import bound, kernel
from qenv.support.threads import in_parallel
from qenv.support.validation import at, one_of

Flags = NDArray[np.bool_]
_LANES_PER_THREAD = 16_384  # Below this, waking a thread costs more than it saves.
_SHOW, _STEP = 0, 1


class Front(NamedTuple):
    """What an environment's user sends and sees, lane by lane."""

    actions: Ints  # (lane, class)
    t: Ints
    repaired: Flags
    observations: Observations  # (lane, entry)
    masks: NDArray[np.int8]  # (entry, lane)


class Stretch(NamedTuple):
    """Neighbouring lanes that play one scenario."""

    variant: Variant
    lo: int
    hi: int


@kernel
def _step(model: Model, periods: Observations, lanes: Lanes, front: Front, mode: int, lo: int, end: int) -> float:
    """Step the unfinished lanes, or only refresh what they show. Returns the first lane's cost."""
    n = len(model.need)
    first = lo
    while lo < end:
        t = front.t[lo]
        hi = lo + 1
        while hi < min(end, lo + BLOCK) and front.t[hi] == t:  # Lanes in one period go together.
            hi += 1
        if mode == _STEP and t < model.horizon:
            for k in range(n):
                served = lanes.served[k, lo:hi]
                actions = front.actions[lo:hi]
                for i in range(hi - lo):
                    served[i] = actions[i, k]
            repair(model, t, lanes, front.repaired, lo, hi)
            advance(model, t, lanes, lo, hi)
            t += 1
            front.t[lo:hi][:] = t
        write_masks(model, t, lanes, front.masks, lo, hi)
        seen = front.observations[lo:hi]
        for k in range(n):
            jobs = lanes.jobs[k, lo:hi]
            busy = lanes.busy[k, lo:hi]
            for i in range(hi - lo):
                seen[i, k] = jobs[i]
                seen[i, n + k] = busy[i]
        for j in range(periods.shape[1]):
            column = seen[:, 2 * n + j]
            value = periods[t, j]
            for i in range(hi - lo):
                column[i] = value
        lo = hi
    return lanes.cost[first]


class Episodes:
    """``count`` lanes, each with an episode at its own period. Arrays here are reused: copy before sharing.

    Lanes can play different variants of ``original``. They share its horizon and the layout of its masks, which
    ``model`` gives. Only with a context can they differ in what is feasible.
    """

    def __init__(self, original: Variant, count: int, on_infeasible: str) -> None:
        self.original = original
        self.count = count
        self.strict = at("on_infeasible", one_of("repair", "raise"), on_infeasible) == "raise"
        model = self.original.model
        entries = 2 * model.n_classes + original.periods.shape[1] + len(original.context)
        options = int((model.max_served + 1).sum())
        needed = 2 * count * (lane_bytes(model) + 4 * entries + options)
        if needed > limits.free_memory():
            raise TooLargeError(f"num_envs = {count:,} needs {needed / 2**30:,.1f} GiB, more than is free")
        self.lanes = new_lanes(model, count)
        self.front = Front(
            actions=np.zeros((count, model.n_classes), dtype=np.int64),
            t=np.zeros(count, dtype=np.int64),
            repaired=np.zeros(count, dtype=np.bool_),
            observations=np.zeros((count, entries), dtype=np.float32),
            masks=np.zeros((options, count), dtype=np.int8),
        )
        self.upcoming = self.lanes.keys.copy()  # The key of each lane's next episode.
        self.stretches = [Stretch(self.original, 0, count)]
        self._bind()

    def _bind(self) -> None:
        """Derive what a step reads, and what a pickle leaves out."""
        variant = self.stretches[0].variant
        self.model = variant.model
        self._periods = variant.periods
        if len(self.stretches) == 1:
            self.initial = variant.initial[None]  # (1 or lane, class)
        else:
            lengths = [hi - lo for _, lo, hi in self.stretches]
            self.initial = np.repeat([stretch.variant.initial for stretch in self.stretches], lengths, axis=0)
        for variant, lo, hi in self.stretches if self.original.has_context else ():
            self.front.observations[lo:hi, -len(variant.context) :] = variant.context
        self._kernel = bound(_step, self.model, self._periods, self.lanes, self.front, 0, 0, 0)
        self.first = self.views(0)  # Copying these is the single environment's main cost.

    def __getstate__(self) -> dict[str, Any]:
        derived = ("model", "_periods", "initial", "_kernel", "first")
        return {key: value for key, value in vars(self).items() if key not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Arrays that were pickled out of band can be read-only, or shared with whoever else holds the buffers.
        self.lanes = Lanes._make(array.copy() for array in self.lanes)
        self.front = Front._make(array.copy() for array in self.front)
        self.upcoming = self.upcoming.copy()
        self._bind()

    def views(self, lane: int) -> tuple[Observations, Ints, Ints, NDArray[np.int8]]:
        """One lane's observation, jobs, busy and flat mask."""
        front, lanes = self.front, self.lanes
        return front.observations[lane], lanes.jobs[:, lane], lanes.busy[:, lane], front.masks[:, lane]

    def variant_in(self, lane: int) -> Variant:
        return self.stretches[bisect.bisect_right(self.stretches, lane, key=lambda stretch: stretch.hi)].variant

    def alike_in_feasibility(self, lo: int, hi: int) -> list[Stretch]:
        """Lanes ``lo:hi``, in parts within which one variant's needs and capacities hold."""
        if not self.original.has_context:
            return [Stretch(self.original, lo, hi)]
        overlaps = (Stretch(each.variant, max(each.lo, lo), min(each.hi, hi)) for each in self.stretches)
        return [each for each in overlaps if each.lo < each.hi]

    def variants(self) -> list[Variant]:
        """What each lane plays."""
        return [variant for variant, lo, hi in self.stretches for _ in range(lo, hi)]

    def play(self, variants: Sequence[Variant]) -> None:
        """Give each lane its variant, or all of them the only one. Restart the lanes that this changes."""
        if all(variant is variants[0] or variant.scenario == variants[0].scenario for variant in variants):
            self.stretches = [Stretch(variants[0], 0, self.count)]
        else:
            self.stretches = []
            lo = 0
            for variant, group in itertools.groupby(variants):
                hi = lo + len(list(group))
                self.stretches.append(Stretch(variant, lo, hi))
                lo = hi
        for variant, _, _ in self.stretches:
            if variant.model.has_changes:  # They need more working space.
                self.lanes = self.lanes._replace(ints=new_lanes(variant.model, self.count).ints)
                break
        self._bind()

    def draw_keys(self, generator: np.random.Generator, which: slice | Flags) -> None:
        """Let ``generator`` decide all that is still to come in some lanes, the episodes under way included."""
        keys = first_keys(root_key(generator), 0, self.count)
        self._set_keys(keys[which], which)

    def draw_lane_keys(self, generator: np.random.Generator, lane: int) -> None:
        """The same for one lane, which then plays as a single environment would with that generator."""
        self._set_keys(first_keys(root_key(generator), 0, 1), slice(lane, lane + 1))

    def _set_keys(self, keys: Keys, which: slice | Flags) -> None:
        self.upcoming[which] = keys
        self.lanes.keys[which] = next_keys(~keys)  # Unrelated to the keys of the episodes that follow.

    def restart(self, which: slice | Flags, jobs: Ints | None = None) -> None:
        """Begin the next episode in some lanes, with their scenarios' initial jobs or these (1 or lane, class)."""
        lanes = self.lanes
        if jobs is None:
            jobs = self.initial
        lanes.keys[which] = self.upcoming[which]
        self.upcoming[which] = next_keys(lanes.keys[which])
        lanes.jobs[:, which] = (jobs if len(jobs) == 1 else jobs[which]).T
        lanes.busy[:, which] = 0
        lanes.served[:, which] = 0
        lanes.cost[which] = 0
        self.front.t[which] = 0
        self.front.repaired[which] = False
        self.refresh()

    def refresh(self) -> None:
        """Bring observations and masks up to date with the lanes."""
        self._run(_SHOW)

    def step(self) -> float:
        """Apply ``front.actions`` in every unfinished lane. Returns the first lane's cost."""
        if self.strict:  # Checked first, so that a refused step changes nothing.
            for variant, lo, hi in self.alike_in_feasibility(0, self.count):
                unfinished = lo + np.flatnonzero(self.front.t[lo:hi] < self.model.horizon)
                self._require_feasible(variant.model, unfinished, self.front.actions[unfinished], "the action")
        if self.count == 1:  # A Python call is a few percent of a single environment's step.
            return self._kernel(self.model, self._periods, self.lanes, self.front, _STEP, 0, 1)
        return self._run(_STEP)

    def step_lane(self, lane: int, action: Ints) -> float:
        """Step one lane alone, and return its cost."""
        if self.strict:
            self._require_feasible(self.variant_in(lane).model, slice(lane, lane + 1), action[None], "the action")
        self.front.actions[lane] = action
        return self._run_stretch(_STEP, self.variant_in(lane), lane, lane + 1)

    def load(self, t: int | Ints, jobs: Ints, busy: Ints) -> None:
        """Overwrite the first lanes with these (row, class) states."""
        n = len(jobs)
        self.front.t[:n] = t
        self.lanes.jobs[:, :n] = jobs.T
        self.lanes.busy[:, :n] = busy.T

    def try_actions(self, t: Ints, jobs: Ints, busy: Ints, served: Ints, keys: Keys) -> tuple[Ints, Ints]:
        """`load` these states, and draw their next jobs and busy."""
        lanes = self.lanes
        front = self.front
        n = len(t)
        self.load(t, jobs, busy)
        front.actions[:n] = served
        lanes.keys[:n] = keys
        self._kernel(self.model, self._periods, lanes, front, _STEP, 0, n)
        return lanes.jobs[:, :n].T.copy(), lanes.busy[:, :n].T.copy()

    def next_class_masks(self, chosen: Any = ()) -> Flags:
        """(lane, count): what is open to the next class, given ``chosen`` as (lane, class) for those before it."""
        layout = chosen.shape if isinstance(chosen, np.ndarray) else np.array(chosen, dtype=object).shape
        if layout == (0,):
            chosen = np.zeros((self.count, 0), dtype=np.int64)
        elif len(layout) != 2 or layout[0] != self.count:
            raise InputError(
                f"chosen has the shape {layout}, and must have ({self.count}, k): "
                "a row for each copy, with its counts for the first k classes"
            )
        else:
            chosen = as_counts(chosen, layout, "chosen")
        parts = self.alike_in_feasibility(0, self.count)
        return np.vstack([self._next_class_mask(each.model, slice(lo, hi), chosen[lo:hi]) for each, lo, hi in parts])

    def _next_class_mask(self, model: Model, which: slice, chosen: Ints) -> Flags:
        k = chosen.shape[1]
        if k >= model.n_classes:
            raise InputError(f"chosen has {k} counts, so no class is left: there are {model.n_classes}")
        jobs = self.lanes.jobs[k, which]
        busy = self.lanes.busy[k, which]
        served = np.concatenate([chosen, self.lanes.busy[k:, which].T], axis=1)
        self._require_feasible(model, which, served, "the partial action")
        room = room_left(model, self.front.t[which], served)
        most = np.minimum(jobs, busy + count_fitting(model, room)[:, k])
        counts = np.arange(int(model.max_served[k]) + 1)
        return (busy[:, None] <= counts) & (counts <= most[:, None])

    def next_class_mask_in(self, lane: int, chosen: Any) -> Flags:
        """`next_class_masks` for one lane."""
        counts = as_counts(chosen, (np.array(chosen, dtype=object).size,), "chosen")
        return self._next_class_mask(self.variant_in(lane).model, slice(lane, lane + 1), counts[None])[0]

    def sample_feasible(self, keys: Keys, first: int = 0) -> Ints:
        """(lane, class): a random feasible action for each key, in lanes ``first`` onwards."""
        parts = self.alike_in_feasibility(first, first + len(keys))
        return np.vstack([self._sample(each.model, keys[lo - first : hi - first], lo) for each, lo, hi in parts])

    def _sample(self, model: Model, keys: Keys, first: int) -> Ints:
        which = slice(first, first + len(keys))
        t = self.front.t[which]
        lanes = new_lanes(model, len(keys))
        lanes.keys[:] = keys
        lanes.jobs[:] = self.lanes.jobs[:, which]
        lanes.busy[:] = self.lanes.busy[:, which]
        order = np.zeros(model.n_classes, dtype=np.int64)
        changes = (np.flatnonzero(t[1:] != t[:-1]) + 1).tolist() if len(t) > 1 else []
        for lo, hi in itertools.pairwise([0, *changes, len(t)]):
            choose_randomly(model, int(t[lo]), lanes, order, lo, hi)
        return lanes.served.T.copy()

    def _require_feasible(self, model: Model, which: slice | Ints, served: Ints, what: str) -> None:
        """Raise about the first of these lanes, each in its own period, whose row of ``served`` is infeasible."""
        t = self.front.t[which]
        jobs = self.lanes.jobs.T[which]
        busy = self.lanes.busy.T[which]
        wrong = infeasible_rows(model, t, jobs, busy, served)
        if wrong.any():
            i = int(wrong.argmax())
            scenario = self.variant_in(int(np.arange(self.count)[which][i])).scenario
            require_feasible(scenario, model, int(t[i]), jobs[[i]], busy[[i]], served[[i]], what)

    def _run(self, mode: int) -> float:
        if len(self.stretches) == 1 and self.count < 2 * _LANES_PER_THREAD:
            return self._kernel(self.model, self._periods, self.lanes, self.front, mode, 0, self.count)
        costs = [self._run_stretch(mode, *stretch) for stretch in self.stretches]
        return costs[0]

    def _run_stretch(self, mode: int, variant: Variant, lo: int, hi: int) -> float:
        count = hi - lo
        if count < 2 * _LANES_PER_THREAD:
            return self._kernel(variant.model, variant.periods, self.lanes, self.front, mode, lo, hi)

        def work(part: int, parts: int) -> float:
            start, end = lo + count * part // parts, lo + count * (part + 1) // parts
            return self._kernel(variant.model, variant.periods, self.lanes, self.front, mode, start, end)

        return in_parallel(work, count / _LANES_PER_THREAD)[0]
