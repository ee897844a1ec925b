"""The optimum, and the expected cost of a given policy: exactly, or to a tolerance.

Over a finite horizon the error bound is proven. In the long run it is an estimate.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from baselines.exact.average_cost import solver as average_cost
from baselines.exact.bounds import Bounds, Progress, solve_on
from baselines.exact.caps import OutOfBudget
from baselines.exact.forward import expected_cost
from baselines.exact.meter import Meter
from baselines.exact.optimal import OptimalPolicy
from baselines.exact.repeats import NotDeterministicError, repeatable
from baselines.exact.size import Size, size_of
from baselines.exact.space import space_of
from baselines.exact.total_cost import solve_with_caps, whole_space
from qenv.periods.policy import BasePolicy, Policy, is_as_built
from qenv.periods.summary import Simulation
from qenv.scenario import Scenario
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.model import Floats, Ints, Model, initial_jobs, model_of
from qenv.support import budgets
from qenv.support.budgets import SolverBudget
from qenv.support.diagnostics import collect
from qenv.support.errors import TooLargeError
from qenv.support.validation import at, number

USUAL_TOLERANCE = 1e-4
_EXACT_STATES = 2**33  # Without a tolerance, up to this many reachable states are solved exactly.
_POISSON_EXACT_TOLERANCE = 1e-10  # Counts as exact: truncating Poisson arrivals allows a larger error anyway.
_ROUNDING_TOLERANCE = 1e-14  # Counts as exact when evaluating a policy: it is near the rounding of a double.
_MAX_UNCAPPED_POISSON_SECONDS = 1.0  # If the whole grid would take longer, an exact solve uses caps.


@dataclass(frozen=True, eq=False)
class Solution:
    cost: float  # the least expected cost; in the long run, per period
    policy: OptimalPolicy
    error_bound: float  # |cost − true optimum| is at most this; 0 if nothing was cut. In the long run, an estimate

    def value(self, t: Any, jobs: Any, busy: Any) -> Floats:
        """The least expected cost from period ``t`` on, for each row of (batch, classes) arrays.

        ``t`` is one period, or one per row. It warns about states whose value the caps leave uncertain. In the long
        run it is the relative value, or bias: the expected sum of (a period's cost − ``cost``), with the empty system's
        subtracted.
        """
        return self.policy.value(t, jobs, busy)

    def regret(self, t: Any, jobs: Any, busy: Any, served: Any) -> Floats:
        """The extra cost of serving these jobs now in place of the best ones, if all later decisions are optimal.

        A policy's expected sum of regrets is its distance from the optimum.
        """
        return self.policy.regret(t, jobs, busy, served)


class Cost(float):
    """An expected cost. Over a horizon, the true one is proven to lie within ``error_bound`` of it.

    In the long run, ``error_bound`` is an estimate.
    """

    error_bound: float = 0.0


def checked_tolerance(tolerance: float | None) -> float | None:
    return None if tolerance is None else at("tolerance", number(1e-11, 1), tolerance)


def whole_size(scenario: Scenario) -> Size:
    """The estimated time and memory to solve over every state that can be reached."""
    return size_of(space_of(model_of(scenario), initial_jobs(scenario)))


def solve(scenario: ScenarioLike, *, tolerance: float | None = None, progress: Progress = None) -> Solution:
    """The optimal policy and its cost, by backward induction on the paper's problem (2):

        V_t(x) = min over feasible a of E[cost(t, x′) + V_{t+1}(x′) | x, a]

    In the long run it uses relative value iteration, and the cost is per period.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.
        tolerance: The largest ``error_bound``, as a share of the cost. Queues are capped as tightly as that allows.
            Without one, it is exact where every reachable state fits, and otherwise works to 1e-4.
        progress: Called with the share of the work that is done.

    Raises:
        qenv.TooLargeError: It would not fit in the time or the memory allowed.
        qenv.UnstableError: In the long run, no policy is stable.

    Example:
        >>> round(baselines.solve("two-server").cost, 2)
        110.52
    """
    return solve_within(load_scenario(scenario), checked_tolerance(tolerance), budgets.SOLVER, progress)


def solve_within(
    scenario: Scenario, tolerance: float | None, budget: SolverBudget, progress: Progress = None
) -> Solution:
    model = model_of(scenario)
    initial = initial_jobs(scenario)
    if scenario.long_run:
        found, policy = average_cost.solve(
            scenario, tolerance or USUAL_TOLERANCE, budget.at_most(budgets.CAPPED_SOLVER_SECONDS), progress
        )
        return Solution(found.cost, policy, _cost(found.cost, found.error).error_bound)
    whole = whole_size(scenario) if tolerance is None else None
    exact = whole is not None and _can_be_exact(whole, budget)
    try:
        if whole and exact:
            bounds = _exactly(model, initial, whole, budget, progress)
        else:
            budget = budget.at_most(budgets.CAPPED_SOLVER_SECONDS)
            bounds = solve_with_caps(model, initial, tolerance or USUAL_TOLERANCE, budget, progress)
    except OutOfBudget as refusal:
        raise _refusal(scenario, tolerance or USUAL_TOLERANCE, budget, refusal) from None
    # The policy calls this when it is asked about a state outside its grid, to solve again on a grid that holds it.
    solve_from_state = functools.partial(
        _solve_from_state, model, initial, budgets.SOLVER if exact else budgets.WIDENING
    )
    policy = OptimalPolicy(scenario, bounds, solve_from_state if exact or not bounds.step.space.capped else None, exact)
    return Solution(bounds.cost, policy, bounds.error)


def _can_be_exact(whole: Size, budget: SolverBudget) -> bool:
    return whole.within(budget) and whole.states <= _EXACT_STATES


def _exactly(model: Model, initial: Ints, whole: Size, budget: SolverBudget, progress: Progress = None) -> Bounds:
    if not model.trials and whole.seconds > _MAX_UNCAPPED_POISSON_SECONDS:
        return solve_with_caps(model, initial, _POISSON_EXACT_TOLERANCE, budget, progress)
    if not whole.within(budget):
        raise OutOfBudget(whole)
    return solve_on(whole, initial, None, progress)


def _solve_from_state(model: Model, initial: Ints, budget: SolverBudget, jobs: Ints) -> Bounds:
    start = np.maximum(initial, jobs)
    try:
        return _exactly(model, start, size_of(space_of(model, start)), budget)
    except OutOfBudget as refusal:
        raise TooLargeError(
            f"jobs = {jobs.tolist()} lies beyond the solved states, and is too large to solve exactly: it needs "
            f"{refusal.size}. With a tolerance, the policy decides in any state"
        ) from None


def _refusal(scenario: Scenario, tolerance: float, budget: SolverBudget, refusal: OutOfBudget) -> TooLargeError:
    ways = []
    if refusal.tolerance:
        ways.append(f"a tolerance of {refusal.tolerance:.1g}")
    modest, any_memory = (
        SolverBudget(min(budget.seconds / 8, 30), min(budget.bytes, most)) for most in (2**31, math.inf)
    )
    if horizon := _longest_horizon(scenario, tolerance, modest) or _longest_horizon(scenario, tolerance, any_memory):
        ways.append(f"a horizon of {horizon:,}")
    advice = f"It would fit with {' or '.join(ways)}" if ways else "No tolerance or horizon is sure to fit"
    return TooLargeError(
        f"this scenario is too large to solve to a tolerance of {tolerance:g} within {budget.bytes / 2**30:.1f} GiB "
        f"and {budget.seconds:,.0f} s. That takes dozens of passes over growing grids, and one pass needs "
        f"{refusal.size}. {advice}. Simulation works at any size (qbench compare, or qenv.simulate and "
        "baselines.fluid_bound)"
    )


def _longest_horizon(scenario: Scenario, tolerance: float, budget: SolverBudget) -> int:
    """The longest for which even the grid without caps fits, or 0."""
    model = model_of(scenario)
    initial = initial_jobs(scenario)
    fits = 0
    too_long = min(scenario.horizon, 5000)
    while too_long - fits > 1:
        horizon = min(2 * fits + 1, (fits + too_long) // 2)
        arrival = model.arrival[: horizon + 1]
        capacity = model.capacity[: horizon + 1]
        shorter = model._replace(periods=horizon, horizon=horizon, arrival=arrival, capacity=capacity)
        if size_of(whole_space(shorter, initial, tolerance)).within(budget):
            fits = horizon
        else:
            too_long = horizon
    return fits


def optimal_policy(scenario: Scenario, name: str) -> BasePolicy:
    return solve(scenario).policy


def evaluate(scenario: ScenarioLike, policy: Policy, *, tolerance: float | None = None) -> Cost:
    """The expected cost of a deterministic policy, as a float that also has an ``error_bound``.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.
        policy: Any object with ``allocate(t, jobs, busy)``. Over a horizon it is asked only about states that it
            reaches, and in the long run about every state up to the caps.
        tolerance: As in `solve`.

    Raises:
        qenv.InputError: The policy answers differently when it is asked again.
        qenv.TooLargeError: It would not fit in the time or the memory allowed.
        qenv.UnstableError: In the long run, the policy is unstable or may be.

    Example:
        >>> round(baselines.evaluate("two-server", baselines.make_policy("cmu", "two-server")), 2)
        144.76
    """
    return evaluate_within(load_scenario(scenario), policy, checked_tolerance(tolerance), budgets.SOLVER)


def evaluate_within(
    scenario: Scenario, policy: Policy, tolerance: float | None, budget: SolverBudget, run: Simulation | None = None
) -> Cost:
    """``run`` is a simulation of the policy in the long run, if there is one already."""
    if not getattr(policy, "deterministic", True):
        raise NotDeterministicError(policy)
    if scenario.long_run:
        estimate = average_cost.evaluate(
            scenario, policy, tolerance or USUAL_TOLERANCE, budget.at_most(budgets.CAPPED_SOLVER_SECONDS), run
        )
        return _cost(estimate.cost, estimate.error)
    policy_fn = repeatable(scenario, policy)
    if tolerance is None:
        tolerance = _ROUNDING_TOLERANCE if _can_be_exact(whole_size(scenario), budgets.SOLVER) else USUAL_TOLERANCE
    if tolerance > _ROUNDING_TOLERANCE:
        budget = budget.at_most(budgets.CAPPED_SOLVER_SECONDS)
    meter = Meter(budget, scenario.horizon, compiled=is_as_built(policy, scenario))
    with collect(forward=True):
        found = expected_cost(model_of(scenario), initial_jobs(scenario), policy_fn, tolerance, meter)
    return _cost(found.cost, found.error)


def _cost(value: float, error: float) -> Cost:
    cost = Cost(value)
    cost.error_bound = float(error + 1e-12 * value)  # The second term is for rounding.
    return cost
