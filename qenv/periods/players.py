"""Driving the simulator's loop from Python."""

import time

from qenv.periods.dynamics import Lanes
from qenv.periods.playing import LANES, PERIOD, STEPS, Player, Run, play_period
from qenv.periods.policy import Policy, checked
from qenv.scenario.keys import Scenario
from qenv.scenario.model import model_of

_PAUSE_SECONDS = 0.02  # A kernel ignores Ctrl-C, so it returns to Python about this often.


def play_until_pause(play: Player, lanes: Lanes, run: Run, steps: int) -> int:
    """Play up to ``steps`` periods. Returns how many to play next time."""
    run.place[STEPS] = steps
    began = time.monotonic()
    play(lanes, run)
    if time.monotonic() - began > _PAUSE_SECONDS:
        return max(steps // 2, 1)
    return 4 * steps if run.place[LANES] and not run.place[STEPS] else steps


def python_player(scenario: Scenario, policy: Policy) -> Player:
    model = model_of(scenario)
    allocate = checked(scenario, policy)

    def play(lanes: Lanes, run: Run) -> None:
        while run.place[STEPS]:
            n = run.place[LANES]
            lanes.served[:, :n] = allocate(int(run.place[PERIOD]), lanes.jobs.T[:n], lanes.busy.T[:n]).T
            play_period(model, lanes, run)

    return play
