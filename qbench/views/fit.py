"""A fit as a table, JSON, and a scenario file that people can edit."""

import textwrap
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import tomli_w

from qbench.logs.log import UNNAMED
from qbench.studies.fit.classes import FittedClass
from qbench.studies.fit.fitting import Fit
from qbench.views import log as log_view
from qbench.views.text import Block, Table, warned
from qenv.support.errors import printable
from qenv.support.units import spelled


def rows(fit: Fit) -> list[dict[str, Any]]:
    """``need`` is a number for a lone resource, and otherwise a mapping."""
    resources = list(fit.scenario.capacities)
    return [
        {
            "name": job.name,
            "jobs": len(job.jobs),
            "unfinished": len(job.jobs) - job.finished,
            "abandoned": len(job.abandoned),
            "mean_duration_seconds": job.logged_mean,
            "modelled_duration_seconds": max(job.mean, fit.period),
            "need": float(need[0]) if len(need) == 1 else dict(zip(resources, map(float, need), strict=True)),
            "arrivals_per_period": job.rates.schedule.mean(),
            "cycle": job.rates.shape,
            "service": described.service,
            "arrivals": len(job.periods),
            "share_lost": job.share_lost,
            "patience_seconds": job.patience,
            "then": job.then,
        }
        for job, described, need in zip(fit.classes, fit.scenario.classes, fit.scenario.needs, strict=True)
    ]


def blocks(fit: Fit, warnings: Sequence[str]) -> list[Block]:
    classes = fit.classes
    has_stages = any(job.later_stages for job in fit.classes)
    needs = zip(fit.scenario.capacities, zip(*fit.scenario.needs, strict=True), strict=True)
    columns = [
        ("class", [job.name for job in classes]),
        ("stages" if has_stages else "jobs", [f"{len(job.jobs):,}" for job in classes]),
        *(("need" if name == UNNAMED else name, [f"{float(need):.4g}" for need in own]) for name, own in needs),
        ("mean duration", [spelled(job.logged_mean) for job in classes]),
        (f"arrivals per {spelled(fit.period)}", [f"{job.rates.schedule.mean():.3g}" for job in classes]),
        ("cycle", [job.rates.shape if len(job.periods) else "" for job in classes]),
    ]
    left = [0, len(columns) - 1]
    if fit.log.options.abandoned:
        columns.append(("lost", [f"{len(job.abandoned):,} ({job.share_lost:.1%})" for job in classes]))
    if any(job.patience is not None for job in classes):
        columns.append(("mean patience", [_patience(job.patience) for job in classes]))
    if has_stages:
        left.append(len(columns))
        columns.append(("then", [going_on(job) for job in classes]))
    header, cells = zip(*columns, strict=True)
    table = Table(list(header), [list(row) for row in zip(*cells, strict=True)], left=tuple(left))
    return [*log_view.reading(fit.log), table, _in_use(fit), *fit.choices, *warned(warnings)]


def _patience(seconds: float | None) -> str:
    return "" if seconds is None else spelled(seconds) if seconds else "turned away"


def going_on(job: FittedClass) -> str:
    """Its likeliest next stages."""
    likeliest = sorted(job.then.items(), key=lambda item: -item[1])
    return ", ".join([f"{chance:.0%} {name}" for name, chance in likeliest[:3]] + ["…"] * (len(likeliest) > 3))


def _in_use(fit: Fit) -> str:
    amounts = (
        f"{fit.in_use[name]:,.{1 if fit.in_use[name] >= 1 else 2}f} of {float(own[0]):,g} {name}"
        for name, own in fit.scenario.capacities.items()
    )
    return f"In use on average: {' and '.join(amounts)}."


def to_dict(fit: Fit, warnings: Sequence[str]) -> dict[str, Any]:
    arrivals, lost = sum(len(job.periods) for job in fit.classes), sum(len(job.abandoned) for job in fit.classes)
    totals = {
        "resources": [
            {"name": name, "capacity": float(own[0]), "mean_in_use": fit.in_use[name]}
            for name, own in fit.scenario.capacities.items()
        ],
        "stays": arrivals - lost,
        "stages": len(fit.log.jobs) - lost,
        "share_lost": lost / arrivals,
    }
    return {"classes": rows(fit)} | totals | log_view.to_dict(fit.log) | {"choices": fit.choices, "warnings": warnings}


def to_toml(result: Fit, warnings: Sequence[str]) -> str:
    def comment(text: str) -> str:
        return textwrap.fill(printable(text), 110, initial_indent="# ", subsequent_indent="#   ")

    def entry(table: Mapping[str, Any], key: str, remark: str = "") -> str:
        name = tomli_w.dumps({key: 0}).removesuffix(" = 0\n")
        value = table[key]
        if isinstance(value, list):
            rows = textwrap.fill(", ".join(map(repr, value)), 110, initial_indent="  ", subsequent_indent="  ")
            return f"{name} = [  # {remark}\n{rows},\n]"
        if isinstance(value, Mapping):
            line = f"{name} = {{ {', '.join(entry(value, part) for part in value)} }}"
        else:
            line = tomli_w.dumps({key: value}).strip()
        return f"{line}  # {remark}" if remark else line

    def duration(job: FittedClass, law: Mapping[str, Any]) -> list[str]:
        if "multiples" not in law:
            return [entry({"duration": law}, "duration", f"always {spelled(job.mean)}")]
        law = {**law, "weights": [round(weight) for weight in law["weights"]]}
        remarks = {"mean": spelled(job.mean), "multiples": "of the mean, as logged", "weights": "how often each occurs"}
        return [f"duration.{entry(law, key, remark)}" for key, remark in remarks.items()]

    document = result.scenario.to_dict()
    log = result.log
    origin = document["log"]["origin_seconds"]
    dated = log.calendar and abs(origin) < 3e10
    begins = (
        f"on {datetime(1970, 1, 1) + timedelta(seconds=origin):%A at %H:%M}"
        if dated
        else f"at second {origin:.0f} of the log's clock"
    )
    lines = [
        comment(
            f"Fitted to {log.is_arrival.sum():,} jobs in {log.name}. "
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
            entry(table, "need", "per job"),
            entry(table, "arrival", f"mean per period; {job.rates.shape if len(job.periods) else 'a later stage'}"),
            entry(table, "cost", "per job and period, waiting or served"),
            entry(table, "initial", "the usual number in service"),
        ]
        if "then" in table:
            lines.append(entry(table, "then", "the chance of going on in that class, still in service"))
        if "patience" in table:
            meaning = (
                "the mean time until a waiting job gives up" if job.patience else "turned away unless there is room"
            )
            lines += [entry(table, "patience", meaning), entry(table, "abandonment_cost", "per job that is lost")]
        lines += duration(job, table["duration"])
    return "\n".join(
        [
            *lines,
            "\n# How to read the log again, and the warnings that compare and staff repeat. The model ignores this.",
            tomli_w.dumps({"log": document["log"]}),
        ]
    )
