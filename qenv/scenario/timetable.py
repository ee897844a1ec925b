"""Values by the clock: shifts and arrival rates that repeat each day or each week."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenv.support import validation as v
from qenv.support.units import DAY, HOUR, WEEK, WEEKDAYS, length_of_time, written
from qenv.support.validation import BadValue

_CLOCK = re.compile(r"\s*(?:([a-z][a-z\s,–-]*?)\s+)?(\d{1,2}):(\d\d)\s*", re.IGNORECASE)
_RATE = re.compile(r"\s*((?:\d{1,20}\.?\d{0,20}|\.\d{1,20})(?:e[+-]?\d{1,2})?)\s*(?:/|per\s)(.*)", re.IGNORECASE)
_CLOCK_RULE = 'is not a clock time. Write "07:00", "Sat 07:00" or "Mon-Fri 07:00"'
_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


class Rate(NamedTuple):
    jobs: float
    seconds: float

    def __float__(self) -> float:
        """Per second."""
        return self.jobs / self.seconds

    def __str__(self) -> str:
        return f"{self.jobs!r}".removesuffix(".0") + "/" + re.sub(r"^1(?=[a-z])", "", written(self.seconds))


def rate_of(value: Any) -> Rate:
    """From text such as "3/day" or "160/30min". Only 0 needs no unit."""
    if isinstance(value, Rate):
        return value
    if value in (0, "0") and not isinstance(value, bool):
        return Rate(0.0, HOUR)
    try:
        match = _RATE.fullmatch(value) if isinstance(value, str) else None
        if match and (seconds := length_of_time(match[2])) > 0:
            return Rate(float(match[1]), seconds)
    except BadValue:
        pass
    raise BadValue(value, 'must be a rate with its unit, such as "3/day", "0.25/h" or "160/30min"')


@dataclass(frozen=True)
class Timetable:
    """Each entry begins at its clock time, and holds until the next begins. Times are seconds from Monday 00:00."""

    keys: tuple[str, ...]  # as they were written
    values: tuple[Any, ...]
    starts: tuple[int, ...]  # within the cycle, in order. "Mon-Fri 07:00" gives five
    entries: tuple[int, ...]  # for each of those
    cycle: int

    def entry_at(self, times: NDArray[Any]) -> NDArray[np.int64]:
        return np.asarray(np.array(self.entries)[np.searchsorted(self.starts, times % self.cycle, side="right") - 1])

    def entries_by_tick(self, tick: float, offset: float) -> NDArray[np.int64]:
        """Over one cycle that begins ``offset`` after Monday 00:00, in ticks that no start divides."""
        return self.entry_at(offset + tick * (np.arange(round(self.cycle / tick)) + 0.5))

    def pieces(self, offset: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Over one cycle that begins ``offset`` after Monday 00:00: edges from 0 on, and the values between."""
        edges = np.union1d((np.array(self.starts) - offset) % self.cycle, [0, self.cycle])
        values = np.array([float(value) for value in self.values])
        return edges, values[self.entry_at(offset + (edges[:-1] + edges[1:]) / 2)]

    def periods(self, period: float) -> int:
        """After how many periods of this length it repeats."""
        length = round(period * 1000)
        return 1 if len(set(self.values)) == 1 else math.lcm(self.cycle * 1000, length) // length

    def means(self, period: float, offset: float) -> NDArray[np.float64]:
        """The mean value in each of those periods."""
        edges, values = self.pieces(offset)
        if len(set(self.values)) == 1:
            return values[:1]
        totals = np.append(0, (np.diff(edges) * values).cumsum())
        laps, within = np.divmod(period * np.arange(self.periods(period) + 1), self.cycle)
        return np.asarray((np.diff(laps) * totals[-1] + np.diff(np.interp(within, edges, totals))).clip(0) / period)


def looks_like_clock_times(value: Any) -> bool:
    return isinstance(value, Mapping) and any(_CLOCK.fullmatch(str(key)) for key in value)


def timetable_of(table: Mapping[Any, Any], check: Callable[[Any], Any]) -> Timetable:
    """From clock times to values. At the same time, an entry that names days goes before one that does not."""
    if not table:
        raise BadValue(table, 'must have at least one clock time, as in { "07:00" = … }')
    moments = [v.at(" (a key)", _moments, key) for key in table]
    values = tuple(v.at(f'."{key}"', check, value) for key, value in table.items())
    weekly = any(days for days, _ in moments)
    every_day = range(7 if weekly else 1)
    found: dict[int, int] = {}
    for names_days in (False, True):
        own: dict[int, int] = {}
        for entry, (days, time) in enumerate(moments):
            for start in (day * int(DAY) + time for day in days or every_day if bool(days) == names_days):
                if own.setdefault(start, entry) != entry:
                    rule = f'begins at the same time as "{list(table)[own[start]]}". Give each time one entry'
                    raise BadValue(list(table)[entry], rule, " (a key)")
        found |= own
    starts = tuple(sorted(found))
    return Timetable(tuple(table), values, starts, tuple(map(found.__getitem__, starts)), int(WEEK if weekly else DAY))


def _moments(key: Any) -> tuple[list[int], int]:
    """The weekdays, or none for all, and the seconds since midnight."""
    match = _CLOCK.fullmatch(key) if isinstance(key, str) and len(key) < 100 else None
    if not match or int(match[2]) > 23 or int(match[3]) > 59:
        raise BadValue(key, _CLOCK_RULE)
    days: list[int] = []
    for span in match[1].split(",") if match[1] else ():
        ends = [_weekday(name.strip().lower(), key) for name in re.split("[–-]", span, maxsplit=1)]
        days += [(ends[0] + i) % 7 for i in range((ends[-1] - ends[0]) % 7 + 1)]
    return days, int(match[2]) * 3600 + int(match[3]) * 60


def _weekday(name: str, key: str) -> int:
    for day, full in enumerate(_DAY_NAMES):
        if len(name) >= 3 and full.startswith(name):
            return day
    raise BadValue(key, f"{_CLOCK_RULE}. The days are {', '.join(WEEKDAYS)}")
