"""The model's episodes under a discipline, played job by job and summed up as the period simulator's are."""

import math
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qenv.events.disciplines import Discipline
from qenv.events.dispatch import engine_for, run_to_end
from qenv.events.drawn import episode_jobs, exact_period
from qenv.events.engine import ABANDONED, COMPLETED, LATER_STAGE
from qenv.events.jobs import entry_times
from qenv.periods.playing import OVERDRAWN_CASES, OVERDRAWN_UNITS, STRANDED_CASES, STRANDED_UNITS, Tally, empty_tally
from qenv.periods.runs import RUNS, Runs, Stretch
from qenv.periods.sampling import first_keys, root_key
from qenv.periods.summary import Simulation, summarise
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, Model, model_of
from qenv.support.diagnostics import Shortfall
from qenv.support.errors import ResultWarning

# About how many seconds it takes to play a job, to count a class in a period, and to ask Python about a job.
_PER_JOB, _PER_COUNT, _PER_CALL = 4e-7, 6e-8, 4e-5
_QUEUE_SAMPLES = 32  # per run and stretch
_FEWEST_EPISODES = 8


class Path(NamedTuple):
    """Counts by period and class."""

    jobs: Ints  # present at the start of periods 0 … T
    busy: Ints  # those among them that are in service already
    served: Ints  # in periods 0 … T − 1
    abandoned: Ints


def play_episode(scenario: Scenario, discipline: Discipline, key: np.uint64, periods: int) -> Path:
    period = exact_period(scenario)
    n_classes = len(scenario.classes)
    jobs = episode_jobs(scenario, key, periods, from_empty=scenario.long_run)
    engine, info = engine_for(
        scenario, jobs, period, preempts=discipline.preempts, until=periods * period, model_periods=periods
    )
    if len(jobs.kind):
        run_to_end(engine, discipline.scheduler(engine, info))

    def count(times: Floats) -> Ints:
        """(period 0 … T, class), without the times that are NaN."""
        happened = times >= 0
        cells = np.rint(times[happened] / period).astype(np.int64) * n_classes + jobs.kind[happened]
        return np.bincount(cells, minlength=(periods + 1) * n_classes).reshape(-1, n_classes)

    entered = np.where(engine.status == LATER_STAGE, np.nan, entry_times(jobs, engine.end))
    present = (count(entered) - count(engine.end)).cumsum(axis=0)
    abandoned = count(np.where(engine.status == ABANDONED, engine.end, np.nan))[1:]
    served = engine.service_changes.cumsum(axis=0)
    busy = np.zeros_like(present)
    if not scenario.preemptive:
        busy[1:] = served - count(np.where(engine.status == COMPLETED, engine.end, np.nan))[1:]
        if jobs.follows is not None:
            busy[1:] += count(np.where(jobs.joins_queue, np.nan, entered))[1:]
    return Path(present, busy, served, abandoned)


def simulate_jobs(
    scenario: Scenario,
    discipline: Discipline,
    episodes: int,
    seed: int,
    seconds: float = math.inf,
    progress: Callable[[float], object] | None = None,
) -> Simulation:
    """Over the horizon, on the arrivals that `qenv.simulate` has for this seed. It stops early after ``seconds``."""
    model = model_of(scenario)
    tally = empty_tally(model)
    weights = model.weights
    costs: list[float] = []
    began = time.monotonic()
    for key in first_keys(root_key(np.random.default_rng(seed)), 0, episodes):
        path = play_episode(scenario, discipline, key, model.horizon)
        _add(model, tally, path)
        tally.jobs[-1] += path.jobs[-1]
        costs.append(weights @ path.jobs[1:] @ model.cost + path.abandoned.sum(axis=0) @ model.abandonment_cost)
        done = max(len(costs) / episodes, (time.monotonic() - began) / seconds)
        if progress:
            progress(min(done, 1))
        if done >= 1 and len(costs) >= _FEWEST_EPISODES:
            break
    if tally.jobs[:-1].any() and not tally.served.any():
        warnings.warn("no job was ever started", ResultWarning, stacklevel=2)
    return summarise(scenario, [tally], len(costs), np.array(costs), None, Shortfall())


class JobRuns(Runs):
    """`Runs` under a discipline. An engine cannot take on more jobs, so each stretch replays those before it."""

    def __init__(
        self,
        scenario: Scenario,
        discipline: Discipline,
        seed: int,
        *,
        timed: bool = False,
        on_progress: Callable[[], object] = lambda: None,
    ) -> None:
        self.model = model = model_of(scenario)
        self.periods = 0
        self.shortfall = Shortfall()
        self.compiled = False  # It cannot be forked.
        self._scenario = scenario
        self._discipline = discipline
        self._keys = first_keys(root_key(np.random.default_rng(seed)), 0, RUNS)
        self._timed = timed and not discipline.compiled
        self._on_progress = on_progress
        self._took = 0.0
        arrivals = float(model.arrival[:-1].sum(axis=1).mean())
        asking = 0 if discipline.compiled else min(arrivals, 1) * _PER_CALL
        self._per_period = 2 * RUNS * (arrivals * _PER_JOB + model.n_classes * _PER_COUNT + asking)
        self._now = {part: np.zeros((model.n_classes, RUNS), dtype=np.int64) for part in ("jobs", "busy")}

    def now(self, part: str) -> Ints:
        return self._now[part].copy()

    def play(self, periods: int) -> Stretch:
        model = self.model
        tally = empty_tally(model)
        costs, means, queues = [], [], []
        began = time.monotonic()
        for run, key in enumerate(self._keys):
            whole = play_episode(self._scenario, self._discipline, key, self.periods + periods)
            path = Path(*(counts[self.periods :] for counts in whole))
            _add(model, tally, path)
            present, served, abandoned = (each.mean(axis=0) for each in (path.jobs[1:], path.served, path.abandoned))
            costs.append(present @ model.cost + abandoned @ model.abandonment_cost)
            means.append([present, path.jobs[:-1].mean(axis=0) - served, served, abandoned])
            sampled = np.linspace(1, periods, min(periods, _QUEUE_SAMPLES)).astype(int)
            queues.append(path.jobs[sampled] - path.busy[sampled])
            self._now["jobs"][:, run] = path.jobs[-1]
            self._now["busy"][:, run] = path.busy[-1]
        self.periods += periods
        self._took = (time.monotonic() - began) / periods
        self._on_progress()
        return Stretch(periods, [tally], np.array(costs), np.stack(means, axis=2), np.vstack(queues).T)


def _add(model: Model, tally: Tally, path: Path) -> None:
    """The path covers the horizon, or whole cycles."""
    jobs, served, abandoned = (
        counts.reshape(-1, model.periods, model.n_classes) for counts in (path.jobs[:-1], path.served, path.abandoned)
    )
    tally.jobs[:-1] += jobs.sum(axis=0)
    tally.served[:] += served.sum(axis=0)
    tally.abandoned[:] += abandoned.sum(axis=0)
    free = model.capacity[:-1] - served @ model.need
    stranded = (jobs > served).any(axis=2, keepdims=True) & (free >= 0)
    tally.slack[..., STRANDED_UNITS] += (free * stranded).sum(axis=0)
    tally.slack[..., STRANDED_CASES] += stranded.sum(axis=0)
    tally.slack[..., OVERDRAWN_UNITS] -= np.minimum(free, 0).sum(axis=0)
    tally.slack[..., OVERDRAWN_CASES] += (free < 0).sum(axis=0)
