"""Running what a sweep still lacks, and writing its two tables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from qbench.studies.sweep.cells import MEASURED, VERSIONS, Cell, Row, Work, run_cell
from qbench.studies.sweep.cluster import run_cells
from qbench.studies.sweep.first_release import earlier_rows
from qbench.studies.sweep.journal import Journal, open_journal
from qbench.support.export import write_csv
from qbench.support.progress import Progress, quiet
from qenv import InputError
from qenv.support.statistics import student_factor

RESULTS, SUMMARY = "results.csv", "summary.csv"


@dataclass(frozen=True, eq=False)
class Sweep:
    table: pd.DataFrame  # one row per cell, in the plan's order
    summary: pd.DataFrame  # one row per scenario, grid point and policy
    computed: int
    folder: Path


def run(
    cells: Sequence[Cell],
    folder: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = quiet,
) -> Sweep:
    """The tables are replaced only once every cell has a result."""
    with open_journal(folder) as journal:
        journal.rows = earlier_rows(cells, journal.rows) | journal.rows
        rows, computed = complete(cells, journal, workers, scheduler, progress)
        labels = list(cells[0].labels)
        table = pd.DataFrame(rows, columns=[*labels, *MEASURED, *VERSIONS, "warning", "stable"])
        table = table.astype({"episodes": "Int64", "cost": float, "ci95": float, "gap": float, "reference": float})
        summary = _summarise(table, labels[:-1])
        write_csv(folder / RESULTS, table)
        write_csv(folder / SUMMARY, summary)
    return Sweep(table, summary, computed, folder)


def complete(
    cells: Sequence[Work], journal: Journal, workers: int | None, scheduler: str | None, progress: Progress
) -> tuple[list[Row], int]:
    """Each cell's row, and how many the journal lacked. Cells that failed before are tried again."""
    if workers and scheduler:
        raise InputError("give --workers or --scheduler, not both")
    keys = [cell.key for cell in cells]
    distinct = dict(zip(keys, cells, strict=True))
    todo = [cell for key, cell in distinct.items() if journal.rows.get(key, {}).get("status") != "ok"]
    results: Iterable[tuple[Work, Row]] = ((cell, run_cell(cell)) for cell in todo)
    if todo and (workers or scheduler):
        results = run_cells(todo, workers, scheduler, progress)
    for done, (cell, row) in enumerate(results, 1):
        journal.add(cell.key, cell.labels | row)
        progress(f"Cell {done:,} of {len(todo):,}", done / len(todo))
    return [journal.rows[key] | cell.labels for key, cell in zip(keys, cells, strict=True)], len(todo)


def _summarise(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Means with Student's 95% intervals across seeds. One seed gives no interval."""
    groups = table.groupby(by, sort=False, dropna=False)
    seeds = groups["cost"].count()
    factor = seeds.map(student_factor)
    failed = groups["error"].count()
    whole = seeds + failed == groups.size()  # If a policy is unstable under one seed, it has no mean cost.
    columns = {
        "seeds": groups.size() - failed,
        "failed": failed,
        "cost": groups["cost"].mean().where(whole),
        "cost_ci95": (groups["cost"].std() * factor).where(whole),
        "gap": groups["gap"].mean().where(whole),
        "gap_ci95": (groups["gap"].std() * factor).where(whole),
        "reference_kind": groups["reference_kind"].first(),
        "reference": groups["reference"].first(),
    }
    if table["stable"].notna().any():
        columns["unstable"] = groups["stable"].agg(lambda stable: stable.eq(False).sum())
    return pd.DataFrame(columns).reset_index()
