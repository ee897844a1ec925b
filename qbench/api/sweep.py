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
    """Run every combination of a plan's scenarios, grid, policies and seeds that the folder ``out`` still lacks.

    Args:
        plan: The path of a TOML file, or a dict of the keys that docs/sweeps.md lists. In a dict, ``policies`` is as
            in `compare`.
        out: The folder for the results. The same call resumes an interrupted sweep.
        workers: How many local processes to use.
        scheduler: The address of a Dask scheduler to use instead.
        long_run: Whether to count the cost per period in the long run, whatever the scenarios' objectives.
        progress: Called with a message, and the share of that step that is done or None.

    Example:
        >>> plan = {"scenarios": ["two-server"], "policies": ["cmu"], "grid": {"horizon": [5, 10]}}
        >>> qbench.sweep(plan, "runs/first").to_frame()["horizon"].tolist()
        [5, 10]
    """
    if isinstance(plan, Mapping):
        cells = cells_of(plan, Path(), long_run)
    elif isinstance(plan, str | os.PathLike):
        cells = load_plan(Path(plan), long_run)
    else:
        raise BadValue(plan, "must be a path or a dict", "plan")
    check_output(Path(out), folder=True)
    workers = None if workers is None else at("workers", whole(1, 10**6), workers)
    return Sweep(**vars(study.run(cells, Path(out), workers, scheduler, progress)))
