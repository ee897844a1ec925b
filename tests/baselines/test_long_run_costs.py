"""The long-run optimum, a policy's long-run cost, and the fluid bound."""

import copy

import numpy as np
import pytest
from chain import Chain
from samples import LONG_RUN, for_ever, named, one_class, system, ward

import baselines
import qbench
import qenv

SHIFTS = qenv.load_scenario(
    {
        "servers": [3, 3, 2],
        "horizon": 6,
        "preemptive": False,
        "classes": [
            {"name": "a", "need": 2, "arrival": [0.3, 0.1], "service": 0.4, "cost": 3, "becomes": {"b": 0.1}},
            {
                "name": "b",
                "need": 1,
                "arrival": 0.5,
                "service": 0.5,
                "cost": 1,
                "abandonment": 0.1,
                "abandonment_cost": 9,
            },
        ],
    }
)


@pytest.mark.slow
@pytest.mark.parametrize("name", LONG_RUN)
def test_the_optimum_matches_the_independent_solver(name):
    scenario = for_ever(name)
    best = baselines.solve(scenario)
    assert abs(best.cost - LONG_RUN[name]) <= best.error_bound <= 1e-4 * best.cost
    assert baselines.evaluate(scenario, best.policy) == pytest.approx(LONG_RUN[name], rel=1e-4)
    assert 0 < baselines.fluid_bound(scenario) < best.cost


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [for_ever("two-server"), SHIFTS], ids=["preemptive", "shifts and abandonment"])
def test_costs_per_period_are_the_growth_of_costs_over_a_horizon(scenario):
    endless = scenario.replace(objective="long-run")
    short, long = (scenario.replace(objective="total", horizon=horizon) for horizon in (900, 960))

    def growth(cost):
        return (cost(long) - cost(short)) / 60

    def under_a_rule(system):
        return baselines.evaluate(system, baselines.make_policy("idle-avoid", system), tolerance=1e-7)

    def optimum(system):
        return baselines.solve(system, tolerance=1e-7).cost

    for cost in (optimum, under_a_rule, baselines.fluid_bound):
        assert cost(endless) == pytest.approx(growth(cost), rel=1e-4), cost.__name__


def test_one_server_has_the_cost_and_the_relative_values_of_its_chain():
    # With arrivals 0.3 and service 0.4 the mean is 2.1, and a queue of n costs n (n − 1) / 0.2 + 6 n above that.
    best = baselines.solve(one_class(1, 5, {"objective": "long-run"}, arrival=0.3, service=0.4), tolerance=1e-7)
    assert best.cost == pytest.approx(2.1, rel=1e-6)
    assert best.value(10**9, [[0], [1], [3]], [[0]] * 3) == pytest.approx([0, 6, 48], abs=1e-3)


def test_the_mean_regret_is_the_gap():
    best, rule = baselines.solve("two-pool", tolerance=1e-6), baselines.make_policy("idle-avoid", "two-pool")
    run = qenv.simulate("two-pool", rule, trajectories=True)
    paths = (run.job_paths[:, :-1], run.busy_paths[:, :-1], run.allocation_paths)
    regret = best.regret(0, *(path.reshape(-1, 2) for path in paths))
    assert regret.mean() == pytest.approx(baselines.evaluate("two-pool", rule) - best.cost, rel=0.15)


def test_caps_do_not_hide_a_policy_that_cannot_keep_up():
    top = {"arrival_trials": 5, "objective": "long-run"}
    scenario = system([15], [[2], [1]], top, arrival=[0.26, 1], service=[0.35, 0.7], cost=[1, 0.8])
    with pytest.raises(qenv.UnstableError, match="'c0'"):
        baselines.evaluate(scenario, baselines.make_policy("priority:c1>c0", scenario))


@pytest.mark.parametrize(
    "scenario",
    [
        ward(10, 10, 5),
        system([3], [[2]], {"objective": "long-run"}, arrival=[0.6]),
        system([1], [[1], [1]], {"objective": "long-run"}, arrival=[0.2, 0.4], cost=[1, 0], becomes=[{}, {"c0": 0.01}]),
    ],
    ids=["a load of 1", "a third of the servers can never be used", "the class that piles up is free"],
)
def test_where_no_policy_keeps_up_there_is_no_optimum(scenario):
    with pytest.raises(qenv.UnstableError, match="no policy can keep up"):
        baselines.solve(scenario)


def test_jobs_that_only_abandon_cost_their_mean_patience():
    scenario = one_class(1, 5, {"objective": "long-run"}, arrival=0.3, service=0, abandonment=0.1)
    assert baselines.solve(scenario).cost == pytest.approx(3, rel=1e-4)


@pytest.mark.slow
def test_a_queue_that_can_never_drain_is_refused():
    scenario = one_class(1, 5, {"objective": "long-run"}, arrival=1, service=1)
    with pytest.raises(qenv.TooLargeError, match="where the system starts"):
        baselines.solve(scenario)
    with pytest.raises(qenv.TooLargeError, match="where the system starts") as caught:
        baselines.evaluate(scenario, baselines.make_policy("cmu", scenario))
    assert not isinstance(caught.value, qenv.UnstableError)


def test_a_large_system_is_refused_with_the_alternative():
    with pytest.raises(qenv.TooLargeError, match="Simulation works"):
        baselines.solve(for_ever("gpu-cluster"))


def test_a_policy_decides_in_any_period_as_at_that_place_in_the_cycle():
    policy, jobs = baselines.solve(SHIFTS.replace(objective="long-run")).policy, [[2, 3], [1, 500]]
    for t in range(6):
        assert np.array_equal(policy.allocate(t, jobs, [[0, 0]] * 2), policy.allocate(6000 + t, jobs, [[0, 0]] * 2))


class Freezing:
    """It stops for good at a queue that no simulation reaches."""

    def allocate(self, t, jobs, busy):
        return np.where(jobs < 23, np.minimum(jobs, 2), busy)


def test_a_policy_that_breaks_down_at_long_queues_is_given_no_cost():
    scenario = ward(2, 0.9, 4)
    assert qenv.simulate(scenario, Freezing(), episodes=10).stable
    with pytest.raises(qenv.UnstableError, match=r"may have no long-run cost.*unable to clear a long") as caught:
        baselines.evaluate(scenario, Freezing(), tolerance=1e-9)
    assert isinstance(caught.value, qenv.TooLargeError) and str(copy.deepcopy(caught.value)) == str(caught.value)
    result = qbench.compare(scenario, [Freezing(), "cmu"], tolerance=1e-9, episodes=10).to_dict()
    assert [(row["cost"] is None, row["stable"]) for row in result["policies"]] == [(True, None), (False, True)]


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-4, 0.2])
@pytest.mark.parametrize(("name", "cost"), [("cheap-class", 120_000.4), ("busy-pair", 6.38404)])
def test_caps_neither_shed_a_cheap_class_nor_hide_a_heavy_load(name, cost, tolerance):
    scenario = named(f"long-run/{name}")
    best = baselines.solve(scenario, tolerance=tolerance)
    rule = baselines.evaluate(scenario, baselines.make_policy("cmu", scenario), tolerance=tolerance)
    assert abs(best.cost - cost) <= best.error_bound <= tolerance * cost and abs(rule - cost) <= rule.error_bound
    assert qenv.simulate(scenario, best.policy, episodes=10).stable


@pytest.mark.slow
@pytest.mark.parametrize("urgent", [10_000, 100])
def test_a_drain_past_the_first_caps_counts(urgent):
    chain = Chain(1, (1, 1), (0.2, 0.04), (0.5, 0.1), (urgent, 1), box=(300, 40))
    drains = chain.jobs[1] >= 6
    first = (chain.jobs[0] > 0) & ~drains
    second = (chain.jobs[1] > 0) & ~first
    cost = chain.long_run_cost({(1, 0): first, (0, 1): second, (0, 0): ~first & ~second})
    scenario = named("long-run/late-drain").replace(cost=[urgent, 1])
    for tolerance in (1e-4, 0.2):
        found = baselines.evaluate(scenario, baselines.make_policy("cmu+drain:batch=6", scenario), tolerance=tolerance)
        assert abs(found - cost) <= found.error_bound


def test_the_unit_of_cost_does_not_matter():
    found = baselines.solve(named("long-run/busy-pair").replace(cost=[1e-13]))
    assert abs(found.cost - 6.38404e-13) <= found.error_bound < 1e-16


def test_a_tolerance_that_rounding_rules_out_is_refused():
    with pytest.raises(qenv.TooLargeError, match="finer than rounding allows"):
        baselines.solve(named("long-run/busy-pair"), tolerance=1e-11)


def test_a_figure_that_the_simulation_contradicts_is_refused(monkeypatch):
    monkeypatch.setattr("baselines.exact.average_cost.overflow._MARKUP", 0)
    monkeypatch.setattr("baselines.exact.average_cost.solver._PAST_CAPS", 10)
    monkeypatch.setattr("baselines.exact.average_cost.solver._RETRIES", 0)
    scenario = named("long-run/busy-pair")
    with pytest.raises(qenv.TooLargeError, match=r"on capped queues, but 6\.\d+ ± [\d.]+ in simulation"):
        baselines.solve(scenario)
    with pytest.raises(qenv.UnstableError, match="on capped queues, but"):
        baselines.evaluate(scenario, baselines.make_policy("cmu", scenario))


@pytest.mark.parametrize(
    ("servers", "arrival", "tolerance"),
    [
        ([8] * 2 + [0] * 160 + [8] * 6, [0] * 2 + [0.3] * 10 + [0] * 156, 1e-4),
        ([4] * 4 + [1] * 16 + [4] * 4, [0.1] * 4 + [1.5] * 4 + [0.1] * 16, 0.2),
        ([6] * 4 + [0] * 40 + [6] * 4, [0] * 4 + [0.5] * 10 + [0] * 34, 0.01),
    ],
    ids=["closed for a week", "a night shift", "closed for two days"],
)
def test_a_queue_that_peaks_in_the_middle_of_the_cycle_counts(servers, arrival, tolerance):
    cycle = len(servers)
    finite = one_class(servers, cycle, {"arrival_law": "poisson"}, arrival=arrival, service=0.9)
    short, long = (baselines.solve(finite.replace(horizon=n * cycle), tolerance=1e-9).cost for n in (4, 5))
    found = baselines.solve(finite.replace(objective="long-run"), tolerance=tolerance)
    assert abs(found.cost - (long - short) / cycle) <= found.error_bound


def test_costly_events_too_rare_for_the_simulation_do_not_contradict_the_solver():
    top = {"objective": "long-run"}
    changes = {"becomes_waiting": [{"c1": 1e-5}, {}]}
    scenario = system([1], [[1], [1]], top, arrival=[0.3, 0], service=[0.9, 0.5], cost=[1, 1e5], **changes)
    assert baselines.solve(scenario).cost > 1.05 * 0.3 * 0.7 / 0.6  # That is the cost without any change of class.
    rare = system([1], [[1], [1]], top, arrival=[0.2, 1e-8], service=[0.5, 0.5])
    assert baselines.solve(rare).cost == pytest.approx(0.2 * 0.8 / 0.3, rel=1e-4)


def test_a_rare_and_costly_drain_counts_at_a_loose_tolerance():
    classes = [
        {"name": "rare", "need": 2, "arrival": 0.016, "service": 0.053, "cost": 1},
        {"name": "costly", "need": 1, "arrival": 1.03, "service": 0.51, "cost": 29_000},
    ]
    keys = {"servers": 4, "horizon": 48, "objective": "long-run", "arrival_law": "poisson", "classes": classes}
    rule = baselines.make_policy("cmu+drain:rare=8", keys)
    loose, tight = (baselines.evaluate(keys, rule, tolerance=tolerance) for tolerance in (1e-3, 1e-5))
    plain = baselines.evaluate(keys, baselines.make_policy("cmu", keys), tolerance=1e-5)
    assert abs(loose - tight) <= loose.error_bound + tight.error_bound < tight - plain
