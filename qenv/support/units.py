"""Lengths of time, read and written."""

import math
import re
from datetime import timedelta

from qenv.support.validation import BadValue

SECONDS = {
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
    **dict.fromkeys(("us", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86_400.0),
    **dict.fromkeys(("w", "week", "weeks"), 604_800.0),
}
HOUR, DAY, WEEK = SECONDS["h"], SECONDS["d"], SECONDS["w"]
MONDAY = 4 * DAY  # the first one, since 1970 began on a Thursday
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_WITH_UNIT = "must be a length of time with its unit, such as 30s, 15min, 1h or 1d"


def length_of_time(value: object) -> float:
    """In seconds, from a `timedelta` or from text such as "20min"."""
    seconds = math.nan
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    elif match := re.fullmatch(r"\s*(\d{1,10}(?:\.\d{1,9})?)?\s*([a-z]+)\s*", str(value).lower()):
        seconds = float(match[1] or 1) * SECONDS.get(match[2], math.nan)
    if not 0 <= seconds <= 1e9:
        raise BadValue(value, _WITH_UNIT)
    return seconds


def period_length(value: object) -> float:
    if length_of_time(value) < 1e-3:
        raise BadValue(value, _WITH_UNIT)
    return length_of_time(value)


def written(seconds: float) -> str:
    """As `length_of_time` reads it, in the largest unit that leaves a whole number."""
    unit = next((unit for unit in ("d", "h", "min") if seconds and seconds % SECONDS[unit] == 0), "s")
    return f"{seconds / SECONDS[unit]:.9f}".rstrip("0").removesuffix(".") + unit


def unit_for(seconds: float, units: tuple[str, ...] = ("d", "h", "min")) -> str:
    for unit in units:
        count = seconds / SECONDS[unit]
        if count >= 2 or count == 1:  # 90 min reads better than 1.5 h.
            return unit
    return "s"


def wait_unit_for(seconds: float) -> str:
    """People count waits of a few days in hours."""
    return unit_for(seconds) if seconds > WEEK else unit_for(seconds, ("h", "min"))


def waited(seconds: float) -> str:
    return spelled(seconds, wait_unit_for(seconds))


def spelled(seconds: float, unit: str | None = None) -> str:
    """A length of time, by default in the unit that suits it."""
    if math.isnan(seconds):
        return "n/a"
    unit = unit or unit_for(seconds)
    rounded = float(f"{seconds / SECONDS[unit]:.3g}")
    return f"{rounded:,g} {unit}"


def weekday_of(seconds: float) -> str:
    return WEEKDAYS[int((seconds - MONDAY) // DAY) % 7]


def span_words(first: float, length: float, weekly: bool) -> str:
    """From a moment in seconds since 1970."""
    day = f"{weekday_of(first)} " if weekly else ""
    start, end = (f"{moment % DAY // HOUR:02.0f}:{moment % HOUR // 60:02.0f}" for moment in (first, first + length))
    return f"{day}{start}–{end}" if length < DAY else f"{day}{start} for {spelled(length)}"
