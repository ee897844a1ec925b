"""What the user can say about a log."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from qenv.support.errors import choices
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


@dataclass(frozen=True)
class Options:
    """Each is None where the file is left to settle it. The first six name columns; "none" means no column."""

    arrival: str | None = None
    start: str | None = None
    end: str | None = None
    duration: str | None = None
    job_class: str | None = None
    need: str | None = None
    duration_unit: str | None = None
    time_unit: str | None = None
    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    @classmethod
    def pick(cls, *sources: Mapping[str, Any]) -> Self:
        """Each option from the first source that sets it."""
        given = {key: value for source in reversed(sources) for key, value in source.items() if value is not None}
        return cls(**{field.name: str(given[field.name]) for field in fields(cls) if field.name in given})

    def __post_init__(self) -> None:
        for field in ("duration_unit", "time_unit"):
            unit = getattr(self, field)
            if unit is not None and unit.lower() not in SECONDS:
                raise BadValue(unit, f"is not a unit. {choices(unit, ('ms', 's', 'min', 'h', 'd'))}", flag(field))
        for field, allowed in (("dates", ("day-first", "month-first", "year-first")), ("decimal", ("point", "comma"))):
            if getattr(self, field) not in (None, *allowed):
                raise BadValue(getattr(self, field), f"must be {' or '.join(allowed)}", flag(field))


def flag(field: str) -> str:
    return "--" + field.removeprefix("job_").replace("_", "-")


def period_seconds(text: str) -> float:
    match = re.fullmatch(r"\s*(\d{1,9}(?:\.\d{1,9})?)?\s*([a-z]+)\s*", text.lower())
    seconds = float(match[1] or 1) * SECONDS.get(match[2], 0) if match else 0
    if not 1e-3 <= seconds <= 1e9:
        raise BadValue(text, "must be a length of time with its unit, such as 30s, 15min, 1h or 1d", "--period")
    return seconds


def spelled(seconds: float) -> str:
    """A length of time in the unit that suits it."""
    if seconds != seconds:
        return "n/a"
    unit = next((u for u in ("d", "h", "min") if seconds >= (2 if seconds % SECONDS[u] else 1) * SECONDS[u]), "s")
    return f"{float(f'{seconds / SECONDS[unit]:.3g}'):,g} {unit}"
