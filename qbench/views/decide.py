"""One decision as a table and JSON."""

from typing import Any

from qbench.studies.decide import Decision
from qbench.views import rules
from qbench.views.text import Block, Table, warned


def _resources(decision: Decision) -> list[tuple[str, float, float]]:
    return list(zip(decision.scenario.capacities, decision.used, decision.capacity, strict=True))


def blocks(decision: Decision) -> list[Block]:
    jobs, served = decision.jobs, decision.served
    rows = zip(decision.scenario.names, jobs, served, served - decision.busy, jobs - served, strict=True)
    return [
        f"In period {decision.period}, {decision.policy} serves {','.join(map(str, served))}:",
        Table(["class", "present", "serve", "of them new", "wait"], list(rows)),
        "That uses "
        + " and ".join(f"{used:g} of {total:g} {name}" for name, used, total in _resources(decision))
        + ".",
        *rules.winner(decision.policy, decision.tuned, decision.scenario),
        *warned(decision.warnings),
    ]


def to_dict(decision: Decision) -> dict[str, Any]:
    return {
        "policy": decision.policy,
        **rules.to_dict(decision.tuned, decision.scenario),
        "period": decision.period,
        "classes": decision.scenario.names,
        "jobs": decision.jobs,
        "busy": decision.busy,
        "allocation": decision.served,
        "resources": [
            {"resource": name, "used": used, "capacity": total} for name, used, total in _resources(decision)
        ],
        "warnings": decision.warnings,
    }
