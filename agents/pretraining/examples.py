"""Training examples: states of one scenario, each with some actions and their regrets. They are kept in shards."""

import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from baselines.choice import GREEDY, choose
from qenv.periods.dynamics import advance, new_lanes
from qenv.periods.feasibility import count_startable, room_left
from qenv.scenario.keys import Scenario
from qenv.scenario.load import longest_stay
from qenv.scenario.model import Floats, Ints, Model, initial_jobs, model_of, sizes
from qenv.support.errors import InputError
from qenv.support.files import write_atomically

FORMAT_VERSION = 1
ACTIONS = 20  # per state, at most
_EPISODES = 64
_ON_POLICY = 24  # of those episodes never explore
_PERIODS = 16  # of a horizon or a cycle, from which states are kept
_LONG_RUN_PERIODS = (200, 800)  # An episode lasts 20 of the longest mean stay, within these limits.

Allocate = Callable[[int, Ints, Ints], Ints]


class States(NamedTuple):
    """Distinct states in which some job can start."""

    t: Ints
    jobs: Ints  # (state, class)
    busy: Ints
    visits: Floats  # (state, on policy or exploring): about how often in an episode, or per period in the long run

    def at(self, rows: np.ndarray) -> "States":
        return States(*(part[rows] for part in self))


class Examples(NamedTuple):
    scenario: Scenario
    states: States
    started: Ints  # (state, action, class)
    regrets: Floats  # (state, action), as shares of the teacher's cost. NaN pads a state that has fewer actions


def visited_states(
    scenario: Scenario, teacher: Allocate, longest_queues: Ints, count: int, rng: np.random.Generator
) -> States:
    """Up to ``count`` states from the teacher's episodes, most of which explore, so that mistakes are met too.

    An exploring episode now and then follows random logits for a while. In the long run a queue also jumps, to any
    length up to ``longest_queues``.
    """
    model = model_of(scenario)
    periods = int(np.clip(20 * longest_stay(model), *_LONG_RUN_PERIODS)) if model.cycle else model.periods
    kept = set(rng.permutation(model.periods)[:_PERIODS].tolist())
    explores = np.arange(_EPISODES) >= _ON_POLICY
    excursion = (2 * longest_stay(model)) ** rng.random(_EPISODES)  # its mean length
    excursion = np.minimum(excursion, periods / 4 + 1)
    astray = np.zeros(_EPISODES, dtype=bool)
    lanes = new_lanes(model, _EPISODES)
    lanes.jobs[:] = initial_jobs(scenario)[:, None]
    size = sizes(scenario)
    rows = []
    for step in range(periods):
        t = step % model.periods
        if model.cycle:
            jumps = explores & (rng.random(lanes.jobs.shape) < 1.5 / periods)
            lengths = (longest_queues[:, None] + 1) * rng.random(lanes.jobs.shape) ** 2
            lanes.jobs[:] = np.where(jumps, lanes.busy + lengths.astype(np.int64), lanes.jobs)
        jobs, busy = lanes.jobs.T.copy(), lanes.busy.T.copy()
        if t in kept:
            rows.append(np.column_stack([np.full(_EPISODES, t), jobs, busy, explores]))
        if step % 8 == 0:
            logits = rng.normal(0.7, 1, (_EPISODES, len(size)))
        astray = np.where(astray, rng.random(_EPISODES) > 1 / excursion, rng.random(_EPISODES) < 0.15 / excursion)
        wandering = greedy_starts(model, size, logits, t, jobs, busy)
        lanes.served[:] = np.where((astray & explores)[:, None], busy + wandering, teacher(t, jobs, busy)).T
        lanes.keys[:] = rng.integers(2**64, size=_EPISODES, dtype=np.uint64)
        advance(model, t, lanes, 0, _EPISODES)
    return _sample(model, np.vstack(rows), count, rng)


def greedy_starts(model: Model, size: Floats, per_size: Floats, t: int | Ints, jobs: Ints, busy: Ints) -> Ints:
    """The jobs that start if each has this logit per unit of its size."""
    logits = np.repeat((per_size * size)[:, :, None], 2, axis=2)
    order = np.argsort(-size, kind="stable")
    return choose(model, order, logits, jobs - busy, room_left(model, t, busy), GREEDY).started


def _sample(model: Model, rows: Ints, count: int, rng: np.random.Generator) -> States:
    """A row is the period, the jobs, the busy ones, and whether its episode explores."""
    classes = model.n_classes
    t, jobs, busy = rows[:, 0], rows[:, 1 : 1 + classes], rows[:, 1 + classes : -1]
    has_choice = count_startable(model, t, jobs, busy).any(axis=1)
    if model.work_conserving:
        has_choice &= (jobs @ model.need > model.capacity[t]).any(axis=1)
    chosen = rng.permutation(np.flatnonzero(has_choice))[:count]
    _, first, which = np.unique(rows[chosen, :-1], axis=0, return_index=True, return_inverse=True)
    visits = np.zeros((len(first), 2))
    np.add.at(visits, (which.ravel(), rows[chosen, -1]), has_choice.sum() / max(len(chosen), 1))
    visits *= (1 if model.cycle else model.periods) / np.bincount(rows[:, -1])
    distinct = chosen[first]
    return States(t[distinct], jobs[distinct], busy[distinct], visits)


def write_shard(path: Path, shard: list[Examples]) -> None:
    arrays: dict[str, Any] = {
        f"{i}.{name}": array.astype(np.float32 if array.dtype.kind == "f" else np.int32)
        for i, each in enumerate(shard)
        for name, array in (each.states._asdict() | {"started": each.started, "regrets": each.regrets}).items()
    }
    header = {"format_version": FORMAT_VERSION, "scenarios": [each.scenario.to_dict() for each in shard]}
    file = io.BytesIO()
    np.savez_compressed(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    write_atomically(path, file.getvalue())


def read_shard(path: Path) -> list[Examples]:
    with np.load(path) as file:
        header = json.loads(file["header"].tobytes())
        if header["format_version"] != FORMAT_VERSION:
            raise InputError(f"{path} has format version {header['format_version']}. Delete it, to have it made again")
        return [
            Examples(
                Scenario.parse(scenario),
                States(*(file[f"{i}.{name}"] for name in States._fields)),
                file[f"{i}.started"],
                file[f"{i}.regrets"],
            )
            for i, scenario in enumerate(header["scenarios"])
        ]
