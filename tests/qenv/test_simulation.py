import tracemalloc

import numpy as np
import pytest
from samples import named, one_class, random_spec
from scipy import stats

import baselines
import qenv


class InPython:
    def __init__(self, allocate):
        self.allocate = allocate


@pytest.fixture(autouse=True)
def default_threads():
    yield
    qenv.set_threads(None)


@pytest.mark.parametrize(
    ("name", "rule"),
    [("two-server", "optimal"), ("long-stays", "optimal"), ("icu-shifts", "max-weight"), ("gpu-cluster", "idle-avoid")],
)
def test_threads_batches_and_python_policies_give_identical_results(name, rule):
    policy = baselines.make_policy(rule, name)
    expected = qenv.simulate(name, policy, 700, seed=4)
    for threads, batch, player in ((1, 1, policy), (3, 37, policy), (2, 300, InPython(policy.allocate))):
        qenv.set_threads(threads)
        np.testing.assert_equal(vars(qenv.simulate(name, player, 700, seed=4, batch_size=batch)), vars(expected))


def test_every_policy_meets_the_same_arrivals():
    scenario = named("gpu-cluster").replace(service=[0] * 6)  # Nobody leaves, so jobs count the arrivals.
    paths = [
        qenv.simulate(scenario, baselines.make_policy(p, scenario), 20, trajectories=True) for p in ("cmu", "random")
    ]
    assert (paths[0].job_paths == paths[1].job_paths).all()
    assert (paths[0].allocation_paths != paths[1].allocation_paths).any()


@pytest.mark.parametrize("seed", range(30))
def test_no_job_is_lost_or_invented(seed):
    scenario = qenv.load_scenario(random_spec(seed, extended=True))
    k = len(scenario.classes)
    scenario = scenario.replace(horizon=8, service=[0] * k, arrival=[[1, 0]] * k)
    run = qenv.simulate(scenario, baselines.make_policy("random", scenario), 200, seed, trajectories=True)
    arrived = np.resize([k * scenario.arrival_trials, 0], 8)
    np.testing.assert_allclose(np.diff(run.jobs.sum(axis=1)), arrived - run.abandoned.sum(axis=1), atol=1e-9)
    assert (run.busy_paths <= run.job_paths).all()
    if not scenario.preemptive:
        assert (run.busy_paths[:, 1:].sum(axis=2) == run.allocation_paths.sum(axis=2)).all()
    assert run.cost_by_class.sum() == pytest.approx(run.mean)


def test_stranded_capacity_and_overtime_are_in_servers():
    scenario = one_class([5, 3, "9/2"], 3, {"preemptive": False}, need=2, service=0, initial=3)
    run = qenv.simulate(scenario, baselines.make_policy("cmu", scenario), 5)
    assert (run.stranded.ravel().tolist(), run.overtime.ravel().tolist()) == ([1, 0, 0.5], [0, 1, 0])


@pytest.mark.parametrize("episodes", [5, 2000])
def test_the_interval_is_students(episodes):
    run = qenv.simulate("two-server", baselines.make_policy("cmu", "two-server"), episodes)
    assert run.ci95 == pytest.approx(stats.t.ppf(0.975, episodes - 1) * stats.sem(run.costs), rel=1e-5)


@pytest.mark.parametrize("measure", [qenv.simulate, baselines.evaluate])
@pytest.mark.parametrize(
    ("allocate", "cause"),
    [
        (lambda t, jobs, busy: jobs, "uses 6 servers"),
        (lambda t, jobs, busy: jobs + 1, "must be from 0"),
        (lambda t, jobs, busy: jobs / 3, "whole numbers"),
        (lambda t, jobs, busy: jobs[0], "shape"),
    ],
)
def test_an_infeasible_allocation_is_an_error(measure, allocate, cause):
    with pytest.raises(qenv.InputError, match=cause):
        measure("two-server", InPython(allocate))


def test_a_rule_made_for_another_scenario_is_checked_too():
    with pytest.raises(qenv.InfeasibleActionError):
        qenv.simulate("two-server", baselines.make_policy("cmu", "backlog"))


def test_memory_does_not_grow_with_episodes_times_horizon():
    scenario = named("two-server").replace(horizon=1000)
    rule = baselines.make_policy("cmu", scenario)
    qenv.simulate(scenario, rule, 2)
    qenv.set_threads(2)
    tracemalloc.start()
    qenv.simulate(scenario, rule, 20_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 1000 / 4
