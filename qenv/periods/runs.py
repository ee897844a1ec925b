"""Independent runs of a system that never ends, played on one stretch at a time."""

import copy
import math
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qenv.periods.dynamics import Lanes, new_lanes
from qenv.periods.players import play_until_pause, python_player
from qenv.periods.playing import LANES, PERIOD, STEPS, Player, Run, Tally, empty_tally
from qenv.periods.policy import CompiledPolicy, Policy, is_as_built
from qenv.periods.sampling import first_keys, root_key
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, model_of
from qenv.support.diagnostics import Shortfall, collect
from qenv.support.threads import in_parallel

RUNS = 256
_GROUPS = 4  # Each has a player of its own. They are fixed, so that the effort does not depend on the threads.
_PER_COUNT = 1e-8  # about the seconds of one core that a period takes, for each run and class
_PER_CALL = 2e-4  # and for asking a policy in Python
_CLOCK = 2  # A timed policy may take this many times the seconds that it is allowed by estimate.
_PIECE = 0.005  # A stretch is played in pieces of at least these seconds, by estimate.
_MOST_PIECES = 32


class Stretch(NamedTuple):
    """What all runs showed over some consecutive periods."""

    periods: int
    tallies: list[Tally]
    costs: Floats  # per run and period
    means: Floats  # (PRESENT, WAITED, IN_SERVICE or ABANDONED, class, run), per period
    queues: Ints  # (class, sample): the jobs not in service, in each run after each piece


class Runs:
    """Run i meets the arrivals of copy i in the vector environment.

    They start empty. While a backlog drained, a class behind it would seem to grow without end.

    Nobody can estimate a policy in Python. If they are ``timed``, the clock limits `periods_within` for one too.
    Without ``sample_queues``, a stretch is one piece, which saves up to a fifth of the time.
    """

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        seed: int,
        *,
        count: int = RUNS,
        timed: bool = False,
        sample_queues: bool = True,
        on_progress: Callable[[], object] = lambda: None,
    ) -> None:
        self.model = model_of(scenario)
        self.periods = 0  # that each run has played
        self.shortfall = Shortfall()
        compiled = policy if isinstance(policy, CompiledPolicy) and is_as_built(policy, scenario) else None
        self.compiled = compiled is not None
        self._timed = timed and not compiled
        self._sample_queues = sample_queues
        self._on_progress = on_progress
        self._took = 0.0  # seconds on the clock for a period of the last stretch
        width = min(RUNS // _GROUPS, 1 << compiled._lanes.bit_length() - 1) if compiled else count
        keys = np.array_split(first_keys(root_key(np.random.default_rng(seed)), 0, count), math.ceil(count / width))
        self._players = [compiled._player() for _ in keys[:_GROUPS]] if compiled else [python_player(scenario, policy)]
        self._per_period = count * self.model.n_classes * _PER_COUNT + (0 if compiled else _PER_CALL)
        self._batches = [new_lanes(self.model, len(own)) for own in keys]
        for lanes, own in zip(self._batches, keys, strict=True):
            lanes.keys[:] = own

    @property
    def seconds(self) -> float:
        """An estimate of the work so far, which is the same on every machine."""
        return self.periods * self._per_period + 1e-9 * self.shortfall.effort

    def periods_within(self, seconds: float) -> float:
        """About how many periods can be played in this time, counting those so far."""
        each = self.seconds / self.periods
        return seconds / (max(each, self._took / _CLOCK) if self._timed else each)

    def fork(self, more: Ints) -> "Runs":
        """A copy with these further jobs, (class, run)."""
        other = copy.copy(self)
        other._batches = copy.deepcopy(self._batches)
        other._on_progress = lambda: None
        for lanes, own in zip(other._batches, np.array_split(more, len(self._batches), axis=1), strict=True):
            lanes.jobs[:] += own
        return other

    def now(self, part: str) -> Ints:
        """(class, run): ``jobs`` or ``busy``, or who was ``served`` in the last period."""
        return np.hstack([getattr(lanes, part) for lanes in self._batches])

    def play(self, periods: int) -> Stretch:
        began = time.monotonic()
        tallies = [empty_tally(self.model) for _ in self._players]
        queues = []
        runs = [self._new_run(lanes, tallies[i % len(tallies)]) for i, lanes in enumerate(self._batches)]
        for piece in self._pieces(periods) if self._sample_queues else [periods]:
            self._play_piece(runs, piece)
            queues.append(self.now("jobs") - self.now("busy"))
            self._on_progress()
        self._took = (time.monotonic() - began) / periods
        costs = np.concatenate([run.costs for run in runs])
        totals = np.dstack([run.totals for run in runs])
        return Stretch(periods, tallies, costs / periods, totals / periods, np.hstack(queues))

    def _pieces(self, periods: int) -> list[int]:
        """Their lengths. They end all over the cycle, so that the samples of the queues include its peaks."""
        cycle = self.model.cycle
        count = min(max(math.ceil(periods * self._per_period / _PIECE), cycle), _MOST_PIECES)
        ends = np.arange(1, count) * periods // count // cycle * cycle + np.arange(1, count) * cycle // count
        return list(np.diff(np.unique([0, *ends[ends < periods], periods])).tolist())

    def _play_piece(self, runs: list[Run], periods: int) -> None:
        groups = len(self._players)
        stop = threading.Event()

        def work(part: int, parts: int) -> None:
            try:
                for i, (lanes, run) in enumerate(zip(self._batches, runs, strict=True)):
                    if i % groups % parts == part:
                        _play(self._players[i % groups], lanes, run, periods, stop)
            except BaseException:
                stop.set()
                raise

        with collect(forward=True) as collected:
            try:
                in_parallel(work, min(groups, periods / 64))
            finally:
                stop.set()
        self.periods += periods
        self.shortfall += collected.shortfall

    def _new_run(self, lanes: Lanes, tally: Tally) -> Run:
        classes, width = lanes.jobs.shape
        place = np.zeros(4, dtype=np.int64)
        place[LANES] = width
        place[PERIOD] = self.periods % self.model.cycle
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
