"""The Standard Workload Format: eighteen numbers a job, where −1 means missing. Sites append more."""

import io
import re
from zoneinfo import ZoneInfo

import pandas as pd

from qbench.logs import ledger
from qbench.logs.raw import NEVER_RAN, UNKNOWN, RawLog
from qenv.support.units import HOUR

KIND = "Standard Workload Format"
_ROW = re.compile(rb"\s*((?:-?[\d.]+(?:[eE][+-]?\d+)?\s+){17}-?[\d.]+)(?:\s|$)")
_JOB, _SUBMIT, _WAIT, _RUN, _ALLOCATED, _REQUESTED, _ESTIMATE, _STATUS = 0, 1, 2, 3, 4, 7, 8, 10
_OTHERS = {"status": _STATUS, "user": 11, "group": 12, "executable": 13, "queue": 14, "partition": 15}
_PARTS = (2, 3, 4)
_CANCELLED = 5


def _is_data(line: bytes) -> bool:
    return line.lstrip()[:1] not in (b"", b";", b"#")


def is_swf(head: list[str]) -> bool:
    """Most lines that are not comments must fit, and those before them must not be a table's header."""
    lines = [line for text in head if _is_data(line := text.encode())][:50]
    fits = [bool(_ROW.match(line)) for line in lines]
    return 2 * sum(fits) >= max(len(fits), 1) and all(len(line.split()) < 18 for line in lines[: fits.index(True)])


def read(data: bytes, head: str) -> RawLog:
    raw = RawLog(_fields(data), KIND)
    raw.capacity_field = "MaxProcs" if _number(head, "MaxProcs") else "MaxNodes"
    raw.servers = _number(head, raw.capacity_field) or None
    raw.drop(raw.table.isna().all(axis=1), "not a line of 18 numbers")
    raw.table = raw.table.where(raw.table >= 0)
    _join_parts(raw)
    never = ((raw.table[_STATUS] == _CANCELLED) | (raw.table[_ALLOCATED] == 0)) & ~(raw.table[_RUN] > 0)
    fields = raw.table
    raw.unusable["no run time"] = fields.index[fields[_RUN].isna() & ~never]
    _set_clock(raw, head, fields[_SUBMIT])
    raw.status = never.map({True: NEVER_RAN, False: UNKNOWN})
    allocated = fields[_ALLOCATED].where(fields[_ALLOCATED] > 0)
    columns = {"submit_s": fields[_SUBMIT], "run_s": fields[_RUN]}
    columns["processors"] = allocated.fillna(fields[_REQUESTED]).fillna(fields[_ALLOCATED])
    raw.roles = {"arrival": "submit_s", "duration": "run_s", "need": "processors", "user": "user"}
    if fields[_WAIT].notna().any():
        columns["start_s"] = fields[_SUBMIT] + fields[_WAIT].fillna(0)
    if (fields[_ESTIMATE] > 0).any():
        columns["requested_s"], raw.roles["estimate"] = fields[_ESTIMATE].where(fields[_ESTIMATE] > 0), "requested_s"
    columns |= {"job": fields[_JOB], "requested_processors": fields[_REQUESTED]}
    raw.table = pd.DataFrame(columns | {name: fields[i] for name, i in _OTHERS.items()})
    return raw


def _stated(head: str, name: str, shape: str) -> str:
    match = re.search(rf"^\s*;\s*{name}:[ \t]*({shape})", head, re.MULTILINE | re.IGNORECASE)
    return match[1] if match else ""


def _number(head: str, name: str) -> int:
    return int(_stated(head, name, r"-?\d{1,12}") or 0)


def _set_clock(raw: RawLog, head: str, submit: pd.Series) -> None:
    """By TimeZoneString, or else by StartTime. TimeZone is deprecated: it knows no summer time, and can be stale."""
    began = _number(head, "UnixStartTime")
    offsets = _zone_offsets(_stated(head, "TimeZoneString", r"[\w/+-]{1,60}"), began + submit.dropna())
    if began and len(offsets):
        usual = float(offsets.mode().iloc[0])
        raw.clock = began + usual
        raw.clock_shift = (offsets - usual).reindex(submit.index, fill_value=0.0) if offsets.nunique() > 1 else None
        return
    written = re.sub(r" [A-Za-z]+ (?=\d{4}$)", " ", _stated(head, "StartTime", r"\w+ +\w+ +\d+ [\d:]+ (?:\w+ )?\d{4}"))
    local = pd.to_datetime(written, format="%a %b %d %H:%M:%S %Y", errors="coerce")
    agrees = pd.notna(local) and abs(local.timestamp() - began) <= 14 * HOUR
    raw.clock = local.timestamp() if agrees else began + _number(head, "TimeZone")


def _zone_offsets(name: str, unix: pd.Series) -> pd.Series:
    """Local time less UTC, in seconds. Empty for an unknown zone."""
    try:
        zone = ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return unix.iloc[:0]
    utc = pd.to_datetime(unix.clip(0, 4e9).round(), unit="s")
    return (utc.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None) - utc).dt.total_seconds()


def _fields(data: bytes) -> pd.DataFrame:
    """One row for each line that is no comment, numbered from 1. A line that does not fit has no values."""
    rows = io.BytesIO()
    for line in filter(_is_data, io.BytesIO(data)):
        match = _ROW.match(line)
        rows.write((match[1] if match else b"nan") + b"\n")
    rows.seek(0)
    fields = pd.read_csv(rows, sep=r"\s+", names=range(18), low_memory=False).apply(pd.to_numeric, errors="coerce")
    return fields.set_axis(fields.index + 1).astype(float)


def _join_parts(raw: RawLog) -> None:
    """A job that was preempted has a line for each run, and usually one for the whole."""
    fields = raw.table
    is_part = fields[_STATUS].isin(_PARTS) & fields[_JOB].notna()
    alone = is_part & ~fields[_JOB].isin(fields[_JOB][~is_part])
    fields.loc[alone, _RUN] = fields[alone].groupby(_JOB)[_RUN].transform("sum")
    raw.drop(is_part & (~alone | fields[_JOB].duplicated()), ledger.PART)
