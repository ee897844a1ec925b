"""A log that has been read."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from qbench.logs.ledger import REMEDIES, Ledger
from qbench.logs.options import Options
from qenv import InputError
from qenv.scenario.model import Floats
from qenv.support.diagnostics import Diagnostic, Severity
from qenv.support.errors import quoted
from qenv.support.units import DAY, HOUR

UNNAMED = "servers"  # as a scenario calls its resource, if it has one without a name


@dataclass(frozen=True, eq=False)
class ClassColumn:
    """One of the columns that make the classes, by row in the file."""

    name: str
    labels: pd.Series
    numbers: pd.Series | None  # if it holds amounts, which can fall into ranges
    is_time: bool  # They are seconds.


@dataclass
class Log:
    """``jobs`` is sorted by arrival and indexed by row in the file. Times are in seconds.

    Its columns: arrival; wait, as logged or NaN; duration, so far if unfinished; unfinished; logged, whether the file
    states that duration; abandoned, with a duration of 0; and need, estimate, label and user, where the file has
    them. The user is categorical, and missing (code -1) where it is unknown. Arrivals keep their true distances when
    summer time moves the clock; a column clock_shift then has what `local_arrivals` adds.

    Named resources have a column need:NAME each, in place of need. Only a job that was lost can have a need of NaN.
    If some stay has several stages, each stage is a row, and the columns stay and stage number them. A later stage
    arrives at its own start, and does not wait.
    """

    jobs: pd.DataFrame
    kind: str
    columns: dict[str, str]  # role → name
    ledger: Ledger
    servers: int | None
    calendar: bool  # whether times count from 1970
    notes: list[str]
    path: Path | None  # None for a DataFrame
    options: Options
    end: float = 0.0  # the last moment that the log knows of
    class_columns: tuple[ClassColumn, ...] = ()
    contradictions: tuple[Diagnostic, ...] = ()  # where the file contradicts this reading of it
    capacity_field: str = ""  # of the header, which states the servers
    other_needs: dict[str, float] = field(default_factory=dict)  # the largest value of each column that could be one

    @property
    def name(self) -> str:
        return self.path.name if self.path else "your table"

    @property
    def needs(self) -> dict[str, str]:
        """The column of ``jobs`` for each resource whose need the log gives."""
        return {role.partition(":")[2] or UNNAMED: role for role in self.columns if is_need(role)}

    @property
    def is_arrival(self) -> pd.Series:
        """Per row: whether it is the earliest that is left of its stay."""
        return ~self.jobs["stay"].duplicated() if "stay" in self.jobs else pd.Series(True, self.jobs.index)

    @property
    def skipped(self) -> Counter[str]:
        return self.ledger.counts

    @property
    def warnings(self) -> list[str]:
        return [each.text for each in self.diagnostics]

    @property
    def diagnostics(self) -> list[Diagnostic]:
        notes = (*self.ledger.warnings(len(self.jobs)), *self.notes)
        return [*self.contradictions, *(Diagnostic("reading", Severity.NOTE, text) for text in notes)]

    @property
    def local_arrivals(self) -> pd.Series:
        """By the clock on the wall."""
        return self.jobs["arrival"] + self.jobs.get("clock_shift", 0.0)

    def copy(self) -> "Log":
        """One whose rows can be dropped without a trace in this one."""
        return dataclasses.replace(self, ledger=self.ledger.copy(), notes=self.notes.copy())

    @property
    def resolution(self) -> float:
        """A day or an hour if every arrival falls on one, and otherwise 0."""
        return next((step for step in (DAY, HOUR) if not (self.jobs["arrival"] % step).any()), 0.0)

    def drop(self, which: "pd.Series | np.ndarray", reason: str) -> None:
        if which.any():
            self.ledger.add(self.jobs.index[which], reason)
            self.jobs = self.jobs[~which]
        if self.jobs.empty:
            used = ", ".join(f"{role.removeprefix('job_')} = {quoted(name)}" for role, name in self.columns.items())
            raise no_jobs(self.ledger, REMEDIES.get(reason, f"The columns were taken as {used}"))


def need_role(resource: str, resources: Sequence[str]) -> str:
    return "need" if list(resources) == [UNNAMED] else f"need:{resource}"


def is_need(role: str) -> bool:
    return role.partition(":")[0] == "need"


def in_use(jobs: pd.DataFrame, need: "pd.Series | Floats") -> tuple[Floats, Floats]:
    """The moments at which a job starts or ends, and how much is held from each of them on."""
    start = jobs["arrival"] + jobs["wait"].fillna(0)
    times, place = np.unique(np.concatenate([start, start + jobs["duration"]]), return_inverse=True)
    return times, np.bincount(place, np.concatenate([need, -need])).cumsum()


def like_neighbours(log: Log, values: pd.Series) -> pd.Series:
    """Where a lost job lacks a value, it takes that of the arrival before it. That keeps the mix of each time."""
    if not values.isna().any():
        return values
    known = values.where(log.is_arrival)
    return values.fillna(known.ffill().bfill())


def no_jobs(ledger: Ledger, advice: str) -> InputError:
    counts = "; ".join(f"{count:,} {why}" for why, count in ledger.counts.items()) or "it has no rows"
    return InputError(f"the log has no usable job ({counts}). {advice}")
