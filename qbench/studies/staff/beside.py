"""The long run, beside a staffing study that counts a horizon only."""

import dataclasses
from collections.abc import Callable

from baselines import registry
from qbench.studies.policies import Entrant
from qbench.studies.staff.results import Beside, Staffing
from qbench.studies.staff.study import Study
from qenv import InputError, Scenario
from qenv.periods.shortfall import watching
from qenv.scenario.catalog import with_objective
from qenv.support import budgets
from qenv.support.errors import diverted_warnings


def with_long_run(result: Staffing, finite: Study, study_of: Callable[[Scenario, Entrant | None], Study]) -> Staffing:
    """It checks the plan that was recommended, or else today's, and searches again for the long run."""
    advice = result.recommendation
    row = advice.row if advice else result.current
    plan = {(shift.resource, shift.periods): c for shift, c in zip(result.shifts, row.plan, strict=True)}
    whose = "the recommended plan" if advice else "today's plan"
    try:
        with watching(pass_on=False), diverted_warnings(lambda text: None):  # The study itself has told of these.
            endless = with_objective(result.scenario, True)
            study = study_of(endless, _lasting(finite.policy))
            same = tuple(plan.get((s.resource, s.periods), s.current) for s in study.shifts)
            outcome = study.outcome_of(same)
            study = study_of(endless, _lasting(finite.entrant))  # It chooses its rule as --long-run would.
            study.plan_seconds = budgets.MINOR_PLAN_SECONDS
            recommendation = study.recommend(exhaustive=False, near=same) if advice else None
            label = study.policy.label if advice else finite.policy.label
    except InputError as error:
        warning = f"Whether {whose} keeps up past the horizon could not be checked: {error}."
        return dataclasses.replace(result, warnings=(*result.warnings, warning))
    assert outcome is not None
    warnings = result.warnings
    if outcome.verdict and not outcome.verdict.stable:
        doubt = outcome.verdict.about(whose)
        brief = f"These figures hold for {result.scenario.horizon:,} periods only. In the long run, {doubt}."
        warnings = (brief, *warnings)
    beside = Beside(study.scenario, study.shifts, label, outcome, recommendation)
    return dataclasses.replace(result, long_run=beside, warnings=warnings)


def _lasting(policy: Entrant | None) -> Entrant | None:
    """The optimum for a horizon has no meaning past it, so the best rule stands in."""
    return None if policy and policy.family.follows == registry.OPTIMUM else policy
