"""Each policy's cost under a scenario's real durations, to stand beside its exact gap in the model."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from qbench.studies.evaluation.drawn import DrawnEvaluator
from qbench.studies.evaluation.outcome import COST, Effort, Metric, Outcome
from qbench.studies.what_if import WhatIf
from qbench.support.progress import Progress
from qenv import Scenario
from qenv.events.dispatch import is_compiled
from qenv.support import budgets
from qenv.support.diagnostics import collect
from qenv.support.statistics import Estimate

_ROWS = 50_000  # in a replication, which all policies share


class RealCost(NamedTuple):
    """In the unit of the comparison: over the horizon, or per period in the long run."""

    cost: Estimate
    above_best: Estimate
    outcome: Outcome


def real_costs(
    today: Scenario, what_if: WhatIf, policies: Mapping[str, Any], episodes: int | None, seed: int, progress: Progress
) -> dict[str, RealCost]:
    """All meet the same jobs. A slow policy meets only the first of them, and the fastest corrects for their luck."""
    scenario = what_if.scenario(today)
    evaluator = DrawnEvaluator(today, what_if, episodes, seed, _ROWS)
    outcomes = {}
    for label, policy in sorted(policies.items(), key=lambda pair: not is_compiled(scenario, pair[1])):
        progress(f"Playing {label} job by job", None)
        with collect():  # Grading it has told of these.
            outcomes[label] = evaluator(scenario, policy, Effort(budgets.REAL_COST_SECONDS))
    control = next((outcome for outcome in outcomes.values() if outcome.has_figures), Outcome())
    costs = {label: _corrected(outcome, control) for label, outcome in outcomes.items()}
    best = min(costs, key=lambda label: costs[label].mean if outcomes[label].has_figures else math.inf)
    return {
        label: RealCost(
            cost=costs[label].times(unit_of_cost(scenario)),
            above_best=Estimate(
                costs[label].mean - costs[best].mean, outcomes[label].minus(outcomes[best], Metric(COST)).ci95
            ).times(unit_of_cost(scenario)),
            outcome=outcomes[label],
        )
        for label in policies
    }


def unit_of_cost(scenario: Scenario) -> float:
    return 1 / scenario.horizon if scenario.long_run else 1.0


def _corrected(outcome: Outcome, control: Outcome) -> Estimate:
    """By a control variate, if it met fewer jobs than the control."""
    difference = outcome.minus(control, Metric(COST))
    corrected = Estimate(control.cost.mean + difference.mean, math.hypot(control.cost.ci95, difference.ci95))
    is_shorter = outcome.has_figures and len(outcome.samples[Metric(COST)]) < len(control.samples[Metric(COST)])
    return corrected if is_shorter and outcome.design == control.design else outcome.cost
