"""Columns that say in words what became of a job."""

import re

import pandas as pd

from qbench.logs.names import key, words
from qbench.logs.raw import ENDED, RUNNING, UNKNOWN, RawLog

_COLUMN = re.compile(r"(outcome|status|state|disposition|dispo|result|phase|event(type|name)?|reason)(code|desc)?$")
_FLAG = re.compile(r"(is|was|call)?(abandon(ed)?|lwbs|lwot|reneged|leftwithoutbeingseen)(flag|yn)?")
_ANSWERED = re.compile(r"(is|was|call)?answered(flag|yn)?")
_YES, _NO = re.compile(r"y|yes|true|t|1( 0)?"), re.compile(r"n|no|false|f|0( 0)?")
_GAVE_UP = re.compile(
    r"\b(aband\w*|aban|hang|hung ?up|hangup|reneg\w*|gave up|lwbs|lwot|lbtc|did not wait|dnw|unanswered|missed|"
    r"not answered|no answer|not seen|walk(ed)? ?out|left (without|before|unseen|prior|w o)|dropped)\b"
)
_TURNED_AWAY = re.compile(
    r"\b(diver(t|ted|sion)|turn(ed)? ?away|refused|rejected|declined|denied|blocked|balk\w*|no (bed|capacity|room)s?)\b"
)
_OVER = re.compile(
    r"\b(discharged?|cancell?ed|cancel|complete\w*|finished|failed|killed|terminated|succeeded|done|closed|died|"
    r"death|deceased|expired|exit\w*|departed|transferred|timeout|deleted|void\w*|no show|home)\b"
)
_IN_SERVICE = re.compile(
    r"\b(running|active|in progress|ongoing|current\w*|open|in house|still|not (yet )?discharged)\b"
)


def columns(raw: RawLog) -> list[str]:
    return [name for name in raw.names if _COLUMN.search(key(name))]


def status_in_words(raw: RawLog, rows: pd.Index) -> pd.Series:
    """For rows with no end."""
    status = pd.Series(UNKNOWN, rows)
    for name in columns(raw):
        text = raw.text(name)[rows]
        found = text.map({cell: _status(" ".join(words(cell))) for cell in text.unique()}).astype(int)
        status = status.where(status != UNKNOWN, found)
    if found_column := who_gave_up(raw):
        name, values = found_column
        status = status.mask(raw.text(name)[rows].isin(values), ENDED)
    return status


def say_in_service(text: pd.Series) -> pd.Series:
    """For cells such as "still in", where an end would be."""
    return text.isin([cell for cell in text.unique() if _status(" ".join(words(cell))) == RUNNING])


def say_cancelled(raw: RawLog, rows: pd.Index) -> pd.Series:
    found = pd.Series(False, rows)
    for name in columns(raw):
        found |= raw.text(name)[rows].str.lower().str.startswith("cancel")
    return found


def _status(said: str) -> int:
    if _IN_SERVICE.search(said):
        return RUNNING
    return ENDED if _OVER.search(said) or _GAVE_UP.search(said) else UNKNOWN


def who_was_turned_away(raw: RawLog, served: pd.Index) -> tuple[str, list[str]] | None:
    """A column, and its values that say so. Few of their rows may be among the ``served``."""
    for name in columns(raw):
        text = raw.text(name)
        values = sorted(cell for cell in text.unique()[:200] if _TURNED_AWAY.search(" ".join(words(cell))))
        if values and text.index[text.isin(values)].isin(served).mean() < 0.5:
            return name, values
    return None


def who_gave_up(raw: RawLog) -> tuple[str, list[str]] | None:
    """A column, and its values that seem to mark those who gave up waiting."""
    for name in raw.names:
        if _FLAG.fullmatch(key(name)) or _ANSWERED.fullmatch(key(name)):
            matches = (_YES if _FLAG.fullmatch(key(name)) else _NO).fullmatch
        elif _COLUMN.search(key(name)):
            matches = _GAVE_UP.search
        else:
            continue
        seen = raw.text(name).unique()
        values = sorted(cell for cell in seen[:200] if matches(" ".join(words(cell))))
        if 0 < len(values) < len(seen) <= 200:
            return name, values
    return None
