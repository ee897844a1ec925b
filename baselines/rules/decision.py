"""What a rule starts in one state. The simulator and the replay engine each have a driver that calls this."""

from typing import NamedTuple

from baselines.rules.knapsack import Knapsack, pack
from baselines.rules.restrictions import (
    DecisionState,
    Restrictions,
    drain,
    offer,
)
from qenv.periods.feasibility import fitting, occupy
from qenv.scenario.model import Floats, Ints
from qenv.support.jit import inlined

KNAPSACK, PRIORITY, RANDOM = 0, 1, 2


class RuleParameters(NamedTuple):
    kind: int
    value: Floats  # the score of serving one job, before it is multiplied by jobs ** power
    power: float
    order: Ints
    restrictions: Restrictions
    spare: Floats  # (period, resource): the capacity that the grid rounds away
    level: Ints  # per period: equal for periods in which equal states get equal decisions
    counted: Ints  # per class: longer queues get the same decision, unless the weights depend on them
    bits: Ints  # (waiting or busy, class): field widths in a state's memo key; all 0 if it does not fit


class Workspace(NamedTuple):
    """What one thread decides with."""

    knapsack: Knapsack
    started: Ints  # per class: the decision
    room: Ints


@inlined
def _choose(need: Ints, parameters: RuleParameters, jobs: Ints, busy: Ints, knapsack: Knapsack) -> bool:
    """Fills in ``knapsack.problem.take``, from the jobs and the room on offer. False if the search was cut short."""
    problem = knapsack.problem
    if parameters.kind == PRIORITY:
        for k in parameters.order:
            problem.take[k] = fitting(need[k], problem.room, problem.most[k])
            occupy(need[k], problem.room, problem.take[k])
        return True
    longest, base = 1, 0.0
    for k in range(len(jobs)):
        longest = max(longest, jobs[k])
    for k in range(len(problem.most)):
        problem.weight[k] = parameters.value[k]
        if parameters.power:
            problem.weight[k] *= (jobs[k] / longest) ** parameters.power  # Scaled, so that it cannot overflow.
        base += problem.weight[k] * busy[k]
    return pack(knapsack, base) == 0


@inlined
def decide(
    need: Ints, parameters: RuleParameters, state: DecisionState, jobs: Ints, room: Ints, knapsack: Knapsack
) -> bool:
    """Fills in ``state.started``. ``jobs`` are those present, less any that cannot start. False if cut short."""
    for k in range(len(need)):
        state.started[k] = 0
    for r in range(len(room)):
        state.room[r] = room[r]
    if len(parameters.restrictions.drains) and drain(need, parameters.restrictions, state, jobs, knapsack.problem):
        return True
    proven = True
    for tier in range(len(parameters.restrictions.reserved)):
        offer(parameters.restrictions, tier, state, jobs, knapsack.problem)
        proven &= _choose(need, parameters, jobs, state.busy, knapsack)
        for k in range(len(need)):
            state.started[k] += knapsack.problem.take[k]
            occupy(need[k], state.room, knapsack.problem.take[k])
    return proven
