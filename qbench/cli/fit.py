"""``qbench fit``."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

import qbench
from qbench.cli import terminal
from qbench.cli.options import Json, LogFile, LongRun, assignments, numbers, option, warn_if_repeated, with_log_options


@with_log_options
def fit(
    log: LogFile,
    period: Annotated[str, option("1h", "The length of a period, such as 15min, 1h or 1d.")],
    out: Annotated[Path, option("S.toml", "The scenario to write.")],
    servers: Annotated[
        list[str] | None,
        option("[RESOURCE=]N", "The capacity, unless the file's header states it. Repeat it for each resource."),
    ] = None,
    cost: Annotated[list[str] | None, option("CLASS=X", "A class's cost per job and period; 1 by default.")] = None,
    class_need: Annotated[
        list[str] | None, option("CLASS=X", "A class's need, such as stable=1/2 or stable:nurses=1/2.")
    ] = None,
    abandonment_cost: Annotated[
        list[str] | None, option("[CLASS=]X", "The price of giving up; twice a whole stay's cost by default.")
    ] = None,
    patience: Annotated[
        list[str] | None, option("[CLASS=]2h", "The mean time until a waiting job gives up. 0s: it is turned away.")
    ] = None,
    horizon: Annotated[int | None, typer.Option(min=1, metavar="N", help="Periods to plan for.")] = None,
    preemptive: Annotated[bool, typer.Option("--preemptive", help="Started jobs can be interrupted.")] = False,
    max_classes: Annotated[int, typer.Option(min=1, max=64, metavar="N", help="Group classes past this.")] = 16,
    plot: Annotated[Path | None, option("F.png", "The plot of the fit against the log; S.fit.png by default.")] = None,
    long_run: LongRun = False,
    json: Json = False,
    **options: Any,
) -> None:
    """Fit a scenario to a log of admissions or cluster jobs, and say where it fits badly.

    Usual column names are recognised; the options override them.

    Example: qbench fit stays.csv --period 1h --servers 12 --class acuity --out ward.toml
    """
    with terminal.working() as progress:
        from qbench.api.fit import check_scenario_path
        from qbench.support.paths import check_plot

        check_scenario_path(out, log)
        plot = plot or out.with_suffix(".fit.png")
        check_plot(plot, log, out)
        result = qbench.fit(
            log,
            period,
            servers=_overridden(servers),
            cost=numbers("--cost", cost),
            class_need=assignments("--class-need", class_need),
            abandonment_cost=numbers("--abandonment-cost", abandonment_cost, ""),
            patience=assignments("--patience", patience, ""),
            horizon=horizon,
            preemptive=preemptive,
            max_classes=max_classes,
            long_run=long_run,
            progress=progress,
            **options,
        )
        if backup := result.save(out):
            typer.echo(f"The earlier {out} is kept as {backup}.", err=True)
        result.plot(plot)
    if json:
        terminal.show_json(result.to_dict() | {"out": str(out), "plot": str(plot)})
    else:
        wrote = f"Wrote {out}, and {plot} with the fit against the log."
        following = shlex.join(["qbench", "replay", str(log), "--scenario", str(out), "--holdout", "0.4"])
        terminal.show(*result.blocks(), "", wrote, f"Next: {following}")


def _overridden(servers: list[str] | None) -> list[str] | None:
    """Without names they are for one resource, so the last counts, as for an option that takes one value."""
    if not servers or any("=" in text for text in servers):
        return servers
    warn_if_repeated("--servers", servers)
    return servers[-1:]
