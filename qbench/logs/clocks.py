"""Times of day that stand apart from their dates."""

import re

import pandas as pd

from qbench.logs import cells, names, values
from qbench.logs.options import Options, pasted
from qbench.logs.raw import RawLog
from qenv import InputError
from qenv.support.errors import quoted
from qenv.support.units import DAY, HOUR

_PERSONAL = re.compile("birth|dob|death|dod")


def join_split_times(raw: RawLog) -> None:
    """Where a pair such as ``Admit Date`` and ``Admit Time`` has a column each, both become the whole moment."""
    keys = {name: names.key(name) for name in raw.names}
    days = [name for name, key in keys.items() if "date" in key and "time" not in key]
    times = [name for name, key in keys.items() if "time" in key and "date" not in key]
    for day, time in [(day, time) for day in days for time in times if names.stem(day) == names.stem(time)]:
        date, clock = raw.text(day), raw.text(time)
        clock = clock.str.replace(r"^(\d{1,4})(\.0)?$", r"000\1", regex=True)
        clock = clock.str.replace(r"^0*(\d\d)(\d\d)$", r"\1:\2", regex=True)  # 930 is 09:30.
        if clock[clock != ""].str.fullmatch(r"\d\d?:\d\d[\d:.]*( ?[APap][Mm])?").mean() > 0.9:
            date = values.serials_as_dates(date).str.replace(r"[ T]00:00(:00(\.0+)?)?$", "", regex=True)
            whole = (date + " " + clock).where(date != "", "")
            raw.put(day, whole)
            raw.put(time, whole)


def moments(
    raw: RawLog, text: dict[str, pd.Series], options: Options, duration_unit: float | None
) -> tuple[dict[str, pd.Series], bool]:
    """As `values.times`, for roles in the order in which they happen.

    A time of day alone falls on the day of the moment before it, or past midnight on the next.
    """
    alone = [role for role, column in text.items() if cells.kind_of(column) == cells.CLOCK]
    dated = {role: column for role, column in text.items() if role not in alone}
    if next(iter(text)) in alone:
        dated["date"] = _dates(raw, options, text[alone[0]])
    parsed, calendar = values.times(dated, options, raw.delimiter, duration_unit, raw.notes)
    before = parsed.pop("date") // DAY * DAY if "date" in parsed else None
    seconds = {role: values.times_of_day(text[role]) for role in alone}
    if {"start", "end"} <= seconds.keys():  # Midnight for both stands for no service.
        unserved = (seconds["start"] == 0) & (seconds["end"] == 0)
        seconds |= {role: seconds[role].mask(unserved) for role in ("start", "end")}
    for role in text:
        if role in alone and before is not None:
            moment = before // DAY * DAY + seconds[role]
            parsed[role] = moment + DAY * (moment < before - HOUR)  # A little earlier is an error, and not tomorrow.
        before = parsed[role] if before is None else parsed[role].fillna(before)
    return {role: parsed[role] for role in text}, calendar


def _dates(raw: RawLog, options: Options, clock: pd.Series) -> pd.Series:
    if options.date:
        found = [raw.named(options.date, "--date")]
    else:
        found = [name for name in raw.names if _holds_dates(raw, name) and not _PERSONAL.search(names.key(name))]
        found = [name for name in found if not names.stem(name)][:1] or found
    if not found:
        raise InputError(f"the column {quoted(clock.name)} has times of day, and no column has their dates. Add one")
    if len(found) > 1:
        raise InputError(
            f"the column {quoted(clock.name)} has times of day, and {' and '.join(map(quoted, found[:5]))} could each "
            f"be their dates. Name one, as in {pasted('date', found[0])}"
        )
    return values.serials_as_dates(raw.text(found[0])).str.replace(r"^(\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)


def _holds_dates(raw: RawLog, name: str) -> bool:
    kind = cells.kind_of(raw.cells(name))
    return kind == cells.DATE or (kind == cells.NUMBER and "date" in names.words(name))
