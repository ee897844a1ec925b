"""Times of day that stand apart from their dates."""

import re

import numpy as np
import pandas as pd

from qbench.logs import cells, names, values
from qbench.logs.columns import MOMENTS
from qbench.logs.options import Options, pasted
from qbench.logs.raw import RawLog
from qenv import InputError
from qenv.support.errors import quoted
from qenv.support.units import DAY, HOUR

_PERSONAL = re.compile("birth|dob|death|dod")
# The least share of the rows in which 00:00 is taken for a marker. Nightly jobs really do arrive at midnight.
_MARKERS, _ARRIVAL_MARKERS = 0.002, 0.05


def join_split_times(raw: RawLog) -> None:
    """Where a pair such as ``Admit Date`` and ``Admit Time`` has a column each, both become the whole moment."""
    days = [name for name in raw.names if _names_a_day(name)]
    times = [name for name in raw.names if not _names_a_day(name) and "date" not in names.key(name)]
    pairs = [(day, time) for day in days for time in times if _says_clock(time) and names.stem(day) == names.stem(time)]
    one_date = any(not names.stem(day) for day in days)
    for role in () if one_date else MOMENTS:  # Such as Admission Date and Time In.
        own_days, own_times = ([name for name in part if names.rank(name, role) is not None] for part in (days, times))
        own_times = [name for name in own_times if _says_clock(name) and cells.kind_of(raw.cells(name)) == cells.CLOCK]
        if len(own_days) == len(own_times) == 1 and (own_days[0], own_times[0]) not in pairs:
            pairs.append((own_days[0], own_times[0]))
    for day, time in pairs:
        clock = _as_clock(raw.text(time))
        if "hour" in names.words(time):  # Here 9 is 09:00.
            clock = clock.mask(raw.text(time).str.fullmatch(r"\d\d?"), raw.text(time) + ":00")
        if clock[clock != ""].str.fullmatch(r"\d\d?:\d\d[\d:.]*( ?[APap][Mm])?").mean() > 0.9:
            date = values.serials_as_dates(raw.text(day)).str.replace(r"[ T]00:00(:00(\.0+)?)?$", "", regex=True)
            whole = (date + " " + clock).where(date != "", "").mask(date.str.contains(":"), date)
            raw.put(day, whole)
            raw.put(time, whole)
    if one_date:
        _punctuate_clocks(raw)


def _names_a_day(name: str) -> bool:
    return ("date" in names.key(name) or "dt" in names.words(name)) and not _says_clock(name)


def _says_clock(name: str) -> bool:
    return "time" in names.key(name) or bool({"tm", "hour"} & set(names.words(name)))


def _as_clock(text: pd.Series) -> pd.Series:
    """From 930, from a spreadsheet's fraction of a day, or from a time on the day that databases count from."""
    if text.str.fullmatch(r"(0([.,]\d+)?)?").all() and text.str.contains(r"[.,]\d*[1-9]").any():
        days = pd.to_numeric(text.str.replace(",", "."), errors="coerce").astype(float)
        return pd.to_datetime((days * DAY).round(), unit="s").dt.strftime("%H:%M:%S").astype(cells.TEXT).fillna("")
    text = text.str.replace(r"^(?:1899-12-3[01]|1900-01-01|(?:12/30|30/12)/1899)[ T]", "", regex=True)
    text = text.str.replace(r"^(\d{1,4})(\.0)?$", r"000\1", regex=True)
    return text.str.replace(r"^0*(\d\d)(\d\d)$", r"\1:\2", regex=True)


def _punctuate_clocks(raw: RawLog) -> None:
    """Beside a column of dates, moments such as 0930 are times of day. Seconds would not all stop at 59."""
    named = [name for name in raw.names if any(names.rank(name, role) is not None for role in MOMENTS)]
    counted = [name for name in named if not names.unit_in(name) and cells.kind_of(raw.cells(name)) == cells.NUMBER]
    if not counted:
        return
    text = pd.concat([raw.text(name) for name in counted])
    text = text[text != ""]
    is_proven = text.str.fullmatch(r"0\d{3}").any() or text[text.str.fullmatch(r"\d{3,4}(\.0)?")].nunique() >= 10
    if is_proven and text.str.fullmatch(r"(\d|([01]?\d|2[0-4])?[0-5]\d)(\.0)?").all():
        for name in counted:
            raw.put(name, _as_clock(raw.text(name)))


def moments(
    raw: RawLog,
    text: dict[str, pd.Series],
    options: Options,
    duration_unit: float | None,
    markers: dict[str, pd.Series] | None = None,
) -> tuple[dict[str, pd.Series], bool]:
    """As `values.times`, for roles in the order in which they happen. Cells that are ``markers`` give no time.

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
        before = parsed[role] if before is None else before
        if markers and role in markers:
            parsed[role] = parsed[role].mask(markers[role])
        before = parsed[role].fillna(before)
    return {role: parsed[role] for role in text}, calendar


def midnight_markers(parsed: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """By role, the rows in which 00:00:00 stands for no time.

    A real midnight is as near to its row's other times as any moment is. A marker is hours away, on the same day,
    and is the commonest time in its column.
    """
    at_midnight = {role: moment % DAY == 0 for role, moment in parsed.items()}
    found = {}
    for role, zero in at_midnight.items():
        others = [parsed[other].mask(at_midnight[other]) for other in parsed if other != role]
        commonest_other = np.max((parsed[role][~zero] % DAY).value_counts().to_numpy(), initial=0)
        least = _ARRIVAL_MARKERS if role == "arrival" else _MARKERS
        if others and least < zero.mean() < 1 and zero.sum() > commonest_other:
            gap = pd.concat([(other - parsed[role]).abs() for other in others], axis=1).min(axis=1)
            usual = gap[~zero].quantile(0.75)
            if (
                gap[zero].quantile(0.5) > max(4 * HOUR, 3 * usual)
                and gap[zero].quantile(0.95) < DAY
                and gap[~zero].count()
            ):
                found[role] = zero
    return found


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
