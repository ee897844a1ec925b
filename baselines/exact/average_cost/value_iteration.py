"""Relative value iteration over whole cycles, with Anderson's acceleration.

For any values V, the mean cost per period lies between the least and the greatest change that a sweep makes to V, per
period (Odoni's bounds). So the acceleration can only change how soon they meet.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qenv.scenario.model import Floats
from qenv.support.errors import TooLargeError

MEMORY = 12  # earlier sweeps that the next values are mixed from
_RESTART = 4  # If the bounds lie this many times as far apart as they have, mixing starts afresh.
_STUCK = 1000  # sweeps, at least, before bounds that have stopped closing end the search
_STALLED = 80  # the same, if bounds that are not close will do
_ROUNDING = 1e-14  # of the largest value, in each period


class NoConvergenceError(TooLargeError):
    """The bounds have stopped closing."""


class GainBounds(NamedTuple):
    low: float  # the cost per period
    high: float
    values: Floats  # where a cycle begins, less that of the empty system

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def rounding(self) -> float:
        """The bounds need not come closer than this."""
        return _ROUNDING * float(np.abs(self.values).max())


def iterate(
    sweep: Callable[[Floats], Floats], periods: int, values: Floats, precision: float, slowest: float, must_meet: bool
) -> GainBounds:
    """Until the bounds differ by ``precision`` of the cost. A ``sweep`` covers ``periods``, and raises to give up.

    ``slowest`` is the longest mean stay, in periods. Unless they ``must_meet``, it also ends when they stop closing.
    """
    results, errors = np.empty((2, MEMORY, len(values)))
    products, kept = np.empty((MEMORY, MEMORY)), 0
    best, fallback = np.inf, values
    patience = max(_STUCK, 100 * slowest / periods) if must_meet else _STALLED
    spans: list[float] = []
    while True:
        result = sweep(values)
        change = result - values
        low, high = float(change.min()), float(change.max())
        found = GainBounds(max(low, 0) / periods, high / periods, values)
        if high - low <= precision * abs(high) + periods * found.rounding:
            return found
        if not spans or high - low < spans[-1]:
            closest = found
        spans.append(min([high - low, *spans[-1:]]))
        if len(spans) > patience and spans[-1] > 0.99 * spans[len(spans) // 2]:
            if not must_meet:
                return closest
            raise NoConvergenceError(
                "value iteration does not converge. Either the cost depends on where the system starts, as when some "
                "queue can never drain, or some queue moves very slowly. Use a wider tolerance, or qenv.simulate"
            )
        result = result - result[0]
        if high - low > _RESTART * best:
            values, kept, best = fallback, 0, 2 * best
            continue
        if high - low <= best:
            best, fallback = high - low, result
        row, kept = kept % MEMORY, kept + 1
        used = min(kept, MEMORY)
        results[row], errors[row] = result, change - change.mean()
        products[row, :used] = products[:used, row] = np.einsum("ij,j->i", errors[:used], errors[row])
        values = np.einsum("i,ij->j", _weights(products[:used, :used]), results[:used])


def _weights(products: Floats) -> Floats:
    """They sum to 1, and make the mix of the errors as short as possible."""
    scale = np.sqrt(products.diagonal())
    weights = np.linalg.solve(products / np.outer(scale, scale) + 1e-12 * np.eye(len(scale)), 1 / scale) / scale
    return np.asarray(weights / weights.sum())
