"""Server filling against a twin that looks at every job again in every second."""

import numpy as np
import pytest
from samples import system

from baselines.rules.site import server_filling
from qenv.events.dispatch import dispatch
from qenv.events.jobs import Jobs

PERIOD = 3  # seconds


def slowly(schedules, jobs, preemptive, seconds):
    """Each job's start and end. Sizes are in whole numbers, as shares of the peaks' product."""
    peaks = np.max(schedules, axis=1)
    weight, need = peaks.prod() // peaks, jobs.need.astype(int)
    left, start, end = jobs.duration.copy(), np.full(len(need), np.nan), np.full(len(need), np.nan)
    for now in range(seconds):
        capacity = np.array([schedule[now // PERIOD % len(schedule)] for schedule in schedules])
        present, oldest = np.flatnonzero((jobs.arrival <= now) & (left > 0)), []
        for job in present:
            if need[oldest].sum(axis=0) @ weight < capacity @ weight:
                oldest.append(job)
        serving = [] if preemptive else [job for job in present if left[job] < jobs.duration[job]]
        for job in sorted(set(oldest) - set(serving), key=lambda job: (-need[job] @ weight, jobs.kind[job], job)):
            if (need[job] > np.maximum(capacity - need[serving].sum(axis=0), 0)).any():
                break
            serving.append(job)
        start[serving] = np.fmin(start[serving], now)
        left[serving] -= 1
        end[(left == 0) & np.isnan(end)] = now + 1
    return start, end


@pytest.mark.parametrize("preemptive", [False, True])
@pytest.mark.parametrize(
    ("schedules", "needs"),
    [
        ([[8]], [[1], [2], [4], [8]]),
        ([[7]], [[3], [1], [5]]),
        ([[9, 4, 0, 6]], [[2], [1], [5]]),
        ([[8], [5]], [[1, 2], [3, 0], [4, 3], [0, 1]]),
        ([[8, 3], [2, 5]], [[1, 2], [3, 0], [2, 1], [0, 1]]),
    ],
    ids=["nested", "awkward", "shifts", "two resources", "two resources in shifts"],
)
def test_server_filling_follows_its_slow_twin(schedules, needs, preemptive):
    scenario = system(schedules, needs, {"preemptive": preemptive, "horizon": 12})
    for seed in range(6):
        rng = np.random.default_rng(seed)
        kind, arrival = rng.integers(len(needs), size=40), np.sort(rng.integers(0, 30 * (1 + seed), 40))
        jobs = Jobs(arrival.astype(float), rng.integers(1, 9, 40).astype(float), kind, np.array(needs, float)[kind])
        schedule = dispatch(scenario, server_filling(scenario, "server-filling"), jobs, PERIOD)
        expected = slowly(schedules, jobs, preemptive, int(schedule.end.max()) + 1)
        np.testing.assert_equal((schedule.start, schedule.end), expected)


@pytest.mark.parametrize("preemptive", [False, True])
def test_200_000_equal_jobs_on_20_000_servers_each_take_the_place_of_an_earlier_one(preemptive):
    scenario, job = system([20_000], [[1]], {"preemptive": preemptive}), np.arange(200_000)
    jobs = Jobs(job * 1.0, np.full(len(job), 30_000.0), 0 * job, np.ones((len(job), 1)))
    schedule = dispatch(scenario, server_filling(scenario, "server-filling"), jobs, 60.0)
    assert (schedule.start == job // 20_000 * 30_000 + job % 20_000).all()
