"""Searching Γ and β, so that learned policies meet the rules at their best."""

import numpy as np

import baselines
import qenv
from baselines.grading import solves_quickly, usual_episodes
from qenv.periods.policy import BasePolicy
from qenv.periods.sampling import derived_seed
from qenv.scenario.model import model_of, sizes

TUNED = ("idle-aware:tuned", "max-weight:tuned")


def tune(name: str, scenario: qenv.Scenario, seed: int) -> BasePolicy:
    """The best rule of a family, from a coarse logarithmic grid and then a finer one around the winner.

    Costs are exact where that is quick, and otherwise simulated on a seed that no comparison reports on.
    """
    family, model = name.partition(":")[0], model_of(scenario)
    exact, episodes = solves_quickly(scenario, repeats=10), usual_episodes(scenario, 400_000)
    costs: dict[float, float] = {}

    def best_of(values: np.ndarray) -> float:
        for value in {float(f"{value:.3g}") for value in values} - costs.keys():
            rule = baselines.make_policy(f"{family}:{value:g}", scenario)
            if exact:
                costs[value] = baselines.evaluate(scenario, rule)
            else:
                costs[value] = qenv.simulate(scenario, rule, episodes, derived_seed(seed, 100)).mean
        return min(sorted(costs), key=costs.__getitem__)

    if family == "idle-aware":  # Γ is a price per server, so the cμ/m indices set its scale.
        coarse = (model.cost * model.service / sizes(scenario)).max() * np.append(2.0 ** np.arange(-7, 5), 1e3)
    else:
        coarse = 2.0 ** np.arange(-7, 6)
    best = best_of(best_of(np.append(0, coarse)) * 2 ** np.linspace(-0.75, 0.75, 7))
    return baselines.make_policy(f"{family}:{best:g}", scenario)
