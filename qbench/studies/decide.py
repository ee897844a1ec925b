"""Whom a policy serves in one state."""

from dataclasses import dataclass

from qbench.studies.diagnosed import Diagnosed
from qbench.studies.policies import PolicyRef, StudiedPolicy
from qenv import Scenario
from qenv.periods.policy import checked
from qenv.scenario.model import Floats, Ints, capacity_in, real_needs
from qenv.support.diagnostics import collect


@dataclass(frozen=True, eq=False)
class Decision(Diagnosed):
    scenario: Scenario
    policy: str
    period: int
    jobs: Ints
    busy: Ints
    served: Ints
    used: Floats  # per resource
    capacity: Floats
    tuned: str | None  # the rule that won, if the policy is a search


def decide(scenario: Scenario, ref: PolicyRef, policy: StudiedPolicy, period: int, jobs: Ints, busy: Ints) -> Decision:
    with collect() as collected:
        served = checked(scenario, policy)(period % scenario.periods, jobs[None], busy[None])[0]
    used = (served @ real_needs(scenario)).round(9)
    capacity = capacity_in(scenario, period)
    diagnostics = tuple(collected.about(ref.label))
    return Decision(diagnostics, scenario, ref.label, period, jobs, busy, served, used, capacity, ref.winner(policy))
