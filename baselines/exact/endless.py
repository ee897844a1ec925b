"""Before the long run is solved or evaluated: is there a cost at all? Caps would hide a queue that grows."""

import numpy as np

from baselines.exact import long_run
from baselines.exact.bounds import Bounds, Progress
from baselines.exact.caps import OutOfBudget, first_caps
from baselines.exact.meter import seconds_per_state
from baselines.exact.repeats import repeatable
from baselines.exact.size import Budget
from baselines.fluid.program import fluid_program
from baselines.region import stability, why_not_defined
from qenv.periods.long_run import PATIENCE, settle
from qenv.periods.policy import Policy, is_as_built
from qenv.periods.runs import Runs
from qenv.periods.shortfall import watching
from qenv.periods.summary import Simulation
from qenv.scenario import Scenario
from qenv.scenario.load import ever_present, is_overloaded
from qenv.scenario.model import Ints, Model, model_of
from qenv.support.errors import TooLargeError, UnstableError

_FLUID_SECONDS = 20


def solve(scenario: Scenario, tolerance: float, budget: Budget, progress: Progress) -> Bounds:
    model = model_of(scenario)
    caps = _least_caps(model)
    if is_overloaded(model) or (not long_run.is_hopeless(model, caps, budget) and _cannot_be_served(scenario)):
        raise UnstableError("no policy can keep up with these arrivals, so there is no long-run cost. Add capacity")
    try:
        return long_run.optimum(model, caps, tolerance, budget, progress)
    except OutOfBudget as refusal:
        raise _too_large("solve", tolerance, budget, refusal) from None


def evaluate(
    scenario: Scenario, policy: Policy, tolerance: float, budget: Budget, run: Simulation | None
) -> long_run.Estimate:
    model, ask = model_of(scenario), repeatable(scenario, policy)
    caps = _least_caps(model)
    try:
        if long_run.is_hopeless(model, caps, budget):
            raise OutOfBudget(long_run.grid_size(model, caps), np.inf)
        verdict = run.verdict if run and run.verdict else settle(scenario, Runs(scenario, policy, 0), PATIENCE)[0]
        if not verdict.stable:
            error = TooLargeError if verdict.stable is None else UnstableError
            raise error(verdict.about("this policy"))
        with watching():
            return long_run.cost_under(
                model, ask, seconds_per_state(is_as_built(policy, scenario)), caps, tolerance, budget
            )
    except OutOfBudget as refusal:
        raise _too_large("evaluate", tolerance, budget, refusal) from None


def _least_caps(model: Model) -> Ints:
    """The system starts empty, so a class that nothing leads to needs no room."""
    nobody = np.zeros(model.n_classes, dtype=np.int64)
    return np.where(ever_present(model, nobody), first_caps(model, nobody), 0)


def _cannot_be_served(scenario: Scenario) -> bool:
    """Even as a fluid, or because whole jobs leave gaps."""
    try:
        fluid_program(scenario, _FLUID_SECONDS)
    except UnstableError:
        return True
    except TooLargeError:
        pass
    return not why_not_defined(scenario) and stability(scenario).growth_at_most < 1 - 1e-8


def _too_large(verb: str, tolerance: float, budget: Budget, refusal: OutOfBudget) -> TooLargeError:
    advice = (
        f"It would fit with a tolerance of {refusal.tolerance:.1g}"
        if refusal.tolerance
        else "No tolerance is sure to fit"
    )
    return TooLargeError(
        f"the long run of this scenario is too large, or settles too slowly, to {verb} to a tolerance of {tolerance:g} "
        f"within {budget.bytes / 2**30:.1f} GiB and {budget.seconds:,.0f} s. That takes many passes through the cycle, "
        f"and one pass needs {refusal.size}. {advice}. Simulation works at any size (qbench compare, or qenv.simulate)"
    )
