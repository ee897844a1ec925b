"""``NAME:tuned``: searching a rule's one number."""

import pkgutil
from collections.abc import Callable

import numpy as np

from baselines import registry
from baselines.grading import grade, is_exact_quick, usual_episodes
from baselines.names import make_policy
from qenv.periods.policy import BasePolicy
from qenv.periods.sampling import derived_seed
from qenv.scenario import Scenario
from qenv.support import budgets
from qenv.support.diagnostics import collect

_TRIALS = 21  # about how many values are tried


def best_argument(
    scenario: Scenario, name: str, seed: int, progress: Callable[[float], object] | None = None
) -> BasePolicy:
    """The best rule of a family, from a coarse logarithmic grid and then a finer one around the winner.

    Costs are exact where that is quick, and otherwise simulated on a seed that no comparison reports on.
    """
    family = registry.FAMILIES[name.removesuffix(":tuned")]
    argument = family.argument
    assert isinstance(argument, registry.Number)
    exact = is_exact_quick(scenario, policies=_TRIALS, share=0.1)
    episodes = usual_episodes(scenario, 400_000)
    seed = derived_seed(seed, 100)
    ranks: dict[float, tuple[bool, bool, float]] = {}

    def best_of(values: np.ndarray) -> float:
        for value in {float(f"{value:.3g}") for value in values} - ranks.keys():
            rule = make_policy(f"{family.name}:{value:g}", scenario)
            ranks[value] = grade(
                scenario,
                rule,
                exact=exact,
                episodes=episodes,
                seed=seed,
                seconds=budgets.ARGUMENT_SECONDS,
                bounded=True,
            ).rank
            if progress:
                progress(min(len(ranks) / _TRIALS, 1))
        return min(sorted(ranks), key=ranks.__getitem__)

    unit = pkgutil.resolve_name(argument.tune_unit)(scenario) if argument.tune_unit else 1.0
    with collect():  # This silences the candidates' warnings. The winner's appear when it is used.
        coarse = best_of(unit * np.array([0, *argument.tune]))
        best = best_of(coarse * 2 ** np.linspace(-0.75, 0.75, 7))
    return make_policy(f"{family.name}:{best:g}", scenario)
