"""The optimum, and the exact cost of a given policy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from baselines.exact.arrivals import add_arrivals
from baselines.exact.optimal import OptimalPolicy
from baselines.exact.repeats import NotDeterministicError, repeatable
from baselines.exact.size import size_of
from qenv.periods.dynamics import expected_next
from qenv.periods.policy import BasePolicy, Policy
from qenv.periods.shortfall import watching
from qenv.scenario import Scenario
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.model import initial_jobs, model_of

_NEGLIGIBLE = 1e-24  # Even 1e10 states below this chance change no digit that a double holds.
_BATCH = 65_536


@dataclass(frozen=True, eq=False)
class Solution:
    cost: float  # the least expected cost
    policy: BasePolicy
    error_bound: float  # |cost − true optimum| is at most this; 0 unless Poisson arrivals were truncated


def solve(scenario: ScenarioLike, *, progress: Callable[[float], object] | None = None) -> Solution:
    """The optimal policy, by backward induction on the paper's problem (2).

    Raises `qenv.TooLargeError` at once if it would not fit. ``progress`` gets the share that is done.
    """
    policy = OptimalPolicy(load_scenario(scenario), progress)
    return Solution(policy.cost, policy, policy.error_bound)


def optimal_policy(scenario: Scenario, name: str) -> BasePolicy:
    return solve(scenario).policy


def evaluate(scenario: ScenarioLike, policy: Policy) -> float:
    """The exact expected cost of a deterministic policy, to within `solve`'s ``error_bound``.

    The state's distribution is carried forwards, so the policy is asked only about states that it reaches.
    A policy that answers differently when it is asked again raises `qenv.InputError`.
    """
    scenario = load_scenario(scenario)
    if not getattr(policy, "deterministic", True):
        raise NotDeterministicError(policy)
    with watching():
        return _carry_forwards(scenario, policy)


def _carry_forwards(scenario: Scenario, policy: Policy) -> float:
    model, initial = model_of(scenario), initial_jobs(scenario)
    allocate, step = repeatable(scenario, policy), size_of(model, initial).require()
    mass = np.zeros((len(step.busy_states), *step.space.shape(0)))
    mass[(0, *initial)] = 1
    total = 0.0
    for t in range(model.horizon):
        decided, flat = step.new_mass(t), mass.ravel()
        reached = np.flatnonzero(flat > _NEGLIGIBLE)
        for cells in np.split(reached, range(_BATCH, len(reached), _BATCH)):
            states = np.column_stack(np.unravel_index(cells, mass.shape))
            inside = step.space.holds(t, states[:, 1:])
            chance, busy = flat[cells[inside]], step.busy_states[states[inside, 0]]
            jobs = states[inside, 1:] + busy
            served = allocate(t, jobs, busy, chance)
            total += (chance * expected_next(model, t, jobs.astype(float), served.astype(float))[2]).sum()
            step.decide(decided, jobs, served, chance)
        if t < model.horizon - 1:
            mass = add_arrivals(step.space, t, step.forward(t, decided))
    return float(total)
