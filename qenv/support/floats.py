"""Whole numbers as floats, in loops that should compile to vectors."""

import numpy as np

from qenv.support.jit import helper

_TWO_TO_52 = 0x4330_0000_0000_0000  # The bits of that double. Its last 52 count in ones.


@helper
def as_float(count: int | np.int64) -> float:
    """For 0 ≤ count < 2**52. Without AVX-512 a plain conversion takes one lane at a time: a quarter of a simulation."""
    return float(np.int64(count | _TWO_TO_52).view(np.float64) - 2.0**52)
