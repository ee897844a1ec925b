"""Looking past the learning curve, whose short runs stay flat while a rare class starves."""

import math

import numpy as np

from qenv.periods.playing import PRESENT
from qenv.periods.policy import Policy
from qenv.periods.runs import Runs
from qenv.periods.steady_state import still_growing
from qenv.scenario.keys import Scenario
from qenv.scenario.load import longest_stay, rarest_arrivals
from qenv.support.errors import quoted

_RUNS = 32
_PERIODS = 4096  # after which a queue that still grows gets a warning
_ARRIVALS, _STAYS = 8, 20  # Until a run has had so many of the rarest class, and of the longest stay, none may show.


def divergence(scenario: Scenario, agent: Policy, seed: int) -> str:
    """A warning, if some queue grows."""
    runs = Runs(scenario, agent, seed, count=_RUNS)
    least = min(max(_ARRIVALS / rarest_arrivals(runs.model), _STAYS * longest_stay(runs.model)), _PERIODS)
    runs.play(scenario.cycle * math.ceil(least / 4 / scenario.cycle))
    late = runs.play(runs.periods).means[PRESENT]
    while True:
        early, late = late, runs.play(runs.periods).means[PRESENT]
        growing = np.flatnonzero(still_growing(runs.model, early, late)).tolist()
        if not growing:
            return ""
        if runs.periods >= _PERIODS:
            queues = " and of ".join(quoted(scenario.names[k]) for k in growing)
            return (
                f"the agent does not seem to keep up: after {runs.periods:,} periods, the queue of {queues} was still "
                "growing. Its learning curve comes from shorter runs, and is no long-run cost. Compare it with tuned"
            )
