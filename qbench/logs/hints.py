"""Options that would probably change the result, each in a form that can be pasted."""

import contextlib
import re

import pandas as pd

from qbench.logs import cells, ledger, merging, names, outcomes, values
from qbench.logs.log import Log
from qbench.logs.options import pasted
from qbench.logs.raw import NEVER_RAN, RawLog
from qenv import InputError
from qenv.support.errors import quoted

_JOB = "case|spell|stay|visit|encounter|admission|hadm|job|call|task|ticket|pod|request|episode|attendance|csn"
_ID = "(id|no|nr|num|number|key|ref|conceptname)?"
_PEOPLE = "patient|pat|subject|person|customer|caller|mrn"
_POOLS = re.compile(r"partition|cluster|pool|ward|(first)?careunit|unit|site|hospital|facility|department")
_MOST_POOLS = 30


def hints(log: Log, raw: RawLog, paired: bool) -> list[str]:
    found = [_about_needs(log, raw), _about_pools(log, raw), _about_giving_up(log, raw)]
    if not paired and log.options.id is None and raw.status is None:  # The formats deal with their own repeats.
        found.append(_about_ids(log, raw))
    return [hint for hint in found if hint]


def id_columns(raw: RawLog, people: bool = False) -> list[str]:
    """By name, those of jobs first."""
    shapes = [rf"\w*({_JOB}){_ID}|id", *([rf"({_PEOPLE}){_ID}"] if people else [])]
    found = [name for shape in shapes for name in raw.names if re.fullmatch(shape, names.key(name))]
    return [name for name in found if cells.kind_of(raw.cells(name)) not in (cells.CLOCK, cells.SPAN, cells.EMPTY)]


def other_needs(log: Log, raw: RawLog) -> dict[str, float]:
    """The largest value of each unused column that could be the need."""
    found = {}
    for name in raw.names:
        if names.may_count_servers(name) and name not in log.columns.values():
            distinct = cells.as_text(raw.cells(name)[log.jobs.index].drop_duplicates())
            with contextlib.suppress(InputError):
                found[name] = float(values.needs(distinct, log.options, raw.delimiter).max())
    return {name: largest for name, largest in found.items() if largest > 0}


def _about_needs(log: Log, raw: RawLog) -> str | None:
    if log.options.need or "need" not in log.columns:
        return None
    chosen = log.columns["need"]
    for name in raw.names:
        if names.rank(name, "need") is None or names.counts_gpus(name) == names.counts_gpus(chosen):
            continue
        some = int(raw.text(name).str.fullmatch(r"[\d.]*[1-9][\d.]*[Km]?").sum())
        if some and names.counts_gpus(name):
            return (
                f"{some:,} jobs have GPUs, and the need is {quoted(chosen)}. "
                f"If GPUs are what is scarce, give {pasted('need', name)}. To count both, fit with --servers gpu=N "
                f"{pasted('servers', f'{names.thing_counted(chosen) or chosen}=N')}."
            )
        if some and log.skipped[ledger.NEEDLESS]:
            return f"The need is GPUs. To count the jobs that have none, give {pasted('need', name)}."
    return None


def _about_pools(log: Log, raw: RawLog) -> str | None:
    options = log.options
    used = {names.key(text.partition("=")[0]) for text in options.conditions}
    used |= {names.key(column.name) for column in log.class_columns}
    for name in raw.names:
        if _POOLS.fullmatch(names.key(name)) and names.key(name) not in used:
            text = raw.text(name)[log.jobs.index]
            counts = text[text != ""].value_counts().sort_index().sort_values(ascending=False, kind="stable")
            if 1 < len(counts) <= _MOST_POOLS:
                return (
                    f"The column {quoted(name)} has {len(counts)} values, and all are taken to share the servers. "
                    f"If they do not, choose one, as in {pasted('where', f'{name}={cells.tidy(counts.index[0])}')}."
                )
    return None


def _about_giving_up(log: Log, raw: RawLog) -> str | None:
    if log.options.abandoned:
        return None
    served = log.jobs.index[log.jobs["logged"] & (log.jobs["duration"] > 0)]
    if raw.status is None and (refused := outcomes.who_was_turned_away(raw, served)):
        option = pasted("abandoned", f"{refused[0]}={','.join(refused[1])}")
        return f"By the column {quoted(refused[0])}, some were turned away. To fit that, give {option} --patience 0s."
    found = outcomes.who_gave_up(raw) if raw.status is None else _cancelled_while_waiting(raw, raw.status)
    tells_waits = {"end", "wait"} & log.columns.keys() or any(names.rank(n, "wait") is not None for n in raw.names)
    if found is None:
        return None
    name, marks = found
    seems = f"By the column {quoted(name)}, some gave up waiting."
    if tells_waits or (raw.status is not None and not raw.is_slurm):
        return f"{seems} To fit that, give {pasted('abandoned', name + '=' + ','.join(marks))}."
    return (
        f"{seems} The log does not say when. To leave them out, give {pasted('where', name + '!=' + ','.join(marks))}. "
        f"To fit them, give {pasted('abandoned', name + '=' + ','.join(marks))} with their mean --patience."
    )


def _cancelled_while_waiting(raw: RawLog, status: pd.Series) -> tuple[str, list[str]] | None:
    name = raw.first_of("state", "jobstate", "status")
    if name is None:
        return None
    cancelled = (status[raw.table.index] == NEVER_RAN) & cells.is_among(raw.cells(name), ["cancelled", "5"])
    return (name, [cells.tidy(raw.text(name)[cancelled].iloc[0])]) if cancelled.mean() > 0.02 else None


def _about_ids(log: Log, raw: RawLog) -> str | None:
    """The id whose rows repeat or continue one another most exactly. Rows can also overlap by chance."""
    repeats = {}
    for name in id_columns(raw, people=True):
        if name not in log.columns.values():
            ids = raw.text(name)[log.jobs.index]
            parts = merging.parts_in_order(log.jobs, ids.mask(merging.are_placeholders(ids), ""))
            # Few values, each with many rows, name kinds of job and not jobs.
            if len(parts) and merging.share_that_touch(parts) > 0.5 and 20 * ids.nunique() > len(ids):
                repeats[name] = (merging.share_that_match(parts), parts["gap"].count())
    if not repeats:
        return None
    name = max(repeats, key=repeats.__getitem__)
    return (
        f"{repeats[name][1]:,} rows repeat or continue an earlier one with the same {quoted(name)}, and each counts as "
        f"a job. To join them, give {pasted('id', name)}."
    )
