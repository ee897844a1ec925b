"""``qbench staff``."""

from pathlib import Path
from typing import Annotated, Any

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
    Plot,
    Report,
    Seed,
    Source,
    assignments,
    numbers,
    option,
    with_log_options,
)


@with_log_options
def staff(
    source: Source,
    price: Annotated[
        list[str] | None,
        typer.Option(metavar="[RESOURCE=]X", help="The price per server and period. Unpriced resources stay fixed."),
    ] = None,
    max_wait: Annotated[
        list[str] | None, option("[CLASS=]20min", "A target for the mean wait. A plain number means periods.")
    ] = None,
    within: Annotated[
        list[str] | None, option("[CLASS=]4h=95%", "A target for the share of jobs that wait at most this long.")
    ] = None,
    max_lost: Annotated[
        list[str] | None, option("[CLASS=]5%", "A target for the share of jobs that give up or are turned away.")
    ] = None,
    log: Annotated[
        Path | None, option("LOG", "Size by replaying this log, and show the model's answer beside it.", "--log")
    ] = None,
    period: Period = None,
    ranges: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="[RESOURCE=]LOW:HIGH[:STEP]", help="By default, half to twice today's."),
    ] = None,
    shifts: Annotated[
        list[str] | None,
        typer.Option(metavar="[RESOURCE=]8,8,8", help="Shift lengths, or times such as 07:00,19:00 in real units."),
    ] = None,
    step: Annotated[
        list[str] | None, option("gpu=4,cpu=32", "The bundle in which capacity comes. Repeat it for another.")
    ] = None,
    policy: Annotated[
        str | None, option("P", "A rule, or FILE.py:NAME. By default the best today; with --log, fcfs or easy.")
    ] = None,
    overtime: Annotated[
        float, typer.Option(help="The price of a server held beyond a shift's capacity, as a multiple.")
    ] = 1.5,
    exhaustive: Annotated[bool, typer.Option("--exhaustive", help="Try every plan, however many.")] = False,
    episodes: Episodes = None,
    seed: Seed = 0,
    plot: Plot = None,
    report: Report = None,
    demand: Demand = None,
    durations: Durations = None,
    long_run: LongRun = False,
    within_horizon: Annotated[
        bool, typer.Option("--within-horizon", help="Count only the horizon, even in real units or after a fit.")
    ] = False,
    json: Json = False,
    **options: Any,
) -> None:
    """Show cost and waiting against capacity; with a price or a target, recommend a capacity.

    Example: qbench staff ward.toml --log stays.csv --within 4h=95% --report staff.html
    """
    with terminal.working() as progress:
        from qbench.support.paths import check_output, check_plot

        check_plot(plot, source, log)
        check_output(report, source, log)
        result = qbench.staff(
            source,
            price=numbers("--price", price, ""),
            max_wait=numbers("--max-wait", max_wait, ""),
            within=within,
            max_lost=numbers("--max-lost", max_lost, ""),
            log=log,
            period=period,
            ranges=assignments("--range", ranges, ""),
            shifts=assignments("--shifts", shifts, ""),
            step=step,
            policy=policy,
            overtime=overtime,
            exhaustive=exhaustive,
            episodes=episodes,
            seed=seed,
            demand=numbers("--demand", demand, ""),
            durations=numbers("--durations", durations, ""),
            long_run=long_run,
            within_horizon=within_horizon,
            progress=progress,
            **options,
        )
        if plot:
            result.plot(plot)
        if report:
            progress("Writing the report", None)
            result.report(report)
    terminal.show_result(result, json, plot, report)
