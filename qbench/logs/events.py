"""Logs with one row per event, in which a job's start and its end are paired by id."""

import re

import numpy as np
import pandas as pd

from qbench.logs import cells, clocks, hints, names, selection
from qbench.logs.columns import MOMENTS, Columns
from qbench.logs.ledger import EVENT, REPEAT
from qbench.logs.options import Options, pasted
from qbench.logs.raw import RawLog
from qenv import InputError
from qenv.support.errors import quoted

_ARRIVAL, _START, _END, _OTHER = range(4)
_WORDS = (
    "arrival arrive arrived arrives submit submitted submission create created enqueue enqueued queued enterqueue "
    "request requested register registered registration checkin pending waiting",
    "start started starts begin began begins admit admitted admission in answer answered connect connected running "
    "seen roomed dispatch dispatched launch launched",
    "end ended ends finish finished complete completed completion stop stopped discharge discharged out departure "
    "depart departed exit leave done completeagent completecaller hangup death died succeeded",
)
# These end a job whether it was served or not, which only its start can tell.
_CUT_SHORT = re.compile(r"fail(ed)?|kill(ed)?|cancel(l?ed)?|abort(ed)?|timeout|abandon(ed)?|lwbs")
_PLANNED = ("schedule", "scheduled")
_LEADING = ("start", "begin", "end", "finish", "stop", "complete")
_ACTIVITY = re.compile("activity(name)?|conceptname|step|task")
_MOST_KINDS = 50


def pair_events(raw: RawLog, options: Options) -> bool:
    """If the table holds events, make it one row per job, and return True."""
    if raw.roles or options.end or options.duration:
        return False
    columns = Columns(raw, options)
    if _has(columns, "end") or _has(columns, "duration") or not (found := _kinds(raw)):
        return False
    column, kind = found
    if options.abandoned and names.key(options.abandoned.partition("=")[0]) == names.key(column):
        kind = kind.mask((kind == _OTHER) & selection.matching(raw, "--abandoned", options.abandoned), _END)
    if options.id is None:
        ids = [name for name in hints.id_columns(raw, people=True) if raw.text(name).duplicated().any()]
        way = f", such as {pasted('id', ids[0])}" if ids else ""
        raise InputError(
            f"this log has one row per event, as the column {quoted(column)} shows. To pair each start with its end, "
            f"name the column that identifies a job with --id{way}"
        )
    time = columns.find("arrival") or columns.find("start") or columns.plain_time() or _only_dates(raw)
    moments = clocks.moments(raw, {"arrival": raw.text(time)}, options, None)[0]["arrival"]
    ids = raw.text(raw.named(options.id, "--id"))
    named = [raw.text(name) for name in raw.names if _ACTIVITY.fullmatch(names.key(name)) and name != column]
    activities = [text for text in named if text[kind == _END].isin(text[kind < _END]).mean() > 0.5]
    events = pd.DataFrame(
        {"id": ids.groupby([ids, *activities]).ngroup(), "time": moments, "kind": kind, "word": raw.text(column)}
    )
    if unknown := sorted(set(raw.text(column)[kind == _OTHER]) - {""}):
        raw.notes.append(
            f"The events {', '.join(map(quoted, unknown[:10]))} were passed over. If one is a job's arrival, start or "
            "end, rename it to that word."
        )
    raw.drop(kind == _OTHER, EVENT)
    raw.drop((ids == "")[raw.table.index], "an event with no id")
    raw.drop(moments.isna()[raw.table.index], "an event with no readable time")
    raw.drop(raw.table.astype(cells.TEXT).duplicated(), REPEAT)
    events = events.loc[raw.table.index].sort_values(["id", "time"], kind="stable")
    raw.drop(_say_nothing_new(events)[raw.table.index], EVENT)
    events = events[events.index.isin(raw.table.index)]
    job = _jobs_of(events)
    _one_row_each(raw, events, job, time)
    last = events.sort_values("kind", kind="stable").groupby(job)["word"].last()  # It says what became of the job.
    raw.put(column, last[job[raw.table.index]].set_axis(raw.table.index))
    return True


def _say_nothing_new(events: pd.DataFrame) -> pd.Series:
    """Such as "registered" straight after "arrived". The same word again is another job."""
    before = events.shift()
    return (events["id"] == before["id"]) & (events["kind"] == before["kind"]) & (events["word"] != before["word"])


def _has(columns: Columns, role: str) -> bool:
    try:
        return columns.find(role) is not None
    except InputError:  # It has several.
        return True


def _only_dates(raw: RawLog) -> str:
    dated = [name for name in raw.names if cells.kind_of(raw.cells(name)) == cells.DATE]
    if len(dated) != 1:
        raise InputError("cannot tell which column has the time of each event. Name it with --arrival")
    return dated[0]


def _kinds(raw: RawLog) -> tuple[str, pd.Series] | None:
    """The column that says what happened, and each row's kind of event. It has ends, and something before them."""
    best, most = None, 0
    for name in raw.names:
        text = raw.text(name)
        if cells.kind_of(text) == cells.WORDS and text.nunique() <= _MOST_KINDS:
            kind = text.map(_kinds_of(list(text.unique()))).astype(int)
            known = int((kind != _OTHER).sum())
            if (kind == _END).any() and (kind < _END).any() and known > most:
                best = (name, kind)
                most = known
    return best


def _kinds_of(words: list[str]) -> dict[str, int]:
    """A job that is scheduled has started, if another word says that it arrived and none that it started."""
    kinds = {word: _kind_of(word) for word in words}
    planned = _START if _ARRIVAL in kinds.values() and _START not in kinds.values() else _ARRIVAL
    kinds |= {word: planned for word in words if names.key(word) in _PLANNED}
    if _START in kinds.values():
        kinds |= {word: _END for word in words if _CUT_SHORT.fullmatch("".join(names.words(word)[-1:]))}
    return kinds


def _kind_of(cell: str) -> int:
    """By the whole text, or else as in "end of service" or "service end"."""
    parts = names.words(cell)
    for word in (names.key(cell), *(first for first in parts[:1] if first in _LEADING), *parts[-1:]):
        for kind, line in enumerate(_WORDS):
            if word in line.split():
                return kind
    return _OTHER


def _jobs_of(events: pd.DataFrame) -> pd.Series:
    """A number for each job. Where an id's events come out even, the n-th of each kind belong together.

    Otherwise some are missing, and a new job begins wherever the kinds stop advancing.
    """
    same_id = events["id"] == events["id"].shift()
    in_turn = (~same_id | (events["kind"] <= events["kind"].shift())).groupby(events["id"]).cumsum()
    nth = events.groupby(["id", "kind"]).cumcount()
    counts = events.groupby(["id", "kind"])["kind"].transform("size").groupby(events["id"])
    by_kind = events.assign(nth=nth).sort_values(["id", "nth", "kind"])
    in_order = ~(by_kind.groupby(["id", "nth"])["time"].diff() < 0)
    even = (counts.transform("min") == counts.transform("max")) & in_order.groupby(by_kind["id"]).transform("all")
    return events.groupby([events["id"], nth.where(even, in_turn)]).ngroup()


def _one_row_each(raw: RawLog, events: pd.DataFrame, job: pd.Series, time: str) -> None:
    """A job keeps the row of its first event. Cells that are blank there come from its later events."""
    first = events.index[~job.duplicated()]
    written = raw.text(time)
    table = raw.table.loc[events.index].apply(lambda column: cells.as_text(column, blanks=()))
    filled = table.where(table != "").groupby(job.to_numpy()).first().fillna("")
    raw.drop(~raw.table.index.isin(first), EVENT)
    raw.table = filled.loc[job[first]].set_axis(first).sort_index()
    raw.table = raw.table.loc[:, np.array(raw.names) != time]
    for kind, role in enumerate(MOMENTS):
        own = events.index[events["kind"] == kind]
        if len(own):
            name = f"{role}: {time}"
            moments = written[own].set_axis(job[own])
            raw.put(name, moments.reindex(job[raw.table.index], fill_value="").set_axis(raw.table.index))
            raw.roles[role] = name
