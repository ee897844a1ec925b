"""The long run, beside a staffing study that counts a horizon only."""

import dataclasses
from collections.abc import Callable

from baselines import registry
from qbench.studies.policies import PolicyRef
from qbench.studies.staff.results import SecondOpinion, Staffing
from qbench.studies.staff.study import Study
from qenv import InputError, Scenario
from qenv.scenario.catalog import with_objective
from qenv.support import budgets
from qenv.support.diagnostics import Diagnostic, Severity, collect


def with_long_run(result: Staffing, finite: Study, study_of: Callable[[Scenario, PolicyRef | None], Study]) -> Staffing:
    """It checks the plan that was recommended, or else today's, and searches again for the long run."""
    advice = result.recommendation
    row = advice.row if advice else result.current
    plan = {(shift.resource, shift.periods): c for shift, c in zip(result.shifts, row.plan, strict=True)}
    whose = "the recommended plan" if advice else "today's plan"
    try:
        with collect():  # The study itself has told of these.
            long_run = with_objective(result.scenario, True)
            study = study_of(long_run, _lasting(finite.policy))
            same = tuple(plan.get((s.resource, s.periods), s.current) for s in study.shifts)
            outcome = study.outcome_of(same)
            study = study_of(long_run, _lasting(finite.ref))  # It chooses its rule as --long-run would.
            study.plan_seconds = budgets.MINOR_PLAN_SECONDS
            recommendation = study.recommend(exhaustive=False, near=same) if advice else None
            label = study.policy.label if advice else finite.policy.label
    except InputError as error:
        unchecked = Diagnostic(
            "long-run-unchecked",
            Severity.WARNING,
            f"Whether {whose} keeps up past the horizon could not be checked: {error}.",
        )
        return dataclasses.replace(result, diagnostics=(*result.diagnostics, unchecked))
    assert outcome is not None
    diagnostics = result.diagnostics
    if outcome.verdict and not outcome.verdict.stable:
        reason = outcome.verdict.about(whose)
        brief = Diagnostic(
            "not-stable",
            Severity.CRITICAL,
            f"These figures hold for {result.scenario.horizon:,} periods only. In the long run, {reason}.",
        )
        diagnostics = (brief, *diagnostics)
    beside = SecondOpinion(study.scenario, study.shifts, label, outcome, recommendation)
    return dataclasses.replace(result, long_run=beside, diagnostics=diagnostics)


def _lasting(policy: PolicyRef | None) -> PolicyRef | None:
    """The optimum for a horizon has no meaning past it, so the best rule stands in."""
    return None if policy and policy.family.requires_solution == registry.OPTIMUM else policy
