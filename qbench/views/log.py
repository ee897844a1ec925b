"""What was read from a log, and how."""

from typing import Any

import numpy as np
import pandas as pd

from qbench.logs.log import Log, is_need
from qbench.logs.options import flag
from qenv.support.errors import quoted
from qenv.support.units import spelled


def reading(log: Log) -> list[str]:
    columns = [(role, name) for role, name in log.columns.items() if role != "job_class"]
    columns += [("job_class", column.name) for column in log.class_columns]
    chosen = ", ".join(_as_option(role, name) for role, name in columns)
    abandoned = int(log.jobs["abandoned"].sum())
    jobs = f"{len(log.jobs) - abandoned:,} jobs"
    if "stay" in log.jobs:
        jobs = f"{log.is_arrival.sum() - abandoned:,} stays in {len(log.jobs) - abandoned:,} stages"
    if abandoned:
        jobs += f" and {abandoned:,} that were lost ({abandoned / log.is_arrival.sum():.1%})"
    first, last = log.local_arrivals[log.is_arrival].iloc[[0, -1]]
    span = f"over {spelled(last - first)}"
    if log.calendar:
        span = "from {} to {}".format(*np.array([first, last]).astype("datetime64[s]").astype("datetime64[D]"))
    skipped = "; ".join(f"{count:,} ({reason})" for reason, count in log.skipped.items()) or "none"
    return [
        f"Read {jobs} from {log.name} ({log.kind}), {span}.",
        f"Columns: {chosen}.",
        f"Rows skipped: {skipped}.",
    ]


def _as_option(role: str, column: str) -> str:
    resource = role.partition(":")[2]
    return f"--need {quoted(f'{resource}={column}')}" if resource else f"{flag(role)} {quoted(column)}"


def to_dict(log: Log) -> dict[str, Any]:
    return {
        "format": log.kind,
        "rows": len(log.jobs) + log.skipped.total(),
        "columns": {role if is_need(role) else flag(role)[2:]: name for role, name in log.columns.items()},
        "class_columns": [column.name for column in log.class_columns],
        "skipped": dict(log.skipped),
    }


def frame(log: Log) -> pd.DataFrame:
    jobs = log.jobs
    columns: dict[str, Any] = {"row": jobs.index}
    if "label" in jobs:
        columns["class"] = jobs["label"]
    columns |= {name: jobs[name] for name in ("stay", "stage", *log.needs.values()) if name in jobs}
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
