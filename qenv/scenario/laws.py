"""The laws of durations: exponential, lognormal, fixed, or a log's own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qenv.support import validation as v
from qenv.support.errors import choices
from qenv.support.units import SECONDS, length_of_time, spelled, unit_for, written
from qenv.support.validation import BadValue

_KEYS = ("mean", "median", "sd", "multiples", "weights")
_FORMS = 'Write "4d", { mean = "4d", median = "2d" } or { mean = "4d", sd = "1d" }'
_BINS = 32
_MOST_VALUES = 10_000


@dataclass(frozen=True)
class Law:
    """Times are in seconds. With a mean alone it is exponential, and with a median or an sd it is lognormal.

    A log's own law takes each of ``multiples`` times the mean, with chances in proportion to ``weights``.
    """

    mean: float
    median: float | None = None
    sd: float | None = None
    multiples: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()

    def quantile(self, levels: NDArray[np.float64]) -> NDArray[np.float64]:
        if self.multiples:
            chances = np.divide(self.weights, sum(self.weights))
            values = self.mean * np.divide(self.multiples, chances @ self.multiples)
            return np.asarray(values[np.searchsorted(chances.cumsum()[:-1], levels, side="right")])
        if self.median is not None:
            variance = 2 * math.log(self.mean / self.median)
        elif self.sd is not None:
            variance = math.log1p((self.sd / self.mean) ** 2)
        else:
            return np.asarray(-self.mean * np.log1p(-levels))
        from scipy.special import ndtri  # It is slow to import.

        return np.asarray(self.mean * np.exp(math.sqrt(variance) * ndtri(levels.clip(1e-300)) - variance / 2))

    def times(self, factor: float) -> "Law":
        times = {key: value * factor for key in ("mean", "median", "sd") if (value := getattr(self, key))}
        return replace(self, **times)

    def written(self) -> str | dict[str, Any]:
        """As `law_of` reads it."""
        keys: dict[str, Any] = {
            key: _written(x) for key in ("mean", "median", "sd") if (x := getattr(self, key)) is not None
        }
        if self.multiples:
            keys |= {"multiples": list(self.multiples), "weights": list(self.weights)}
        return keys if len(keys) > 1 else keys["mean"]

    def __str__(self) -> str:
        if self.multiples:
            shape = "as logged"
        elif self.sd == 0 or self.median == self.mean:
            shape = "fixed"
        elif self.median is not None:
            shape = f"lognormal with median {spelled(self.median)}"
        else:
            shape = "exponential" if self.sd is None else f"lognormal with sd {spelled(self.sd)}"
        return f"{spelled(self.mean)}, {shape}"


def law_of(value: Any) -> Law:
    """From the value of a class's key ``duration``."""
    if isinstance(value, Law):
        return value
    if not isinstance(value, Mapping):
        return Law(_positive_time(value))
    for key in value:
        if key not in _KEYS:
            raise BadValue(value[key], f"unknown key. {choices(key, _KEYS)}", f".{str(key)[:80]}")
    shapes = {"median", "sd", "multiples"} & value.keys()
    if "mean" not in value or len(shapes) > 1 or ("multiples" in value) != ("weights" in value):
        raise BadValue(dict(value), f"must have a mean, and at most one of median and sd. {_FORMS}")
    mean = v.at(".mean", _positive_time, value["mean"])
    if "median" in value:
        median = v.at(".median", _positive_time, value["median"])
        if median > mean:
            rule = (
                f"must be at most the mean, {written(mean)}, as in every lognormal law. Swap them, or give sd instead"
            )
            raise BadValue(value["median"], rule, ".median")
        return Law(mean, median=median)
    if "sd" in value:
        return Law(mean, sd=v.at(".sd", length_of_time, value["sd"]))
    if "multiples" not in value:
        return Law(mean)
    multiples = v.at(".multiples", _numbers, value["multiples"])
    weights = v.at(".weights", _numbers, value["weights"])
    if len(multiples) != len(weights) or not np.dot(multiples, weights):
        raise BadValue(value["weights"], "must have one weight for each multiple, and give a mean above 0", ".weights")
    return Law(mean, multiples=multiples, weights=weights)


def _rounded(seconds: float) -> str:
    """To seven digits, in the unit that suits it."""
    unit = unit_for(seconds)
    return np.format_float_positional(round(seconds / SECONDS[unit], 9), 7, fractional=False, trim="-") + unit


def _written(seconds: float) -> str:
    """Rounded, where that loses nothing and reads better."""
    exact = written(seconds)
    return _rounded(seconds) if exact.endswith("s") and length_of_time(_rounded(seconds)) == seconds else exact


def _positive_time(value: Any) -> float:
    if length_of_time(value) < 1e-6:
        raise BadValue(value, "must be longer than 0s")
    return length_of_time(value)


def _numbers(value: Any) -> tuple[float, ...]:
    if not isinstance(value, list | tuple) or not 0 < len(value) <= _MOST_VALUES:
        raise BadValue(value, f"must be a list of 1 to {_MOST_VALUES:,} numbers")
    return tuple(v.at(f"[{i}]", v.number(0, 1e15), item) for i, item in enumerate(value))


def logged_law(durations: ArrayLike, mean: float) -> dict[str, Any]:
    """The value of ``duration`` for a law with this mean, in seconds, and the shape of these durations.

    They are pooled in bins of equal width on a logarithmic scale, and each bin stands at its own mean. That keeps the
    second moment, on which waits depend, to about 1%.
    """
    durations = np.asarray(durations, dtype=float)
    keys: dict[str, Any] = {"mean": _rounded(max(mean, 1e-6))}
    if not durations.any() or durations.min() == durations.max():
        return keys | {"sd": "0s"}
    lowest = max(np.quantile(durations[durations > 0], 0.01), durations.mean() / 100)
    bins = np.searchsorted(np.geomspace(lowest, max(durations.max(), lowest), _BINS)[:-1], durations)
    counts = np.bincount(bins)
    means = np.bincount(bins, durations)[counts > 0] / counts[counts > 0]
    return keys | {
        "multiples": [float(f"{each:.4g}") for each in means / durations.mean()],
        "weights": counts[counts > 0].tolist(),
    }
