"""JSON and DataFrames. Waits are in periods, unless a key says seconds."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qbench.studies.staff.outcomes import EVERYONE, Outcome
from qbench.studies.staff.plans import Shift
from qbench.studies.staff.results import Logged, Recommendation, Row, Staffing
from qbench.views import rules
from qbench.views.staff.tables import capacities, share_label, within

if TYPE_CHECKING:
    import pandas as pd


def _figures(study: Staffing, outcome: Outcome) -> dict[str, Any]:
    rest = dataclasses.asdict(outcome)
    waits, verdict, shares = (rest.pop(key) for key in ("waits", "verdict", "within"))
    found = {"mean_wait": waits.pop(EVERYONE), "class_waits": waits, **rest}
    if length := study.scenario.period_seconds:
        found["mean_wait_seconds"] = dataclasses.asdict(outcome.waits[EVERYONE].times(length))
    if study.shares:
        found["within"] = [
            {"class": share.job or None, "periods": share.periods, "target": share.share} | got
            for share, got in zip(study.shares, shares, strict=False)
        ]
    return found | {"stable": verdict["stable"]} if verdict else found


def _plain_row(study: Staffing, shifts: Sequence[Shift], row: Row) -> dict[str, Any]:
    plan = {shift.resource: capacities(shifts, row, shift.resource) for shift in shifts}
    return {"capacity": plan, "price": row.price, **_figures(study, row.outcome)}


def _place(shift: Shift | None) -> dict[str, Any] | None:
    return {"resource": shift.resource, "periods": shift.periods, "cycle": shift.cycle} if shift else None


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
    current, advice = _plain_row(study, shifts, study.current), _plain_advice(study, shifts, study.recommendation)
    document = {
        "objective": study.scenario.objective,
        "method": "replay" if study.logged else "model",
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
        "log": {"jobs": len(logged.jobs.kind)} | log_view.to_dict(logged.log),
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

    records = []
    for resource, rows in study.curves.items():
        for row in rows:
            capacity = float(np.mean(capacities(study.shifts, row, resource)))
            labels = {"resource": resource, "capacity": capacity, "current": row.plan == study.current.plan}
            outcome = row.outcome
            if by_class:
                for name in study.scenario.names:
                    wait = outcome.waits[name]
                    records.append(labels | {"class": name, "mean_wait": wait.mean, "mean_wait_ci95": wait.ci95})
                continue
            record = labels | {"price": row.price}
            for name, estimate in (
                ("cost", outcome.cost),
                ("mean_wait", outcome.waits[EVERYONE]),
                ("abandonment", outcome.abandonment),
                ("utilisation", outcome.utilisation[resource]),
                *((share_label(study, share), within(row, i)) for i, share in enumerate(study.shares)),
            ):
                record |= {name: estimate.mean, f"{name}_ci95": estimate.ci95}
            records.append(record)
    return pd.DataFrame(records)
