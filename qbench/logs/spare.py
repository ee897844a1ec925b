"""The columns that a reading leaves unused, as evidence on it."""

import functools
import re

import numpy as np
import pandas as pd

from qbench.logs import cells, clocks, names, values
from qbench.logs.columns import MOMENTS
from qbench.logs.log import Log
from qbench.logs.raw import RawLog
from qenv import InputError
from qenv.support.units import DAY

_MOST_ROWS, _MOST_COLUMNS = 20_000, 200
_SAMPLE = 1000


class Spare:
    """Their values for ``jobs``: those that were served to the end, thinned out in a long log.

    What cannot be read is NaN, since nobody asked for these columns.
    """

    def __init__(self, log: Log, raw: RawLog) -> None:
        self.log = log
        jobs = log.jobs[log.jobs["logged"] & ~log.jobs["unfinished"]]
        self.jobs = jobs.iloc[:: len(jobs) // _MOST_ROWS + 1]
        self._raw = raw.part(self.jobs.index)
        self._unknown = pd.Series(np.nan, self.jobs.index)
        used = [name for role, name in log.columns.items() if role != "end" or "duration" not in log.columns]
        self.names = [name for name in dict.fromkeys(raw.names[:_MOST_COLUMNS]) if name not in used]

    def named(self, shape: re.Pattern[str]) -> list[str]:
        return [name for name in self.names if shape.fullmatch(names.stem(name))]

    def ranked(self, role: str) -> list[str]:
        """Those with a name for this role, the likeliest first."""
        ranks = {name: rank for name in self.names if (rank := names.rank(name, role, loosely=True)) is not None}
        return sorted(ranks, key=ranks.__getitem__)

    def numbers(self, name: str) -> pd.Series:
        try:
            return values.needs(self._raw.text(name), self.log.options, self._raw.delimiter)
        except InputError:
            return self._unknown

    def lengths(self, name: str, unit: float | None = None) -> pd.Series:
        """In seconds. The unit is that in the column's name, or else ``unit``, or else that of the durations."""
        options = self.log.options
        unit = names.unit_in(name) or unit or values.duration_unit_of(self.log.columns.get("duration", ""), options)
        try:
            seconds = values.durations(self._raw.text(name), unit, options, self._raw.delimiter, slurm=False)
        except InputError:
            return self._unknown
        return seconds.where(seconds >= 0)

    @functools.cached_property
    def moments(self) -> pd.DataFrame:
        """For some of the jobs: the columns of times, as seconds after the start of service."""
        jobs = self.jobs.iloc[:: len(self.jobs) // _SAMPLE + 1]
        raw = self._raw.part(jobs.index)
        start = jobs["arrival"] + jobs["wait"].fillna(0)
        chosen = {role: raw.text(name) for role, name in self.log.columns.items() if role in MOMENTS}
        kinds = {cells.kind_of(text) for text in chosen.values()} | {cells.DATE}
        found = {}
        for name in self.names:
            kind = cells.kind_of(raw.cells(name))
            if kind == cells.CLOCK and self.log.calendar:  # On the day that puts it nearest to the job.
                middle = jobs["duration"] / 2
                found[name] = (values.times_of_day(raw.text(name)) - start - middle + DAY / 2) % DAY - DAY / 2 + middle
            elif kind in kinds:
                try:  # With the chosen columns, which may be what settles the order of dates.
                    parsed = clocks.moments(raw, chosen | {"other": raw.text(name)}, self.log.options, None)[0]
                except InputError:
                    continue
                found[name] = parsed["other"] - start
        return pd.DataFrame(found, jobs.index)
