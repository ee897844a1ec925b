"""What ``sacct --json`` prints, as the table that ``sacct`` would have printed."""

import itertools
from collections.abc import Iterable
from typing import Any

import pandas as pd

from qbench.logs.cells import TEXT
from qbench.logs.formats.slurm import KIND
from qbench.logs.raw import RawLog

_UNSET = 2**32 - 2  # Slurm's "no value", and above it "infinite".
_PATHS = {
    "JobID": "job_id",
    "JobName": "name",
    "Submit": "time submission",
    "Eligible": "time eligible",
    "Start": "time start",
    "End": "time end",
    "ElapsedRaw": "time elapsed",
    "TimelimitRaw": "time limit",
    "State": "state current",
    "ReqCPUS": "required CPUs",
    "NodeList": "nodes",
    **{name: name.lower() for name in ("Partition", "Cluster", "User", "Group", "Account", "QOS")},
}
_ZERO_IS_UNSET = ("Submit", "Eligible", "Start", "End", "TimelimitRaw")


def _jobs(document: Any) -> list[Any]:
    if isinstance(document, dict):
        document = document.get("jobs", [document])
    return document if isinstance(document, list) else []


def is_sacct(document: Any) -> bool:
    if isinstance(document, dict) and "meta" in document and document.get("jobs") == []:
        return True
    return any(_at(job, "job_id") is not None and isinstance(_at(job, "time"), dict) for job in _jobs(document)[:5])


def read(first: Any, more: Iterable[Any]) -> RawLog:
    rows = [_row(job) for document in itertools.chain([first], more) for job in _jobs(document)]
    table = pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1), columns=list(_row({})), dtype=TEXT)
    needed = table.columns.isin(("JobID", "Start", "End"))
    note = "sacct's JSON has its times in UTC, so the fitted hours of the day are those of UTC."
    return RawLog(table.loc[:, (table != "").any() | needed], KIND, notes=[note])


def _at(record: Any, path: str) -> Any:
    for step in path.split():
        record = record.get(step) if isinstance(record, dict) else None
    return record


def _row(job: Any) -> dict[str, str]:
    row = {name: _cell(_at(job, path)) for name, path in _PATHS.items()}
    state = _at(job, "state current")
    if isinstance(state, list):  # From 23.11, a run that was requeued or resized is PENDING, with a flag.
        row["State"] = next((flag for flag in ("REQUEUED", "RESIZING") if flag in state), row["State"])
    row |= {name: "" for name in _ZERO_IS_UNSET if row[name] == "0"}
    return row | {"AllocTRES": _tres(_at(job, "tres allocated")), "ReqTRES": _tres(_at(job, "tres requested"))}


def _cell(value: Any) -> str:
    """Newer releases wrap a number in an object, and a state in a list."""
    if isinstance(value, dict):
        value = value.get("number") if value.get("set", True) and not value.get("infinite") else None
    if isinstance(value, list):
        value = value[0] if value else None
    return "" if value is None or value in (_UNSET, _UNSET + 1) else str(value)


def _tres(entries: Any) -> str:
    def spelled(entry: Any) -> str:
        kind, name, count = (_cell(_at(entry, part)).strip().lower() for part in ("type", "name", "count"))
        return f"{kind}/{name}={count}" if name else f"{kind}={count}"

    return ",".join(map(spelled, entries)) if isinstance(entries, list) else ""
