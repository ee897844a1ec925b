"""Whom a policy serves in one state."""

from dataclasses import dataclass

from qbench.studies.policies import Entrant, StudiedPolicy
from qenv import Scenario
from qenv.periods.policy import checked
from qenv.periods.shortfall import watching
from qenv.scenario.model import Floats, Ints, capacity_in, real_needs


@dataclass(frozen=True, eq=False)
class Decision:
    scenario: Scenario
    policy: str
    period: int
    jobs: Ints
    busy: Ints
    served: Ints
    used: Floats  # per resource
    capacity: Floats
    warnings: tuple[str, ...]
    tuned: str | None  # the rule that won, if the policy is a search


def decide(
    scenario: Scenario, entrant: Entrant, policy: StudiedPolicy, period: int, jobs: Ints, busy: Ints
) -> Decision:
    with watching(pass_on=False) as watch:
        served = checked(scenario, policy)(period % scenario.periods, jobs[None], busy[None])[0]
    used, capacity = (served @ real_needs(scenario)).round(9), capacity_in(scenario, period)
    warnings = tuple(watch.total.about(entrant.label))
    return Decision(
        scenario, entrant.label, period, jobs, busy, served, used, capacity, warnings, entrant.winner(policy)
    )
