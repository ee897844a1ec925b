"""Each job's wait and duration. A missing end can be a job in service, a marker, a cancellation or a placeholder."""

import numpy as np
import pandas as pd

from qbench.logs import outcomes
from qbench.logs.ledger import NEVER_STARTED, NO_END, RUNAWAY
from qbench.logs.log import Log
from qbench.logs.raw import ENDED, RUNNING, UNKNOWN, RawLog
from qenv import InputError
from qenv.support.errors import quoted
from qenv.support.units import DAY

_YEAR = 365 * DAY


def measure(log: Log, raw: RawLog, text: dict[str, pd.Series]) -> None:
    """Turns the parsed columns of ``log.jobs`` into those that `Log` describes."""
    jobs = log.jobs
    unknown = pd.Series(np.nan, log.jobs.index)
    arrival, gave_up = jobs["arrival" if "arrival" in jobs else "start"], jobs["abandoned"]
    wait = jobs.get("wait", unknown)
    if "queued" in jobs:
        wait = (jobs["start"] - jobs["queued"]).where(jobs["start"] >= jobs["queued"]).fillna(wait)
    start = jobs["start"].fillna(arrival) if "start" in jobs else arrival + wait.fillna(0)
    stated = jobs.get("duration", unknown)
    if "end" in jobs:
        end = _with_time_of_day(log, start, _without_placeholders(start, jobs["end"]), text)
        patience = jobs.get("wait", unknown).fillna(end - arrival).fillna(wait)
    else:
        end = start + stated
        patience = wait.fillna(stated.where(stated > 0))
    if not {"start", "duration", "wait"} & set(jobs):
        log.notes.append("There is no start time, so durations run from arrival to end and include any waiting.")
    duration = stated.fillna(end - start)
    last = float(np.nanmax([start.max(), end.max()]))
    # A duration beside no end is the time so far, if that reaches to the end of the log.
    is_open = (end.isna() & ~(start + stated < last - DAY - stated / 10)) | (jobs["status"] == RUNNING)
    is_open |= end.isna() & (jobs["status"] == ENDED)
    # Some exports close every running job at the moment of the export.
    at_last = (end == last) & (jobs["status"] != ENDED)
    cut_off = at_last & (at_last.sum() >= max(5, 5 * end.count() / max(end.nunique(), 1)))
    log.end = last + raw.clock
    log.jobs = pd.DataFrame(
        {
            "arrival": arrival + raw.clock,
            "wait": wait.mask(gave_up, patience.where(patience >= 0)),
            "duration": duration.fillna(last - start).mask(gave_up, 0.0),
            "unfinished": (is_open | cut_off) & ~gave_up,
            "logged": duration.notna() & ~gave_up,
            "abandoned": gave_up,
            **{role: jobs[role] for role in (*log.needs.values(), "estimate", "clock_shift") if role in jobs},
        }
    )
    _drop_backwards(log)
    if raw.status is None:  # A job that is cancelled in the queue may be given its end as its start.
        instant = log.jobs.index[(log.jobs["duration"] == 0) & log.jobs["logged"]]
        log.drop(log.jobs.index.isin(instant[outcomes.say_cancelled(raw, instant)]), NEVER_STARTED)
    if log.options.unfinished == "skip":
        log.drop(log.jobs["unfinished"], "unfinished")
    elif log.options.unfinished is None:
        _drop_false_stays(log, raw, (is_open & ~gave_up)[log.jobs.index], jobs["status"][log.jobs.index])


def _without_placeholders(start: pd.Series, end: pd.Series) -> pd.Series:
    """Databases write 2099-12-31, 9999-12-31 or 1900-01-01 for "not yet"."""
    longest = np.nanmax([(end - start)[end <= start.max()].max(), 0])
    soon = start.max() + max(_YEAR, 3 * longest)
    if (end > soon).mean() > 0.5 and end[end > soon].nunique() > 2:  # The stays really are that long.
        soon = start.max() + 50 * _YEAR
    return end.where(end.between(start - 10 * _YEAR, soon))


def _with_time_of_day(log: Log, start: pd.Series, end: pd.Series, text: dict[str, pd.Series]) -> pd.Series:
    """An end that is a date alone is put in the middle of its day, or of what the start leaves of it."""

    def is_dates_alone(moments: pd.Series, role: str) -> bool:
        written = moments.count() >= 5 or not text[role].str.contains(":").any()
        return log.calendar and bool(moments.count()) and written and not (moments.dropna() % DAY).any()

    first = "start" if "start" in text else "arrival"
    if "duration" in log.jobs or is_dates_alone(start, first) == is_dates_alone(end, "end"):
        return end
    if is_dates_alone(start, first):
        log.notes.append(
            f"The column {quoted(log.columns[first])} has no time of day and the ends have, so durations are "
            "overstated by about half a day."
        )
        return end
    log.notes.append(
        f"The column {quoted(log.columns['end'])} has no time of day. Each end was put at noon, or for a stay within "
        "one day, halfway from its start to midnight. So durations may be off by hours."
    )
    return (end + DAY / 2).mask(start.between(end, end + DAY), (start + end + DAY) / 2)


def _drop_backwards(log: Log) -> None:
    backwards = log.jobs["duration"] < 0
    if backwards.mean() > 0.5:
        raise InputError(
            f"most jobs end before they start, such as row {backwards.idxmax()}. Check --start and --end, "
            "and that both columns give the time of day"
        )
    log.drop(backwards, "ends before it starts")


def _drop_false_stays(log: Log, raw: RawLog, is_open: pd.Series, status: pd.Series) -> None:
    """By what the file says of a row with no end; and where it says nothing, by how long it would have lasted."""
    if not is_open.any():
        return
    jobs = log.jobs
    said = status[is_open].where(status != UNKNOWN, outcomes.status_in_words(raw, jobs.index[is_open]))
    age, finished = jobs["duration"][is_open], jobs["duration"][~jobs["unfinished"] & ~jobs["abandoned"]]
    false = said == ENDED
    doubtful = age[said == UNKNOWN]
    if len(doubtful) and finished.sum() > 0:
        too_old = doubtful > max(3 * finished.max(), 10 * finished.mean())
        rate = len(jobs) / max(log.end - jobs["arrival"].min(), 1e-9)
        if too_old.mean() > 0.5 or _are_spread_out(doubtful, finished, rate):
            too_old[:] = True
        false |= too_old.reindex(false.index, fill_value=False)
    log.drop(jobs.index.isin(false.index[false]), NO_END)
    if raw.is_slurm and "estimate" in jobs:  # Its database can lose a job's end.
        log.drop(log.jobs.index.isin(age.index[age > 2 * jobs["estimate"][is_open] + DAY]), RUNAWAY)


def _are_spread_out(ages: pd.Series, finished: pd.Series, rate: float) -> bool:
    """Whether they lie all over the log, as markers do. By Little's law, few real stays can be open and old."""
    long = finished.quantile(0.95)
    expected = rate * (finished - long).clip(lower=0).mean()
    return bool((ages > long).sum() >= max(5, 10 * expected, len(ages) / 2))
