"""What ``ResourceQueueJobs-v0`` shows: a row for each visible waiting job, and then the system as a whole.

Every entry lies between 0 and 1. docs/environment.md lists them.
"""

import math
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from qenv.events.cycles import capacity_cycle
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, model_of
from qenv.support.jit import helper, kernel

SHOWN, FITS, REQUEST, WAITED, COST, MEAN_DURATION, NEED = range(7)  # A job's entries. NEED is one per resource.
N_WAITING, N_RUNNING, CAPACITY = range(3)  # The system's. CAPACITY is one per resource, and the profile follows it.
PROFILE_SECONDS = (0, *(60 * 2**i for i in range(14)))
MOST_VISIBLE = 100_000
_LOG_SCALE = 16  # Times and counts are shown as log(1 + x) over this: up to 103 days.


class Scales(NamedTuple):
    peak: Floats  # per resource: the most servers that any shift has
    cost: Floats  # per class, as it is shown
    mean_duration: Floats


class Columns(NamedTuple):
    """Arrays that are indexed by job."""

    need: Floats  # (job, resource), in servers
    request: Floats
    since: Floats  # when it arrived, or for a running job when it started
    job_class: Ints


def scales_of(scenario: Scenario) -> Scales:
    model = model_of(scenario)
    return Scales(
        peak=np.maximum(capacity_cycle(scenario).max(axis=0), 1e-12),
        cost=model.cost / (model.cost.max() or 1),
        mean_duration=np.minimum(np.log1p(1 / np.maximum(model.service, 1e-9)) / _LOG_SCALE, 1),
    )


def job_width(n_resources: int) -> int:
    return NEED + n_resources


def observation_space(n_resources: int, visible: int) -> spaces.Box:
    size = visible * job_width(n_resources) + CAPACITY + n_resources * (1 + len(PROFILE_SECONDS))
    return spaces.Box(0, 1, (size,), np.float32)


@kernel
def observe_jobs(
    scales: Scales,
    now: float,
    free: Floats,
    capacity: Floats,
    queue: Columns,
    waiting: Ints,
    first: int,
    service: Columns,
    running: Ints,
    observation: NDArray[np.float32],
    mask: NDArray[np.bool_],
) -> None:
    """Fill in a zeroed observation and mask, but for the mask's last entry. It shows ``waiting[first:]``."""
    n_resources = len(free)
    width = NEED + n_resources
    visible = len(mask) - 1
    for slot in range(min(visible, len(waiting) - first)):
        job = waiting[first + slot]
        row = observation[slot * width : (slot + 1) * width]
        mask[slot] = True
        for r in range(n_resources):
            row[NEED + r] = min(queue.need[job, r] / scales.peak[r], 1)
            mask[slot] &= queue.need[job, r] <= free[r]
        row[SHOWN] = 1
        row[FITS] = mask[slot]
        row[REQUEST] = _log_scaled(queue.request[job]) if queue.request[job] > 0 else 0
        row[WAITED] = _log_scaled(now - queue.since[job])
        row[COST] = scales.cost[queue.job_class[job]]
        row[MEAN_DURATION] = scales.mean_duration[queue.job_class[job]]

    system = observation[visible * width :]
    system[N_WAITING] = _log_scaled(len(waiting))
    system[N_RUNNING] = _log_scaled(len(running))
    for r in range(n_resources):
        system[CAPACITY + r] = min(capacity[r] / scales.peak[r], 1)
        # The availability profile: the share that is free at each of these times, if running jobs end as requested.
        profile = system[CAPACITY + n_resources + r * len(PROFILE_SECONDS) :][: len(PROFILE_SECONDS)]
        profile[0] = free[r] / scales.peak[r]
        for job in running:
            if service.request[job] > 0:
                left = service.request[job] - (now - service.since[job])
                step = 1
                while step < len(profile) and left > PROFILE_SECONDS[1] << (step - 1):
                    step += 1
                if step < len(profile):
                    profile[step] += service.need[job, r] / scales.peak[r]
        total = 0.0
        for step in range(len(profile)):
            total += profile[step]
            profile[step] = min(total, 1)


@helper
def _log_scaled(value: float) -> float:
    return min(math.log1p(value) / _LOG_SCALE, 1)
