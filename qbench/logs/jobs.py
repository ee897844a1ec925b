"""From a log to one record per job, with every other row counted under its reason."""

import dataclasses
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from qbench.logs import values
from qbench.logs.columns import Columns, folded, key, split_times
from qbench.logs.options import Options
from qbench.logs.tables import GUESSED_ENCODING, RawLog, from_frame, read_table
from qbench.logs.units import DAY, HOUR
from qenv import InputError
from qenv.support.errors import quoted

NEVER_STARTED = "never started"
BLANK_CLASS = "(blank)"
_FORMS = {
    "time": "forms such as 2025-01-31 14:30+01:00, 31/01/2025 2:30 PM, 31 Jan 2025 or Unix time, but no zone names",
    "duration": "forms such as 90, 1.5h or 1-02:30:00",
    "need": "forms such as 2, 0.5 or 1/2",
}
_FAR_FUTURE = 3.2e10  # Databases write 9999-12-31 for "not yet".


@dataclass
class Log:
    """``jobs`` is sorted by arrival and indexed by row in the file. Times are in seconds.

    Its columns: arrival; wait, as logged or NaN; duration, so far if unfinished; unfinished; logged, whether
    the file states that duration; and need and label, where the file has them.
    """

    jobs: pd.DataFrame
    kind: str
    columns: dict[str, str]  # role → name
    skipped: Counter[str]
    servers: int | None
    calendar: bool  # whether times count from 1970
    end: float  # the last moment that the log knows of
    notes: list[str]
    path: Path | None  # None for a DataFrame
    options: Options

    @property
    def name(self) -> str:
        return self.path.name if self.path else "your table"

    def copy(self) -> "Log":
        """One whose rows can be dropped without a trace in this one."""
        return dataclasses.replace(self, skipped=self.skipped.copy(), notes=self.notes.copy())

    @property
    def resolution(self) -> float:
        """A day or an hour if every arrival falls on one, and otherwise 0."""
        return next((step for step in (DAY, HOUR) if not (self.jobs["arrival"] % step).any()), 0.0)

    def drop(self, which: "pd.Series | np.ndarray", reason: str, expected: bool = False) -> None:
        """Skip some rows. Unless that is to be ``expected`` of a sound log, skipping many gets a warning."""
        if which.any():
            if not expected and which.mean() > 0.02:
                self.notes.append(
                    f"{which.mean():.0%} of the jobs were skipped ({reason}), such as row {self.jobs.index[which][0]}. "
                    "The results leave them out."
                )
            self.skipped[reason] += int(which.sum())
            self.jobs = self.jobs[~which]
        if self.jobs.empty:
            counts = "; ".join(f"{count:,} {why}" for why, count in self.skipped.items()) or "it has no rows"
            used = ", ".join(f"{role.removeprefix('job_')} = {quoted(name)}" for role, name in self.columns.items())
            raise InputError(f"the log has no usable job ({counts}). The columns were taken as {used}")


def read_log(source: Path | pd.DataFrame, options: Options) -> Log:
    raw = read_table(source, options) if isinstance(source, Path) else from_frame(source)
    _join_split_times(raw.table)
    places = _choose_columns(raw, options)
    text = {role: _text_of(role, raw.table.iloc[:, i]) for role, i in places.items()}
    notes = list(raw.notes)
    parsed, calendar = _parse(raw, text, options, notes)
    log = Log(
        jobs=pd.DataFrame(parsed),
        kind=raw.kind,
        columns={role: str(column.name) for role, column in text.items()},
        skipped=Counter(),
        servers=raw.servers,
        calendar=calendar or raw.clock > 0,
        end=0.0,
        notes=notes,
        path=source if isinstance(source, Path) else None,
        options=options,
    )
    if raw.malformed:
        log.skipped["more fields than the header"] = raw.malformed
    _drop_unusable(log, raw, text)
    _measure(log, raw.clock)
    if "job_class" in text:
        log.jobs["label"] = _labels(text["job_class"][log.jobs.index])
        if GUESSED_ENCODING in notes:
            _require_western(log.jobs["label"])
    return log


def _text_of(role: str, column: pd.Series) -> pd.Series:
    if role == "job_class":  # A class may well be called "None" or "NA".
        return values.as_text(column, blanks=())
    return values.as_text(column)


def _parse(
    raw: RawLog, text: dict[str, pd.Series], options: Options, notes: list[str]
) -> tuple[dict[str, pd.Series], bool]:
    """The values by role, and whether the times count from 1970."""
    unit = values.duration_unit_of(text["duration"].name if "duration" in text else "", options)
    clocks: dict[str, pd.Series] = {role: text[role] for role in ("arrival", "start", "end") if role in text}
    parsed, calendar = values.times(clocks, options, raw.delimiter, unit, notes)
    if "duration" in text:
        parsed["duration"] = values.durations(text["duration"], options, raw.delimiter, raw.is_slurm)
    if "need" in text:
        parsed["need"] = values.needs(text["need"], options, raw.delimiter)
    for i, name in enumerate(raw.table.columns):
        if raw.is_slurm and key(name) == "state":  # Elapsed alone does not show that a job has not ended.
            parsed["state"] = values.as_text(raw.table.iloc[:, i]).str.upper()
    return parsed, calendar


def _require_western(labels: pd.Series) -> None:
    """Text in another code page comes out of Windows-1252 as symbols, or as runs of accented letters."""
    garbled = labels[labels.str.contains("[^ -~]{3}|[¡-©«-¬®-´¶-¹»-¿\ufffd]")]
    if len(garbled):
        raise InputError(
            f"the file is not UTF-8, and as Windows-1252 row {garbled.index[0]} has the class "
            f"{quoted(garbled.iloc[0])}. Name the encoding with --encoding, such as cp1251 or shift-jis"
        )


def _join_split_times(table: pd.DataFrame) -> None:
    """Where the date and the time of day have a column each, both become the whole moment."""
    for i, j in split_times(list(table.columns)):
        date, clock = (values.as_text(table.iloc[:, place]) for place in (i, j))
        clock = clock.str.replace(r"^(\d{1,4})(\.0)?$", r"000\1", regex=True)
        clock = clock.str.replace(r"^0*(\d\d)(\d\d)$", r"\1:\2", regex=True)  # 930 is 09:30.
        if clock[clock != ""].str.fullmatch(r"\d\d?:\d\d[\d:.]*( ?[APap][Mm])?").mean() > 0.9:
            whole = (date.str.replace(r"[ T]00:00:00(\.0+)?$", "", regex=True) + " " + clock).where(date != "", "")
            table.isetitem(i, whole)
            table.isetitem(j, whole)


def _choose_columns(raw: RawLog, options: Options) -> dict[str, int]:
    columns = Columns(raw.table, options)
    if options.end and options.duration:
        raise InputError("give --end or --duration, not both")
    places = {role: columns.find(role) for role in ("arrival", "start", "job_class", "need")}
    listed = f"The columns are {', '.join(map(quoted, columns.names[:40]))}"
    if places["arrival"] is None and places["start"] is None:
        raise InputError(f"found no column of arrival or start times. Name one with --arrival. {listed}")
    # End minus start needs no unit. Without a start, a duration is better, since it leaves out the wait.
    places["end"] = None if options.duration else columns.find("end")
    if not options.end and (places["end"] is None or places["start"] is None):
        places["duration"] = columns.find("duration")
    if places["end"] is None and places.get("duration") is None:
        raise InputError(f"found no column of end times or durations. Name one with --end or --duration. {listed}")
    return {role: i for role, i in places.items() if i is not None}


def _drop_unusable(log: Log, raw: RawLog, text: dict[str, pd.Series]) -> None:
    """The order matters: a row is counted under the first reason that applies."""
    first = "arrival" if "arrival" in text else "start"
    timeless = raw.table[text[first] == ""]
    empty = [(values.as_text(timeless.iloc[:, i]) == "").to_numpy() for i in range(timeless.shape[1])]
    log.jobs = log.jobs.drop(timeless.index[np.all(empty, axis=0)])  # Empty rows are layout, not data.
    _drop_steps(log, raw)
    if "state" in log.jobs:
        log.drop(log.jobs["state"] == "PENDING", NEVER_STARTED, expected=True)
    for role in log.jobs.columns.drop("state", errors="ignore"):
        _drop_unreadable(log, role, text[role])
    log.drop(log.jobs[first].isna(), f"no {first} time")
    if len(log.jobs) >= 50:  # A placeholder such as 1900-01-01 would stretch the log by a century.
        low, high = log.jobs[first].quantile([0.02, 0.98], interpolation="nearest")
        margin = max(10 * (high - low), 3650 * DAY)
        log.drop(~log.jobs[first].between(low - margin, high + margin), "a date far from all others")
    if "start" in text:
        log.drop(log.jobs["start"].isna(), NEVER_STARTED, expected=True)
    if "need" in text:
        log.drop(~(log.jobs["need"] >= 0), "no need given")
        log.drop(log.jobs["need"] == 0, "needs no server", expected=True)
    if "duration" in text and "end" not in text and raw.kind == "Standard Workload Format":
        log.drop(log.jobs["duration"].isna(), "no run time")


def _drop_steps(log: Log, raw: RawLog) -> None:
    for i, name in enumerate(raw.table.columns):
        if key(name) in ("jobid", "jobidraw"):
            ids = values.as_text(raw.table.iloc[:, i])
            steps = ids.str.fullmatch(r".+\.(batch|extern|interactive|\d+)")
            if not raw.is_slurm and steps.any():  # Elsewhere, 7.1 is a step only if there is a job 7.
                steps &= ids.str.replace(r"\.\w+$", "", regex=True).isin(ids[~steps])
            log.drop(steps[log.jobs.index], "a step of another job", expected=True)


def _drop_unreadable(log: Log, role: str, text: pd.Series) -> None:
    means_missing = text.isin(("", "-1", "-1.0", "0", "0.0"))
    bad = log.jobs[role].isna() & ~means_missing[log.jobs.index]
    if bad.mean() > 0.5:
        example = text[log.jobs.index][bad]
        raise InputError(
            f"cannot read most of the column {quoted(example.name)} as the {role}; row {example.index[0]} holds "
            f"{quoted(example.iloc[0])}. It reads {_FORMS.get(role, _FORMS['time'])}. "
            f"Convert the column, or name another with --{role}"
        )
    log.drop(bad, f"unreadable {role}")


def _measure(log: Log, clock: float) -> None:
    jobs = log.jobs
    start = jobs["start" if "start" in jobs else "arrival"]
    end = jobs["end"].where(jobs["end"] < _FAR_FUTURE) if "end" in jobs else start + jobs["duration"]
    duration = jobs["duration"] if "duration" in jobs else end - start
    last = float(np.nanmax([start.max(), end.max()]))
    # Some exports close every running job at the moment of the export.
    at_last = end == last
    cut_off = at_last & (at_last.sum() >= max(5, 5 * end.count() / max(end.nunique(), 1)))
    if "start" not in jobs and "duration" not in jobs:
        log.notes.append("There is no start time, so durations run from arrival to end and include any waiting.")
    arrival = jobs.get("arrival", start)
    log.end = last + clock
    log.jobs = pd.DataFrame(
        {
            "arrival": arrival + clock,
            "wait": (start - arrival).where(start >= arrival) if {"arrival", "start"} <= set(jobs) else np.nan,
            "duration": duration.fillna(last - start),
            "unfinished": end.isna() | duration.isna() | cut_off | (jobs.get("state") == "RUNNING"),
            "logged": duration.notna(),
        }
    )
    if "need" in jobs:
        log.jobs["need"] = jobs["need"]
    backwards = log.jobs["duration"] < 0
    if backwards.mean() > 0.5:
        raise InputError(
            f"most jobs end before they start, such as row {backwards.idxmax()}. Check --start and --end, "
            "and that both columns give the time of day"
        )
    log.drop(backwards, "ends before it starts")
    # Jobs that arrive together keep their order in the file, unless the file is in no order.
    order = ["arrival"]
    if not log.jobs["arrival"].is_monotonic_increasing:
        order += [column for column in ("wait", "duration", "need") if column in log.jobs]
    log.jobs = log.jobs.sort_values(order, kind="stable")


def _labels(text: pd.Series) -> pd.Series:
    """Spellings that differ in case or spacing are one class, under the commonest of them."""
    counts = text.value_counts()
    tidy = {raw: " ".join(unicodedata.normalize("NFC", raw).replace("\0", "").split())[:150] for raw in counts.index}
    tidy = {raw: name.removesuffix(".0") if name.removesuffix(".0").isdigit() else name for raw, name in tidy.items()}
    spelling: dict[str, str] = {}
    for raw in sorted(tidy, key=lambda raw: (-counts[raw], raw)):
        spelling.setdefault(folded(tidy[raw]), tidy[raw] or BLANK_CLASS)
    return text.map({raw: spelling[folded(name)] for raw, name in tidy.items()})
