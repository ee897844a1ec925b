"""A compiled rule: how it decides in `allocate`, in the simulator and in a replay."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.rules.holding import (
    UNLIMITED,
    Holding,
    Moment,
    drain,
    drains_in_force,
    holding_of,
    longest_queue_counted,
    offer,
)
from baselines.rules.knapsack import EFFORT, PAUSE_EFFORT, Knapsack, collect, new_knapsack, pack, worst_effort
from baselines.rules.modifiers import Modifier
from qenv.events import engine
from qenv.events.disciplines import Replayer
from qenv.events.engine import Problem, State, run_jobs
from qenv.events.view import View, describe
from qenv.periods.dynamics import Lanes, new_lanes
from qenv.periods.feasibility import choose_randomly, find_room, fitting, occupy
from qenv.periods.playing import LANES, PERIOD, STEPS, Player, Run, play_period
from qenv.periods.policy import CompiledPolicy
from qenv.periods.shortfall import report
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, Model, grid_units, model_of, real_capacity
from qenv.support.jit import helper, inlined, kernel

KNAPSACK, PRIORITY, RANDOM = 0, 1, 2
_WAITING, _BUSY = 0, 1
_MEMO_SLOTS = 2**14
_EMPTY, _NO_KEY = -1, -2


class Recipe(NamedTuple):
    kind: int
    value: Floats  # the score of serving one job, before it is multiplied by jobs ** power
    power: float
    order: Ints
    holding: Holding
    spare: Floats  # (period, resource): the capacity that the grid rounds away
    level: Ints  # per period: equal for periods in which equal states get equal decisions
    counted: Ints  # per class: longer queues get the same decision, unless the weights depend on them
    bits: Ints  # (waiting or busy, class): field widths in a state's memo key; all 0 if it does not fit


class Desk(NamedTuple):
    """What one thread decides with."""

    sack: Knapsack
    started: Ints  # per class: the decision
    room: Ints


@inlined
def _choose(need: Ints, recipe: Recipe, jobs: Ints, busy: Ints, sack: Knapsack) -> bool:
    """From the jobs and the room on offer in ``sack.problem``, into its ``take``. False if the search was cut short."""
    problem = sack.problem
    if recipe.kind == PRIORITY:
        for k in recipe.order:
            problem.take[k] = fitting(need[k], problem.room, problem.most[k])
            occupy(need[k], problem.room, problem.take[k])
        return True
    longest, base = 1, 0.0
    for k in range(len(jobs)):
        longest = max(longest, jobs[k])
    for k in range(len(problem.most)):
        problem.weight[k] = recipe.value[k]
        if recipe.power:
            problem.weight[k] *= (jobs[k] / longest) ** recipe.power  # Scaled, so that it cannot overflow.
        base += problem.weight[k] * busy[k]
    return pack(sack, base) == 0


@inlined
def _decide_one(need: Ints, recipe: Recipe, now: Moment, jobs: Ints, room: Ints, sack: Knapsack) -> bool:
    """Fills in ``now.started``. ``jobs`` are those present, less any that cannot start. False if cut short."""
    for k in range(len(need)):
        now.started[k] = 0
    for r in range(len(room)):
        now.room[r] = room[r]
    if len(recipe.holding.drains) and drain(need, recipe.holding, now, jobs, sack.problem):
        return True
    proven = True
    for tier in range(len(recipe.holding.kept)):
        offer(recipe.holding, tier, now, jobs, sack.problem)
        proven &= _choose(need, recipe, jobs, now.busy, sack)
        for k in range(len(need)):
            now.started[k] += sack.problem.take[k]
            occupy(need[k], now.room, sack.problem.take[k])
    return proven


@kernel
def _decide(model: Model, recipe: Recipe, t: int, lanes: Lanes, lo: int, hi: int, desk: Desk, memo: Ints) -> None:
    """Fill ``lanes.served``. A few states recur all the time, so answers are kept in a (slot, key or answer) memo."""
    take, bits = desk.started, recipe.bits[_WAITING]
    if recipe.kind == RANDOM:
        choose_randomly(model, t, lanes, take, lo, hi)
        return
    find_room(model, t, lanes, lo, hi)
    keys, answers, mask = lanes.ints[0, lo:hi], lanes.ints[1, lo:hi], np.uint64(len(memo) - 1)
    _write_keys(model, recipe, t, lanes, keys, lo, hi)
    left = UNLIMITED if model.cycle else model.horizon - t
    for i in range(hi - lo):
        slot = (np.uint64(keys[i]) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(44) & mask
        if memo[slot, 0] == keys[i]:
            answers[i] = memo[slot, 1]
            continue
        jobs = lanes.jobs[:, lo + i]
        now = Moment(jobs, lanes.busy[:, lo + i], model.capacity[t], recipe.spare[t], left, take, desk.room)
        proven = _decide_one(model.need, recipe, now, jobs, lanes.room[:, lo + i], desk.sack)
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
    """Each lane's state as one number, if it fits in one."""
    if recipe.bits[_WAITING, 0] == 0:
        keys[:] = _NO_KEY
        return
    keys[:] = recipe.level[t]
    for k in range(len(model.need)):
        jobs, busy = lanes.jobs[k, lo:hi], lanes.busy[k, lo:hi]
        waiting_bits, busy_bits = recipe.bits[_WAITING, k], recipe.bits[_BUSY, k]
        most = (1 << waiting_bits) - 1 if recipe.power else recipe.counted[k]
        for i in range(hi - lo):
            keys[i] = (keys[i] << busy_bits | busy[i]) << waiting_bits | min(jobs[i] - busy[i], most)
    if recipe.power:  # The weights depend on the whole queue, so a clipped one cannot be looked up.
        for k in range(len(model.need)):
            jobs, busy = lanes.jobs[k, lo:hi], lanes.busy[k, lo:hi]
            too_long = 1 << recipe.bits[_WAITING, k]
            for i in range(hi - lo):
                keys[i] = _NO_KEY if jobs[i] - busy[i] >= too_long else keys[i]


@kernel
def _play(model: Model, recipe: Recipe, desk: Desk, memo: Ints, lanes: Lanes, run: Run) -> int:
    """Returns the number of decisions made."""
    decisions = 0
    while run.place[STEPS] and desk.sack.record[EFFORT] < PAUSE_EFFORT:
        decisions += run.place[LANES]
        _decide(model, recipe, run.place[PERIOD], lanes, 0, run.place[LANES], desk, memo)
        play_period(model, lanes, run)
    return decisions


@kernel
def _replay(need: Ints, recipe: Recipe, desk: Desk, p: Problem, s: State, view: View, once: bool) -> tuple[int, int]:
    """Returns whether the replay is FINISHED or PAUSED, and the number of decisions made."""
    decisions = 0
    while desk.sack.record[EFFORT] < PAUSE_EFFORT and not (once and decisions):
        status = engine.DECIDE if once else run_jobs(p, s)
        if status != engine.DECIDE:
            return status, decisions
        describe(p, s, view)
        # The slices have the type of a lane's column, so that one compiled copy of the search serves both.
        present, busy, left = view.present[::1], view.busy[::1], np.int64(UNLIMITED)
        now = Moment(present, busy, view.capacity, view.spare, left, desk.started, desk.room)
        _decide_one(need, recipe, now, view.jobs[::1], view.room[::1], desk.sack)
        for k in range(len(need)):
            s.target[k] = view.busy[k] + desk.started[k]
        decisions += 1
    return engine.PAUSED, decisions


def _new_memo(decisions: int) -> Ints:
    return np.full((min(_MEMO_SLOTS, 1 << decisions.bit_length()), 2), _EMPTY, dtype=np.int64)


def _key_fields(model: Model, counted: Ints, levels: int, whole_queue: bool) -> Ints:
    bits = np.zeros((2, model.n_classes), dtype=np.int64)
    bits[_WAITING] = [int(most).bit_length() for most in counted]
    if not model.preemptive:
        bits[_BUSY] = [int(most).bit_length() for most in model.max_served]
    spare = 62 - levels.bit_length() - bits.sum()
    if spare < 0:
        return np.zeros_like(bits)
    if whole_queue:
        bits[_WAITING] += min(spare // model.n_classes, 20)
    return bits


def _recipe(
    scenario: Scenario, kind: int, value: Floats, power: float, order: Ints, modifiers: Sequence[Modifier]
) -> Recipe:
    model, holding = model_of(scenario), holding_of(scenario, modifiers)
    left = np.full(model.horizon + 1, UNLIMITED) if model.cycle else np.arange(model.horizon, -1, -1)
    spare = np.zeros(model.capacity.shape)
    if holding.kept.any():
        spare = np.maximum(real_capacity(scenario) / grid_units(scenario) - model.capacity, 0)
    conditions = np.column_stack([model.capacity, spare.view(np.int64), drains_in_force(holding, left)])
    changes = np.append(True, (conditions[1:] != conditions[:-1]).any(axis=1))  # Sorting every row would be slow.
    levels, level = np.unique(conditions[changes], axis=0, return_inverse=True)
    counted = model.max_served + longest_queue_counted(holding)
    return Recipe(
        kind=kind,
        value=value,
        power=power,
        order=order,
        holding=holding,
        spare=spare,
        level=level.ravel()[changes.cumsum() - 1].astype(np.int64),
        counted=counted,
        bits=_key_fields(model, counted, len(levels), whole_queue=power != 0),
    )


class Rule(CompiledPolicy):
    """A compiled rule. `baselines.rules.index` makes them."""

    modifiers: tuple[Modifier, ...] = ()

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
        self._peak, self._first_objective = self.model.capacity.max(axis=0), first_objective
        self._recipe_with = functools.partial(
            _recipe, scenario, kind, np.full(self.model.n_classes, value), float(power), np.array(order, dtype=np.int64)
        )
        self.recipe = self._recipe_with(())
        self._generator = np.random.default_rng(seed)
        if kind == KNAPSACK:
            self._lanes = int(4 * PAUSE_EFFORT / worst_effort(self.model.need, self._peak))

    def hold_back(self, modifiers: Sequence[Modifier]) -> None:
        self.modifiers, self.recipe = tuple(modifiers), self._recipe_with(modifiers)

    def _new_desk(self) -> Desk:
        sack = new_knapsack(self.model.need, self._peak, self._first_objective)
        return Desk(sack, started=np.zeros_like(self.model.max_served), room=np.zeros_like(self._peak))

    def _allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        lanes, desk, memo = new_lanes(self.model, len(jobs)), self._new_desk(), _new_memo(len(jobs))
        lanes.jobs[:], lanes.busy[:] = jobs.T, busy.T
        if not self.deterministic:
            lanes.keys[:] = self._generator.integers(2**64, size=len(jobs), dtype=np.uint64)
        for lo in range(0, len(jobs), self._lanes):
            _decide(self.model, self.recipe, t, lanes, lo, min(lo + self._lanes, len(jobs)), desk, memo)
        report(collect(desk.sack, len(jobs)))
        return lanes.served.T.copy()

    def _player(self) -> Player:
        desk, memo = self._new_desk(), _new_memo(_MEMO_SLOTS)

        def play(lanes: Lanes, run: Run) -> None:
            decisions = _play(self.model, self.recipe, desk, memo, lanes, run)
            report(collect(desk.sack, decisions))

        return play

    def _replayer(self, once: bool = False) -> Replayer | None:
        if self.recipe.kind == RANDOM:
            return None
        desk = self._new_desk()

        def replay(problem: Problem, state: State, view: View) -> int:
            status, decisions = _replay(self.model.need, self.recipe, desk, problem, state, view, once)
            report(collect(desk.sack, decisions))
            return status

        return replay
