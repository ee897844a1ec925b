"""The scenarios that one environment can play: its own, and those with other rates, costs and initial jobs."""

from typing import Any, Self

import numpy as np

from qenv.periods.observation import period_bounds, period_table
from qenv.scenario.catalog import load_scenario
from qenv.scenario.keys import Scenario
from qenv.scenario.model import episode_model, initial_jobs, model_of, real_capacity, real_needs
from qenv.support.errors import InputError, shown


class Variant:
    """A scenario with the arrays that its episodes read. It never changes, so copies of an environment share it."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.model = episode_model(scenario)
        self.periods = period_table(scenario)
        self.initial = initial_jobs(scenario)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Variant, (self.scenario,)


def checked_variant(original: Scenario, source: Any) -> Variant:
    """``source``, if an environment that was made for ``original`` can play it in the same spaces."""
    other = load_scenario(source)
    required = _shape(original)
    for what, theirs in _shape(other).items():
        ours = required[what]
        if not np.array_equal(ours, theirs):
            raise InputError(
                f"options['scenario'] differs from the environment's in {what}: {_brief(theirs)}, not {_brief(ours)}. "
                "Only rates, costs and initial jobs can change at a reset. Make a new environment for it"
            )
    arrivals = slice(1, 1 + len(other.classes))
    peaks, bounds = period_table(other).max(axis=0)[arrivals], period_bounds(original)[arrivals]
    for name, peak, bound in zip(other.names, peaks, bounds, strict=True):
        if peak > bound:
            raise InputError(
                f"options['scenario'] would leave the observation space: the mean arrivals of {shown(name)} reach "
                f"{peak:g}, and the space ends at {bound:g}. Make the environment with the highest rates that you "
                "will use, and reset to lower ones"
            )
    return Variant(other)


def _shape(scenario: Scenario) -> dict[str, Any]:
    """What decides the spaces, the feasible actions and the end of an episode."""
    return {
        "the number of classes": len(scenario.classes),
        "the number of resources": len(scenario.capacities),
        "the horizon": scenario.horizon,
        "the objective": scenario.objective,
        "the cycle": scenario.periods,
        "preemption": scenario.preemptive,
        "the needs": real_needs(scenario),
        "the capacities": real_capacity(scenario),
        "the most jobs in service, and so in the action space": model_of(scenario).max_served,
    }


def _brief(value: Any) -> str:
    return shown(np.squeeze(value).tolist())
