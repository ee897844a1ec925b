"""JSON and DataFrames. Waits are in periods, unless a key says seconds."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qbench.studies.evaluation.outcome import COST, LOST, UTILISATION, WAIT, WITHIN, Metric, Outcome
from qbench.studies.staff.plans import Shift
from qbench.studies.staff.results import Logged, Recommendation, Row, Staffing
from qbench.views import rules, what_if
from qbench.views.staff.tables import capacities, label, table_metrics
from qenv.support.statistics import Estimate

if TYPE_CHECKING:
    import pandas as pd

_KEYS = {WAIT: "mean_wait", LOST: "abandonment", WITHIN: "within"}


def _estimates(study: Staffing, of: Callable[[Metric], Estimate]) -> dict[str, Any]:
    def plain(kind: str, name: str = "", periods: float = 0) -> dict[str, float]:
        return dataclasses.asdict(of(Metric(kind, name, periods)))

    found: dict[str, Any] = {
        "mean_wait": plain(WAIT),
        "class_waits": {name: plain(WAIT, name) for name in study.scenario.names},
        "cost": plain(COST),
        "abandonment": plain(LOST),
        "class_abandonment": {name: plain(LOST, name) for name in study.scenario.names},
        "utilisation": {name: plain(UTILISATION, name) for name in study.scenario.capacities},
    }
    if length := study.scenario.period_seconds:
        found["mean_wait_seconds"] = dataclasses.asdict(of(Metric(WAIT)).times(length))
    shares = [
        {"class": metric.of or None, "periods": metric.periods, "target": limit} | plain(*metric)
        for metric, limit, _ in study.targets
        if metric.kind == WITHIN
    ]
    return found | {"within": shares} if shares else found


def _figures(study: Staffing, outcome: Outcome) -> dict[str, Any]:
    found = _estimates(study, outcome.__getitem__)
    found["overtime"] = {name: outcome.overtime.get(name, 0.0) for name in study.scenario.capacities}
    if worst := [
        (metric, outcome.worst_hours[metric]) for metric in table_metrics(study) if metric in outcome.worst_hours
    ]:
        found["worst_hours"] = [{"of": _KEYS[m.kind], "class": m.of or None, **hour._asdict()} for m, hour in worst]
    return found | {"stable": outcome.verdict.stable} if outcome.verdict else found


def _plain_row(study: Staffing, shifts: Sequence[Shift], row: Row) -> dict[str, Any]:
    plan = {shift.resource: capacities(shifts, row, shift.resource) for shift in shifts}
    return {"capacity": plan, "price": row.price, **_figures(study, row.outcome)}


def _place(shift: Shift | None) -> dict[str, Any] | None:
    if shift is None:
        return None
    return {"resource": shift.resource, "periods": shift.periods, "cycle": shift.cycle, "when": shift.when}


def _plain_advice(study: Staffing, shifts: Sequence[Shift], advice: Recommendation | None) -> dict[str, Any] | None:
    if advice is None:
        return None
    return _plain_row(study, shifts, advice.row) | {
        "meets_targets": advice.meets_targets,
        "confirmed": advice.confirmed,
        "exhaustive": advice.search.exhaustive,
        "plans_tried": advice.search.tried,
        "plans_in_range": advice.search.total,
        "at_edge": [_place(shift) for shift in advice.at_edge],
        "bottleneck": _place(advice.bottleneck),
    }


def to_dict(study: Staffing) -> dict[str, Any]:
    shifts, beside = study.shifts, study.long_run
    current = _plain_row(study, shifts, study.current)
    advice = _plain_advice(study, shifts, study.recommendation)
    document = {
        "objective": study.scenario.objective,
        "method": "replay" if study.logged else "model",
        "job_by_job": study.is_job_level,
        "period_seconds": study.scenario.period_seconds,
        "policy": study.policy,
        **rules.to_dict(study.tuned, study.scenario, bool(study.logged)),
        "episodes": study.episodes,
        "shifts": [_place(shift) for shift in shifts],
        "current": current,
        "curves": {
            resource: [_plain_row(study, shifts, row) for row in rows] for resource, rows in study.curves.items()
        },
        "bottleneck": _place(study.bottleneck),
        "warnings": study.warnings,
        "recommendation": advice,
    }
    if before := study.before:
        document["what_if"] = what_if.to_dict(study.what_if, study.scenario) | {
            "today": _plain_row(study, shifts, before),
            "change": _estimates(study, lambda metric: study.current.outcome.minus(before.outcome, metric)),
        }
    if beside and beside.outcome and beside.outcome.verdict:
        checked = current if advice is None else advice
        checked["stable"] = beside.outcome.verdict.stable
        document["long_run"] = {
            "policy": beside.policy,
            "recommendation": _plain_advice(study, beside.shifts, beside.recommendation),
        }
    return document | _from_the_log(study, study.logged) if study.logged else document


def _from_the_log(study: Staffing, logged: Logged) -> dict[str, Any]:
    from qbench.views import log as log_view  # It needs pandas, which is slow to import.

    model, margin = logged.model, logged.margin
    return {
        "log": {"jobs": int(logged.log.is_arrival.sum())} | log_view.to_dict(logged.log),
        "with_margin": margin and _plain_row(study, study.shifts, margin),
        "model": model
        and {
            "policy": model.policy,
            "recommendation": _plain_advice(study, model.shifts, model.recommendation),
            "replayed": model.outcome and _figures(study, model.outcome),
        },
    }


def frame(study: Staffing, by_class: bool) -> "pd.DataFrame":
    import pandas as pd

    def columns(outcome: Outcome, metrics: dict[str, Metric]) -> dict[str, float]:
        pairs = [(name, outcome[metric]) for name, metric in metrics.items()]
        return {key: x for name, got in pairs for key, x in ((name, got.mean), (f"{name}_ci95", got.ci95))}

    records = []
    shares = {label(study, metric): metric for metric, _, _ in study.targets if metric.kind == WITHIN}
    for resource, rows in study.curves.items():
        for row in rows:
            capacity = float(np.mean(capacities(study.shifts, row, resource)))
            labels = {"resource": resource, "capacity": capacity, "current": row.plan == study.current.plan}
            if by_class:
                for name in study.scenario.names:
                    own = {_KEYS[kind]: Metric(kind, name) for kind in (WAIT, LOST)}
                    records.append(labels | {"class": name} | columns(row.outcome, own))
                continue
            metrics = {"cost": Metric(COST), "mean_wait": Metric(WAIT), "abandonment": Metric(LOST)}
            metrics |= {"utilisation": Metric(UTILISATION, resource), **shares}
            records.append(labels | {"price": row.price} | columns(row.outcome, metrics))
    return pd.DataFrame(records)
