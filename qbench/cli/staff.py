"""``qbench staff``."""

from typing import Annotated

import typer

import qbench
from qbench.cli import terminal
from qbench.cli.options import Episodes, Json, LongRun, Plot, Seed, Source, assignments, numbers


def staff(
    source: Source,
    price: Annotated[
        list[str] | None,
        typer.Option(metavar="[RESOURCE=]X", help="The price per server and period. Unpriced resources stay fixed."),
    ] = None,
    max_wait: Annotated[
        list[str] | None, typer.Option(metavar="[CLASS=]X", help="A target for the mean wait, in periods.")
    ] = None,
    ranges: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="[RESOURCE=]LOW:HIGH[:STEP]", help="By default, half to twice today's."),
    ] = None,
    shifts: Annotated[
        list[str] | None,
        typer.Option(metavar="[RESOURCE=]8,8,8", help="Shift lengths; by default, runs of equal capacity."),
    ] = None,
    policy: Annotated[
        str | None, typer.Option(metavar="P", help="A rule, or your own as FILE.py:NAME. By default, the best today.")
    ] = None,
    overtime: Annotated[
        float, typer.Option(help="The price of a server held beyond a shift's capacity, as a multiple.")
    ] = 1.5,
    exhaustive: Annotated[bool, typer.Option("--exhaustive", help="Try every plan, however many.")] = False,
    episodes: Episodes = None,
    seed: Seed = 0,
    plot: Plot = None,
    long_run: LongRun = False,
    within_horizon: Annotated[
        bool, typer.Option("--within-horizon", help="Count only the horizon, even for a fitted scenario.")
    ] = False,
    json: Json = False,
) -> None:
    """Show cost and waiting against capacity; with a price or a target, recommend a capacity.

    Example: qbench staff icu-shifts --price nurses=8 --price beds=2 --plot staff.png
    """
    with terminal.working() as progress:
        from qbench.support.paths import check_plot

        check_plot(plot, source)
        result = qbench.staff(
            source,
            price=numbers("--price", price, ""),
            max_wait=numbers("--max-wait", max_wait, ""),
            ranges=assignments("--range", ranges, ""),
            shifts=assignments("--shifts", shifts, ""),
            policy=policy,
            overtime=overtime,
            exhaustive=exhaustive,
            episodes=episodes,
            seed=seed,
            long_run=long_run,
            within_horizon=within_horizon,
            progress=progress,
        )
        if plot:
            result.plot(plot)
    terminal.show_result(result, json, plot)
