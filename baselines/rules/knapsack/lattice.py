"""Finding the directions in which a set of packings is thin, by Lenstra, Lenstra and Lovász's reduction.

The packings that could beat a good one lie in a sliver along the capacity limits. Fixing one count at a time
walks the sliver's whole length. Fixing whole-number combinations of counts, the thinnest first, cuts across it,
and leaves only a few values to try for each.

The set's shape is an upper triangular matrix: ``shape @ step`` is about 1 long for a step that just crosses it.
"""

import math

import numpy as np

from qenv.scenario.model import Floats
from qenv.support.jit import helper, inlined

_LOVASZ = 0.9


@inlined
def _rotate(upper: Floats, lower: Floats, first: int, count: int) -> None:
    """Turn two rows so that ``lower[first]`` becomes 0. Lengths stay as they were."""
    length = math.sqrt(upper[first] ** 2 + lower[first] ** 2)
    cosine = upper[first] / length
    sine = lower[first] / length
    for j in range(first, count):
        upper[j], lower[j] = cosine * upper[j] + sine * lower[j], cosine * lower[j] - sine * upper[j]


@helper
def narrow(shape: Floats, count: int, limit: Floats) -> None:
    """Take in that ``limit @ step`` varies by at most 1 across the set. ``limit`` is used up."""
    for i in range(count):
        if limit[i]:
            _rotate(shape[i], limit, i, count)


@helper
def find_directions(shape: Floats, count: int, directions: Floats, allowance: float) -> float:
    """Fill ``directions`` with whole-number combinations of the counts, the thinnest last. Returns the effort.

    They take whole values exactly where the counts do, also if the ``allowance`` stops this early.
    """
    for i in range(count):
        for j in range(count):
            directions[i, j] = 1.0 if i == j else 0.0
    i, effort = 1, 0.0
    while i < count and effort < allowance:
        effort += 12 * count
        _shorten(shape, count, directions, i, i - 1)
        if _LOVASZ * shape[i - 1, i - 1] ** 2 > shape[i - 1, i] ** 2 + shape[i, i] ** 2:
            for j in range(count):
                shape[j, i - 1], shape[j, i] = shape[j, i], shape[j, i - 1]
                directions[i - 1, j], directions[i, j] = directions[i, j], directions[i - 1, j]
            _rotate(shape[i - 1], shape[i], i - 1, count)
            i = max(i - 1, 1)
        else:
            for j in range(i - 2, -1, -1):
                _shorten(shape, count, directions, i, j)
            i += 1
    return effort


@inlined
def _shorten(shape: Floats, count: int, directions: Floats, i: int, j: int) -> None:
    """Subtract from step i the whole multiple of step j that leaves it shortest."""
    if 2 * abs(shape[j, i]) > abs(shape[j, j]):
        multiple = np.rint(shape[j, i] / shape[j, j])
        for row in range(j + 1):
            shape[row, i] -= multiple * shape[row, j]
        for k in range(count):
            directions[j, k] += multiple * directions[i, k]
