"""``qbench benchmark``."""

from pathlib import Path
from typing import Annotated

import typer

import qbench
from qbench.cli import terminal
from qbench.cli.options import Json, Plot, option

_POLICY = (
    "A learner or a policy of your own, as FILE.py:NAME or MODULE:NAME, or a built-in policy's name. "
    "Without one, only the baselines are shown."
)


def benchmark(
    policy: Annotated[str | None, typer.Argument(metavar="[POLICY]", help=_POLICY)] = None,
    suite: Annotated[str, option("NAME", "small, medium, long-run, heavy, large or unseen.")] = "small",
    seeds: Annotated[int | None, option("N", "Runs per scenario: 3, or 1 if the policy takes no seed.")] = None,
    seconds: Annotated[float | None, option("N", "A learner's budget for each run; by default, the suite's.")] = None,
    out: Annotated[Path | None, option("DIR", "Keep the results here, and resume from them.")] = None,
    name: Annotated[str | None, option("TEXT", "The policy's label in the tables.")] = None,
    only: Annotated[list[str] | None, option("SCENARIO", "Just this one, for a trial. Can be repeated.")] = None,
    beside: Annotated[list[Path] | None, option("DIR", "Also show this earlier run. Can be repeated.")] = None,
    table: Annotated[Path | None, option("F.tex", "Also write the tables: .tex or .md.")] = None,
    plot: Plot = None,
    workers: Annotated[int | None, typer.Option(min=1, metavar="N", help="Run on a local Dask cluster.")] = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Run on this Dask scheduler.")] = None,
    json: Json = False,
) -> None:
    """Score a learner or a policy on a frozen suite, beside our baselines.

    A learner is a function learn(scenario, seed, seconds) that returns a policy. The exit status is 1 if a run failed.

    Example: qbench benchmark mine.py:learn --suite small --out runs/mine --table table.tex --plot profile.pdf
    """
    with terminal.working(resumable=out is not None) as progress:
        from qbench.support.export import FORMAT_VERSION
        from qbench.support.paths import check_output, check_plot
        from qenv.support.errors import InputError
        from qenv.support.files import write_atomically

        check_plot(plot)
        check_output(table)
        if table and table.suffix.lower() not in (".tex", ".md"):
            raise InputError(f"--table {table}: must end in .tex or .md")
        result = qbench.benchmark(
            policy,
            suite,
            seeds=seeds,
            seconds=seconds,
            out=out,
            name=name,
            only=only or None,
            beside=beside or (),
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
        if table:
            mark = f"resource-queue, format_version {FORMAT_VERSION}"
            is_latex = table.suffix.lower() == ".tex"
            comment, write = (f"% {mark}", result.to_latex) if is_latex else (f"<!-- {mark} -->\n", result.to_markdown)
            write_atomically(table, "\n".join([comment, write(), write(by_scenario=True)]))
        if plot:
            result.plot(plot)
    terminal.show_result(result, json, out if policy else None, table, plot)
    if result.own and result.own.statuses["failed"]:
        raise typer.Exit(1)
