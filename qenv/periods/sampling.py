"""Random numbers that depend only on (seed, episode, period, purpose).

Each episode has a 64-bit key, and a draw is the SplitMix64 hash of that key and a counter. Nothing is
consumed in order, so policies share arrivals, and threads and batch sizes cannot change a result.

Counts come from one uniform each, by inversion. The loops run over many episodes ("lanes") at once
without branches, so that they compile to vector instructions.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qenv.scenario.model import Floats, Ints
from qenv.support.floats import as_float
from qenv.support.jit import helper, kernel

Keys = NDArray[np.uint64]
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FEW = 256  # Up to this count, inversion can start at zero without underflow or a long walk.


def root_key(generator: np.random.Generator) -> np.uint64:
    return generator.integers(2**64, dtype=np.uint64)


def derived_seed(seed: int, *purpose: int) -> int:
    """A seed for one purpose, unrelated to ``seed`` itself and to those for other purposes."""
    return int(np.random.SeedSequence(seed, spawn_key=purpose).generate_state(1, np.uint64)[0])


def _mix(z: Keys) -> Keys:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


mix = helper(_mix)


def first_keys(root: np.uint64, start: int, count: int) -> Keys:
    """The keys of the first episodes in lanes ``start`` onwards."""
    return _mix(root + np.arange(start, start + count, dtype=np.uint64) * _GOLDEN)


def next_keys(keys: Keys) -> Keys:
    """The keys of the episodes that follow in the same lanes."""
    following = keys.copy()
    _rekey(following)
    return following


@kernel
def _rekey(keys: Keys) -> None:
    for i in range(len(keys)):
        keys[i] = mix(mix(keys[i] ^ np.uint64(0xD1B54A32D192ED03)))


@helper
def counter(t: int, k: int, purpose: int) -> int:
    """Names one draw. A class has 256 purposes per period, and there are at most 64 classes."""
    return (t * 64 + k) * 256 + purpose + 1


@helper
def move_on(keys: Keys, periods: int) -> None:
    """From now on, period t draws what period t + ``periods`` would have."""
    shift = np.uint64(counter(periods, 0, 0) - counter(0, 0, 0)) * _GOLDEN
    for i in range(len(keys)):
        keys[i] += shift


@helper
def uniform(key: np.uint64, draw: int) -> float:
    """Strictly between 0 and 1."""
    bits = mix(key + np.uint64(draw) * _GOLDEN)  # type: ignore[arg-type]
    return (as_float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


@helper
def _tail_start(trials: int, mean: float) -> tuple[int, float, int]:
    """Where to start inversion, the chance of that count, and where to stop. 0 trials means Poisson.

    Less than 1e-17 of the mass lies outside. A binomial's chance must be at most one half.
    """
    spread = 9 * math.sqrt(mean)
    low = max(0, int(mean - spread))
    high = int(mean + spread) + 30
    if trials == 0:
        log = -mean if low == 0 else low * math.log(mean) - mean - math.lgamma(low + 1)
        return low, math.exp(log), high
    p = mean / trials
    log = (trials - low) * math.log1p(-p)
    if low > 0:
        log += low * math.log(p) + math.lgamma(trials + 1) - math.lgamma(low + 1) - math.lgamma(trials - low + 1)
    return low, math.exp(log), min(high, trials)


@helper
def _invert(trials: int, mean: float, u: Floats, out: Ints) -> None:
    """The counts that the uniforms ``u`` stand for, under one law for all lanes."""
    low, chance, high = _tail_start(trials, mean)
    out[:] = low
    total = chance
    for j in range(low, high):
        above = 0
        for i in range(len(u)):
            step = np.int64(u[i] >= total)
            out[i] += step
            above |= step  # type: ignore[assignment]
        if not above:
            break
        chance *= mean / (j + 1) * ((trials - j) / (trials - mean) if trials else 1.0)
        total += chance


@kernel
def draw_arrivals(keys: Keys, draw: int, trials: int, mean: float, out: Ints, u: Floats) -> None:
    """Binomial with this mean, or Poisson if ``trials`` is 0."""
    if mean == 0:
        out[:] = 0
        return
    flip = trials > 0 and mean > trials / 2
    for i in range(len(keys)):
        x = uniform(keys[i], draw)
        u[i] = 1 - x if flip else x
    _invert(trials, trials - mean if flip else mean, u, out)
    if flip:
        for i in range(len(keys)):
            out[i] = trials - out[i]


@kernel
def draw_binomials(keys: Keys, draw: int, counts: Ints, p: float, out: Ints, u: Floats, chance: Floats) -> None:
    """Binomial(counts[i], p) in each lane. ``u`` and ``chance`` are working space."""
    if p in (0.0, 1.0):
        for i in range(len(keys)):
            out[i] = counts[i] if p else 0
        return
    flip = p > 0.5
    p = 1 - p if flip else p
    bits = 0
    for i in range(len(keys)):
        x = uniform(keys[i], draw)
        u[i] = 1 - x if flip else x
        chance[i] = 1 - p if counts[i] & 1 else 1.0
        out[i] = 0
        bits |= counts[i]
    bit = 1
    power = (1 - p) * (1 - p)
    while 1 << bit <= min(bits, _FEW - 1):  # chance = (1 − p) ** count, by squaring
        for i in range(len(keys)):
            # This is power or 1. A condition would compile to a masked store, which is slow under AVX2.
            chance[i] *= max(power, as_float(~counts[i] >> bit & 1))
        bit += 1
        power = power * power
    if bits >= _FEW:
        for i in range(len(keys)):
            if counts[i] >= _FEW:
                _invert(counts[i], counts[i] * p, u[i : i + 1], out[i : i + 1])
                u[i], chance[i] = -1.0, 0.0  # Keeps the lane out of the loop below.
    for j in range(min(bits, _FEW - 1)):
        ratio = p / (1 - p) / (j + 1)
        above = 0
        for i in range(len(keys)):
            u[i] -= chance[i]
            step = np.int64(u[i] >= 0) & np.int64(j < counts[i])
            out[i] += step
            above |= step  # type: ignore[assignment]
            chance[i] *= (as_float(counts[i]) - j) * ratio
        if not above:
            break
    if flip:
        for i in range(len(keys)):
            out[i] = counts[i] - out[i]
