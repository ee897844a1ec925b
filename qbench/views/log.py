"""What was read from a log, and how."""

from typing import Any

import numpy as np
import pandas as pd

from qbench.logs.log import Log
from qbench.logs.options import flag
from qenv.support.errors import quoted
from qenv.support.units import spelled


def reading(log: Log) -> list[str]:
    columns = [(role, name) for role, name in log.columns.items() if role != "job_class"]
    columns += [("job_class", column.name) for column in log.class_columns]
    chosen = ", ".join(f"{flag(role)} {quoted(name)}" for role, name in columns)
    abandoned = int(log.jobs["abandoned"].sum())
    jobs = f"{len(log.jobs) - abandoned:,} jobs" + (f" and {abandoned:,} that gave up" if abandoned else "")
    first, last = log.local_arrivals.iloc[[0, -1]]
    span = f"over {spelled(last - first)}"
    if log.calendar:
        span = "from {} to {}".format(*np.array([first, last]).astype("datetime64[s]").astype("datetime64[D]"))
    skipped = "; ".join(f"{count:,} ({reason})" for reason, count in log.skipped.items()) or "none"
    return [
        f"Read {jobs} from {log.name} ({log.kind}), {span}.",
        f"Columns: {chosen}.",
        f"Rows skipped: {skipped}.",
    ]


def to_dict(log: Log) -> dict[str, Any]:
    return {
        "format": log.kind,
        "rows": len(log.jobs) + log.skipped.total(),
        "columns": {flag(role)[2:]: name for role, name in log.columns.items()},
        "class_columns": [column.name for column in log.class_columns],
        "skipped": dict(log.skipped),
    }


def frame(log: Log) -> pd.DataFrame:
    jobs = log.jobs
    columns: dict[str, Any] = {"row": jobs.index}
    if "label" in jobs:
        columns["class"] = jobs["label"]
    if "need" in jobs:
        columns["need"] = jobs["need"]
    if log.calendar:
        columns["arrival"] = (log.local_arrivals.to_numpy() * 1e3).round().astype("datetime64[ms]")
    columns["arrival_seconds"] = jobs["arrival"] - jobs["arrival"].iloc[0]
    columns |= {"wait_seconds": jobs["wait"], "duration_seconds": jobs["duration"], "censored": jobs["unfinished"]}
    if "estimate" in jobs:
        columns["estimate_seconds"] = jobs["estimate"]
    if "user" in log.columns:
        columns["user"] = jobs["user"]
    if log.options.abandoned:
        columns["abandoned"] = jobs["abandoned"]
    return pd.DataFrame(columns).reset_index(drop=True)
