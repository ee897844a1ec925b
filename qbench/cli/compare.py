"""``qbench compare``."""

from typing import Annotated

import typer

import qbench
from qbench.cli import terminal
from qbench.cli.options import (
    Demand,
    Durations,
    Episodes,
    Json,
    LongRun,
    Period,
    Report,
    Seconds,
    Seed,
    Source,
    Steps,
    Tolerance,
    numbers,
    policy_help,
)


def compare(
    source: Source,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="P", help=f"Repeat for each; by default, the rules and pretrained. {policy_help(job_level=True)}"
        ),
    ] = None,
    tune: Annotated[bool, typer.Option("--tune", help="Add tuned, idle-aware:tuned and max-weight:tuned.")] = False,
    exact: Annotated[
        bool | None,
        typer.Option("--exact/--simulate", help="By default, the optimum is used if it takes about a minute."),
    ] = None,
    tolerance: Tolerance = None,
    episodes: Episodes = None,
    seconds: Seconds = None,
    steps: Steps = None,
    seed: Seed = 0,
    report: Report = None,
    period: Period = None,
    demand: Demand = None,
    durations: Durations = None,
    long_run: LongRun = False,
    json: Json = False,
) -> None:
    """Show how far each policy is from optimal.

    Costs are exact where the solver fits, and simulated against the fluid bound where it does not.

    Example: qbench compare two-server --policy idle-avoid --policy ppo
    """
    with terminal.working() as progress:
        from qbench.support.paths import check_output

        check_output(report, source)
        result = qbench.compare(
            source,
            policy or None,
            tune=tune,
            exact=exact,
            tolerance=tolerance,
            episodes=episodes,
            seconds=seconds,
            steps=steps,
            seed=seed,
            period=period,
            demand=numbers("--demand", demand, ""),
            durations=numbers("--durations", durations, ""),
            long_run=long_run,
            progress=progress,
        )
        if report:
            progress("Writing the report", None)
            result.report(report)
    terminal.show_result(result, json, report)
