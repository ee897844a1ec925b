"""Times as text: dates, weekdays, and lengths in tables, where a column keeps to one unit."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qenv.support.statistics import Estimate
from qenv.support.units import SECONDS, wait_unit_for


class Unit(NamedTuple):
    name: str
    size: float  # in the measure of the values
    decimals: int

    def cell(self, value: float | Estimate, sign: str = "") -> str:
        """A value that is far too large for this unit gets one of its own."""
        size = abs(value.mean if isinstance(value, Estimate) else value) / self.size
        if (
            self.name in SECONDS
            and 1000 <= size < math.inf
            and (own := unit_of([size * self.size], SECONDS[self.name] / self.size)).name != self.name
        ):
            return f"{own.cell(value, sign)} {own.name}"
        if not isinstance(value, Estimate):
            return "n/a" if math.isnan(value) else f"{value / self.size:{sign}z,.{self.decimals}f}"
        error = f" ± {value.ci95 / self.size:,.{self.decimals}f}" if math.isfinite(value.ci95) else ""
        return self.cell(value.mean, sign) + error


def unit_of(values: Iterable[float], seconds_each: float | None = 1.0) -> Unit:
    """It suits the median. Values are periods of unknown length if ``seconds_each`` is None."""
    if seconds_each is None:
        return Unit("periods", 1.0, 2)
    usual = float(np.median([value for value in values if 0 < value < math.inf] or [1])) * seconds_each
    name = wait_unit_for(usual)
    count = usual / SECONDS[name]
    return Unit(name, SECONDS[name] / seconds_each, 2 if count < 10 else 1)


def date_of(seconds: float) -> str:
    return str(np.datetime64(int(seconds), "s").astype("datetime64[D]"))
