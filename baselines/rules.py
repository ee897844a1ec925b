"""Rules that need no training: one knapsack with different weights, strict priorities, and chance."""

from typing import NamedTuple

import numpy as np

from baselines.knapsack import Knapsack, new_knapsack, pack
from qenv.dynamics import Lanes, new_lanes
from qenv.feasibility import choose_randomly, find_room, fitting, occupy
from qenv.jit import helper, kernel
from qenv.model import Floats, Ints, Model, model_of, sizes
from qenv.policy import BasePolicy
from qenv.sampling import Keys
from qenv.scenario import Scenario
from qenv.simulation import Player, Tally, play_period, start_batch

_KNAPSACK, _PRIORITY, _RANDOM = 0, 1, 2
_MEMO_SLOTS = 2**14


class Recipe(NamedTuple):
    kind: int
    value: Floats  # the score of serving one job, before it is multiplied by jobs ** power
    power: float
    bonus: Floats  # a lexicographic first objective, in multiples of tier
    tier: float
    order: Ints
    level: Ints  # per period: equal for periods with equal capacities
    bits: Ints  # (waiting or busy, class): field widths in a state's memo key; all 0 if it does not fit


class Work(NamedTuple):
    sack: Knapsack
    memo: Ints  # (slot, key or packed allocation)


@helper
def decide_one(model: Model, recipe: Recipe, lanes: Lanes, i: int, sack: Knapsack) -> None:
    """Leaves the number of jobs to start in ``sack.take``."""
    for r in range(len(sack.room)):
        sack.room[r] = lanes.room[r, i]
    longest, base = 1, 0.0
    for k in range(len(sack.most)):
        sack.most[k] = lanes.jobs[k, i] - lanes.busy[k, i]
        longest = max(longest, lanes.jobs[k, i])
    if recipe.kind == _PRIORITY:
        for k in recipe.order:
            sack.take[k] = fitting(model.need[k], sack.room, sack.most[k])
            occupy(model.need[k], sack.room, sack.take[k])
        return
    for k in range(len(sack.most)):
        value = recipe.value[k]
        if recipe.power:
            value *= (lanes.jobs[k, i] / longest) ** recipe.power  # Scaled, so that it cannot overflow.
        base += value * lanes.busy[k, i]
        sack.weight[k] = value + recipe.bonus[k]
    pack(sack, base, recipe.tier)


@kernel
def _decide(model: Model, recipe: Recipe, t: int, lanes: Lanes, n: int, work: Work) -> None:
    """Fill ``lanes.served``. A few states recur all the time, so answers are kept in a direct-mapped memo."""
    sack, memo, classes = work.sack, work.memo, len(model.need)
    if recipe.kind == _RANDOM:
        choose_randomly(model, t, lanes, sack.take, 0, n)
        return
    find_room(model, t, lanes, 0, n)
    if recipe.bits[0, 0] == 0:
        for i in range(n):
            decide_one(model, recipe, lanes, i, sack)
            for k in range(classes):
                lanes.served[k, i] = lanes.busy[k, i] + sack.take[k]
        return

    keys, packed = lanes.ints[0, :n], lanes.ints[1, :n]
    keys[:], packed[:] = recipe.level[t], 0
    for k in range(classes):
        jobs, busy, low, high = lanes.jobs[k, :n], lanes.busy[k, :n], recipe.bits[0, k], recipe.bits[1, k]
        most = (1 << low) - 1 if recipe.power else model.max_served[k]
        for i in range(n):
            keys[i] = (keys[i] << high | busy[i]) << low | min(jobs[i] - busy[i], most)
        if recipe.power:  # The weights depend on the whole queue, so a clipped one cannot be looked up.
            for i in range(n):
                packed[i] |= jobs[i] - busy[i] > most
    mask = np.uint64(len(memo) - 1)
    for i in range(n):
        slot = (np.uint64(keys[i]) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(44) & mask
        if memo[slot, 0] == keys[i] and not packed[i]:
            packed[i] = memo[slot, 1]
            continue
        decide_one(model, recipe, lanes, i, sack)
        answer = 0
        for k in range(classes - 1, -1, -1):
            answer = answer << recipe.bits[0, k] | sack.take[k]
        if not packed[i]:
            memo[slot, 0], memo[slot, 1] = keys[i], answer
        packed[i] = answer
    for k in range(classes):
        served, busy, low = lanes.served[k, :n], lanes.busy[k, :n], recipe.bits[0, k]
        for i in range(n):
            served[i] = busy[i] + (packed[i] & (1 << low) - 1)
            packed[i] >>= low


@kernel
def _play(model: Model, recipe: Recipe, work: Work, lanes: Lanes, tally: Tally, keys: Keys, initial: Ints) -> None:
    for first in range(0, len(keys), len(lanes.keys)):
        n = start_batch(lanes, keys, initial, first)
        for t in range(model.horizon):
            _decide(model, recipe, t, lanes, n, work)
            play_period(model, t, lanes, tally, first, n)


def _key_fields(model: Model, levels: int, whole_queue: bool) -> Ints:
    width = np.array([int(most).bit_length() for most in model.max_served])
    bits = np.array([width, width * (not model.preemptive)], dtype=np.int64)
    spare = 62 - levels.bit_length() - bits.sum()
    if whole_queue:
        bits[0] += min(spare // model.n_classes, 20)
    return bits * (spare >= 0)


class Rule(BasePolicy):
    """A compiled rule. The functions below make them."""

    def __init__(
        self,
        scenario: Scenario,
        name: str,
        kind: int = _KNAPSACK,
        *,
        value: Floats | float = 0.0,
        power: float = 0.0,
        bonus: Floats | float = 0.0,
        tier: float = 0.0,
        order: list[int] | None = None,
    ) -> None:
        super().__init__(scenario, name)
        self.deterministic = kind != _RANDOM
        zeros = np.zeros(self.model.n_classes)
        levels, level = np.unique(self.model.capacity, axis=0, return_inverse=True)
        self._peak = levels.max(axis=0)
        self.recipe = Recipe(
            kind, zeros + value, float(power), zeros + bonus, float(tier), np.array(order or [], dtype=np.int64),
            level.ravel().astype(np.int64), _key_fields(self.model, len(levels), power != 0),
        )  # fmt: skip
        self._generator = np.random.default_rng(0)

    def workspace(self, decisions: int) -> Work:
        slots = min(_MEMO_SLOTS, 1 << decisions.bit_length())
        return Work(new_knapsack(self.model.need, self._peak), np.full((slots, 2), -1, dtype=np.int64))

    def _allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        lanes = new_lanes(self.model, len(jobs))
        lanes.jobs[:], lanes.busy[:] = jobs.T, busy.T
        if not self.deterministic:
            lanes.keys[:] = self._generator.integers(2**64, size=len(jobs), dtype=np.uint64)
        _decide(self.model, self.recipe, t, lanes, len(jobs), self.workspace(len(jobs)))
        return lanes.served.T.copy()

    def _player(self) -> Player:
        work = self.workspace(_MEMO_SLOTS)
        return lambda *batch: _play(self.model, self.recipe, work, *batch)


def _cmu(scenario: Scenario) -> Floats:
    model = model_of(scenario)
    return model.cost * model.service


def idle_aware(scenario: Scenario, name: str, gamma: float) -> Rule:
    """The paper's integer program (6): Σ c μ a + Γ · servers used."""
    return Rule(scenario, name, value=_cmu(scenario) + gamma * sizes(scenario)[0])


def idle_avoid(scenario: Scenario, name: str) -> Rule:
    """Servers used, then Σ c μ a. The least step in servers outweighs any sum of c μ."""
    size, step = sizes(scenario)
    tier = 2 * float(_cmu(scenario) @ model_of(scenario).max_served) or 1.0
    return Rule(scenario, name, value=_cmu(scenario), bonus=np.rint(size / step) * tier, tier=tier)


def max_weight(scenario: Scenario, name: str, beta: float) -> Rule:
    """The paper's integer program (13): Σ c μ a · jobs^β."""
    return Rule(scenario, name, value=_cmu(scenario), power=beta)


def cmu_theta(scenario: Scenario, name: str) -> Rule:
    """Σ (c + θ · price) μ / θ · a, for jobs that abandon with chance θ.

    Nobody waits beyond the horizon, so the divisor is at least 1 / T. That keeps patient classes finite.
    """
    model = model_of(scenario)
    waiting_cost = model.cost + model.abandonment * model.abandonment_cost
    return Rule(scenario, name, value=waiting_cost * model.service / np.maximum(model.abandonment, 1 / model.horizon))


def priority(scenario: Scenario, name: str, first: list[int]) -> Rule:
    """As many as fit of each class in turn: those in ``first``, then the rest as listed."""
    return Rule(scenario, name, _PRIORITY, order=first + [k for k in range(len(scenario.classes)) if k not in first])


def most_servers_first(scenario: Scenario, name: str) -> Rule:
    return priority(scenario, name, np.argsort(-sizes(scenario)[0], kind="stable").tolist())


def random_rule(scenario: Scenario, name: str) -> Rule:
    return Rule(scenario, name, _RANDOM)
