"""The commands about a user's own log: fit and replay."""

from pathlib import Path
from typing import Annotated, Any

import typer

from qbench.cli import terminal
from qbench.cli.comparing import POLICY_HELP
from qbench.cli.terminal import Json, Report, Seconds, Seed, Steps, say, show_json, show_table


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


LogFile = Annotated[
    Path,
    typer.Argument(metavar="LOG", help="CSV, TSV, Excel, JSON, JSON Lines, Parquet, sacct or SWF; gzipped or not."),
]
Arrival = Annotated[str | None, _option("COLUMN", "When each job arrived.")]
Start = Annotated[str | None, _option("COLUMN", "When its service began.")]
End = Annotated[str | None, _option("COLUMN", "When its service ended.")]
Duration = Annotated[str | None, _option("COLUMN", "How long it was served, in place of --end.")]
JobClass = Annotated[str | None, _option("COLUMN", "Its class, or none to go by the need.", "--class")]
Need = Annotated[str | None, _option("COLUMN", "The servers that it needs, or none.")]
DurationUnit = Annotated[str | None, _option("UNIT", "For durations that are plain numbers: ms, s, min, h or d.")]
TimeUnit = Annotated[str | None, _option("UNIT", "For times that are plain numbers.")]
Dates = Annotated[str | None, _option("ORDER", "day-first, month-first or year-first.")]
Decimal = Annotated[str | None, _option("MARK", "point or comma.")]
Encoding = Annotated[str | None, _option("NAME", "The text encoding, such as cp1251.")]
Sheet = Annotated[str | None, _option("NAME", "The sheet of a workbook.")]


def fit(
    context: typer.Context,
    log: LogFile,
    period: Annotated[str, _option("1h", "The length of a period, such as 15min, 1h or 1d.")],
    out: Annotated[Path, _option("S.toml", "The scenario to write.")],
    servers: Annotated[str | None, _option("N", "The capacity, unless the file's header states it.")] = None,
    cost: Annotated[list[str] | None, _option("CLASS=X", "A class's cost per job and period; 1 by default.")] = None,
    class_need: Annotated[list[str] | None, _option("CLASS=X", "A class's need, such as stable=1/2.")] = None,
    horizon: Annotated[int | None, typer.Option(min=1, metavar="N", help="Periods to plan for.")] = None,
    preemptive: Annotated[bool, typer.Option("--preemptive", help="Started jobs can be interrupted.")] = False,
    max_classes: Annotated[int, typer.Option(min=1, max=64, metavar="N", help="Group classes past this.")] = 16,
    plot: Annotated[Path | None, _option("F.png", "The plot of the fit against the log; S.fit.png by default.")] = None,
    arrival: Arrival = None,
    start: Start = None,
    end: End = None,
    duration: Duration = None,
    job_class: JobClass = None,
    need: Need = None,
    duration_unit: DurationUnit = None,
    time_unit: TimeUnit = None,
    dates: Dates = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    json: Json = False,
) -> None:
    """Fit a scenario to a log of admissions or cluster jobs, and say where it fits badly.

    Usual column names are recognised; the options override them.

    Example: qbench fit stays.csv --period 1h --servers 12 --class acuity --out ward.toml
    """
    with terminal.working() as progress:
        from qbench.logs.jobs import read_log
        from qbench.logs.options import Options, period_seconds, spelled
        from qbench.studies.fit import diagnostics, fitting
        from qbench.views import replay as summary
        from qenv import InputError
        from qenv.support.files import write_atomically

        options, seconds = Options.pick(context.params), period_seconds(period)
        terminal.check_output(out, log)
        if out.suffix.lower() == ".json":
            raise InputError(f"--out {out}: the scenario is written as TOML, so end its name in .toml")
        plot = plot or out.with_suffix(".fit.png")
        terminal.check_plot(plot, log, out)
        costs = {name: terminal.as_number(text) for name, text in terminal.assignments("--cost", cost).items()}
        needs = terminal.assignments("--class-need", class_need)
        progress("Reading the log", None)
        jobs = read_log(log, options)
        progress("Fitting", None)
        result = fitting.fit(jobs, options, seconds, servers, costs, needs, horizon, preemptive, max_classes)
        warnings = diagnostics.diagnose(result)
        text, backup = fitting.to_toml(result, log.name, warnings).encode(), out.with_name(out.name + ".bak")
        if out.is_file() and out.read_bytes() != text:  # It may hold the user's own edits.
            write_atomically(backup, out.read_bytes())
            typer.echo(f"The earlier {out} is kept as {backup}.", err=True)
        write_atomically(out, text)
        diagnostics.write_plot(plot, result)
    classes = [
        {
            "name": job.name,
            "jobs": len(job.jobs),
            "unfinished": len(job.jobs) - job.finished,
            "mean_duration_seconds": job.logged_mean,
            "need": float(need),
            "arrivals_per_period": job.rates.schedule.mean(),
            "cycle": job.rates.shape,
            "service": described.service,
        }
        for job, described, (need,) in zip(result.classes, result.scenario.classes, result.scenario.needs, strict=True)
    ]
    if json:
        words = {"choices": result.choices, "warnings": warnings, "out": str(out), "plot": str(plot)}
        show_json({"classes": classes} | summary.reading_dict(jobs) | words)
        return
    say(*summary.reading(log, jobs))
    rows = [
        [
            c["name"],
            f"{c['jobs']:,}",
            f"{c['need']:.4g}",
            spelled(c["mean_duration_seconds"]),
            f"{c['arrivals_per_period']:.3g}",
            c["cycle"],
        ]
        for c in classes
    ]
    show_table(
        ["class", "jobs", "need", "mean duration", f"arrivals per {spelled(seconds)}", "cycle"], rows, left=(0, 5)
    )
    say(*result.choices, *(f"Warning: {warning}" for warning in warnings), "")
    say(f"Wrote {out}, and {plot} with the fit against the log. Next: qbench compare {out}")


def replay(
    context: typer.Context,
    log: LogFile,
    source: Annotated[str, _option("S", "The classes, costs and capacity; usually from qbench fit.", "--scenario")],
    policy: Annotated[
        list[str] | None, _option("P", f"Repeat for each. fcfs, first-fit, server-filling, {POLICY_HELP}")
    ] = None,
    period: Annotated[str | None, _option("1h", "The length of a period; by default, the scenario's own.")] = None,
    out: Annotated[Path | None, _option("JOBS.csv", "Also write one record per job and policy.")] = None,
    report: Report = None,
    seconds: Seconds = None,
    steps: Steps = None,
    seed: Seed = 0,
    arrival: Arrival = None,
    start: Start = None,
    end: End = None,
    duration: Duration = None,
    job_class: JobClass = None,
    need: Need = None,
    duration_unit: DurationUnit = None,
    time_unit: TimeUnit = None,
    dates: Dates = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    json: Json = False,
) -> None:
    """Run the logged jobs themselves under each policy, beside the model's prediction.

    The log is read with the options that qbench fit was given, unless they are given again.

    Example: qbench replay stays.csv --scenario ward.toml --policy fcfs --policy idle-avoid
    """
    with terminal.working() as progress:
        from qbench.logs.jobs import read_log
        from qbench.logs.options import Options, period_seconds
        from qbench.studies import replay as replaying
        from qbench.studies.policies import Budget
        from qbench.support.export import write_csv
        from qbench.views import replay as summary
        from qenv import InputError, load_scenario
        from qenv.support.validation import at, number

        scenario = load_scenario(source)
        for path in (out, report):
            terminal.check_output(path, log, source)
        if period is None and "period_seconds" not in scenario.log:
            raise InputError(f"{source} does not say how long a period is. Give it with --period, such as 1h")
        length = (
            period_seconds(period)
            if period
            else at("log.period_seconds", number(1e-3, 1e9), scenario.log["period_seconds"])
        )
        progress("Reading the log", None)
        jobs = read_log(log, Options.pick(context.params, scenario.log))
        names = policy or [*replaying.SITE_POLICIES, "cmu", "idle-avoid", "max-weight"]
        result = replaying.replay(jobs, scenario, length, names, seed, Budget(seconds, steps), progress)
        progress("Writing", None)
        if out:
            write_csv(out, result.records())
        if report:
            summary.write_report(report, log, result)
    if json:
        show_json(summary.to_dict(result))
        return
    say(*summary.reading(log, jobs))
    show_table(*summary.policy_table(result))
    show_table(*summary.wait_table(result), left=(0, 1))
    say(
        summary.EXPLANATION,
        *(f"Warning: {note}" for note in result.notes),
        *(f"Wrote {path}" for path in (out, report) if path),
    )
