"""What ``context=True`` adds to the end of the observation: the parameters that stay the same through an episode."""

from typing import Any

import numpy as np
from gymnasium import spaces

from qenv.periods import observation
from qenv.periods.observation import Observations
from qenv.scenario.keys import Scenario
from qenv.scenario.model import model_of, real_needs


def context_of(scenario: Scenario) -> Observations:
    model = model_of(scenario)
    by_class = (model.cost, model.service, model.abandonment, model.abandonment_cost, real_needs(scenario))
    parts = (*by_class, model.change, model.terminal_weight, model.preemptive)
    return np.concatenate([np.ravel(part) for part in parts]).astype(np.float32)


def observation_space(scenario: Scenario, context: bool) -> spaces.Space[Any]:
    """With the context, rates and capacities have no bound, so that it holds the observations of other scenarios."""
    plain = observation.observation_space(scenario)
    if not context:
        return plain
    assert isinstance(plain, spaces.Box)
    high = np.full(len(plain.high) + len(context_of(scenario)), np.finfo(np.float32).max)
    state = 2 * len(scenario.classes) + 1  # jobs, busy and the clock
    high[:state] = plain.high[:state]
    return spaces.Box(np.zeros_like(high), high, dtype=np.float32)
