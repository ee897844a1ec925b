"""`qbench.sweep`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from qbench.api.result import Result
from qbench.studies.sweep import run as study
from qbench.studies.sweep.plan import cells_of, load_plan
from qbench.support.paths import check_output
from qbench.support.progress import Progress, quiet
from qbench.views import sweep as view
from qbench.views.text import Block
from qenv.support.files import PathLike
from qenv.support.validation import BadValue, at, whole


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result, study.Sweep):
    def to_frame(self) -> pd.DataFrame:
        """One row per cell, as in results.csv. ``summary`` has the means across seeds."""
        return self.table.copy()

    def blocks(self) -> list[Block]:
        return view.blocks(self)

    def _document(self) -> dict[str, Any]:
        return view.to_dict(self)


def sweep(
    plan: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    long_run: bool = False,
    progress: Progress = quiet,
) -> Sweep:
    """Run the cells of a plan that the folder ``out`` lacks. In a dict, ``policies`` is as in `compare`."""
    if isinstance(plan, Mapping):
        cells = cells_of(plan, Path(), long_run)
    elif isinstance(plan, str | os.PathLike):
        cells = load_plan(Path(plan), long_run)
    else:
        raise BadValue(plan, "must be a path or a dict", "plan")
    check_output(Path(out), folder=True)
    workers = None if workers is None else at("workers", whole(1, 10**6), workers)
    return Sweep(**vars(study.run(cells, Path(out), workers, scheduler, progress)))
