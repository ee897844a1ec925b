"""From a log to one record per job, with every other row counted under its reason."""

import functools
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from qbench.logs import (
    checks,
    clocks,
    ends,
    formulas,
    hints,
    ignored,
    labels,
    ledger,
    merging,
    needs,
    outcomes,
    requests,
    selection,
    values,
    window,
)
from qbench.logs.columns import MOMENTS, choose_columns
from qbench.logs.events import pair_events
from qbench.logs.formats import read_table
from qbench.logs.formats.slurm import EXPORT
from qbench.logs.log import Log, is_need, no_jobs
from qbench.logs.options import Options
from qbench.logs.raw import NEVER_RAN, UNKNOWN, RawLog
from qenv import InputError
from qenv.support.errors import quoted
from qenv.support.units import DAY

_FORMS = {
    "time": "forms such as 2025-01-31 14:30+01:00, 31/01/2025 2:30 PM, 31 Jan 2025 or Unix time, but no zone names",
    "duration": "forms such as 90, 1.5h or 1-02:30:00",
    "need": "forms such as 2, 0.5 or 1/2",
}
_DECADE = 3650 * DAY


def read_log(source: Path | pd.DataFrame, options: Options, resources: Sequence[str] = ()) -> Log:
    """``resources`` are those whose needs to look for."""
    raw = read_table(source, options)
    if raw.table.empty:
        raise no_jobs(raw.ledger, f"Run: {EXPORT}" if raw.is_slurm else "Check the export")
    clocks.join_split_times(raw)
    paired = pair_events(raw, options)
    selection.choose_rows(raw, options)
    formulas.add_sum(raw, options)
    columns = choose_columns(raw, options) | needs.choose(raw, options, resources)
    text = {role: raw.text(name) for role, name in columns.items()}
    lost = selection.gave_up(raw, options)
    if "start" in text and lost.any():  # They never started, so here a zero clock is no time.
        text["start"] = text["start"].mask(lost & text["start"].str.fullmatch("0?0:00(:00)?"), "")
    parsed, calendar = _parse(raw, text, options)
    log = Log(
        jobs=pd.DataFrame(parsed),
        kind=raw.kind,
        columns={role: name for role, name in columns.items() if role in parsed},
        ledger=raw.ledger,
        servers=raw.servers,
        calendar=calendar or raw.clock > 0,
        notes=raw.notes,
        path=source if isinstance(source, Path) else None,
        options=options,
        capacity_field=raw.capacity_field,
    )
    log.jobs["status"] = UNKNOWN if raw.status is None else raw.status
    log.jobs["abandoned"] = lost
    if raw.clock_shift is not None:
        log.jobs["clock_shift"] = raw.clock_shift
    arrivals = _first_moments(parsed, "arrival", "start") + raw.clock + log.jobs.get("clock_shift", 0.0)
    _drop_unusable(log, raw, text)
    ends.measure(log, raw, text)
    labels.add_labels(log, raw)
    if options.id and not paired:
        merging.merge_by_id(log, raw.text(raw.named(options.id, "--id")))
    window.trim(log, arrivals, parsed.get("end"), raw.is_slurm)
    selection.choose_dates(log, arrivals)
    if log.jobs["abandoned"].all():
        raise InputError("--abandoned: every job would have given up, so none shows how long service takes")
    labels.add_users(log, raw)
    if "estimate" in log.jobs:
        requests.check(log, text["estimate"])
    log.contradictions += checks.diagnose(log, raw)
    log.notes += hints.hints(log, raw, paired)
    log.other_needs = hints.other_needs(log, raw)
    _sort(log)
    labels.class_the_lost(log)
    log.contradictions += ignored.diagnose(log, raw)
    return log


def _parse(raw: RawLog, text: dict[str, pd.Series], options: Options) -> tuple[dict[str, pd.Series], bool]:
    """The values by role, and whether the times count from 1970."""
    unit = values.duration_unit_of(text["duration"].name if "duration" in text else "", options)
    parsed, calendar = _moments(raw, text, options, unit)
    if "duration" in text:
        parsed["duration"] = values.durations(text["duration"], unit, options, raw.delimiter, raw.is_slurm)
    parsed |= {role: values.needs(text[role], options, raw.delimiter) for role in text if is_need(role)}
    for role in text.keys() & {"wait", "estimate"}:
        try:
            if role == "estimate":
                seconds = requests.read(raw, text[role], _lengths(parsed), unit, options)
            else:
                own_unit = values.unit_in(text[role].name) or unit
                seconds = values.durations(text[role], own_unit, options, raw.delimiter, raw.is_slurm)
        except InputError:
            if getattr(options, role) or (role == "wait" and options.abandoned and "end" not in text):
                raise
            continue  # Nobody asked for it.
        if getattr(options, role) and seconds.isna().all():
            raise _unreadable(role, text[role], options)
        parsed[role] = seconds.where(seconds >= 0)
    return parsed, calendar


def _moments(
    raw: RawLog, text: dict[str, pd.Series], options: Options, unit: float | None
) -> tuple[dict[str, pd.Series], bool]:
    """Cells that turn out to be markers are made blank in ``text``."""
    own = {role: text[role] for role in MOMENTS if role in text}
    parsed, calendar = clocks.moments(raw, own, options, unit)
    if odd := next(filter(None, (values.against_the_order(column, options) for column in own.values())), None):
        raw.notes.append(f"{odd}. Dates that fit both orders may be misread too, so write them all again in one.")
    markers = clocks.midnight_markers(parsed) if calendar and raw.status is None else {}
    if not markers:
        return parsed, calendar
    parsed = clocks.moments(raw, own, options, unit, markers)[0]
    for role, which in markers.items():
        text[role] = text[role].mask(which, "")
        note = f"In {which.sum():,} rows the column {quoted(text[role].name)} has 00:00, hours from their other times."
        if role == "arrival" and "start" in parsed:
            parsed[role] = parsed[role].mask(which, parsed["start"])
            raw.notes.append(f"{note} It was read as no wait, so they arrive at their start.")
        else:
            raw.notes.append(f"{note} It was read as no {role} time.")
    return parsed, calendar


def _first_moments(parsed: dict[str, pd.Series], *roles: str) -> pd.Series:
    """In each row, that of the first of these roles that has one."""
    return functools.reduce(pd.Series.fillna, (parsed[role] for role in roles if role in parsed))


def _lengths(parsed: dict[str, pd.Series]) -> pd.Series:
    """The durations, roughly."""
    if "duration" in parsed:
        return parsed["duration"]
    lengths = parsed["end"] - _first_moments(parsed, "start", "arrival")
    return lengths.where(lengths < _DECADE)


def _drop_unusable(log: Log, raw: RawLog, text: dict[str, pd.Series]) -> None:
    """The order matters: a row is counted under the first reason that applies."""
    for reason, rows in raw.unusable.items():
        log.drop(log.jobs.index.isin(rows), reason)
    log.drop((log.jobs["status"] == NEVER_RAN) & ~log.jobs["abandoned"], ledger.NEVER_STARTED)
    for role in (*MOMENTS, "duration", *log.needs.values()):
        if role in text:
            _drop_unreadable(log, role, text[role])
    jobs = log.jobs
    first = "arrival" if "arrival" in jobs else "start"
    if "arrival" in jobs and "start" in jobs:
        # Placeholders such as 1900-01-01 and 9999-12-31 stand for no time. It is the one that is out of place.
        apart = (jobs["start"] - jobs["arrival"]).abs() > _DECADE
        usual = jobs["arrival"][~apart].median()
        odd_start = apart & ((jobs["start"] - usual).abs() > (jobs["arrival"] - usual).abs())
        start = jobs["start"].mask(odd_start)
        log.jobs = jobs.assign(start=start, queued=jobs["arrival"].mask(apart & ~odd_start))
        log.jobs["arrival"] = log.jobs["queued"].fillna(start)
    log.drop(log.jobs[first].isna(), f"no {first} time")
    if len(log.jobs) >= 50:  # A placeholder would stretch the log by a century.
        low, high = log.jobs[first].quantile([0.02, 0.98], interpolation="nearest")
        margin = max(10 * (high - low), _DECADE)
        log.drop(~log.jobs[first].between(low - margin, high + margin), "a date far from all others")
    if "start" in text:
        log.drop(log.jobs["start"].isna() & ~log.jobs["abandoned"], ledger.NEVER_STARTED)
    needs.drop_needless(log)


def _drop_unreadable(log: Log, role: str, text: pd.Series) -> None:
    means_missing = text.isin(("", "-1", "-1.0", "0", "0.0")) | (text.str.fullmatch(r"[0:./ -]+") & (role in MOMENTS))
    bad = log.jobs[role].isna() & ~means_missing[log.jobs.index]
    role = "need" if is_need(role) else role
    if role != "arrival":  # For those who were lost, these may hold a word.
        bad &= ~log.jobs["abandoned"]
    if role == "end" and bad.any():
        bad &= ~outcomes.say_in_service(text[bad.index[bad]]).reindex(bad.index, fill_value=False)
    if bad.mean() > 0.5:
        raise _unreadable(role, text[log.jobs.index][bad], log.options)
    log.drop(bad, f"unreadable {role}")


def _unreadable(role: str, text: pd.Series, options: Options) -> InputError:
    if role in MOMENTS and (odd := values.against_the_order(text, options)):
        return InputError(f"--dates {options.dates}: {odd}")
    forms = _FORMS["time"] if role in MOMENTS else _FORMS.get(role, _FORMS["duration"])
    return InputError(
        f"cannot read most of the column {quoted(text.name)} as the {role}; row {text.index[0]} holds "
        f"{quoted(text.iloc[0])}. It reads {forms}. Convert the column, or name another with --{role}"
    )


def _sort(log: Log) -> None:
    """Jobs that arrive together keep their order in the file, unless the file is in no order."""
    order = ["arrival", "stage"] if "stage" in log.jobs else ["arrival"]
    if not log.jobs["arrival"].is_monotonic_increasing:
        order += [column for column in ("wait", "duration", *log.needs.values()) if column in log.jobs]
    log.jobs = log.jobs.sort_values(order, kind="stable")
