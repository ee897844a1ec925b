"""The scenarios that one environment can play: its own, and others that fit its spaces."""

from typing import Any, Self

import numpy as np

from qenv.envs.context import context_of
from qenv.periods.observation import period_bounds, period_table
from qenv.scenario.catalog import load_scenario
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Ints, episode_model, initial_jobs, model_of, real_capacity, real_needs
from qenv.support.errors import InputError, shown


class Variant:
    """A scenario with the arrays that its episodes read. It never changes, so copies of an environment share it.

    ``max_served`` lays out the masks, if the action space is wider than this scenario's own.
    """

    def __init__(self, scenario: Scenario, has_context: bool = False, max_served: Ints | None = None) -> None:
        self.scenario = scenario
        self.has_context = has_context
        self.model = episode_model(scenario)
        if max_served is not None:
            self.model = self.model._replace(max_served=np.array(max_served, dtype=np.int64))
        self.periods = period_table(scenario)
        self.context = context_of(scenario) if has_context else np.zeros(0, dtype=np.float32)
        self.initial = initial_jobs(scenario)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Variant, (self.scenario, self.has_context, self.model.max_served)


def checked_variant(
    original: Scenario, source: Any, context: bool = False, what: str = "options['scenario']"
) -> Variant:
    """``source``, if an environment that was made for ``original`` can play it in the same spaces."""
    other = load_scenario(source)
    _require_equal(_frame(original), _frame(other), what, "Make a new environment for it")
    if context:
        room = model_of(original).max_served
        for name, most, bound in zip(other.names, model_of(other).max_served, room, strict=True):
            if most > bound:
                raise InputError(
                    f"{what} would leave the action space: {most} jobs of {shown(name)} can be in service, and the "
                    f"space ends at {bound}. Make the environment with the most capacity and the smallest needs that "
                    "you will use"
                )
        return Variant(other, True, room)
    advice = "Only rates, costs and initial jobs can change at a reset, unless the environment has context=True"
    _require_equal(_feasibility(original), _feasibility(other), what, advice)
    arrivals = slice(1, 1 + len(other.classes))
    peaks = period_table(other).max(axis=0)[arrivals]
    bounds = period_bounds(original)[arrivals]
    for name, peak, bound in zip(other.names, peaks, bounds, strict=True):
        if peak > bound:
            raise InputError(
                f"{what} would leave the observation space: the mean arrivals of {shown(name)} reach "
                f"{peak:g}, and the space ends at {bound:g}. Make the environment with the highest rates that you "
                "will use, and reset to lower ones"
            )
    return Variant(other)


def _require_equal(ours: dict[str, Any], theirs: dict[str, Any], what: str, advice: str) -> None:
    for key in ours:
        if not np.array_equal(ours[key], theirs[key]):
            raise InputError(
                f"{what} differs from the environment's in {key}: {_brief(theirs[key])}, not {_brief(ours[key])}. "
                f"{advice}"
            )


def _frame(scenario: Scenario) -> dict[str, Any]:
    """What decides the shapes of the spaces, and the end of an episode."""
    return {
        "the number of classes": len(scenario.classes),
        "the number of resources": len(scenario.capacities),
        "the horizon": scenario.horizon,
        "the objective": scenario.objective,
        "the cycle": scenario.periods,
    }


def _feasibility(scenario: Scenario) -> dict[str, Any]:
    """What decides the feasible actions."""
    return {
        "preemption": scenario.preemptive,
        "the needs": real_needs(scenario),
        "the capacities": real_capacity(scenario),
        "the most jobs in service, and so in the action space": model_of(scenario).max_served,
    }


def _brief(value: Any) -> str:
    return shown(np.squeeze(value).tolist())
