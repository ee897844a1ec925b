"""``qbench sweep``."""

from pathlib import Path
from typing import Annotated

import typer

import qbench
from qbench.cli import terminal
from qbench.cli.options import Json, LongRun


def sweep(
    plan: Annotated[Path, typer.Argument(metavar="PLAN.toml", help="Scenarios, a grid, policies and seeds.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    workers: Annotated[int | None, typer.Option(min=1, metavar="N", help="Run on a local Dask cluster.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    long_run: LongRun = False,
    json: Json = False,
) -> None:
    """Run scenarios × parameter grids × policies × seeds.

    Each cell is saved as it ends, and a rerun does only what is missing. The exit status is 1 if any failed.

    Example: qbench sweep scripts/sweep.toml --out runs/sweep --workers 2
    """
    with terminal.working(resumable=True) as progress:
        result = qbench.sweep(plan, out, workers=workers, scheduler=scheduler, long_run=long_run, progress=progress)
    terminal.show_result(result, json)
    if result.to_dict()["failed"]:
        raise typer.Exit(1)
