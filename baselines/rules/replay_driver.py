"""Applying a rule to the events of a replay."""

import numpy as np

from baselines.rules.decision import RuleParameters, Workspace, decide
from baselines.rules.knapsack import EFFORT, PAUSE_EFFORT
from baselines.rules.restrictions import (
    UNLIMITED,
    DecisionState,
)
from qenv.events import engine
from qenv.events.engine import Problem, State, run_jobs
from qenv.events.view import View, describe
from qenv.scenario.model import Ints
from qenv.support.jit import kernel


@kernel
def replay_jobs(
    need: Ints, parameters: RuleParameters, workspace: Workspace, p: Problem, s: State, view: View, once: bool
) -> tuple[int, int]:
    """Returns whether the replay is FINISHED or PAUSED, and the number of decisions made."""
    decisions = 0
    while workspace.knapsack.record[EFFORT] < PAUSE_EFFORT and not (once and decisions):
        status = engine.DECIDE if once else run_jobs(p, s)
        if status != engine.DECIDE:
            return status, decisions
        describe(p, s, view)
        # The slices have the type of a lane's column, so that one compiled copy of the search serves both.
        present, busy, left = view.present[::1], view.busy[::1], np.int64(UNLIMITED)
        state = DecisionState(present, busy, view.capacity, view.spare, left, workspace.started, workspace.room)
        decide(need, parameters, state, view.jobs[::1], view.room[::1], workspace.knapsack)
        for k in range(len(need)):
            s.target[k] = view.busy[k] + workspace.started[k]
        decisions += 1
    return engine.PAUSED, decisions
