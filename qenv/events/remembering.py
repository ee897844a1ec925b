"""Sparing a policy the questions that it has answered, for as long as its answers stay the same."""

import functools
import warnings
from collections.abc import Callable

import numpy as np

from qenv.scenario.model import Ints
from qenv.support.errors import ResultWarning

Counts = tuple[int, ...]
_ALL_CHECKED = 200  # So many repeated questions are all asked again,
_THEN_EVERY = 17  # and after them one in so many.


class Remembering:
    """``decide`` with a cache, which it gives up for good once a question gets a second answer."""

    def __init__(self, decide: Callable[[int, Counts, Counts], Ints]) -> None:
        self._decide = decide
        self._cached = functools.lru_cache(maxsize=200_000)(decide)
        self._repeats = 0
        self._varies = False

    def __call__(self, t: int, waiting: Counts, busy: Counts) -> Ints:
        if self._varies:
            return self._decide(t, waiting, busy)
        hits = self._cached.cache_info().hits
        answer = self._cached(t, waiting, busy)
        if self._cached.cache_info().hits == hits or not any(waiting):  # With nobody waiting, there is no choice.
            return answer
        self._repeats += 1
        if self._repeats > _ALL_CHECKED and self._repeats % _THEN_EVERY:
            return answer
        again = self._decide(t, waiting, busy)
        self._varies = not np.array_equal(again, answer)
        if self._varies and self._repeats > _ALL_CHECKED:
            warnings.warn(
                "the policy answered differently when asked again, and until then its earlier answers were reused. "
                "Give it the attribute deterministic = False",
                ResultWarning,
                stacklevel=2,
            )
        return again
