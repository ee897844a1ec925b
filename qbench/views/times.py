"""Times as text: dates, weekdays, and lengths in tables, where a column keeps to one unit."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qenv.support.statistics import Estimate
from qenv.support.units import DAY, HOUR, MONDAY, SECONDS, WEEKDAYS, spelled, wait_unit_for


class Unit(NamedTuple):
    name: str
    size: float  # in the measure of the values
    decimals: int

    def cell(self, value: float | Estimate, sign: str = "") -> str:
        if not isinstance(value, Estimate):
            return "n/a" if math.isnan(value) else f"{value / self.size:{sign}z,.{self.decimals}f}"
        return self.cell(value.mean, sign) + (f" ± {self.cell(value.ci95)}" if math.isfinite(value.ci95) else "")

    def words(self, value: float | Estimate) -> str:
        return f"{self.cell(value)} {self.name}"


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


def weekday_of(seconds: float) -> str:
    return WEEKDAYS[int((seconds - MONDAY) // DAY) % 7]


def span_words(first: float, length: float, weekly: bool) -> str:
    """From a moment in seconds since 1970."""
    day = f"{weekday_of(first)} " if weekly else ""
    start, end = (f"{moment % DAY // HOUR:02.0f}:{moment % HOUR // 60:02.0f}" for moment in (first, first + length))
    return f"{day}{start}–{end}" if length < DAY else f"{day}{start} for {spelled(length)}"
