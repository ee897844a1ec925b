"""The optimal cost to go in any period, computed again on demand from a few kept periods."""

import threading

from baselines.exact.step import BellmanOperator, induction
from qenv.scenario.model import Floats

_KEPT_BYTES = 2**28


class Values:
    """All periods are kept if they fit. Otherwise those just ahead of the last request are, ever more sparsely.

    Asking for the periods backwards costs one induction in all, and forwards about log T of them.
    """

    def __init__(self, step: BellmanOperator, overflow: Floats, final: Floats | None = None) -> None:
        self._step = step
        self._overflow = overflow
        self._final = final
        self._kept: dict[int, Floats] = {}
        self._keep_all = 8 * len(step.busy_states) * step.cells.sum() <= _KEPT_BYTES
        self._lock = threading.Lock()

    def at(self, t: int) -> Floats:
        periods = self._step.space.model.periods
        with self._lock:
            if t not in self._kept:
                start = min((kept for kept in self._kept if kept > t), default=periods)
                if start not in self._kept:
                    self._kept[start] = self._step.final_values() if self._final is None else self._final
                if start > t:
                    self._compute(start, t)
            return self._kept[t]

    def _compute(self, start: int, t: int) -> None:
        if not self._keep_all:  # One period in each octave of distance ahead is enough.
            octaves = {(kept - t).bit_length(): kept for kept in sorted(self._kept, reverse=True) if kept > t}
            self._kept = {kept: self._kept[kept] for kept in octaves.values()}
        for period, values in induction(self._step, self._overflow, start, self._kept[start]):
            if self._keep_all or (period - t).bit_count() <= 1:
                self._kept[period] = values.copy()
            if period == t:
                return
