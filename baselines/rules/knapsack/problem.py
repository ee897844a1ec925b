"""One knapsack problem, and exact comparisons between its packings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qenv.periods.feasibility import fitting, occupy
from qenv.scenario.model import Floats, Ints
from qenv.support.jit import helper, inlined

TIE = 1e-9
_DIGIT_BITS = 32  # 128 items × 2**20 jobs × one digit stays within 64 bits.


class Problem(NamedTuple):
    """The caller fills in ``weight``, ``most`` and ``room``; the answer is left in ``take``."""

    need: Ints  # (item, resource)
    size: Floats  # per item: the first objective, in whole units; all 0 if there is none
    digits: Ints  # (digit, item): the same sizes in full, lowest digit first, since they can pass 2**53
    weight: Floats
    most: Ints
    room: Ints
    take: Ints
    scarce: Ints  # per resource: 1 if it can run out
    left: Ints  # per resource: working space


def new_problem(need: Ints, sizes: Sequence[int]) -> Problem:
    items, resources = need.shape
    shifts = range(0, max(sizes, default=0).bit_length(), _DIGIT_BITS)
    digits = [[(size >> shift) % 2**_DIGIT_BITS for size in sizes] for shift in shifts]
    return Problem(
        need=need,
        size=np.array(sizes, dtype=float) if sizes else np.zeros(items),
        digits=np.array(digits, dtype=np.int64).reshape(len(shifts), items),
        weight=np.zeros(items),
        most=np.zeros(items, dtype=np.int64),
        room=np.zeros(resources, dtype=np.int64),
        take=np.zeros(items, dtype=np.int64),
        scarce=np.zeros(resources, dtype=np.int64),
        left=np.zeros(resources, dtype=np.int64),
    )


@inlined
def total(prices: Floats, counts: Ints) -> float:
    result = 0.0
    for k in range(len(counts)):
        result += prices[k] * counts[k]
    return result


@helper
def tie_width(best: float, base: float) -> float:
    """Weights this close to the best are tied. ``base`` is the weight of the jobs already in service."""
    return TIE * (base + best)


@helper
def compare_sizes(digits: Ints, first: Ints, second: Ints) -> int:
    """The sign of the first packing's size less the second's, by long subtraction."""
    carry, differs = 0, False
    for digit in range(len(digits)):
        for k in range(len(first)):
            carry += digits[digit, k] * (first[k] - second[k])
        if carry % 2**_DIGIT_BITS:
            differs = True
        carry >>= _DIGIT_BITS
    if carry < 0:
        return -1
    return 1 if carry or differs else 0


@helper
def fits(problem: Problem, counts: Ints) -> bool:
    """Whether these counts are a packing. If so, ``problem.left`` is the room that they leave."""
    for r in range(len(problem.room)):
        problem.left[r] = problem.room[r]
    for k in range(len(counts)):
        if not 0 <= counts[k] <= problem.most[k]:
            return False
        occupy(problem.need[k], problem.left, counts[k])
    for r in range(len(problem.room)):  # noqa: SIM110 (Numba has no generators)
        if problem.left[r] < 0:
            return False
    return True


@helper
def top_up(problem: Problem, counts: Ints) -> None:
    """Add jobs to a packing, the heaviest first, until no more fits."""
    while fits(problem, counts):
        heaviest, extra = -1, 0
        for k in range(len(counts)):
            if heaviest < 0 or problem.weight[k] > problem.weight[heaviest]:
                more = fitting(problem.need[k], problem.left, problem.most[k] - counts[k])
                if more:
                    heaviest, extra = k, more
        if heaviest < 0:
            return
        counts[heaviest] += extra
