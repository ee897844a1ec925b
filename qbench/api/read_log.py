"""`qbench.read_log`."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from qbench.api.result import Result
from qbench.logs import jobs
from qbench.logs.log import UNNAMED, Log
from qbench.logs.options import Options
from qbench.views import log as view
from qbench.views.text import Block, Table, warned
from qenv import InputError
from qenv.support.errors import shown


@dataclass(frozen=True, eq=False, repr=False)
class ReadLog(Result):
    """A log that has been read. `qbench.fit` and `qbench.replay` take it as often as you like."""

    _log: Log
    _source: Any = None  # to read again, for the needs of other resources

    def __len__(self) -> int:
        return len(self._log.jobs)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._log.warnings)

    def to_frame(self) -> pd.DataFrame:
        """One row per job, in order of arrival."""
        return view.frame(self._log)

    def blocks(self) -> list[Block]:
        head = self.to_frame().head()
        rows = [[_cell(value) for value in row] for row in head.to_numpy(object)]
        return [*view.reading(self._log), Table(list(head), rows), *warned(self.warnings)]

    def _document(self) -> dict[str, Any]:
        return {"jobs": len(self)} | view.to_dict(self._log) | {"warnings": self.warnings}


def _cell(value: Any) -> Any:
    if pd.isna(value):
        return ""
    return f"{value:.10g}" if isinstance(value, float) else value


def read_log(source: Any, **options: Any) -> ReadLog:
    """Read the jobs in a log, to see how each row was understood or to use them several times.

    Args:
        source: A path or a DataFrame.
        options: Those of the commands, which docs/logs.md lists. ``job_class`` stands for ``--class``, and ``from_``
            for ``--from``.

    Example:
        >>> log = pd.DataFrame({"submit_s": range(0, 180_000, 3000), "run_s": 7000, "gpus": 1})
        >>> len(qbench.read_log(log))
        60
    """
    log = log_of(source, options)
    if isinstance(source, ReadLog):
        return ReadLog(log, source._source)
    return ReadLog(log, source.copy(deep=False) if isinstance(source, pd.DataFrame) else source)


def log_of(
    source: Any,
    options: Mapping[str, Any],
    remembered: Mapping[str, Any] | None = None,
    *,
    resources: Sequence[str] = (),
) -> Log:
    """A log of the caller's own. Options that are not given come from what a scenario ``remembered``.

    ``resources`` are the names of those whose needs to look for.
    """
    chosen = Options.given(options, remembered or {})
    if not isinstance(source, ReadLog):
        return _read(source, chosen, resources)
    if Options.given(options, {}) != Options():
        raise InputError("this log has been read already; give its options to read_log")
    log = source._log
    is_as_wanted = not resources or set(resources) == set(log.needs or [UNNAMED])
    if is_as_wanted or source._source is None:
        return log.copy()
    return _read(source._source, dataclasses.replace(log.options, need=log.options.need or chosen.need), resources)


def _read(source: Any, options: Options, resources: Sequence[str]) -> Log:
    if isinstance(source, pd.DataFrame):
        return jobs.read_log(source, options, resources)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"log = {shown(source)}: must be a path, a DataFrame, or what read_log returns")
    if not os.path.exists(source):
        raise InputError(f"{os.fspath(source)}: No such file or directory")
    return jobs.read_log(Path(source), options, resources)
