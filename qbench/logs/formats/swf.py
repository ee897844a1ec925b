"""The Standard Workload Format: eighteen numbers a job, where −1 means missing. Sites append more."""

import io
import re
from datetime import datetime
from zoneinfo import ZoneInfo

import pandas as pd

from qbench.logs import ledger
from qbench.logs.raw import NEVER_RAN, UNKNOWN, RawLog

KIND = "Standard Workload Format"
_ROW = re.compile(rb"\s*((?:-?[\d.]+(?:[eE][+-]?\d+)?\s+){17}-?[\d.]+)(?:\s|$)")
_JOB, _SUBMIT, _WAIT, _RUN, _ALLOCATED, _REQUESTED, _ESTIMATE, _STATUS = 0, 1, 2, 3, 4, 7, 8, 10
_OTHERS = {"status": _STATUS, "user": 11, "group": 12, "executable": 13, "queue": 14, "partition": 15}
_PARTS, _CANCELLED = (2, 3, 4), 5


def _is_data(line: bytes) -> bool:
    return line.lstrip()[:1] not in (b"", b";", b"#")


def is_swf(head: list[str]) -> bool:
    """Most lines that are not comments must fit, and those before them must not be a table's header."""
    lines = [line for text in head if _is_data(line := text.encode())][:50]
    fits = [bool(_ROW.match(line)) for line in lines]
    return 2 * sum(fits) >= max(len(fits), 1) and all(len(line.split()) < 18 for line in lines[: fits.index(True)])


def read(data: bytes, head: str) -> RawLog:
    def stated(name: str) -> int | None:
        match = re.search(rf"^\s*;\s*{name}:\s*(-?\d{{1,12}})", head, re.MULTILINE | re.IGNORECASE)
        return int(match[1]) if match else None

    raw = RawLog(_fields(data), KIND, servers=stated("MaxProcs") or stated("MaxNodes"))
    began = stated("UnixStartTime") or 0
    raw.clock = began + (stated("TimeZone") or _zone_offset(head, began))
    raw.drop(raw.table.isna().all(axis=1), "not a line of 18 numbers")
    raw.table = raw.table.where(raw.table >= 0)
    _join_parts(raw)
    never = ((raw.table[_STATUS] == _CANCELLED) | (raw.table[_ALLOCATED] == 0)) & ~(raw.table[_RUN] > 0)
    raw.drop(raw.table[_RUN].isna() & ~never, "no run time")
    fields = raw.table
    raw.status = never[fields.index].map({True: NEVER_RAN, False: UNKNOWN})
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


def _zone_offset(head: str, began: int) -> float:
    """By the zone's name, which replaced the offset in version 2.2 of the format."""
    match = re.search(r"^\s*;\s*TimeZoneString:[ \t]*([\w/+-]{1,60})", head, re.MULTILINE | re.IGNORECASE)
    if not match or not began:
        return 0.0
    try:
        offset = datetime.fromtimestamp(began, ZoneInfo(match[1])).utcoffset()
    except (KeyError, ValueError, OSError, OverflowError):  # An unknown zone or an impossible date.
        return 0.0
    return offset.total_seconds() if offset else 0.0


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
