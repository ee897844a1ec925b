"""Each period's arrivals, and their expectation as one short convolution per class."""

import functools

import numpy as np

from baselines.exact.space import Space, arrival_probabilities, strides_of
from baselines.exact.vectors import blend
from qenv.scenario.model import Floats

_chances = functools.lru_cache(maxsize=1024)(arrival_probabilities)


def chances_in(space: Space, t: int) -> list[Floats]:
    """Each class's arrival distribution in period ``t``."""
    pairs = zip(space.model.arrival[t].tolist(), space.most_arrivals[t].tolist(), strict=True)
    return [_chances(space.model.trials, mean, most) for mean, most in pairs]


def pad_for_arrivals(space: Space, t: int, values: Floats, overflow: Floats) -> Floats:
    """Period t + 1's values as a grid, as far as arrivals reach. Past the edge, each job costs ``overflow``."""
    known = space.shape(t + 1)
    if space.model.trials and not space.capped:
        return values.reshape(known)  # Binomial arrivals are never cut.
    grid = np.empty(np.maximum(space.bounds[t] + space.most_arrivals[t] + 1, known))
    kept = np.array([own @ np.arange(len(own)) for own in chances_in(space, t)])
    past_the_cuts = overflow @ np.maximum(space.model.arrival[t] - kept, 0)
    np.add(values.reshape(known), past_the_cuts, out=grid[tuple(map(slice, known))])
    for axis, length in enumerate(known):
        part = np.moveaxis(grid[(*[slice(None)] * (axis + 1), *map(slice, known[axis + 1 :]))], axis, -1)
        part[..., length:] = part[..., length - 1 : length] + overflow[axis] * np.arange(
            1, grid.shape[axis] - length + 1
        )
    return grid


def expect_arrivals(space: Space, t: int, values: Floats, overflow: Floats) -> Floats:
    """From values on period t + 1's grid to their expectation on period t's."""
    grid = pad_for_arrivals(space, t, values, overflow)
    chances = chances_in(space, t)
    strides = strides_of(grid.shape)
    margin = max((len(own) - 1) * stride for own, stride in zip(chances, strides, strict=True))
    source, target = np.zeros((2, grid.size + margin))
    source[: grid.size] = grid.ravel()
    for weights, stride in zip(chances, strides, strict=True):
        blend(target[: grid.size], source, 0, stride, weights)
        source, target = target, source
    return source[: grid.size].reshape(grid.shape)[tuple(map(slice, space.shape(t)))]
