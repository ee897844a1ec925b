"""Intervals from one log. Neighbouring jobs share their luck, so the samples are blocks of time and not jobs."""

import math

import numpy as np

from qenv.events.jobs import Jobs, Schedule
from qenv.scenario.model import Floats, Ints
from qenv.support.statistics import Estimate, half_width

_FEWEST, _MOST = 4, 20
_JOBS_EACH = 10


def blocks_of(jobs: Jobs, *schedules: Schedule, count: int | None = None) -> Ints:
    """Each job's block, by its arrival. By default a block lasts at least twice as long as 99% of the stays."""
    span = jobs.arrival[-1] - jobs.arrival[0]
    if count is None:
        stay = max(float(np.percentile(schedule.wait + jobs.duration, 99)) for schedule in schedules)
        count = int(min(span / max(2 * stay, 1e-9), len(jobs.kind) / _JOBS_EACH, _MOST))
    if count < _FEWEST:
        return np.zeros(len(jobs.kind), dtype=np.int64)
    return np.minimum((jobs.arrival - jobs.arrival[0]) / span * count, count - 1).astype(np.int64)


def block_mean(values: Floats, blocks: Ints) -> Estimate:
    """The mean over jobs. With too few blocks its interval is infinite."""
    return block_ratio(values, np.ones(len(values)), blocks) if len(values) else Estimate(math.nan, math.nan)


def block_ratio(above: Floats, below: Floats, blocks: Ints) -> Estimate:
    """Of two sums over the same jobs, by the delta method."""
    ratio = float(above.sum() / below.sum())
    filled = np.bincount(blocks) > 0
    deviations = np.bincount(blocks, above - ratio * below)[filled] * filled.sum() / below.sum()
    return Estimate(ratio, half_width(deviations) if len(deviations) >= _FEWEST else math.inf)


def block_contrast(first: Floats, second: Floats, blocks: Ints) -> Estimate:
    """The mean over blocks of (first - second) / (first + second), which no single block can swamp."""
    own, other = np.bincount(blocks, first), np.bincount(blocks, second)
    some = own + other > 0
    if some.sum() < _FEWEST:
        return Estimate(0.0, math.inf)
    contrasts = (own - other)[some] / (own + other)[some]
    return Estimate(float(contrasts.mean()), half_width(contrasts))
