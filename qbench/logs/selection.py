"""The rows that the user picks: by value, by date, and as those who gave up."""

from datetime import datetime

import numpy as np
import pandas as pd

from qbench.logs import cells
from qbench.logs.ledger import NOT_WHEN, NOT_WHERE
from qbench.logs.log import Log
from qbench.logs.options import Options
from qbench.logs.raw import NEVER_RAN, RawLog
from qenv import InputError
from qenv.support.errors import choices, quoted
from qenv.support.units import DAY

_LISTED = 30  # A column with more values than this may hold people's names.


def choose_rows(raw: RawLog, options: Options) -> None:
    for condition in options.conditions:
        chosen = matching(raw, "--where", condition)
        if not chosen.any():
            raise InputError(f"--where {quoted(condition)} leaves no row. {_values(raw, '--where', condition)}")
        raw.drop(~chosen, NOT_WHERE)


def gave_up(raw: RawLog, options: Options) -> pd.Series:
    """Where the format tells that a job ran, it did not give up waiting, though it may have been cancelled."""
    if options.abandoned is None:
        return pd.Series(False, raw.table.index)
    chosen = matching(raw, "--abandoned", options.abandoned)
    if raw.status is not None:
        chosen &= raw.status[chosen.index] == NEVER_RAN
    if not chosen.any():
        values = _values(raw, "--abandoned", options.abandoned)
        raw.notes.append(f"--abandoned {quoted(options.abandoned)} marks no job that was waiting. {values}.")
    return chosen


def _parts(raw: RawLog, option: str, condition: str) -> tuple[str, bool, str]:
    """The column, whether it is negated, and the values. A column's name may itself hold "="."""
    places = [i for i, mark in enumerate(condition) if mark == "="]
    if not places:
        raise InputError(f"{option} {quoted(condition)}: must be COLUMN=VALUE, or COLUMN=A,B for several values")
    place = next((i for i in reversed(places) if condition[:i] in raw.names), places[0])
    name = condition[:place]
    negated = name.endswith("!") and name not in raw.names
    return raw.named(name[:-1] if negated else name, option), negated, condition[place + 1 :]


def matching(raw: RawLog, option: str, condition: str) -> pd.Series:
    name, negated, listed = _parts(raw, option, condition)
    column = raw.cells(name)
    pieces = listed.split(",")
    # A value may itself hold commas, so every run of pieces counts as one too.
    runs = {
        (i, j): ",".join(pieces[i:j]) for i in range(len(pieces)) for j in range(i + 1, min(i + 6, len(pieces)) + 1)
    }
    distinct = cells.as_text(column, blanks=()).drop_duplicates()
    used = {i for run, value in runs.items() if cells.is_among(distinct, [value]).any() for i in range(*run)}
    is_silent = used or negated  # Otherwise no row is left, which is an error.
    if option == "--where" and is_silent and (absent := [piece for i, piece in enumerate(pieces) if i not in used]):
        raw.notes.append(f"No row has {', '.join(map(quoted, absent))} in the column {quoted(name)}.")
    return cells.is_among(column, list(runs.values())) ^ negated


def _values(raw: RawLog, option: str, condition: str) -> str:
    name, _, listed = _parts(raw, option, condition)
    values = sorted({cells.tidy(cell) for cell in cells.as_text(raw.cells(name), blanks=()).unique()} - {""})
    if not 0 < len(values) <= _LISTED:
        return f"The column has {len(values):,} values"
    return choices(listed, values)


def choose_dates(log: Log, arrivals: pd.Series) -> None:
    """By arrival. ``arrivals`` has those of the skipped rows too."""
    keep_between(log, arrivals, *bounds(log), NOT_WHEN)


def bounds(log: Log) -> tuple[float, float]:
    """Of --from and --to. A last day that has no time counts whole."""
    options = log.options
    first = -np.inf if options.from_ is None else _moment(log, "--from", options.from_)
    last = np.inf if options.to is None else _moment(log, "--to", options.to)
    if log.calendar and options.to and ":" not in options.to:
        last += DAY - 1e-3
    if first > last:
        raise InputError(f"--from {options.from_} is after --to {options.to}")
    return first, last


def keep_between(log: Log, arrivals: pd.Series, first: float, last: float, reason: str) -> None:
    log.ledger.excuse(arrivals.index[(arrivals < first) | (arrivals > last)], reason)
    own = log.local_arrivals
    if "stay" in log.jobs:  # It is kept or dropped whole.
        own = own.groupby(log.jobs["stay"]).transform("min")
    log.drop(~own.between(first, last), reason)


def written(log: Log, moment: float) -> str:
    """As --from and --to take it."""
    if not log.calendar:
        return f"{moment:.0f}"
    return str(np.datetime64(int(moment), "s")).removesuffix("T00:00:00")


def _moment(log: Log, option: str, text: str) -> float:
    try:
        if log.calendar:  # The log's times are local, so an offset has no say.
            return (datetime.fromisoformat(text.strip()).replace(tzinfo=None) - datetime(1970, 1, 1)).total_seconds()
        return float(text)
    except ValueError:
        rule = (
            "a date such as 2025-01-31, or 2025-01-31T08:00" if log.calendar else "seconds, since this log has no dates"
        )
        raise InputError(f"{option} {quoted(text)}: must be {rule}") from None
