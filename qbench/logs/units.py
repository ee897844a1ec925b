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


def period_seconds(text: str | timedelta) -> float:
    if isinstance(text, timedelta):
        seconds = text.total_seconds()
    else:
        match = re.fullmatch(r"\s*(\d{1,9}(?:\.\d{1,9})?)?\s*([a-z]+)\s*", str(text).lower())
        seconds = float(match[1] or 1) * SECONDS.get(match[2], 0) if match else 0
    if not 1e-3 <= seconds <= 1e9:
        raise BadValue(text, "must be a length of time with its unit, such as 30s, 15min, 1h or 1d", "--period")
    return seconds


def spelled(seconds: float) -> str:
    """A length of time in the unit that suits it."""
    if math.isnan(seconds):
        return "n/a"
    for unit in ("d", "h", "min"):
        count = seconds / SECONDS[unit]
        if count >= 2 or count == 1:  # 90 min reads better than 1.5 h.
            break
    else:
        unit, count = "s", seconds
    rounded = float(f"{count:.3g}")
    return f"{rounded:,g} {unit}"
