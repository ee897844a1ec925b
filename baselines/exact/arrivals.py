"""Arrivals as one short convolution per class, on a flattened grid."""

import functools

import numpy as np

from baselines.exact.space import Space, arrival_chances, strides_of
from qenv.jit import kernel
from qenv.model import Floats

_CHUNK = 2048  # Keeps the partial sums in the first-level cache.


@kernel
def blend(target: Floats, source: Floats, start: int, stride: int, weights: Floats) -> None:
    """target[i] = Σ weights[j] · source[start + i + j · stride].

    Four terms go into each pass, since the loop is otherwise limited by stores rather than arithmetic.
    """
    last = len(weights) - 1
    for lo in range(0, len(target), _CHUNK):
        out, at = target[lo : lo + _CHUNK], start + lo
        for j in range(0, last + 1, 4):
            a, b = source[at + j * stride :], source[at + min(j + 1, last) * stride :]
            c, d = source[at + min(j + 2, last) * stride :], source[at + min(j + 3, last) * stride :]
            wa, wb = weights[j], weights[j + 1] if j + 1 <= last else 0.0
            wc, wd = weights[j + 2] if j + 2 <= last else 0.0, weights[j + 3] if j + 3 <= last else 0.0
            if j > 0:
                for i in range(len(out)):
                    out[i] += (wa * a[i] + wb * b[i]) + (wc * c[i] + wd * d[i])
            elif last > 1:
                for i in range(len(out)):
                    out[i] = (wa * a[i] + wb * b[i]) + (wc * c[i] + wd * d[i])
            else:
                for i in range(len(out)):
                    out[i] = wa * a[i] + wb * b[i]


_chances = functools.lru_cache(maxsize=1024)(arrival_chances)


def chances_in(space: Space, t: int) -> list[Floats]:
    """Each class's arrival distribution in period ``t``."""
    pairs = zip(space.model.arrival[t].tolist(), space.most_arrivals[t].tolist(), strict=True)
    return [_chances(space.model.trials, mean, most) for mean, most in pairs]


def widened(space: Space, t: int, values: Floats) -> Floats:
    """Period t + 1's values, extended as far as arrivals reach. Past a cut, the last value stands."""
    extra = space.bounds[t] + space.most_arrivals[t] - space.bounds[t + 1]
    if extra.max() <= 0:
        return values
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
