"""One job from the several rows that share its id. Where its class or its needs change, it has stages."""

import numpy as np
import pandas as pd

from qbench.logs.ledger import PART
from qbench.logs.log import Log
from qenv import InputError
from qenv.support.errors import quoted
from qenv.support.units import spelled

_TOUCHING = 60.0  # seconds
_NOTABLE = 0.02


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
    """A stage is the first of its rows, and lasts as long as any of them is in service."""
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
    if parts.empty:
        return
    traits = _traits(log, parts)
    changes = (traits.ne(traits.shift()) & traits.notna()).any(axis=1)
    begins = ~parts["id"].duplicated() | (changes & ~parts["abandoned"])
    later = begins & parts["id"].duplicated()
    _require_in_turn(parts, later)
    _note_gaps(log, parts, later)
    parts["duration"] = (parts["duration"] + parts["gap"].clip(upper=0).fillna(0)).clip(lower=0)
    how = {"arrival": "min", "duration": "sum", "unfinished": "any", "logged": "all", "abandoned": "all"}
    merged = parts.groupby(begins.cumsum()).agg(how).set_axis(parts.index[begins])
    merged["logged"] &= ~merged["abandoned"]
    merged["arrival"] = merged["arrival"].mask(later[begins], parts["start"][begins])
    merged["wait"] = parts["wait"][begins].mask(later[begins], 0.0)
    log.jobs = log.jobs.copy()
    for column, values in merged.join(traits).items():
        log.jobs.loc[merged.index, column] = values
    if later.any():
        _number_stages(log, parts["id"][begins])
    log.drop(log.jobs.index.isin(parts.index[~begins]), PART)


def _traits(log: Log, parts: pd.DataFrame) -> pd.DataFrame:
    """The class and the needs. A row that was lost, or that repeats the times of the one before, changes neither."""
    traits = parts[[column for column in ("label", *log.needs.values()) if column in parts]]
    repeats = parts.duplicated(["id", "start", "end"]) & (parts["duration"] > 0)
    differing = repeats & (traits != traits.shift()).any(axis=1)
    if differing.any():
        log.notes.append(
            f"{differing.sum():,} rows overlap another of their id exactly, with another class or need, such as row "
            f"{differing.idxmax()}. The first of them counts. If they are stages, give each its own start and end."
        )
    if traits.columns.empty:
        return traits
    own = traits.mask(repeats | parts["abandoned"], axis=0)
    return own.groupby(parts["id"]).ffill().groupby(parts["id"]).bfill().fillna(traits)


def _require_in_turn(parts: pd.DataFrame, later: pd.Series) -> None:
    overlaps = later & (parts["gap"] < -_TOUCHING)
    if overlaps.any():
        row = parts.index[overlaps].min()
        same = parts[parts["id"] == parts["id"][row]]
        other = same["end"].iloc[: same.index.get_loc(row)].idxmax()
        more = f", and {overlaps.sum() - 1:,} more rows do the like" if overlaps.sum() > 1 else ""
        raise InputError(
            f"--id: the stages of a stay overlap. Row {row} starts {spelled(-parts['gap'][row])} before row {other} "
            f"ends{more}. Each stage must start when the one before it ends. If the rows are jobs of their own, leave "
            "out --id. To merge them whatever their class and need, give --class none --need none"
        )


def _note_gaps(log: Log, parts: pd.DataFrame, later: pd.Series) -> None:
    gaps = parts["gap"][later & (parts["gap"] > _TOUCHING)]
    if share_that_touch(parts) < 0.5:
        log.notes.append(
            "Most rows that share an id lie apart in time. Each id became one job, without the gaps. "
            "If the id is a person's and not a job's, leave out --id."
        )
    elif gaps.sum() > _NOTABLE * parts["duration"].sum():
        log.notes.append(
            f"{len(gaps):,} stages start some time after the one before them ends, such as row {gaps.idxmax()} after "
            f"{spelled(gaps.max())}. They are taken to follow at once."
        )


def _number_stages(log: Log, ids: pd.Series) -> None:
    """``ids`` has a row for each stage of the stays that had several rows, in order."""
    stay = pd.Series(np.arange(len(log.jobs)), log.jobs.index)
    stay[ids.index] = stay[ids.index].groupby(ids).transform("first")
    log.jobs["stay"] = stay
    log.jobs["stage"] = ids.groupby(ids).cumcount().reindex(stay.index, fill_value=0)
