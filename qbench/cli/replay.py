"""``qbench replay``."""

from pathlib import Path
from typing import Annotated, Any

import qbench
from qbench.cli import terminal
from qbench.cli.options import (
    Demand,
    Durations,
    Json,
    LogFile,
    LongRun,
    Period,
    Report,
    Seconds,
    Seed,
    Steps,
    numbers,
    option,
    policy_help,
    with_log_options,
)


@with_log_options
def replay(
    log: LogFile,
    source: Annotated[str, option("S", "The classes, costs and capacity; usually from qbench fit.", "--scenario")],
    policy: Annotated[list[str] | None, option("P", f"Repeat for each. {policy_help(job_level=True)}")] = None,
    holdout: Annotated[
        float | None, option("0.4", "Report on this last share of the jobs, and let tuned search on the earlier ones.")
    ] = None,
    baseline: Annotated[
        str | None, option("P", "What you run today. By default easy, or fcfs if all needs are equal.")
    ] = None,
    wait_limit: Annotated[
        str, option("2x", "On the longest wait: a multiple of the baseline's, a time such as 48h, or none.")
    ] = "2x",
    slurm: Annotated[
        Path | None,
        option("DIR", "Search only rules that Slurm can run, and write the winner's slurm.conf and job_submit.lua."),
    ] = None,
    period: Period = None,
    out: Annotated[Path | None, option("JOBS.csv", "Also write one record per job and policy.")] = None,
    report: Report = None,
    seconds: Seconds = None,
    steps: Steps = None,
    seed: Seed = 0,
    demand: Demand = None,
    durations: Durations = None,
    long_run: LongRun = False,
    json: Json = False,
    **options: Any,
) -> None:
    """Run the logged jobs themselves under each policy, beside the model's prediction.

    The log is read with the options that qbench fit was given, unless they are given again.

    Example: qbench replay jobs.txt --scenario cluster.toml --policy tuned --holdout 0.4
    """
    with terminal.working() as progress:
        from qbench.support.paths import check_output
        from qbench.views.slurm import FILES

        for path in (out, report):
            check_output(path, log, source)
        result = qbench.replay(
            log,
            source,
            policy or None,
            holdout=holdout,
            baseline=baseline,
            wait_limit=wait_limit,
            slurm=slurm,
            period=period,
            seconds=seconds,
            steps=steps,
            seed=seed,
            demand=numbers("--demand", demand, ""),
            durations=numbers("--durations", durations, ""),
            long_run=long_run,
            progress=progress,
            **options,
        )
        progress("Writing", None)
        if out:
            result.save(out)
        if report:
            result.report(report)
    terminal.show_result(result, json, out, report, *(slurm / name for name in FILES) if slurm else ())
