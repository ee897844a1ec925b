"""Minimising over a grid of plans: exhaustively if it is small, and otherwise by pattern search.

The stride halves when no move helps, and at a stride of 1 pairs of axes move too.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

Point = tuple[int, ...]
Score = tuple[float, ...]  # Compared in order, so a missed target outweighs any cost.
_UNEVEN = ((1, -2), (-2, 1), (1, -3), (-3, 1))


class Found(NamedTuple):
    point: Point
    tried: int
    total: int

    @property
    def exhaustive(self) -> bool:
        return self.tried == self.total


def minimise(
    score: Callable[[Point], Score],
    bound: Callable[[Point], Score],
    sizes: Sequence[int],
    start: Point,
    exhaustive_up_to: float,
    near: bool = False,
    uneven: bool = False,
) -> Found:
    """``sizes`` gives the number of options on each axis. If the answer is ``near`` the start, it takes short steps.

    ``bound`` is a quick lower bound on the score. A point that it rules out counts as tried. With ``uneven``, it also
    tries to trade a step up on one axis for two or three down on another.
    """
    scored = functools.cache(score)
    total = math.prod(sizes)
    tried: set[Point] = set()

    def best_of(best: Point, *others: Point) -> Point:
        """The first of the best."""
        tried.update((best, *others))
        for point in others:
            if bound(point) < scored(best) and scored(point) < scored(best):
                best = point
        return best

    if total <= exhaustive_up_to:
        return Found(best_of(*itertools.product(*map(range, sizes))), total, total)

    def moved(point: Point, move: Sequence[int], stride: int) -> Point:
        return tuple(min(max(x + stride * d, 0), n - 1) for x, d, n in zip(point, move, sizes, strict=True))

    axes = [i for i, n in enumerate(sizes) if n > 1]

    def move_of(signs: dict[int, int]) -> list[int]:
        return [signs.get(i, 0) for i in range(len(sizes))]

    # Resources complement and shifts replace each other, so single steps alone would stall on a ridge.
    singles = [move_of(dict.fromkeys(group, d)) for group in (*([i] for i in axes), axes) for d in (1, -1)]
    pairs = [
        move_of({i: a, j: b})
        for i, j in itertools.combinations(axes, 2)
        if len(axes) <= 8 or j == i + 1
        for a, b in (*itertools.product((1, -1), repeat=2), *(_UNEVEN if uneven else ()))
    ]
    best = start
    stride = 1
    if not near:
        best = best_of(start, tuple(n - 1 for n in sizes))
        stride = max(max(sizes) // 8, 1)
    while stride:
        before = best
        for move in singles:
            while best_of(best, moved(best, move, stride)) != best:
                best = moved(best, move, stride)
        if best == before and stride == 1:
            best = best_of(best, *(moved(best, move, 1) for move in pairs))
        if best == before:
            stride //= 2
    return Found(best, len(tried), total)
