"""Arrivals as one short convolution per class, on a flattened grid."""

import functools

import numpy as np

from baselines.exact.space import Space, arrival_chances, strides_of
from baselines.exact.vectors import blend
from qenv.scenario.model import Floats

_chances = functools.lru_cache(maxsize=1024)(arrival_chances)


def chances_in(space: Space, t: int) -> list[Floats]:
    """Each class's arrival distribution in period ``t``."""
    pairs = zip(space.model.arrival[t].tolist(), space.most_arrivals[t].tolist(), strict=True)
    return [_chances(space.model.trials, mean, most) for mean, most in pairs]


def widened(space: Space, t: int, values: Floats) -> Floats:
    """Period t + 1's values, extended as far as arrivals reach. Past a cut, the last value stands."""
    if space.model.trials:
        return values  # Binomial arrivals are never cut.
    extra = space.bounds[t] + space.most_arrivals[t] - space.bounds[t + 1]
    return np.pad(values, [(0, 0), *((0, max(n, 0)) for n in extra)], mode="edge")


def _convolve(grid: Floats, chances: list[Floats]) -> Floats:
    """Σ_j P(j) · grid[x + j] on the flat array, with zeros past its end."""
    strides = strides_of(grid.shape)[1:]
    margin = max((len(p) - 1) * stride for p, stride in zip(chances, strides, strict=True))
    source, target = np.zeros((2, grid.size + margin))
    source[: grid.size].reshape(grid.shape)[...] = grid
    for weights, stride in zip(chances, strides, strict=True):
        blend(target[: grid.size], source, 0, stride, weights)
        source, target = target, source
    return source[: grid.size].reshape(grid.shape)


def corner(shape: tuple[int, ...]) -> tuple[slice, ...]:
    return (slice(None), *map(slice, shape))


def expect_arrivals(space: Space, t: int, values: Floats) -> Floats:
    """From values on period t + 1's grid to their expectation on period t's. The first axis is kept."""
    return _convolve(widened(space, t, values), chances_in(space, t))[corner(space.shape(t))]


def add_arrivals(space: Space, t: int, mass: Floats) -> Floats:
    """From a distribution before period t's arrivals to the one after. Mass past a cut is dropped."""
    grown = np.pad(mass, [(0, 0), *((0, n) for n in space.most_arrivals[t])])
    # Spreading mass upwards is the same sum as looking ahead, on the mirrored grid.
    return np.flip(_convolve(np.flip(grown), chances_in(space, t)))[corner(space.shape(t + 1))]
