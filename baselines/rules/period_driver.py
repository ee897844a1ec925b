"""Applying a rule to many states at once, and playing periods under it."""

import numpy as np

from baselines.rules.decision import RANDOM, RuleParameters, Workspace, decide
from baselines.rules.knapsack import EFFORT, PAUSE_EFFORT
from baselines.rules.restrictions import (
    UNLIMITED,
    DecisionState,
)
from qenv.periods.dynamics import Lanes
from qenv.periods.feasibility import choose_randomly, find_room
from qenv.periods.playing import LANES, PERIOD, STEPS, Run, play_period
from qenv.scenario.model import Ints, Model
from qenv.support.jit import helper, kernel

_WAITING, _BUSY = 0, 1
MEMO_SLOTS = 2**14
_EMPTY, _NO_KEY = -1, -2


@kernel
def decide_lanes(
    model: Model, parameters: RuleParameters, t: int, lanes: Lanes, lo: int, hi: int, workspace: Workspace, memo: Ints
) -> None:
    """Fill ``lanes.served``. A few states recur all the time, so answers are kept in a (slot, key or answer) memo."""
    take = workspace.started
    bits = parameters.bits[_WAITING]
    if parameters.kind == RANDOM:
        choose_randomly(model, t, lanes, take, lo, hi)
        return
    find_room(model, t, lanes, lo, hi)
    keys = lanes.ints[0, lo:hi]
    answers = lanes.ints[1, lo:hi]
    mask = np.uint64(len(memo) - 1)
    _write_keys(model, parameters, t, lanes, keys, lo, hi)
    left = UNLIMITED if model.cycle else model.horizon - t
    for i in range(hi - lo):
        slot = (np.uint64(keys[i]) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(44) & mask
        if memo[slot, 0] == keys[i]:
            answers[i] = memo[slot, 1]
            continue
        jobs = lanes.jobs[:, lo + i]
        state = DecisionState(
            jobs, lanes.busy[:, lo + i], model.capacity[t], parameters.spare[t], left, take, workspace.room
        )
        proven = decide(model.need, parameters, state, jobs, lanes.room[:, lo + i], workspace.knapsack)
        answers[i] = 0
        for k in range(len(take) - 1, -1, -1):
            lanes.served[k, lo + i] = lanes.busy[k, lo + i] + take[k]
            answers[i] = answers[i] << bits[k] | take[k]
        if proven and keys[i] != _NO_KEY:  # A search that was cut short is counted each time.
            memo[slot, 0], memo[slot, 1] = keys[i], answers[i]
    for k in range(len(take) if bits[0] else 0):
        served = lanes.served[k, lo:hi]
        busy = lanes.busy[k, lo:hi]
        width = bits[k]
        for i in range(hi - lo):
            served[i] = busy[i] + (answers[i] & (1 << width) - 1)
            answers[i] >>= width


@helper
def _write_keys(model: Model, parameters: RuleParameters, t: int, lanes: Lanes, keys: Ints, lo: int, hi: int) -> None:
    """Each lane's state as one number, if it fits in one."""
    if parameters.bits[_WAITING, 0] == 0:
        keys[:] = _NO_KEY
        return
    keys[:] = parameters.level[t]
    for k in range(len(model.need)):
        jobs = lanes.jobs[k, lo:hi]
        busy = lanes.busy[k, lo:hi]
        waiting_bits, busy_bits = parameters.bits[_WAITING, k], parameters.bits[_BUSY, k]
        most = (1 << waiting_bits) - 1 if parameters.power else parameters.counted[k]
        for i in range(hi - lo):
            keys[i] = (keys[i] << busy_bits | busy[i]) << waiting_bits | min(jobs[i] - busy[i], most)
    if parameters.power:  # The weights depend on the whole queue, so a clipped one cannot be looked up.
        for k in range(len(model.need)):
            jobs = lanes.jobs[k, lo:hi]
            busy = lanes.busy[k, lo:hi]
            too_long = 1 << parameters.bits[_WAITING, k]
            for i in range(hi - lo):
                keys[i] = _NO_KEY if jobs[i] - busy[i] >= too_long else keys[i]


@kernel
def play_periods(
    model: Model, parameters: RuleParameters, workspace: Workspace, memo: Ints, lanes: Lanes, run: Run
) -> int:
    """Returns the number of decisions made."""
    decisions = 0
    while run.place[STEPS] and workspace.knapsack.record[EFFORT] < PAUSE_EFFORT:
        decisions += run.place[LANES]
        decide_lanes(model, parameters, run.place[PERIOD], lanes, 0, run.place[LANES], workspace, memo)
        play_period(model, lanes, run)
    return decisions


def new_memo(decisions: int) -> Ints:
    return np.full((min(MEMO_SLOTS, 1 << decisions.bit_length()), 2), _EMPTY, dtype=np.int64)


def key_fields(model: Model, counted: Ints, levels: int, whole_queue: bool) -> Ints:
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
