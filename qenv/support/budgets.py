"""How much work each method may do.

Seconds are estimates from the scenario, for the two cores that docs/results.md names. They are not read from a clock,
so that a seed gives the same result on every machine. Only a `TrainingBudget` is in real seconds.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

_GIB = 2**30


@dataclass(frozen=True)
class SolverBudget:
    """For the exact solver. The default is its limit."""

    seconds: float = 3600
    bytes: float = 8 * _GIB

    def at_most(self, seconds: float) -> "SolverBudget":
        return dataclasses.replace(self, seconds=min(self.seconds, seconds))


@dataclass(frozen=True)
class SearchBudget:
    """Seconds for the stages of ``tuned``."""

    local_search: float = 28.0  # all of them together
    compound_moves: float = 6.0  # all of them together, besides what the local searches leave over
    step: float = 1.2  # to find a rule's best neighbour
    compound_step: float = 2.0  # to find its best compound move
    confirmation: float = 0.3  # to compare that one with the rule, on fresh episodes
    final_selection: float = 5.0  # for its simulations, and as much again for its exact costs
    stability_test: float = 2.0  # of one finalist, in the long run
    # In a replay, the work is counted in replays of a sample of the jobs.
    generations: int = 50  # of CMA-ES, for a backfilling rule's settings
    class_rules: int = 120

    @property
    def moves(self) -> float:
        return self.local_search + self.compound_moves


@dataclass(frozen=True)
class TrainingBudget:
    """How long ``ppo`` trains. With neither set, `agents.train` decides."""

    seconds: float | None = None
    steps: int | None = None
    settings: Any = None


SOLVER = SolverBudget()
CAPPED_SOLVER_SECONDS = 300  # A search for caps may find only late that it cannot finish, so it gets less time.
WIDENING = SolverBudget(5, _GIB)  # to solve again, for a state beyond a policy's grid

# With these, a comparison takes about a minute and 2 GB.
UNCAPPED_OPTIMUM = SolverBudget(6, 1.25 * _GIB)
OPTIMUM = SolverBudget(60, 1.25 * _GIB)
EVALUATION = SolverBudget(8, 1.25 * _GIB)  # of each policy
FLUID_SECONDS = 20.0
DEFAULT_POLICY_SECONDS = 60.0  # to simulate a policy that nobody asked for, over a horizon

SEARCH = SearchBudget()

# Seconds to simulate one policy in the long run, before its stability counts as undecided.
SIMULATION_SECONDS = 30.0
ARGUMENT_SECONDS = 3.0  # for each value that NAME:tuned tries
REAL_COST_SECONDS = 6.0  # to play one policy of a comparison under the real durations
PLAN_SECONDS = 8.0  # for a staffing plan on which the answer rests
MINOR_PLAN_SECONDS = 1.5  # for any other plan
EXHAUSTIVE_PLANS = 400  # Up to so many, a staffing search tries them all.
EXHAUSTIVE_LONG_RUN_PLANS = 40
