"""Examples from the exact solver: the true regret of each action."""

import numpy as np

from agents.pretraining.examples import ACTIONS, Examples, States, visited_states
from baselines.exact.average_cost.capped import CappedSearch, with_policy
from baselines.exact.average_cost.value_iteration import NoConvergenceError
from baselines.exact.caps import OutOfBudget, first_caps
from baselines.exact.optimal import OptimalPolicy
from baselines.exact.solver import solve_within
from qenv.periods.feasibility import count_startable
from qenv.scenario.keys import Scenario
from qenv.scenario.load import is_overloaded
from qenv.scenario.model import Ints, Model, model_of
from qenv.support.budgets import SolverBudget
from qenv.support.errors import TooLargeError

_STATES = 120  # per scenario, before repeats are merged. More scenarios help far more than more states do.
_TOLERANCE = 5e-3  # The bounds are far wider than the error of the policy.
_LONG_RUN_CAP = 12  # jobs past the solver's first caps, so that long queues have regrets even under light load
_BEST = 6  # of a state's actions are always kept


def solved_examples(scenario: Scenario, seconds: float, rng: np.random.Generator) -> Examples | None:
    """None if solving would take over these ``seconds`` by the solver's estimate, or if there is nothing to decide."""
    model = model_of(scenario)
    try:
        optimal, cost, caps = _solved(scenario, SolverBudget(seconds, 2**30))
    except (TooLargeError, OutOfBudget, NoConvergenceError):
        return None
    states = visited_states(scenario, optimal._as_simulated, caps, _STATES, rng)
    if not len(states.t) or not cost:
        return None
    owner, started = _actions(model, states)
    regrets = np.zeros(len(owner))
    doubtful = np.zeros(len(states.t), dtype=bool)
    for t in np.unique(states.t)[::-1].tolist():  # Backwards, so that one induction serves them all.
        rows = np.flatnonzero(states.t[owner] == t)
        jobs, busy = states.jobs[owner[rows]], states.busy[owner[rows]]
        regrets[rows], doubtful[owner[rows]] = optimal.regrets_at(t, jobs, busy, busy + started[rows])

    # Of many actions, keep the best, then those in which each class starts nothing or all that it can, then any.
    is_corner = ((started == 0) | (_startable(model, states, owner, started) == 0)).all(axis=1)
    is_best = _ranks(owner, regrets) < _BEST
    place = _ranks(owner, rng.random(len(owner)) - 0.6 * is_corner - 2 * is_best)
    kept = place < ACTIONS
    padded_started = np.zeros((len(states.t), ACTIONS, model.n_classes), dtype=np.int64)
    padded_regrets = np.full((len(states.t), ACTIONS), np.nan)
    padded_started[owner[kept], place[kept]] = started[kept]
    padded_regrets[owner[kept], place[kept]] = regrets[kept] / cost
    useful = ~doubtful & (np.bincount(owner) > 1)
    if not useful.any():
        return None
    return Examples(scenario, states.at(useful), padded_started[useful], padded_regrets[useful])


def _solved(scenario: Scenario, budget: SolverBudget) -> tuple[OptimalPolicy, float, Ints]:
    """The optimal policy, its cost, and in the long run the queues up to which its regrets hold."""
    model = model_of(scenario)
    nobody = np.zeros(model.n_classes, dtype=np.int64)
    if not scenario.long_run:
        solution = solve_within(scenario, _TOLERANCE, budget)
        return solution.policy, solution.cost, nobody
    if is_overloaded(model):
        raise TooLargeError("no policy is stable")
    caps = first_caps(model, nobody) + _LONG_RUN_CAP // max(model.n_classes - 1, 1)
    found = CappedSearch(model, _TOLERANCE, budget).run(caps)
    return OptimalPolicy(scenario, with_policy(found), None, exact=False), found.cost, 3 * found.caps // 4


def _startable(model: Model, states: States, owner: Ints, started: Ints) -> Ints:
    """(action, class): how many more jobs could start, besides those ``started`` in the state ``owner``."""
    return count_startable(model, states.t[owner], states.jobs[owner], states.busy[owner] + started)


def _actions(model: Model, states: States) -> tuple[Ints, Ints]:
    """Every action of every state: its state, and the jobs that it starts. If idling cannot pay, only maximal ones."""
    owner = np.arange(len(states.t))
    started = np.zeros_like(states.jobs)
    for k in range(model.n_classes):
        options = _startable(model, states, owner, started)[:, k] + 1
        owner = owner.repeat(options)
        started = started.repeat(options, axis=0)
        started[:, k] = np.arange(len(owner)) - (options.cumsum() - options).repeat(options)
    if not model.work_conserving:
        return owner, started
    maximal = ~_startable(model, states, owner, started).any(axis=1)
    return owner[maximal], started[maximal]


def _ranks(owner: Ints, keys: np.ndarray) -> Ints:
    """Each action's place among those of its state, by rising key. ``owner`` is sorted."""
    ranks = np.empty_like(owner)
    ranks[np.lexsort((keys, owner))] = np.arange(len(owner)) - np.searchsorted(owner, owner)
    return ranks
