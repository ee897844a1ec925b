import heapq
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import named, one_class, random_spec

import baselines
import qbench as api
import qenv
from baselines import names, registry
from qbench.studies.replay.measures import measure
from qenv.events.dispatch import dispatch
from qenv.events.drawn import drawn_jobs
from qenv.events.jobs import Jobs
from qenv.scenario.model import real_needs


def by_name(name, scenario):
    return names.make(name, scenario, 0, registry.EVERYWHERE, registry.REPLAY)


def starts(policy, needs, durations, servers=4, preemptive=False):
    """Jobs that arrive a second apart, from second 0."""
    n, scenario = len(needs), one_class(servers, 10, {"preemptive": preemptive})
    jobs = Jobs(
        np.arange(n, dtype=float), np.array(durations, float), np.zeros(n, int), np.array(needs, float)[:, None]
    )
    return dispatch(scenario, by_name(policy, scenario) if isinstance(policy, str) else policy, jobs, 1.0)


def test_fcfs_with_unit_needs_follows_the_textbook_recursion():
    rng, free, waits = np.random.default_rng(0), [0.0] * 3, []
    durations = rng.exponential(2.8, 2000).round()  # Rounding brings ties and zero-length jobs.
    for arrival, duration in enumerate(durations):
        waits.append(max(free[0] - arrival, 0))
        heapq.heapreplace(free, arrival + waits[-1] + duration)
    assert starts("fcfs", [1] * 2000, durations, servers=3).wait.tolist() == waits


def test_the_head_blocks_under_fcfs_but_not_under_first_fit():
    assert starts("fcfs", [3, 4, 1], [10, 10, 10]).start.tolist() == [0, 10, 20]
    assert starts("first-fit", [3, 4, 1], [10, 10, 10]).start.tolist() == [0, 12, 2]


def test_server_filling_serves_the_biggest_of_the_oldest_jobs_that_could_fill_it():
    schedule = starts("server-filling", [1, 4, 2], [10, 10, 10], preemptive=True)
    assert (schedule.start.tolist(), schedule.end.tolist(), schedule.wait.tolist()) == (
        [0, 1, 11],
        [20, 11, 21],
        [10, 0, 9],
    )
    assert starts("server-filling", [1, 4, 2], [10, 10, 10]).start.tolist() == [0, 10, 20]


class InPython:
    def __init__(self, allocate):
        self.allocate = allocate


@pytest.mark.parametrize("seed", range(16))
def test_replay_follows_a_period_by_period_twin_for_compiled_and_python_policies(seed):
    spec = random_spec(seed, extended=seed % 2) | {"horizon": 600}
    scenario, k = qenv.load_scenario(spec), len(spec["classes"])
    scenario = scenario.replace(service=[0.6] * k, arrival=[0.4] * k)
    plain = scenario.replace(abandonment=[0] * k, becomes=[{}] * k, becomes_waiting=[{}] * k)
    jobs = drawn_jobs(plain, 1.0, range(30), np.random.default_rng(seed))
    rule = baselines.make_policy("idle-avoid", scenario)
    left, ends = jobs.duration.copy(), np.full(len(jobs.kind), np.nan)
    for t in range(600):
        queues = [np.flatnonzero((jobs.kind == c) & (jobs.arrival <= t) & (left > 0)) for c in range(k)]
        busy = [(left[q] < jobs.duration[q]).sum() * (not scenario.preemptive) for q in queues]
        for queue, count in zip(queues, rule.allocate(t, [list(map(len, queues))], [busy])[0], strict=True):
            left[queue[:count]] -= 1
        ends[(left == 0) & np.isnan(ends)] = t + 1
    for policy in (rule, InPython(rule.allocate)):
        np.testing.assert_equal(dispatch(scenario, policy, jobs, 1.0).end, ends)


@pytest.mark.parametrize("preemptive", [False, True])
@pytest.mark.parametrize("name", ["fcfs", "first-fit", "server-filling", "cmu", "random"])
def test_real_needs_never_exceed_the_capacity_and_every_job_finishes(name, preemptive):
    rng, scenario = np.random.default_rng(0), named("three-class").replace(preemptive=preemptive)
    kind = rng.integers(0, 3, 300)
    need = (real_needs(scenario)[kind] * rng.choice([0.5, 1, 1.5], (300, 1))).clip(max=4)
    jobs = Jobs(np.sort(rng.uniform(0, 100, 300)), rng.exponential(1, 300), kind, need)
    policy = by_name(name, scenario)
    start, end, wait, *_ = schedule = dispatch(scenario, policy, jobs, 1.0)
    assert end - jobs.arrival == pytest.approx(wait + jobs.duration) and (start >= jobs.arrival).all()
    assert measure(scenario, 1.0, jobs, schedule, 100).utilisation[0] <= 1
    assert preemptive or max(need[(start <= t) & (t < end)].sum() for t in start) <= 4


def test_a_policy_that_never_serves_is_stopped():
    assert np.isnan(starts(InPython(lambda t, jobs, busy: busy), [1, 1], [1, 1]).end).all()


SHIFTS = one_class([1, 1, 3, 3, 3, 3], 2, {"preemptive": False, "period": "1s"}, arrival=0.1)
BURST = pd.DataFrame({"arrival_s": [0, 0.1, 0.2, 0.3], "duration_s": 10})


def burst_starts(policy):
    result = api.replay(BURST, SHIFTS, {"mine": policy})
    return result.outcomes[0].schedule.start.tolist(), [text for text in result.warnings if "clock" in text]


def test_a_policys_clock_runs_through_a_cycle_that_is_longer_than_the_horizon():
    late_shift = InPython(lambda t, jobs, busy: np.minimum(jobs, 3) if t == 4 else busy)
    assert burst_starts(late_shift) == ([4, 4, 4, 16], [])


@pytest.mark.parametrize(
    "policy",
    ["cmu", "fluid", lambda scenario: InPython(baselines.make_policy("cmu", scenario).allocate)],
    ids=["compiled", "named", "factory"],
)
def test_a_policy_that_is_made_for_a_replay_uses_the_shifts_past_the_horizon(policy):
    assert burst_starts(policy) == ([0, 2, 2, 10], [])


def test_a_policy_that_knows_only_the_horizon_repeats_it_with_a_warning():
    rule = baselines.make_policy("cmu", SHIFTS)
    for policy in (InPython(rule.allocate), qenv.as_policy(rule, SHIFTS)):
        began, (warning,) = burst_starts(policy)
        assert began == [0, 10, 20, 30] and "no answer for period 2" in warning and "a horizon of 6 or more" in warning


def test_the_command_reports_costs_waits_and_one_record_per_job(qbench):
    Path("log.csv").write_text("submit_s,start_s,end_s,gpus\n0,0,120,2\n60,120,180,1\n60,120,,1\n70,70,80,9\n")
    Path("s.json").write_text(json.dumps(named("no-preemption").to_dict()))
    assert "--period" in qbench.error("replay", "log.csv", "--scenario", "s.json")
    options = [
        "--period",
        "1min",
        "--policy",
        "fcfs",
        "--policy",
        "optimal",
        "--policy",
        "ppo",
        "--steps",
        500,
        "--out",
        "jobs.csv",
    ]
    result = qbench.json("replay", "log.csv", "--scenario", "s.json", *options)
    fcfs = result["policies"][0]
    assert (fcfs["cost"], fcfs["mean_wait_seconds"], fcfs["utilisation"], fcfs["unfinished"]) == (
        5 * 2 + 2 + 2,
        40,
        {"servers": 1},
        1,
    )
    assert [job["p95_wait_seconds"] for job in fcfs["classes"]] == [0, 60] and result["skipped"] == {
        "needs more than the capacity": 1
    }
    records = pd.read_csv("jobs.csv")
    assert len(records) == 9 and records[["row", "start_seconds"]][:3].to_numpy().tolist() == [
        [2, 0],
        [3, 120],
        [4, 120],
    ]


def test_jobs_drawn_for_the_prediction_cost_what_the_model_says():
    # Arrivals stop early and the queue drains within the horizon, so both count every job's whole stay.
    scenario = named("two-server").replace(
        horizon=150, initial=[0, 0], arrival=[[p] * 20 + [0] * 130 for p in (0.2, 0.3)]
    )
    rule, rng = baselines.make_policy("cmu", scenario), np.random.default_rng(0)
    draws = (drawn_jobs(scenario, 60.0, range(20), rng) for _ in range(600))
    costs = np.array([measure(scenario, 60.0, jobs, dispatch(scenario, rule, jobs, 60.0), 0).cost for jobs in draws])
    assert costs.mean() == pytest.approx(baselines.evaluate(scenario, rule), abs=4 * costs.std() / len(costs) ** 0.5)
