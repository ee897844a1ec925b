"""Intervals and shares."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True)
class Estimate:
    mean: float
    ci95: float

    def __format__(self, spec: str) -> str:
        return f"{self.mean:{spec}} ± {self.ci95:{spec}}"

    def times(self, factor: float) -> "Estimate":
        return Estimate(self.mean * factor, self.ci95 * abs(factor))


def student_factor(n: int) -> float:
    """Half the width of Student's 95% interval for the mean of n samples, in their standard deviations."""
    if n < 2:
        return math.inf
    if n > 1000:  # Two terms of the quantile's expansion are exact to 1e-5 here, and spare importing SciPy.
        z = NormalDist().inv_cdf(0.975)
        quantile = z + (z**3 + z) / (4 * (n - 1))
    else:
        from scipy.special import stdtrit

        quantile = stdtrit(n - 1, 0.975)
    return float(quantile / math.sqrt(n))


def half_width(samples: NDArray[Any]) -> float:
    """Of the 95% interval for the mean of independent samples."""
    return student_factor(len(samples)) * float(samples.std(ddof=1)) if len(samples) > 1 else math.inf


def share_of(part: ArrayLike, whole: ArrayLike) -> NDArray[Any]:
    """part / whole, where a share of nothing is 0."""
    part, whole = np.broadcast_arrays(np.asarray(part, dtype=float), whole)
    return np.divide(part, whole, out=np.zeros(part.shape), where=whole != 0)
