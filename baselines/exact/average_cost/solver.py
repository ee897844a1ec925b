"""Solving and evaluating the long run, with a simulation as the check: caps can hide a queue that grows.

The policy must be stable there, the caps must hold nearly all of the queues that it shows, and the costs must agree.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from baselines.exact.average_cost.capped import CappedSearch, grid_size, is_far_too_large, with_policy
from baselines.exact.average_cost.overflow import Estimate
from baselines.exact.average_cost.value_iteration import NoConvergenceError
from baselines.exact.bounds import Progress
from baselines.exact.caps import OutOfBudget, first_caps
from baselines.exact.meter import seconds_per_state
from baselines.exact.optimal import OptimalPolicy
from baselines.exact.repeats import repeatable
from baselines.fluid.program import fluid_program
from baselines.region import stability, why_not_defined
from baselines.rules.modifiers import Drain
from baselines.rules.rule import Rule
from qenv.periods.long_run import measured_length, summary_of
from qenv.periods.playing import PRESENT
from qenv.periods.policy import Policy, is_as_built
from qenv.periods.runs import Runs, Stretch
from qenv.periods.steady_state import run_to_steady_state
from qenv.periods.summary import Simulation, Verdict
from qenv.scenario import Scenario
from qenv.scenario.load import ever_present, is_overloaded
from qenv.scenario.model import Floats, Ints, Model, model_of
from qenv.support import budgets
from qenv.support.budgets import SolverBudget
from qenv.support.diagnostics import collect
from qenv.support.errors import TooLargeError, UnstableError

_CHECK_SECONDS = 0.3  # to measure the simulated cost after the warm-up, as `Runs` estimates time
_PAST_CAPS = 0.01  # the share of a class's jobs that may lie past its cap
_WITHIN_REACH = 4  # times the longest queue in simulation. A geometric tail leaves about 1e-16 past that.
_PAST_THRESHOLD = 10  # jobs, for those that arrive while the drain lasts
_RETRIES = 2  # with doubled caps, where the simulation disagrees

# How far the computed cost may differ from the simulated one. `_disagreement` has the formula.
_HALF_WIDTHS = 3  # of the simulation's 95% confidence interval
_SLACK = 0.02  # of the simulated cost
_UNSEEN = 10  # costly events that the simulation may have missed


class MayBeUnstableError(UnstableError, TooLargeError):
    """The simulation looks stable, but a queue grows from states that it did not reach."""

    def __init__(self, verdict: Verdict, reason: str) -> None:
        self.verdict = dataclasses.replace(verdict, stable=None, reason=reason)
        super().__init__(self.verdict.about("this policy"))

    def __reduce__(self) -> tuple[type, tuple[Verdict, str]]:
        return type(self), (self.verdict, self.verdict.reason)


def solve(
    scenario: Scenario, tolerance: float, budget: SolverBudget, progress: Progress
) -> tuple[Estimate, OptimalPolicy]:
    """Solve on capped queues, simulate the policy found, and widen the caps until the two agree."""
    model = model_of(scenario)
    caps = _least_caps(model)
    search = CappedSearch(model, tolerance, budget, progress)
    if is_overloaded(model) or (not is_far_too_large(model, caps, budget) and _cannot_be_served(scenario)):
        raise UnstableError("no policy can keep up with these arrivals, so there is no long-run cost. Add capacity")

    def needed_caps(stretch: Stretch) -> Ints:
        return _caps_covering_simulation(stretch.queues, stretch.means[PRESENT].mean(axis=1))

    retries = _RETRIES
    while True:
        try:
            found = search.run(caps)
        except OutOfBudget as refusal:
            raise _too_large("solve", tolerance, budget, refusal) from None
        caps = found.caps
        policy = OptimalPolicy(scenario, with_policy(found), None, exact=False)
        run, last = _simulated(scenario, policy, lambda _, later: bool((needed_caps(later) > caps).any()))  # noqa: B023
        assert run.verdict is not None
        if ((needed := needed_caps(last)) > caps).any():
            caps = np.where(needed > caps, np.ceil(1.5 * needed).astype(np.int64), caps)
            continue
        reason = _disagreement(found, run) if run.stable else run.verdict.about("its policy")
        if not reason:
            break
        if not (run.stable and retries):
            raise TooLargeError(f"the long-run optimum on capped queues cannot be trusted: {reason}")
        retries -= 1
        caps = 2 * caps
    search.progress.part(1.0)(1.0)
    return found, policy


def evaluate(
    scenario: Scenario, policy: Policy, tolerance: float, budget: SolverBudget, run: Simulation | None
) -> Estimate:
    """Simulate the policy, unless ``run`` is that simulation. Then evaluate it on caps that hold the queues seen."""
    model = model_of(scenario)
    policy_fn = repeatable(scenario, policy)
    caps = _least_caps(model)
    per_state = seconds_per_state(is_as_built(policy, scenario))
    if is_far_too_large(model, caps, budget):
        raise _too_large("evaluate", tolerance, budget, OutOfBudget(grid_size(model, caps)))
    run = run or _simulated(scenario, policy)[0]
    assert run.verdict is not None and run._queues is not None
    if not run.stable:
        raise (TooLargeError if run.stable is None else UnstableError)(run.verdict.about("this policy"))
    caps = np.maximum(caps, _caps_covering_simulation(run._queues, run.jobs[:-1].mean(axis=0)))
    caps = np.maximum(caps, _caps_past_thresholds(scenario, policy, run._queues.max(axis=1)))
    verdict = run.verdict
    lower_bounds: list[float] = []  # one per round

    def check(found: Estimate) -> None:
        """Raise if the lower bound exceeds twice both its first-round value and the simulated cost plus noise.

        A cost that grows with the caps suggests instability. One that is high from the start may be due to rare events.
        """
        lower_bounds.append(found.lower.low)
        if lower_bounds[-1] > 2 * max(lower_bounds[0], run.mean + _noise(run)):
            raise MayBeUnstableError(verdict, _breakdown(found, run))

    search = CappedSearch(model, tolerance, budget, policy_fn=policy_fn, per_state=per_state, check=check)
    try:
        for _ in range(1 + _RETRIES):
            with collect(forward=True):
                found = search.run(caps)
            if not (reason := _disagreement(found, run)):
                return found
            caps = 2 * found.caps
    except OutOfBudget as refusal:
        raise _too_large("evaluate", tolerance, budget, refusal) from None
    except NoConvergenceError as error:
        if is_overloaded(model, even_if_certain=True):  # Then it is not the policy's fault.
            raise
        reason = str(error)
    raise MayBeUnstableError(verdict, reason)


def _simulated(
    scenario: Scenario, policy: Policy, give_up: Callable[[Stretch, Stretch], bool] = lambda earlier, later: False
) -> tuple[Simulation, Stretch]:
    """A short simulation in steady state, and its last stretch. ``give_up`` is as in `run_to_steady_state`."""

    def measure(pilot: Stretch, measured: bool) -> int:
        most = runs.periods_within(budgets.SIMULATION_SECONDS)
        return 0 if measured else measured_length(runs, pilot, 0, _CHECK_SECONDS, most)

    runs = Runs(scenario, policy, 0)
    with collect():  # It is only a check, so its decisions are no part of the result.
        verdict, last = run_to_steady_state(
            scenario, runs, budgets.SIMULATION_SECONDS, measure, give_up, wait_for_rare_classes=False
        )
    return summary_of(scenario, runs, verdict, last, None), last


def _least_caps(model: Model) -> Ints:
    """The system starts empty, so a class that nothing leads to needs no room."""
    nobody = np.zeros(model.n_classes, dtype=np.int64)
    return np.where(ever_present(model, nobody), first_caps(model, nobody), 0)


def _caps_covering_simulation(queues: Ints, jobs: Floats) -> Ints:
    """Per class, the smallest cap with E[(queue − cap)⁺] ≤ 1% of that class's mean number of ``jobs``.

    ``queues`` holds simulated queue lengths. With smaller caps, overflow is priced too low.
    """
    caps = []
    for samples, mean in zip(queues, jobs, strict=True):
        tail_probability = 1 - np.bincount(samples).cumsum() / len(samples)  # P(queue > n), for each n
        caps.append((tail_probability[::-1].cumsum() > _PAST_CAPS * mean + 1e-12).sum())
    return np.array(caps)


def _caps_past_thresholds(scenario: Scenario, policy: Policy, longest_seen: Ints) -> Ints:
    """Per class: a cap above the queue length at which a rule's `Drain` begins, if the queue can plausibly get there.

    A drain can be rare and costly. Caps below its threshold would hide that, and so would their error bound.
    """
    caps = np.zeros_like(longest_seen)
    for drain in policy.modifiers if isinstance(policy, Rule) else ():
        if isinstance(drain, Drain) and drain.job in scenario.names:
            k = scenario.names.index(drain.job)
            if drain.waiting <= _WITHIN_REACH * (longest_seen[k] + 1):
                caps[k] = max(caps[k], drain.waiting + min(drain.waiting, _PAST_THRESHOLD))
    return caps


def _noise(run: Simulation) -> float:
    """How far the simulated cost may lie from the true one."""
    return _HALF_WIDTHS * run.ci95 + _SLACK * run.mean


def _disagreement(found: Estimate, run: Simulation) -> str:
    """Why the computed and the simulated cost disagree, or "" if they agree. They agree if

        −allowed ≤ computed − simulated ≤ allowed + unseen,
        allowed = the solver's error + _HALF_WIDTHS · ci95 + _SLACK · simulated,
        unseen = _UNSEEN · (the highest overflow price or abandonment cost) / (the periods simulated, over all runs).

    ``unseen`` covers costly events too rare to have occurred in the simulation, which its confidence interval omits.
    """
    assert run.verdict is not None
    costliest = max(found.prices.max(), model_of(run.scenario).abandonment_cost.max())
    unseen = _UNSEEN * costliest / (len(run.costs) * run.verdict.periods)
    allowed = found.error + _noise(run)
    if -allowed <= found.cost - run.mean <= allowed + unseen:
        return ""
    return f"it costs {found.cost:,.4g} on capped queues, but {run.mean:,.4g} ± {run.ci95:,.2g} in simulation"


def _breakdown(found: Estimate, run: Simulation) -> str:
    return (
        f"it costs {run.mean:,.4g} in simulation, and far more once the queues may reach "
        f"{', '.join(map(str, found.caps))}, so it seems unable to clear a long queue. See what it does "
        "there with qbench decide"
    )


def _cannot_be_served(scenario: Scenario) -> bool:
    """Even as a fluid, or because whole jobs leave gaps."""
    try:
        fluid_program(scenario, budgets.FLUID_SECONDS)
    except UnstableError:
        return True
    except TooLargeError:
        pass
    return not why_not_defined(scenario) and stability(scenario).growth_at_most < 1 - 1e-8


def _too_large(verb: str, tolerance: float, budget: SolverBudget, refusal: OutOfBudget) -> TooLargeError:
    advice = f"A tolerance of {refusal.tolerance:.1g} may fit" if refusal.tolerance else "No tolerance is sure to fit"
    return TooLargeError(
        f"the long run of this scenario is too large, or mixes too slowly, to {verb} to a tolerance of {tolerance:g} "
        f"within {budget.bytes / 2**30:.1f} GiB and {budget.seconds:,.0f} s. That takes many passes through the cycle, "
        f"and one pass needs {refusal.size}. {advice}. Simulation works at any size (qbench compare, or qenv.simulate)"
    )
