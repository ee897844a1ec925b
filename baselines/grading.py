"""The one place that chooses between exact and simulated costs, and forms their intervals.

Every choice here follows from the scenario alone, and never from the machine or its free memory.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from baselines.exact.average_cost.solver import MayBeUnstableError
from baselines.exact.bounds import ShortOfMemoryError
from baselines.exact.optimal import OptimalPolicy
from baselines.exact.repeats import NotDeterministicError
from baselines.exact.solver import USUAL_TOLERANCE, Solution, evaluate_within, solve, solve_within, whole_size
from baselines.fluid.program import fluid_bound
from baselines.names import make_policy
from baselines.rules.knapsack import worst_effort
from qenv.events.disciplines import Discipline
from qenv.events.episodes import JobRuns, simulate_jobs
from qenv.periods.dynamics import expected_next
from qenv.periods.long_run import simulate_long_run, with_verdict
from qenv.periods.policy import Policy
from qenv.periods.simulation import Simulation, simulate
from qenv.periods.summary import Verdict
from qenv.scenario import Scenario
from qenv.scenario.model import Floats, model_of
from qenv.support import budgets
from qenv.support.diagnostics import Shortfall, collect
from qenv.support.errors import ResultWarning, TooLargeError, UnstableError
from qenv.support.statistics import half_width

OPTIMAL, FLUID_BOUND, NONE = "optimal", "fluid-bound", "none"
_EVALUATION = 1.2e-7  # seconds for each state of the whole grid, at most: a policy is asked about a share of them
_ROUNDING = 1e-8  # An error below this share of a cost does not show.
_EFFORT_PER_PERIOD = 15_000  # in the knapsack's units: what a period may cost before episodes are cut to make up
_PILOT_PERIODS = 200
_GAP_PRECISION = (
    0.05  # A gap that is known to this share of itself is not worth regrets, which cost as much as a solve.
)
_REGRET_COUNTS = 4_000_000  # the most episodes × periods × classes whose paths are kept for their regrets: 100 MB

Progress = Callable[[float], object] | None


@dataclass(frozen=True, eq=False)
class Reference:
    """What policies are measured against."""

    kind: str  # OPTIMAL, FLUID_BOUND or NONE
    cost: float | None
    solution: Solution | None = None
    why_none: str = ""
    tolerance: float | None = None  # of the solution, and of exact costs beside it; None if they are exact

    def gap(self, cost: float) -> float | None:
        """cost / reference − 1. None without a reference, and where it is 0 and the cost is not."""
        if self.cost is None or not math.isfinite(cost):
            return None
        if self.cost > 0:
            gap = cost / self.cost - 1
            return max(gap, 0.0) if gap >= -(self.tolerance or 0) else gap  # Within its error, nothing beats it.
        return 0.0 if cost == 0 else None


@dataclass(frozen=True, eq=False)
class Grade:
    cost: float
    run: Simulation | None = None  # None if the cost is exact
    shortfall: Shortfall = dataclasses.field(default_factory=Shortfall)
    error_bound: float = 0.0  # of a cost that is exact to a tolerance
    over_budget: bool = False  # It is simulated because evaluating it would have taken too long.
    verdict: Verdict | None = None  # In the long run. Unless the policy is stable, the cost is not finite.
    by_regret: Floats | None = None  # each episode's estimate of the cost, if the cost is their mean

    @property
    def method(self) -> str:
        if self.by_regret is not None:
            return "regret"
        return "simulated" if self.run else "exact"

    @property
    def samples(self) -> Floats | None:
        """What the cost is the mean of, by episode. None if it is exact."""
        if self.by_regret is not None:
            return self.by_regret
        return self.run.costs if self.run else None

    @property
    def ci95(self) -> float:
        if self.by_regret is not None:
            return half_width(self.by_regret)
        return self.run.ci95 if self.run else 0.0

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """To sort by: those with a cost, then those that may be stable, then the unstable."""
        unknown = math.isnan(self.cost)
        return math.isinf(self.cost), unknown, 0.0 if unknown else self.cost

    def minus(self, other: "Grade") -> tuple[float, float]:
        """The difference in cost and its 95% half-width, paired by episode where both were simulated."""
        if not math.isfinite(self.cost + other.cost):
            return math.nan, math.nan
        ours = self.samples
        theirs = other.samples
        if ours is not None and theirs is not None and len(ours) == len(theirs):
            return self.cost - other.cost, half_width(ours - theirs)
        return self.cost - other.cost, self.ci95 + other.ci95


def is_exact_quick(scenario: Scenario, policies: int = 1, share: float = 1.0) -> bool:
    """Whether solving, and evaluating this many policies, takes at most this ``share`` of about a minute.

    In the long run that cannot be told without trying.
    """
    if scenario.long_run:
        return False
    size = whole_size(scenario)
    in_all = size.seconds + policies * (size.seconds + _EVALUATION * size.states)
    solving = budgets.UNCAPPED_OPTIMUM.at_most(share * budgets.UNCAPPED_OPTIMUM.seconds)
    return size.within(solving) and in_all <= share * budgets.OPTIMUM.seconds


def affordable_optimum(scenario: Scenario, tolerance: float | None, progress: Progress = None) -> Reference | None:
    """The optimum, if it can be had in about a minute: exactly if that is quick, or else to a tolerance."""
    if tolerance is None and (scenario.long_run or not whole_size(scenario).within(budgets.UNCAPPED_OPTIMUM)):
        tolerance = USUAL_TOLERANCE
    try:
        solution = solve_within(scenario, tolerance, budgets.OPTIMUM, progress)
    except ShortOfMemoryError:
        raise
    except UnstableError as error:
        return Reference(NONE, None, why_none=str(error))
    except TooLargeError:
        return None
    return Reference(OPTIMAL, solution.cost, solution, tolerance=tolerance)


def reference_for(
    scenario: Scenario,
    exact: bool,
    *,
    tolerance: float | None = None,
    seconds: float | None = budgets.FLUID_SECONDS,
    progress: Progress = None,
) -> Reference:
    """The optimum if ``exact``. Otherwise the fluid bound, unless that is too large or takes over ``seconds``."""
    try:
        if not exact:
            return Reference(FLUID_BOUND, fluid_bound(scenario, seconds=seconds))
        solution = solve(scenario, tolerance=tolerance, progress=progress)
    except (TooLargeError, UnstableError) as error:
        if exact and isinstance(error, TooLargeError):
            raise
        return Reference(NONE, None, why_none=str(error))
    if tolerance is None and solution.error_bound > _ROUNDING * solution.cost:
        tolerance = USUAL_TOLERANCE
    return Reference(OPTIMAL, solution.cost, solution, tolerance=tolerance)


def grade(
    scenario: Scenario,
    policy: Policy | Discipline,
    *,
    exact: bool,
    episodes: int,
    seed: int = 0,
    tolerance: float | None = None,
    if_quick: bool = False,
    seconds: float = budgets.SIMULATION_SECONDS,
    bounded: bool = False,
    optimum: Callable[[], Solution] | None = None,
    progress: Progress = None,
) -> Grade:
    """A policy's expected cost: exactly if that is asked for and the policy is deterministic, else by simulation.

    With ``if_quick``, it is also simulated if evaluating it would take more than some seconds. Over a horizon, the
    cost then comes from its regrets if there is an ``optimum`` to call for.
    In the long run a simulation comes first, to see whether it is stable. See `simulate_long_run` for ``bounded``.
    """
    if isinstance(policy, Discipline):
        return _grade_job_by_job(scenario, policy, episodes, seed, seconds, bounded, progress)
    if tolerance is not None:  # An evaluation errs low, and a tight one takes hardly longer.
        tolerance = min(tolerance, USUAL_TOLERANCE)
    run = None
    over_budget = False
    if scenario.long_run:
        run = simulate_long_run(scenario, policy, episodes, seed, seconds=seconds, bounded=bounded, progress=progress)
    if exact and (run is None or run.stable):
        try:
            with collect(forward=True) as collected:
                cost = evaluate_within(
                    scenario, policy, tolerance, budgets.EVALUATION if if_quick else budgets.SOLVER, run
                )
            error = cost.error_bound if cost.error_bound > _ROUNDING * cost else 0.0
            return Grade(
                float(cost), None, collected.shortfall, error_bound=error, verdict=run.verdict if run else None
            )
        except NotDeterministicError:
            pass
        except MayBeUnstableError as error:
            assert run is not None
            run = with_verdict(run, error.verdict)
        except TooLargeError as error:
            if not if_quick:
                raise
            if isinstance(error, ShortOfMemoryError):
                warnings.warn("too little memory is free to evaluate it, so it is simulated", ResultWarning, 2)
            over_budget = True
    if over_budget and optimum and not scenario.long_run:
        return _grade_by_regret(scenario, policy, optimum(), episodes, seed, progress)
    if run is None:
        run = simulate(scenario, policy, episodes, seed, progress=progress)
    return Grade(run.mean, run, run.shortfall, over_budget=over_budget, verdict=run.verdict)


def _grade_by_regret(
    scenario: Scenario, policy: Policy, best: Solution, episodes: int, seed: int, progress: Progress
) -> Grade:
    """Or by the plain mean, if that already tells the gap well or has the narrower interval."""
    run = simulate(scenario, policy, episodes, seed, progress=progress)
    plain = Grade(run.mean, run, run.shortfall, over_budget=True)
    if run.ci95 < _GAP_PRECISION * (run.mean - best.cost):
        return plain
    kept = min(episodes, max(_REGRET_COUNTS // (scenario.horizon * len(scenario.classes)), 2))
    with collect():  # The first run has given its warnings.
        estimates = best.cost + regrets_by_episode(
            best.policy, simulate(scenario, policy, kept, seed, trajectories=True)
        )
    by_regret = dataclasses.replace(plain, cost=float(estimates.mean()), by_regret=estimates)
    return by_regret if by_regret.ci95 < plain.ci95 else plain


def regrets_by_episode(best: OptimalPolicy, run: Simulation) -> Floats:
    """Each episode's sum of regrets, whose mean is the policy's distance from the optimum:

        E[cost] − V₀ = E Σ_t (c_t + V_{t+1} − V_t) = E Σ_t (Q_t(x_t, a_t) − V_t(x_t))

    The last form has far less variance. Near the solver's caps Q is unknown, and those steps take the middle form,
    which holds for any V. Leaving them out would make a policy with long queues look better than it is.
    """
    assert run.job_paths is not None and run.busy_paths is not None and run.allocation_paths is not None
    model = best.model
    total = np.zeros(len(run.costs))
    next_values = np.zeros(len(run.costs))
    for t in reversed(range(model.horizon)):  # Backwards, so that one induction gives the values of all periods.
        jobs = run.job_paths[:, t]
        busy = run.busy_paths[:, t]
        served = run.allocation_paths[:, t]
        values = best.values_at(t, jobs, busy).values
        regrets, doubtful = best.regrets_at(t, jobs, busy, served)
        cost = expected_next(model, t, jobs.astype(float), served.astype(float))[2]
        total += np.where(doubtful, cost + next_values - values, regrets)
        next_values = values
    return total


def _grade_job_by_job(
    scenario: Scenario, policy: Discipline, episodes: int, seed: int, seconds: float, bounded: bool, progress: Progress
) -> Grade:
    if scenario.long_run:
        run = simulate_long_run(
            scenario, policy, episodes, seed, seconds=seconds, bounded=bounded, progress=progress, new_runs=JobRuns
        )
    else:
        limit = seconds if bounded and not policy.compiled else math.inf
        run = simulate_jobs(scenario, policy, episodes, seed, limit, progress)
    return Grade(run.mean, run, verdict=run.verdict)


def exact_if_quick(scenario: Scenario, policy: Policy, seconds: float, run: Simulation | None) -> float | None:
    """A rule's cost to a tolerance that parts close rivals, or None. It is infinite if the rule may be unstable.

    ``run`` is as in `evaluate_within`. It raises `ShortOfMemoryError` if only this machine stands in the way.
    """
    tolerance = USUAL_TOLERANCE if scenario.long_run else 1e-7
    try:
        return evaluate_within(scenario, policy, tolerance, budgets.EVALUATION.at_most(seconds), run)
    except ShortOfMemoryError:
        raise
    except MayBeUnstableError:
        return math.inf
    except TooLargeError:
        return None


def usual_episodes(scenario: Scenario, periods: int = 2_000_000, most: int = 10_000) -> int:
    """About ``periods`` periods, or fewer where each decision is slow."""
    model = model_of(scenario)
    capacity = model.capacity.max(axis=0)
    table = min((capacity + 1.0).prod(), 1e5) * model.n_classes
    episodes = min(max(int(periods / scenario.horizon / max(table / 20_000, 1)), 40), most)
    allowed = periods * _EFFORT_PER_PERIOD / scenario.horizon  # for each period of the horizon
    if episodes * worst_effort(model.need, capacity) <= allowed:
        return episodes
    return min(episodes, max(int(allowed / max(effort_per_decision(scenario), 1)), 8))


def effort_per_decision(scenario: Scenario) -> float:
    """Of the rule whose knapsacks are the hardest, in one short episode."""
    pilot = (
        scenario.replace(objective="total", horizon=max(scenario.cycle, _PILOT_PERIODS))
        if scenario.long_run
        else scenario
    )
    if pilot.horizon > _PILOT_PERIODS:
        peaks = {resource: max(schedule) for resource, schedule in scenario.capacities.items()}
        pilot = pilot.replace(horizon=_PILOT_PERIODS, servers=peaks)
    with collect() as collected:
        simulate(pilot, make_policy("idle-avoid", pilot), episodes=1)
    return collected.shortfall.effort / collected.shortfall.decisions
