"""The columns that name each job's class, and its user."""

import dataclasses
import re
from collections.abc import Iterable

import pandas as pd

from qbench.logs import cells, names, values
from qbench.logs.columns import Columns
from qbench.logs.formats.decoding import GUESSED_ENCODING
from qbench.logs.log import ClassColumn, Log, like_neighbours
from qbench.logs.raw import RawLog
from qenv import InputError
from qenv.support.errors import quoted

BLANK_CLASS = "(blank)"
_CODES = re.compile(r"(id|code|user|group|queue|partition|status|executable|ward|unit|type|class|category|drg|job)$")


def add_labels(log: Log, raw: RawLog) -> None:
    options = log.options
    if len(options.classes) > 1:
        found = list(dict.fromkeys(raw.named(name, "--class") for name in options.classes))
    else:
        found = [name] if (name := Columns(raw, options).find("job_class")) else []
    if not found:
        return
    log.class_columns = tuple(_class_column(log, raw, name) for name in found)
    log.columns["job_class"] = found[0]
    log.jobs = log.jobs.assign(label=joined(column.labels for column in log.class_columns))
    if GUESSED_ENCODING in log.notes:
        _require_western(log.jobs["label"])


def class_the_lost(log: Log) -> None:
    """Those who were turned away were often never given a class. The jobs must be in order of arrival."""
    lost = log.jobs["abandoned"]
    columns = []
    for column in log.class_columns if lost.any() else ():
        labels = column.labels[log.jobs.index]
        blank = labels == BLANK_CLASS
        if blank.any() and lost[blank].all():
            numbers = None if column.numbers is None else like_neighbours(log, column.numbers[log.jobs.index])
            column = dataclasses.replace(column, labels=like_neighbours(log, labels.mask(blank)), numbers=numbers)
            log.notes.append(
                f"{blank.sum():,} lost jobs have nothing in the column {quoted(column.name)}. Each was given the class "
                "of the arrival before it, so the shares lost by class are a guess."
            )
        columns.append(column)
    if columns:
        log.class_columns = tuple(columns)
        log.jobs = log.jobs.assign(label=joined(column.labels[log.jobs.index] for column in columns))


def add_users(log: Log, raw: RawLog) -> None:
    """Only a column that was named, or that the format has for them. Names keep their case, as logins do."""
    given = log.options.user
    name = Columns(raw, log.options).find("user") if given else raw.roles.get("user")
    if name is None:
        return
    codes, distinct = pd.factorize(raw.cells(name)[log.jobs.index], use_na_sentinel=False)
    written = cells.as_text(pd.Series(distinct), blanks=())
    users = pd.Categorical([cells.tidy(cell) or None for cell in written])
    if len(users.categories):
        log.jobs = log.jobs.assign(user=users.take(codes))
        if given:
            log.columns["user"] = name


def joined(parts: Iterable[pd.Series]) -> pd.Series:
    first, *rest = (part.astype(cells.TEXT) for part in parts)
    for part in rest:
        first = (first + "/" + part).str.slice(0, 200)
    return first


def _class_column(log: Log, raw: RawLog, name: str) -> ClassColumn:
    rows = log.jobs.index
    labels = _labels(cells.as_text(raw.cells(name)[rows], blanks=()))  # A class may well be called "None" or "NA".
    for role in ("estimate", *log.needs.values()):
        if log.columns.get(role) == name:
            return ClassColumn(name, labels, log.jobs[role], is_time=role == "estimate")
    text = raw.text(name)[rows]
    numbers = None
    kind = cells.kind_of(text)
    try:
        if kind == cells.NUMBER and not _CODES.search(names.key(name)):
            numbers = values.numbers(text, log.options, raw.delimiter)
        elif kind in (cells.SPAN, cells.CLOCK):
            numbers = values.durations(text, names.unit_in(name), log.options, raw.delimiter, raw.is_slurm)
    except InputError:
        pass  # Its values serve as names.
    return ClassColumn(name, labels, numbers, is_time=kind != cells.NUMBER)


def _labels(text: pd.Series) -> pd.Series:
    """Spellings that differ in case or spacing are one class, under the commonest of them."""
    counts = text.value_counts().to_dict()
    tidy = {raw: cells.tidy(raw) for raw in counts}
    spelling: dict[str, str] = {}
    for raw in sorted(tidy, key=lambda raw: (-counts[raw], raw)):
        spelling.setdefault(names.folded(tidy[raw]), tidy[raw] or BLANK_CLASS)
    return text.map({raw: spelling[names.folded(name)] for raw, name in tidy.items()})


def _require_western(labels: pd.Series) -> None:
    """Text in another code page comes out of Windows-1252 as symbols, or as runs of accented letters."""
    garbled = labels[labels.str.contains("[^ -~]{3}|[¡-©«-¬®-´¶-¹»-¿\ufffd]")]
    if len(garbled):
        raise InputError(
            f"the file is not UTF-8, and as Windows-1252 row {garbled.index[0]} has the class "
            f"{quoted(garbled.iloc[0])}. Name the encoding with --encoding, such as cp1251 or shift-jis"
        )
