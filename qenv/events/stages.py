"""Drawing what becomes of a job that has arrived: its duration, its patience and its later stages."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qenv.events.jobs import Jobs
from qenv.scenario.keys import Scenario
from qenv.scenario.laws import Law
from qenv.scenario.model import SERVED, WAITING, Floats, Ints, model_of, real_needs
from qenv.support.errors import InputError
from qenv.support.statistics import share_of

Quantile = Callable[[Floats], Floats]
_MOST_STAGES = 60  # per job, on average


class StageLaws(NamedTuple):
    """By SERVED or WAITING, and class: how long a stage lasts, and what comes next."""

    quantile: Sequence[Sequence[Quantile]]  # of the duration and of the patience, in seconds
    mean: Floats
    then: Floats  # (SERVED or WAITING, from, to): the chance of going on. The rest leave
    need: Floats


@functools.lru_cache(maxsize=8)
def stage_laws(scenario: Scenario, period: float, in_periods: bool) -> StageLaws:
    """``in_periods``, they are the model's geometric laws. Otherwise a chance per period stands for a rate."""
    model = model_of(scenario)
    leaves = np.array([model.service, model.abandonment])
    changes = (1 - leaves)[..., None] * model.change
    ends = np.minimum(leaves + changes.sum(axis=2), 1)
    then = share_of(changes, ends[..., None])
    with np.errstate(divide="ignore"):
        mean = period / ends
    if in_periods:
        geometric = [[functools.partial(_geometric, chance, period) for chance in own] for own in ends]
        return StageLaws(geometric, mean, then, real_needs(scenario))
    for k, job in enumerate(scenario.classes):
        if job.duration:
            mean[SERVED, k] = job.duration.mean
            then[SERVED, k] = [job.then.get(name, 0) for name in scenario.names]
        if job.patience is not None:  # Giving up competes with changing class.
            mean[WAITING, k] = job.patience / (1 + job.patience * model.change[WAITING, k].sum() / period)
            then[WAITING, k] = model.change[WAITING, k] * mean[WAITING, k] / period
    served = [(job.duration or Law(own)).quantile for job, own in zip(scenario.classes, mean[SERVED], strict=True)]
    return StageLaws((served, [Law(own).quantile for own in mean[WAITING]]), mean, then, real_needs(scenario))


def _geometric(chance: float, period: float, levels: Floats) -> Floats:
    """The trials until a success, of a period each."""
    if chance == 0:
        return np.full(len(levels), np.inf)
    with np.errstate(divide="ignore"):
        return np.asarray((np.floor(np.log1p(-levels) / np.log1p(-chance)) + 1) * period)


def stages_per_job(laws: StageLaws) -> Floats:
    """Per class in which it arrives: the mean number of a job's stages, if it is served."""
    return _over_stages(laws, np.ones(len(laws.need)))


def work_per_job(laws: StageLaws) -> Floats:
    """(class in which it arrives, resource): a job's mean server-seconds. A stage that never ends counts as none."""
    return _over_stages(laws, np.nan_to_num(laws.mean[SERVED], posinf=0)[:, None] * laws.need)


def _over_stages(laws: StageLaws, amounts: Floats) -> Floats:
    """The solution of x = amounts + then · x."""
    return np.linalg.solve(np.eye(len(amounts)) - laws.then[SERVED] * (1 - 1e-12), amounts)


def drawn_times(laws: StageLaws, status: int, kind: Ints, levels: Floats) -> Floats:
    """Durations or patience times, from uniform ``levels``."""
    times = np.full(len(kind), np.inf)
    for k in np.flatnonzero(np.isfinite(laws.mean[status])).tolist():
        own = kind == k
        times[own] = laws.quantile[status][k](levels[own])
    return times


def with_stages(laws: StageLaws, arrival: Floats, kind: Ints, duration: Floats, levels: Floats, seed: int) -> Jobs:
    """These arrivals as `Jobs`. ``levels`` are uniform, and give their patience. More arrivals change no earlier one.

    Whether a job is served or waits depends on the policy, so each stage gets a successor for either case.
    """
    is_impatient = bool(np.isfinite(laws.mean[WAITING]).any())
    patience = drawn_times(laws, WAITING, kind, levels) if is_impatient else None
    if not laws.then.any():
        return Jobs(arrival, duration, kind, laws.need.take(kind, axis=0), patience=patience)

    n_rows = len(kind)
    jobs = [np.arange(n_rows)]
    kinds = [kind]
    befores = [np.arange(n_rows)]
    in_queue = [np.zeros(n_rows, dtype=bool)]
    time_levels = []
    thresholds = laws.then.cumsum(axis=2)
    while len(kinds[-1]):
        draws = np.random.default_rng([seed, len(kinds)]).random((len(kinds[-1]), 2, 3))  # (row, status, use)
        following = np.column_stack(
            [(draws[:, s, :1] >= thresholds[s, kinds[-1]]).sum(axis=1) for s in (SERVED, WAITING)]
        )
        row, status = np.nonzero(following < len(laws.need))
        befores.append(n_rows - len(kinds[-1]) + row)
        jobs.append(jobs[-1][row])
        kinds.append(following[row, status])
        in_queue.append(status == WAITING)
        time_levels.append(draws[row, status, 1:])
        n_rows += len(row)
        if n_rows > _MOST_STAGES * (len(kind) + 100) or len(kinds) > 100 * _MOST_STAGES:
            raise InputError(
                f"jobs can change class over {_MOST_STAGES} times each in this scenario, which is too often to play "
                "them one by one"
            )

    job, all_kinds, later_levels = np.concatenate(jobs), np.concatenate(kinds), np.concatenate(time_levels)
    later = all_kinds[len(kind) :]
    order = np.argsort(job, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(n_rows)
    if patience is not None:
        patience = np.append(patience, drawn_times(laws, WAITING, later, later_levels[:, WAITING]))[order]
    return Jobs(
        arrival=arrival[job[order]],
        duration=np.append(duration, drawn_times(laws, SERVED, later, later_levels[:, SERVED]))[order],
        kind=all_kinds[order],
        need=laws.need.take(all_kinds[order], axis=0),
        patience=patience,
        follows=(place - place[np.concatenate(befores)])[order],
        in_queue=np.concatenate(in_queue)[order],
    )
