"""What was read from a log, and how."""

from typing import Any

import numpy as np
import pandas as pd

from qbench.logs.jobs import Log
from qbench.logs.options import flag
from qbench.logs.units import spelled
from qenv.support.errors import quoted


def reading(log: Log) -> list[str]:
    chosen = ", ".join(f"{flag(role)} {quoted(name)}" for role, name in log.columns.items())
    first, last = log.jobs["arrival"].iloc[[0, -1]]
    span = f"over {spelled(last - first)}"
    if log.calendar:
        span = "from {} to {}".format(*np.array([first, last]).astype("datetime64[s]").astype("datetime64[D]"))
    skipped = "; ".join(f"{count:,} ({reason})" for reason, count in log.skipped.items()) or "none"
    return [
        f"Read {len(log.jobs):,} jobs from {log.name} ({log.kind}), {span}.",
        f"Columns: {chosen}.",
        f"Rows skipped: {skipped}.",
    ]


def to_dict(log: Log) -> dict[str, Any]:
    return {"columns": {flag(role)[2:]: name for role, name in log.columns.items()}, "skipped": dict(log.skipped)}


def frame(log: Log) -> pd.DataFrame:
    jobs = log.jobs
    columns: dict[str, Any] = {"row": jobs.index}
    if "label" in jobs:
        columns["class"] = jobs["label"]
    if "need" in jobs:
        columns["need"] = jobs["need"]
    if log.calendar:
        columns["arrival"] = (jobs["arrival"].to_numpy() * 1e3).round().astype("datetime64[ms]")
    columns["arrival_seconds"] = jobs["arrival"] - jobs["arrival"].iloc[0]
    columns |= {"wait_seconds": jobs["wait"], "duration_seconds": jobs["duration"], "censored": jobs["unfinished"]}
    return pd.DataFrame(columns).reset_index(drop=True)
