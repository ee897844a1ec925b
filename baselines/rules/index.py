"""The rules by name: one knapsack with different weights, strict priorities, and chance."""

import warnings

import numpy as np

from baselines.rules.decision import PRIORITY, RANDOM
from baselines.rules.rule import Rule
from qenv.scenario import Scenario
from qenv.scenario.model import Floats, model_of, sizes, whole_sizes
from qenv.support import limits
from qenv.support.errors import ResultWarning

_FINE_GRID = 10_000_000  # With several resources near 1e9 units, about 1 search in 1,000 went wrong.


def _cmu(scenario: Scenario) -> Floats:
    model = model_of(scenario)
    return model.cost * model.service


def highest_index(scenario: Scenario) -> float:
    """The largest cμ/m. Γ is a price per server too, so this sets its scale."""
    return float((_cmu(scenario) / sizes(scenario)).max())


def cmu(scenario: Scenario, name: str) -> Rule:
    """Σ c μ a."""
    return Rule(scenario, name, value=_cmu(scenario))


def idle_aware(scenario: Scenario, name: str, gamma: float) -> Rule:
    """The paper's integer program (6): Σ c μ a + Γ · servers used."""
    return Rule(scenario, name, value=_cmu(scenario) + gamma * sizes(scenario))


def idle_avoid(scenario: Scenario, name: str) -> Rule:
    """Servers used, then Σ c μ a."""
    if (model_of(scenario).capacity.max(axis=0) > _FINE_GRID).sum() > 1:
        warnings.warn(
            f"{name} may now and then miss its best packing here: several resources each hold over {_FINE_GRID:,} "
            "of the largest unit that divides their needs, and rounding then shows in its search. Round the needs",
            ResultWarning,
            stacklevel=5,
        )
    return Rule(scenario, name, value=_cmu(scenario), first_objective=whole_sizes(scenario))


def max_weight(scenario: Scenario, name: str, beta: float) -> Rule:
    """The paper's integer program (13): Σ c μ a · jobs^β."""
    return Rule(scenario, name, value=_cmu(scenario), power=beta)


def cmu_theta(scenario: Scenario, name: str) -> Rule:
    """Σ (c + θ · price) μ / θ · a, for jobs that abandon with chance θ.

    Nobody waits beyond the horizon, so the divisor is at least 1 / T. That keeps patient classes finite. In
    the long run, T is the longest horizon allowed.
    """
    model = model_of(scenario)
    waiting_cost = model.cost + model.abandonment * model.abandonment_cost
    longest = limits.HORIZON if scenario.long_run else scenario.horizon
    return Rule(scenario, name, value=waiting_cost * model.service / np.maximum(model.abandonment, 1 / longest))


def priority(scenario: Scenario, name: str, first: list[int]) -> Rule:
    """As many as fit of each class in turn: those in ``first``, then the rest as listed."""
    return Rule(scenario, name, PRIORITY, order=first + [k for k in range(len(scenario.classes)) if k not in first])


def most_servers_first(scenario: Scenario, name: str) -> Rule:
    return priority(scenario, name, np.argsort(-sizes(scenario), kind="stable").tolist())


def random_rule(scenario: Scenario, name: str, seed: int) -> Rule:
    return Rule(scenario, name, RANDOM, seed=seed)
