"""``qbench replay``."""

from pathlib import Path
from typing import Annotated, Any

import qbench
from qbench.cli import terminal
from qbench.cli.options import (
    Json,
    LogFile,
    LongRun,
    Report,
    Seconds,
    Seed,
    Steps,
    option,
    policy_help,
    with_log_options,
)


@with_log_options
def replay(
    log: LogFile,
    source: Annotated[str, option("S", "The classes, costs and capacity; usually from qbench fit.", "--scenario")],
    policy: Annotated[list[str] | None, option("P", f"Repeat for each. {policy_help(replay=True)}")] = None,
    period: Annotated[str | None, option("1h", "The length of a period; by default, the scenario's own.")] = None,
    out: Annotated[Path | None, option("JOBS.csv", "Also write one record per job and policy.")] = None,
    report: Report = None,
    seconds: Seconds = None,
    steps: Steps = None,
    seed: Seed = 0,
    long_run: LongRun = False,
    json: Json = False,
    **options: Any,
) -> None:
    """Run the logged jobs themselves under each policy, beside the model's prediction.

    The log is read with the options that qbench fit was given, unless they are given again.

    Example: qbench replay stays.csv --scenario ward.toml --policy fcfs --policy idle-avoid
    """
    with terminal.working() as progress:
        from qbench.support.paths import check_output

        for path in (out, report):
            check_output(path, log, source)
        result = qbench.replay(
            log,
            source,
            policy or None,
            period=period,
            seconds=seconds,
            steps=steps,
            seed=seed,
            long_run=long_run,
            progress=progress,
            **options,
        )
        progress("Writing", None)
        if out:
            result.save(out)
        if report:
            result.report(report)
    terminal.show_result(result, json, out, report)
