"""Independent runs of a system that never ends, played on one stretch at a time."""

import threading
from typing import NamedTuple

import numpy as np

from qenv.periods.dynamics import Lanes, new_lanes
from qenv.periods.players import play_until_pause, python_player
from qenv.periods.playing import LANES, PERIOD, STEPS, Player, Run, Tally, empty_tally
from qenv.periods.policy import CompiledPolicy, Policy, is_as_built
from qenv.periods.sampling import first_keys, root_key
from qenv.periods.shortfall import Shortfall, watching
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, model_of
from qenv.support.threads import in_parallel

RUNS = 256
_GROUPS = 4  # Each has a player of its own. They are fixed, so that the effort does not depend on the threads.
# About what a period takes, in seconds of one core: for each run and class, and for asking a policy in Python.
_PER_COUNT, _PER_CALL = 1e-8, 2e-4


class Stretch(NamedTuple):
    periods: int
    tallies: list[Tally]
    costs: Floats  # per run and period
    means: Floats  # (PRESENT, WAITED, IN_SERVICE or ABANDONED, class, run), per period


class Runs:
    """Run i meets the arrivals of copy i in the vector environment.

    They start empty. While a backlog drained, a class behind it would seem to grow without end.
    """

    def __init__(self, scenario: Scenario, policy: Policy, seed: int) -> None:
        self.model, self.periods, self.shortfall = model_of(scenario), 0, Shortfall()
        compiled = policy if isinstance(policy, CompiledPolicy) and is_as_built(policy, scenario) else None
        self._players: list[Player]
        if compiled:
            self._players = [compiled._player() for _ in range(_GROUPS)]
            width = min(RUNS // _GROUPS, 1 << compiled._lanes.bit_length() - 1)
        else:
            self._players, width = [python_player(scenario, policy)], RUNS
        self._per_period = RUNS * self.model.n_classes * _PER_COUNT + (0 if compiled else _PER_CALL)
        keys = first_keys(root_key(np.random.default_rng(seed)), 0, RUNS)
        self._batches = [new_lanes(self.model, width) for _ in range(RUNS // width)]
        for lanes, own in zip(self._batches, keys.reshape(-1, width), strict=True):
            lanes.keys[:] = own

    @property
    def seconds(self) -> float:
        """An estimate of the work so far, which is the same on every machine."""
        return self.periods * self._per_period + 1e-9 * self.shortfall.effort

    def now(self, part: str) -> Ints:
        """(class, run): ``jobs`` or ``busy``, or who was ``served`` in the last period."""
        return np.hstack([getattr(lanes, part) for lanes in self._batches])

    def play(self, periods: int) -> Stretch:
        model, stop = self.model, threading.Event()
        tallies = [empty_tally(model) for _ in self._players]
        runs = [self._new_run(lanes, tallies[i % len(tallies)]) for i, lanes in enumerate(self._batches)]

        def work(part: int, parts: int) -> None:
            try:
                for i, (lanes, run) in enumerate(zip(self._batches, runs, strict=True)):
                    if i % len(tallies) % parts == part:
                        _play(self._players[i % len(tallies)], lanes, run, periods, stop)
            except BaseException:
                stop.set()
                raise

        with watching(pass_on=False) as watch:
            try:
                in_parallel(work, min(len(tallies), periods / 64))
            finally:
                stop.set()
        self.periods, self.shortfall = self.periods + periods, self.shortfall + watch.total
        costs, totals = np.concatenate([run.costs for run in runs]), np.dstack([run.totals for run in runs])
        return Stretch(periods, tallies, costs / periods, totals / periods)

    def _new_run(self, lanes: Lanes, tally: Tally) -> Run:
        classes, width = lanes.jobs.shape
        place = np.zeros(4, dtype=np.int64)
        place[LANES], place[PERIOD] = width, self.periods % self.model.cycle
        return Run(
            keys=lanes.keys,
            initial=np.zeros(classes, dtype=np.int64),
            costs=np.zeros(width),
            paths=np.zeros((0, 0, 3, classes), dtype=np.int64),
            tally=tally,
            totals=np.zeros((4, classes, width), dtype=np.int64),
            place=place,
        )


def _play(player: Player, lanes: Lanes, run: Run, periods: int, stop: threading.Event) -> None:
    steps = 16
    while periods and not stop.is_set():
        asked = min(steps, periods)
        steps = play_until_pause(player, lanes, run, asked)
        periods -= asked - int(run.place[STEPS])
