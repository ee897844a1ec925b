"""``NAME:tuned``: searching a rule's one number."""

import math
import pkgutil
import warnings
from collections.abc import Callable

import numpy as np

from baselines import registry
from baselines.grading import Grade, grade, is_exact_quick, usual_episodes
from baselines.names import make_policy
from qenv.periods.policy import BasePolicy
from qenv.periods.sampling import derived_seed
from qenv.scenario import Scenario
from qenv.support import budgets
from qenv.support.diagnostics import collect
from qenv.support.errors import ResultWarning

_TRIALS = 21  # about how many values are tried
_STREAM = 100  # for `derived_seed`. `baselines.tuning.search` lists the others.


def best_argument(
    scenario: Scenario, name: str, seed: int, progress: Callable[[float], object] | None = None
) -> BasePolicy:
    """The best rule of a family, from a coarse logarithmic grid and then a finer one around the winner.

    Costs are exact where that is quick, and otherwise simulated on a seed that no comparison reports on. In the long
    run it warns if no value is seen to be stable.
    """
    family = registry.FAMILIES[name.removesuffix(":tuned")]
    argument = family.argument
    assert isinstance(argument, registry.Number)
    exact = is_exact_quick(scenario, policies=_TRIALS, share=0.1)
    episodes = usual_episodes(scenario, 400_000)
    seed = derived_seed(seed, _STREAM)
    grades: dict[float, Grade] = {}

    def best_of(values: np.ndarray) -> float:
        for value in {float(f"{value:.3g}") for value in values} - grades.keys():
            rule = make_policy(f"{family.name}:{value:g}", scenario)
            grades[value] = grade(
                scenario,
                rule,
                exact=exact,
                episodes=episodes,
                seed=seed,
                seconds=budgets.ARGUMENT_SECONDS,
                bounded=True,
            )
            if progress:
                progress(min(len(grades) / _TRIALS, 1))
        return min(sorted(grades), key=lambda value: grades[value].rank)

    unit = pkgutil.resolve_name(argument.tune_unit)(scenario) if argument.tune_unit else 1.0
    with collect():  # This silences the candidates' warnings. The winner's appear when it is used.
        coarse = best_of(unit * np.array([0, *argument.tune]))
        best = best_of(coarse * 2 ** np.linspace(-0.75, 0.75, 7))
    if not math.isfinite(grades[best].cost):
        text = f"{name} found no {argument.symbol} that is seen to be stable, so its choice is arbitrary"
        warnings.warn(text, ResultWarning, stacklevel=2)
    return make_policy(f"{family.name}:{best:g}", scenario)
