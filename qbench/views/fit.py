"""A fit as a table, JSON, and a scenario file that people can edit."""

import textwrap
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import tomli_w

from qbench.studies.fit.fitting import Fit
from qbench.views import log as log_view
from qbench.views.text import Block, Table, warned
from qenv.support.errors import printable
from qenv.support.units import spelled


def rows(fit: Fit) -> list[dict[str, Any]]:
    return [
        {
            "name": job.name,
            "jobs": len(job.jobs),
            "unfinished": len(job.jobs) - job.finished,
            "abandoned": len(job.abandoned),
            "mean_duration_seconds": job.logged_mean,
            "modelled_duration_seconds": fit.period / described.service,
            "need": float(need),
            "arrivals_per_period": job.rates.schedule.mean(),
            "cycle": job.rates.shape,
            "service": described.service,
        }
        for job, described, (need,) in zip(fit.classes, fit.scenario.classes, fit.scenario.needs, strict=True)
    ]


def blocks(fit: Fit, warnings: Sequence[str]) -> list[Block]:
    header = ["class", "jobs", "need", "mean duration", f"arrivals per {spelled(fit.period)}", "cycle"]
    cells = [
        [
            row["name"],
            f"{row['jobs']:,}",
            f"{row['need']:.4g}",
            spelled(row["mean_duration_seconds"]),
            f"{row['arrivals_per_period']:.3g}",
            row["cycle"],
        ]
        for row in rows(fit)
    ]
    if fit.log.options.abandoned:
        header += ["gave up", "mean patience"]
        for line, job in zip(cells, fit.classes, strict=True):
            line += [f"{len(job.abandoned):,}", spelled(job.patience) if len(job.abandoned) else ""]
    return [*log_view.reading(fit.log), Table(header, cells, left=(0, 5)), *fit.choices, *warned(warnings)]


def to_dict(fit: Fit, warnings: Sequence[str]) -> dict[str, Any]:
    return {"classes": rows(fit)} | log_view.to_dict(fit.log) | {"choices": fit.choices, "warnings": warnings}


def to_toml(result: Fit, warnings: Sequence[str]) -> str:
    def comment(text: str) -> str:
        return textwrap.fill(printable(text), 110, initial_indent="# ", subsequent_indent="#   ")

    def entry(table: Mapping[str, Any], key: str, remark: str = "") -> str:
        if isinstance(table[key], list):
            rows = textwrap.fill(", ".join(map(repr, table[key])), 110, initial_indent="  ", subsequent_indent="  ")
            return f"{key} = [  # {remark}\n{rows},\n]"
        line = tomli_w.dumps({key: table[key]}).strip()
        return f"{line}  # {remark}" if remark else line

    document, log = result.scenario.to_dict(), result.log
    origin = document["log"]["origin_seconds"]
    dated = log.calendar and abs(origin) < 3e10
    begins = (
        f"on {datetime(1970, 1, 1) + timedelta(seconds=origin):%A at %H:%M}"
        if dated
        else f"at second {origin:.0f} of the log's clock"
    )
    lines = [
        comment(
            f"Fitted to {len(log.jobs):,} jobs in {log.name}. "
            f"A period is {spelled(result.period)}, and period 0 begins {begins}."
        ),
        *map(comment, result.choices),
        *(comment(f"Warning: {warning}") for warning in warnings),
        entry(document, "format_version"),
        entry(document, "servers"),
        entry(document, "horizon", f"periods: {spelled(result.scenario.horizon * result.period)}"),
        entry(document, "arrival_law"),
        entry(document, "preemptive", "whether a started job can be interrupted"),
    ]
    if result.scenario.long_run:
        lines.append(entry(document, "objective", "the cost per period of a system that runs for ever"))
    for job, table in zip(result.classes, document["classes"], strict=True):
        lines += [
            "\n[[classes]]",
            entry(table, "name", f"{len(job.jobs):,} jobs"),
            entry(table, "need", "servers per job"),
            entry(table, "arrival", f"mean per period; {job.rates.shape}"),
            entry(table, "service", f"chance of finishing in a period; the mean duration is {spelled(job.mean)}"),
            entry(table, "cost", "per job and period, waiting or served"),
            entry(table, "initial", "the usual number in service"),
        ]
        if len(job.abandoned):
            patience = f"chance of giving up in a period of waiting; the mean patience is {spelled(job.patience)}"
            lines += [entry(table, "abandonment", patience), entry(table, "abandonment_cost", "per job that gives up")]
    return "\n".join(
        [
            *lines,
            "\n# How to read the log again, and the warnings that compare and staff repeat. The model ignores this.",
            tomli_w.dumps({"log": document["log"]}),
        ]
    )
