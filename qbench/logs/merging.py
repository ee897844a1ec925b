"""One job from the several rows that share its id."""

import pandas as pd

from qbench.logs.ledger import PART
from qbench.logs.log import Log
from qenv.support.errors import quoted

_TOUCHING = 60.0  # seconds


def are_placeholders(ids: pd.Series) -> pd.Series:
    """Such as the 0 of all anonymous callers."""
    return ids.str.lower().str.fullmatch(r"\+?0+(\.0)?|-1(\.0)?|9{4,}|anon\w*|withheld|private|restricted|guest")


def parts_in_order(jobs: pd.DataFrame, ids: pd.Series) -> pd.DataFrame:
    """The rows whose id occurs again, with their start, end, and the ``gap`` since the earlier ones ended."""
    ids = ids[jobs.index]
    shared = ids.duplicated(keep=False) & (ids != "")
    parts = jobs[shared].assign(id=pd.factorize(ids[shared])[0])
    parts["start"] = parts["arrival"] + parts["wait"].fillna(0)
    parts["end"] = parts["start"] + parts["duration"]
    parts = parts.sort_values(["id", "start", "end"], kind="stable")
    parts["gap"] = parts["start"] - parts.groupby("id")["end"].cummax().groupby(parts["id"]).shift()
    return parts


def share_that_touch(parts: pd.DataFrame) -> float:
    """Of the later rows of each id: those that overlap an earlier one, or follow it at once."""
    return float((parts["gap"].dropna() <= _TOUCHING).mean())


def share_that_match(parts: pd.DataFrame) -> float:
    """Of the same rows: those that start just when an earlier one starts or ends."""
    matches = (parts["gap"].abs() <= _TOUCHING) | (parts["start"].diff() == 0)
    return float(matches[parts["gap"].notna()].mean())


def merge_by_id(log: Log, ids: pd.Series) -> None:
    """A job is its first row, and lasts as long as any of its rows is in service."""
    ids = ids[log.jobs.index]
    shared = are_placeholders(ids)
    most = max(ids[~shared & (ids != "")].value_counts(), default=1)
    if shared.sum() > 4 * most:  # Otherwise 0 may be an id like any other.
        log.notes.append(
            f"{shared.sum():,} rows have the id {quoted(ids[shared].iloc[0])}. Each stays a job of its own."
        )
        ids = ids.mask(shared, "")
    parts = parts_in_order(log.jobs, ids)
    if parts.empty:
        return
    # A row that was still open in an earlier export is outdone by its own later copy.
    is_copy = parts["unfinished"] & ~parts.groupby(["id", "start"])["unfinished"].transform("all")
    log.drop(log.jobs.index.isin(parts.index[is_copy]), PART)
    parts = parts_in_order(log.jobs, ids)
    parts["duration"] = (parts["duration"] + parts["gap"].clip(upper=0).fillna(0)).clip(lower=0)
    how = {"arrival": "min", "duration": "sum", "unfinished": "any", "logged": "all", "abandoned": "all"}
    merged = parts.groupby("id").agg(how).set_axis(parts.index[~parts["id"].duplicated()])
    merged["logged"] &= ~merged["abandoned"]
    log.jobs = log.jobs.copy()
    for column in merged:
        log.jobs.loc[merged.index, column] = merged[column]
    log.drop(log.jobs.index.isin(parts.index.difference(merged.index)), PART)
    if share_that_touch(parts) < 0.5:
        log.notes.append(
            "Most rows that share an id lie apart in time. Each id became one job, without the gaps. "
            "If the id is a person's and not a job's, leave out --id."
        )
