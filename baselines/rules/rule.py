"""A compiled rule: how it decides in `allocate`, in the simulator and in a replay."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.rules.knapsack import EFFORT, PAUSE_EFFORT, Knapsack, collect, new_knapsack, pack, worst_effort
from qenv.events import engine
from qenv.events.disciplines import Replayer
from qenv.events.engine import Problem, State, View, describe, run_jobs
from qenv.periods.dynamics import Lanes, new_lanes
from qenv.periods.feasibility import choose_randomly, find_room, fitting, occupy
from qenv.periods.playing import LANES, PERIOD, STEPS, Player, Run, play_period
from qenv.periods.policy import CompiledPolicy
from qenv.periods.shortfall import report
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, Model
from qenv.support.jit import helper, kernel

KNAPSACK, PRIORITY, RANDOM = 0, 1, 2
_WAITING, _BUSY = 0, 1
_MEMO_SLOTS = 2**14
_EMPTY, _NO_KEY = -1, -2


class Recipe(NamedTuple):
    kind: int
    value: Floats  # the score of serving one job, before it is multiplied by jobs ** power
    power: float
    order: Ints
    level: Ints  # per period: equal for periods with equal capacities
    bits: Ints  # (waiting or busy, class): field widths in a state's memo key; all 0 if it does not fit


@helper
def _decide_one(need: Ints, recipe: Recipe, jobs: Ints, busy: Ints, room: Ints, sack: Knapsack) -> bool:
    """Leaves the number of jobs to start in ``sack.problem.take``. False if the search was cut short."""
    problem = sack.problem
    for r in range(len(room)):
        problem.room[r] = room[r]
    longest, base = 1, 0.0
    for k in range(len(jobs)):
        problem.most[k] = jobs[k] - busy[k]
        longest = max(longest, jobs[k])
    if recipe.kind == PRIORITY:
        for k in recipe.order:
            problem.take[k] = fitting(need[k], problem.room, problem.most[k])
            occupy(need[k], problem.room, problem.take[k])
        return True
    for k in range(len(problem.most)):
        problem.weight[k] = recipe.value[k]
        if recipe.power:
            problem.weight[k] *= (jobs[k] / longest) ** recipe.power  # Scaled, so that it cannot overflow.
        base += problem.weight[k] * busy[k]
    return pack(sack, base) == 0


@kernel
def _decide(model: Model, recipe: Recipe, t: int, lanes: Lanes, lo: int, hi: int, sack: Knapsack, memo: Ints) -> None:
    """Fill ``lanes.served``. A few states recur all the time, so answers are kept in a (slot, key or answer) memo."""
    take, bits = sack.problem.take, recipe.bits[_WAITING]
    if recipe.kind == RANDOM:
        choose_randomly(model, t, lanes, take, lo, hi)
        return
    find_room(model, t, lanes, lo, hi)
    keys, answers, mask = lanes.ints[0, lo:hi], lanes.ints[1, lo:hi], np.uint64(len(memo) - 1)
    _write_keys(model, recipe, t, lanes, keys, lo, hi)
    for i in range(hi - lo):
        slot = (np.uint64(keys[i]) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(44) & mask
        if memo[slot, 0] == keys[i]:
            answers[i] = memo[slot, 1]
            continue
        proven = _decide_one(
            model.need, recipe, lanes.jobs[:, lo + i], lanes.busy[:, lo + i], lanes.room[:, lo + i], sack
        )
        answers[i] = 0
        for k in range(len(take) - 1, -1, -1):
            lanes.served[k, lo + i] = lanes.busy[k, lo + i] + take[k]
            answers[i] = answers[i] << bits[k] | take[k]
        if proven and keys[i] != _NO_KEY:  # A search that was cut short is counted each time.
            memo[slot, 0], memo[slot, 1] = keys[i], answers[i]
    for k in range(len(take) if bits[0] else 0):
        served, busy, width = lanes.served[k, lo:hi], lanes.busy[k, lo:hi], bits[k]
        for i in range(hi - lo):
            served[i] = busy[i] + (answers[i] & (1 << width) - 1)
            answers[i] >>= width


@helper
def _write_keys(model: Model, recipe: Recipe, t: int, lanes: Lanes, keys: Ints, lo: int, hi: int) -> None:
    """Each lane's state as one number, if it fits in one. Queues count up to the most that could be served."""
    if recipe.bits[_WAITING, 0] == 0:
        keys[:] = _NO_KEY
        return
    keys[:] = recipe.level[t]
    for k in range(len(model.need)):
        jobs, busy = lanes.jobs[k, lo:hi], lanes.busy[k, lo:hi]
        waiting_bits, busy_bits = recipe.bits[_WAITING, k], recipe.bits[_BUSY, k]
        most = (1 << waiting_bits) - 1 if recipe.power else model.max_served[k]
        for i in range(hi - lo):
            keys[i] = (keys[i] << busy_bits | busy[i]) << waiting_bits | min(jobs[i] - busy[i], most)
    if recipe.power:  # The weights depend on the whole queue, so a clipped one cannot be looked up.
        for k in range(len(model.need)):
            jobs, busy = lanes.jobs[k, lo:hi], lanes.busy[k, lo:hi]
            too_long = 1 << recipe.bits[_WAITING, k]
            for i in range(hi - lo):
                keys[i] = _NO_KEY if jobs[i] - busy[i] >= too_long else keys[i]


@kernel
def _play(model: Model, recipe: Recipe, sack: Knapsack, memo: Ints, lanes: Lanes, run: Run) -> int:
    """Returns the number of decisions made."""
    decisions = 0
    while run.place[STEPS] and sack.record[EFFORT] < PAUSE_EFFORT:
        decisions += run.place[LANES]
        _decide(model, recipe, run.place[PERIOD], lanes, 0, run.place[LANES], sack, memo)
        play_period(model, lanes, run)
    return decisions


@kernel
def _replay(need: Ints, recipe: Recipe, sack: Knapsack, p: Problem, s: State, view: View) -> tuple[int, int]:
    """Returns whether the replay is FINISHED or PAUSED, and the number of decisions made."""
    decisions = 0
    while sack.record[EFFORT] < PAUSE_EFFORT:
        status = run_jobs(p, s)
        if status != engine.DECIDE:
            return status, decisions
        describe(p, s, view)
        # The slices have the type of a lane's column, so that one compiled copy of the search serves both.
        _decide_one(need, recipe, view.jobs[::1], view.busy[::1], view.room[::1], sack)
        for k in range(len(need)):
            s.target[k] = view.busy[k] + sack.problem.take[k]
        decisions += 1
    return engine.PAUSED, decisions


def _new_memo(decisions: int) -> Ints:
    return np.full((min(_MEMO_SLOTS, 1 << decisions.bit_length()), 2), _EMPTY, dtype=np.int64)


def _key_fields(model: Model, levels: int, whole_queue: bool) -> Ints:
    bits = np.zeros((2, model.n_classes), dtype=np.int64)
    bits[_WAITING] = [int(most).bit_length() for most in model.max_served]
    if not model.preemptive:
        bits[_BUSY] = bits[_WAITING]
    spare = 62 - levels.bit_length() - bits.sum()
    if spare < 0:
        return np.zeros_like(bits)
    if whole_queue:
        bits[_WAITING] += min(spare // model.n_classes, 20)
    return bits


class Rule(CompiledPolicy):
    """A compiled rule. `baselines.rules.index` makes them."""

    def __init__(
        self,
        scenario: Scenario,
        name: str,
        kind: int = KNAPSACK,
        *,
        value: Floats | float = 0.0,
        power: float = 0.0,
        first_objective: Sequence[int] = (),
        order: Sequence[int] = (),
        seed: int = 0,
    ) -> None:
        super().__init__(scenario, name)
        self.deterministic = kind != RANDOM
        levels, level = np.unique(self.model.capacity, axis=0, return_inverse=True)
        self.recipe = Recipe(
            kind=kind,
            value=np.full(self.model.n_classes, value),
            power=float(power),
            order=np.array(order, dtype=np.int64),
            level=level.ravel().astype(np.int64),
            bits=_key_fields(self.model, len(levels), whole_queue=power != 0),
        )
        self._peak, self._first_objective = levels.max(axis=0), first_objective
        self._generator = np.random.default_rng(seed)
        if kind == KNAPSACK:
            self._lanes = int(4 * PAUSE_EFFORT / worst_effort(self.model.need, self._peak))

    def _new_knapsack(self) -> Knapsack:
        return new_knapsack(self.model.need, self._peak, self._first_objective)

    def _allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        lanes, sack, memo = new_lanes(self.model, len(jobs)), self._new_knapsack(), _new_memo(len(jobs))
        lanes.jobs[:], lanes.busy[:] = jobs.T, busy.T
        if not self.deterministic:
            lanes.keys[:] = self._generator.integers(2**64, size=len(jobs), dtype=np.uint64)
        for lo in range(0, len(jobs), self._lanes):
            _decide(self.model, self.recipe, t, lanes, lo, min(lo + self._lanes, len(jobs)), sack, memo)
        report(collect(sack, len(jobs)))
        return lanes.served.T.copy()

    def _player(self) -> Player:
        sack, memo = self._new_knapsack(), _new_memo(_MEMO_SLOTS)

        def play(lanes: Lanes, run: Run) -> None:
            decisions = _play(self.model, self.recipe, sack, memo, lanes, run)
            report(collect(sack, decisions))

        return play

    def _replayer(self) -> Replayer | None:
        if self.recipe.kind == RANDOM:
            return None
        sack = self._new_knapsack()

        def replay(problem: Problem, state: State, view: View) -> int:
            status, decisions = _replay(self.model.need, self.recipe, sack, problem, state, view)
            report(collect(sack, decisions))
            return status

        return replay
