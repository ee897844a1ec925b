"""``NAME:tuned``: searching a rule's one number."""

import pkgutil

import numpy as np

from baselines import registry
from baselines.grading import grade, is_exact_quick, usual_episodes
from baselines.names import make_policy
from qenv.periods.policy import BasePolicy
from qenv.periods.sampling import derived_seed
from qenv.scenario import Scenario

_TRIALS = 21  # about how many values are tried
_PATIENCE = 3.0  # seconds for each, in the long run


def tune(name: str, scenario: Scenario, seed: int) -> BasePolicy:
    """The best rule of a family, from a coarse logarithmic grid and then a finer one around the winner.

    Costs are exact where that is quick, and otherwise simulated on a seed that no comparison reports on.
    """
    family = registry.family_of(name)
    assert family is not None and isinstance(family.argument, registry.Number)
    argument, exact = family.argument, is_exact_quick(scenario, policies=_TRIALS, share=0.1)
    episodes, own_seed = usual_episodes(scenario, 400_000), derived_seed(seed, 100)
    ranks: dict[float, tuple[bool, bool, float]] = {}

    def best_of(values: np.ndarray) -> float:
        for value in {float(f"{value:.3g}") for value in values} - ranks.keys():
            rule = make_policy(f"{family.name}:{value:g}", scenario)
            ranks[value] = grade(
                scenario, rule, exact=exact, episodes=episodes, seed=own_seed, patience=_PATIENCE, bounded=True
            ).rank
        return min(sorted(ranks), key=ranks.__getitem__)

    unit = pkgutil.resolve_name(argument.tune_unit)(scenario) if argument.tune_unit else 1.0
    coarse = best_of(unit * np.array([0, *argument.tune]))
    best = best_of(coarse * 2 ** np.linspace(-0.75, 0.75, 7))
    return make_policy(f"{family.name}:{best:g}", scenario)
