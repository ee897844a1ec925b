"""The time that was requested for each job. Its column often has no unit, which the durations then settle."""

import pandas as pd

from qbench.logs import values
from qbench.logs.log import Log
from qbench.logs.options import Options
from qbench.logs.raw import RawLog
from qenv import InputError
from qenv.support.diagnostics import Diagnostic, Severity
from qenv.support.errors import quoted
from qenv.support.units import DAY, SECONDS

_UNITS = ("seconds", "minutes", "hours", "days")
_NOTABLE = 0.02
_NO_LIMIT = 20 * 365 * DAY  # Systems write their largest integer for it.


def read(raw: RawLog, text: pd.Series, ran: pd.Series, unit: float | None, options: Options) -> pd.Series:
    """In seconds, and NaN for no limit. ``ran`` are the durations, and ``unit`` is theirs."""

    def parsed(unit: float | None) -> pd.Series:
        seconds = values.durations(text, unit, options, raw.delimiter, raw.is_slurm)
        return seconds.where((seconds > 0) & (seconds < _NO_LIMIT))

    if own := values.unit_in(text.name):
        return parsed(own)
    unit = unit or (SECONDS["min"] if raw.is_slurm else None)
    try:
        seconds = parsed(unit)
    except InputError:
        if not (ran > 0).any():
            raise
        seconds = None
    if seconds is not None and not _are_overrun(seconds, ran):
        return seconds
    for name in _UNITS:
        other = parsed(SECONDS[name])
        if not _are_overrun(other, ran):
            raw.notes.append(
                f"The column {quoted(text.name)} has no unit. It was read as {name}, the smallest unit in which jobs "
                "do not far overrun their requests. If that is wrong, put the unit in its name, as in limit_h."
            )
            return other
    return parsed(unit)


def _are_overrun(requests: pd.Series, ran: pd.Series) -> bool:
    """By work as well as by count: many jobs fail at once, and so keep within any limit."""
    ran = ran[requests.notna() & (ran > 0)]
    over = ran > 2 * requests[ran.index]
    return bool(over.mean() > 0.1 and ran[over].sum() > ran.sum() / 2)


def check(log: Log, text: pd.Series) -> None:
    requests = log.jobs["estimate"]
    name = quoted(text.name)
    ran = log.jobs["duration"].mask(log.jobs["unfinished"])
    # A scheduler lets a job overrun a little, while it is being stopped.
    if _are_overrun(requests, ran) or (ran > 1.1 * requests).sum() > 0.75 * (ran + requests).count():
        over = log.jobs["duration"] > requests
        said = (
            f"{over.mean():.0%} of the jobs ran for longer than their request in the column {name}, such as row "
            f"{over.idxmax()}. Check the units of both. If it holds no requests, give --estimate none."
        )
        log.contradictions += (Diagnostic("overrun", Severity.WARNING, said),)
    missing = text[log.jobs.index[requests.isna() & ~log.jobs["abandoned"]]]
    if (missing != "").any() or len(missing) > _NOTABLE * len(requests):
        listed = " or ".join(quoted(cell) if cell else "nothing" for cell in missing.value_counts().index[:3])
        log.notes.append(
            f"{len(missing):,} jobs have no requested time: the column {name} holds {listed}, such as in row "
            f"{missing.index[0]}. If a limit applied to them, write it there, since backfilling plans by it."
        )
