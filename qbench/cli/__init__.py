"""The ``qbench`` command. Commands import their work when they run, so that ``--help`` is instant."""

import sys
from typing import Annotated

import typer

from qbench.cli import benchmark, compare, decide, fit, paper, replay, scenarios, solve, stability, staff, sweep, train
from qbench.cli.interrupts import end_soon_after_ctrl_c
from qbench.cli.options import Command

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    scenarios.scenarios,
    compare.compare,
    solve.solve,
    train.train,
    decide.decide,
    stability.stability,
    staff.staff,
    fit.fit,
    replay.replay,
    sweep.sweep,
    benchmark.benchmark,
    paper.paper,
):
    app.command(cls=Command)(command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print("resource-queue", version("resource-queue"))
        raise typer.Exit


@app.callback()
def _qbench(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Compare scheduling policies for queues whose jobs need different numbers of servers.

    Example: qbench compare two-server
    """


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # For terminals that lack Γ or a class's script.
    end_soon_after_ctrl_c()
    app(prog_name="qbench")
