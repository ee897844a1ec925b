"""Applying a rule to the events of a replay."""

import numpy as np

from baselines.rules.decision import RuleParameters, Workspace, decide
from baselines.rules.knapsack import EFFORT, PAUSE_EFFORT
from baselines.rules.restrictions import UNLIMITED, DecisionState
from qenv.events.counts import CountView, next_decision
from qenv.events.engine import Engine
from qenv.scenario.model import Ints
from qenv.support.jit import kernel


@kernel
def replay_jobs(
    need: Ints, parameters: RuleParameters, workspace: Workspace, engine: Engine, view: CountView, once: bool
) -> int:
    """Decide until the engine pauses or ends, or the knapsack has had its effort. Returns the number of decisions.

    With ``once``, only set the target that is due.
    """
    decisions = 0
    while workspace.knapsack.record[EFFORT] < PAUSE_EFFORT:
        if not (once or next_decision(engine, view)):
            break
        # The slices have the type of a lane's column, so that one compiled copy of the search serves both.
        present = view.queues.present[::1]
        busy = view.busy[::1]
        left = np.int64(UNLIMITED)  # A replay has no horizon.
        state = DecisionState(present, busy, view.capacity, view.spare, left, workspace.started, workspace.room)
        decide(need, parameters, state, view.jobs[::1], view.room[::1], workspace.knapsack)
        for k in range(len(need)):
            view.target[k] = view.busy[k] + workspace.started[k]
        decisions += 1
        if once:
            break
    return decisions
