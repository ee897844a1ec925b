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
_RESTART = 4  # If the span between the bounds passes this many times the best so far, mixing starts afresh.
_STUCK = 1000  # sweeps, at least, before a stall raises, if the bounds must meet
_STALLED = 80  # sweeps, at least, before a stall returns the best bounds so far, if they need not meet
_ROUNDING = 1e-14  # of the largest value, in each period


class NoConvergenceError(TooLargeError):
    """The bounds have stopped closing."""


class GainBounds(NamedTuple):
    """Odoni's bounds on the gain, which is the average cost, and the relative values that they come from."""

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


class Anderson:
    """Anderson acceleration: the next iterate is a weighted sum of the results of the last `MEMORY` sweeps."""

    def __init__(self, n_states: int) -> None:
        self._results, self._residuals = np.empty((2, MEMORY, n_states))  # ring buffers
        self._gram = np.empty((MEMORY, MEMORY))  # the inner products of the residuals
        self._n_stored = 0  # since the last reset, including those that were overwritten

    def reset(self) -> None:
        self._n_stored = 0

    def mix(self, result: Floats, residual: Floats) -> Floats:
        """Store one sweep's result and residual, and return the next iterate."""
        row = self._n_stored % MEMORY
        self._n_stored += 1
        used = min(self._n_stored, MEMORY)
        self._results[row] = result
        self._residuals[row] = residual
        inner_products = np.einsum("ij,j->i", self._residuals[:used], self._residuals[row])
        self._gram[row, :used] = self._gram[:used, row] = inner_products
        return np.asarray(np.einsum("i,ij->j", _weights(self._gram[:used, :used]), self._results[:used]))


def iterate(
    sweep: Callable[[Floats], Floats], periods: int, values: Floats, precision: float, slowest: float, must_meet: bool
) -> GainBounds:
    """Until the bounds differ by ``precision`` of the cost. A ``sweep`` covers ``periods``, and raises to give up.

    ``slowest`` is the longest mean stay, in periods. Unless they ``must_meet``, it also ends when they stop closing.
    """
    anderson = Anderson(len(values))
    best_span = np.inf  # the reference for restarts. It doubles at each, so that they cannot repeat for ever.
    restart_values = values
    max_stalled_sweeps = max(_STUCK, 100 * slowest / periods) if must_meet else _STALLED
    spans: list[float] = []  # per sweep: the least span so far. A stall is a fall of under 1% over the later half.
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
        if len(spans) > max_stalled_sweeps and spans[-1] > 0.99 * spans[len(spans) // 2]:
            if not must_meet:
                return closest
            raise NoConvergenceError(
                "value iteration does not converge. Either the cost depends on where the system starts, as when some "
                "queue can never drain, or some queue moves very slowly. Use a wider tolerance, or qenv.simulate"
            )
        result = result - result[0]
        if high - low > _RESTART * best_span:
            anderson.reset()
            values = restart_values
            best_span = 2 * best_span
            continue
        if high - low <= best_span:
            best_span = high - low
            restart_values = result
        values = anderson.mix(result, change - change.mean())


def _weights(gram: Floats) -> Floats:
    """They sum to 1, and minimise the norm of the weighted sum of the residuals."""
    scale = np.sqrt(gram.diagonal())
    weights = np.linalg.solve(gram / np.outer(scale, scale) + 1e-12 * np.eye(len(scale)), 1 / scale) / scale
    return np.asarray(weights / weights.sum())
