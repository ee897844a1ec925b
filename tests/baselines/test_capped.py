"""Solving and evaluating to a tolerance, and the optimum's values and regrets."""

import re
import tracemalloc
import warnings

import numpy as np
import pytest
from samples import CAPPED, REFERENCE, named, one_class, random_spec, system
from twin import Twin

import baselines
import qenv
from baselines.exact import values
from baselines.exact.bounds import solve_on
from baselines.exact.single_job import single_job_costs
from baselines.exact.size import size_of
from baselines.exact.solver import solve_within
from baselines.exact.space import arrival_cuts, capped_space, space_of
from qenv.scenario.model import initial_jobs, model_of
from qenv.support.budgets import SolverBudget


def crowded(seed):
    """A tiny scenario with every feature, run for long enough that queues pass small caps."""
    spec = random_spec(seed, extended=seed % 3 > 0)
    scenario = qenv.load_scenario(spec | {"horizon": 4 if len(spec["classes"]) == 3 else 8})
    return scenario.replace(arrival_law="poisson", horizon=3) if seed % 5 == 0 else scenario


def on_caps(scenario, caps, tail):
    model = model_of(scenario)
    size = size_of(
        capped_space(
            space_of(model, initial_jobs(scenario)),
            np.asarray(caps),
            arrival_cuts(model.trials, model.arrival[:-1], tail),
        )
    )
    return size, solve_on(size, initial_jobs(scenario), single_job_costs(model))


@pytest.mark.slow
@pytest.mark.parametrize("name", CAPPED)
def test_the_medium_scenarios_match_the_independent_solver(name):
    best = baselines.solve(name, tolerance=1e-4)
    assert 0 < best.error_bound <= 1e-4 * best.cost
    assert abs(best.cost - CAPPED[name]) <= best.error_bound
    run = qenv.simulate(name, best.policy, 10_000)
    assert run.mean == pytest.approx(best.cost, abs=2 * run.ci95)


@pytest.mark.slow
def test_the_whole_grids_optimum_lies_between_the_bounds_of_tight_caps():
    binding = 0
    for seed in range(90):
        scenario = crowded(seed)
        exact = baselines.solve(scenario).cost
        bounds = on_caps(scenario, np.maximum(initial_jobs(scenario), 1), tail=0.5)[1]
        assert bounds.lower - 1e-8 <= exact <= bounds.upper + 1e-8, seed
        binding += bounds.upper - bounds.lower > 1e-3 * exact
    assert binding > 20


@pytest.mark.slow
def test_a_policys_exact_cost_lies_within_the_bound_of_a_loose_evaluation():
    binding = 0
    for seed in range(60):
        scenario = crowded(seed)
        rule = baselines.make_policy("idle-avoid", scenario)
        exact, loose = baselines.evaluate(scenario, rule), baselines.evaluate(scenario, rule, tolerance=0.5)
        assert abs(loose - exact) <= loose.error_bound + 1e-9 and loose.error_bound <= 0.5 * exact + 1e-9, seed
        binding += exact - loose > 1e-4 * exact
    assert binding > 15


@pytest.mark.parametrize("tolerance", [0.1, 1e-4])
@pytest.mark.parametrize(
    ("name", "horizon"),
    [
        ("two-server", 300),
        ("long-stays", 150),
        ("extended/abandonment", 150),
        ("extended/acuity", 40),
        ("extended/beds-and-nurses", 150),
    ],
)
def test_the_caps_that_it_chooses_meet_the_tolerance(name, horizon, tolerance):
    scenario = named(name).replace(horizon=horizon)
    exact, best = baselines.solve(scenario).cost, baselines.solve(scenario, tolerance=tolerance)
    assert abs(best.cost - exact) <= best.error_bound + 1e-9 * exact and best.error_bound <= tolerance * exact


def test_results_are_identical_on_any_number_of_threads():
    scenario, found = named("small-cluster").replace(horizon=25), set()
    for threads in (1, 3, None):
        qenv.set_threads(threads)
        best = baselines.solve(scenario, tolerance=1e-3)
        found.add((best.cost, best.error_bound, qenv.simulate(scenario, best.policy, 200).mean))
    assert len(found) == 1


@pytest.mark.parametrize("preemptive", [True, False])
def test_past_its_caps_the_policy_still_fills_the_servers(preemptive):
    scenario = one_class(300, 1000, {"arrival_law": "poisson", "preemptive": preemptive}, arrival=20, service=0.5)
    best = baselines.solve(scenario, tolerance=1e-4)
    assert not best.policy.covers(0, np.array([[250]]), np.array([[0]])).any()
    assert best.policy.allocate(0, [[250], [5000]], [[0], [0]]).tolist() == [[250], [300]]
    with pytest.warns(qenv.ResultWarning, match="caps"):
        best.value(0, [[5000]], [[0]])


@pytest.mark.parametrize("preemptive", [True, False])
def test_past_caps_that_never_saw_the_servers_full_the_dearer_class_goes_first(preemptive):
    top = {"horizon": 300, "preemptive": preemptive, "arrival_law": "poisson"}
    scenario = system([20], [[1], [1]], top, arrival=[0.3, 0.3], cost=[1, 20])
    policy, jobs = baselines.solve(scenario, tolerance=1e-4).policy, [[50, 50], [50, 2], [2, 50]]
    assert policy.allocate(0, jobs, [[0, 0]] * 3).tolist() == [[0, 20], [18, 2], [0, 20]]


def test_a_policy_to_a_tolerance_decides_in_any_state_even_if_no_cap_was_needed():
    best = baselines.solve("two-server", tolerance=1e-4)
    assert best.error_bound == 0 and best.policy.allocate(0, [[10**5, 10**5]], [[0, 0]]).tolist() == [[0, 2]]


def test_a_value_without_a_warning_is_within_ten_times_the_optimums_error():
    scenario = system([3], [[1], [2]], {"horizon": 1000}, arrival=[0.3, 0.2], service=[0.5, 0.4], cost=[1, 3])
    best, exact, warned = baselines.solve(scenario, tolerance=1e-6), baselines.solve(scenario.replace(horizon=25)), 0
    for jobs in ([1, 1], [4, 4], [8, 10], [12, 16]):
        with warnings.catch_warnings(record=True, action="always") as caught:
            error = abs(best.value(975, [jobs], [[0, 0]]) - exact.value(0, [jobs], [[0, 0]]))
        assert caught or error <= 1e-5 * best.cost
        warned += bool(caught)
    assert 0 < warned < 4


@pytest.mark.parametrize("seed", range(30))
def test_values_and_regrets_equal_brute_force(seed):
    spec = random_spec(seed, extended=seed % 2) | {"horizon": 2}
    twin, best = Twin(spec), baselines.solve(spec)
    jobs, busy = twin.start
    assert best.value(0, [jobs], [busy])[0] == pytest.approx(twin.cost())
    assert best.value(2, [jobs], [busy])[0] == pytest.approx(0, abs=1e-12)
    for served in twin.feasible(0, jobs, busy):

        def first_this(t, x, b, served=served):
            return tuple(best.policy.allocate(t, [x], [b])[0].tolist()) if t else served

        assert best.regret(0, [jobs], [busy], [served])[0] == pytest.approx(twin.cost(first_this) - best.cost, abs=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_summed_regret_is_the_exact_gap(seed):
    spec = random_spec(seed, extended=seed % 2) | {"horizon": 2 + seed % 2}
    spec["classes"] = spec["classes"] if spec["horizon"] == 2 else [{**job, "initial": 1} for job in spec["classes"]]
    twin, best = Twin(spec), baselines.solve(spec)
    choose, chances, total = twin.rule("idle-avoid"), {twin.start: 1.0}, 0.0
    for t in range(spec["horizon"]):
        states, before, chances = list(chances), chances, {}
        served = [choose(t, *state) for state in states]
        total += best.regret(t, [x for x, _ in states], [b for _, b in states], served) @ list(before.values())
        for state, action in zip(states, served, strict=True) if t < spec["horizon"] - 1 else ():
            for after, chance in twin.following(t, state[0], action).items():
                chances[after] = chances.get(after, 0) + before[state] * chance
    assert total == pytest.approx(
        baselines.evaluate(spec, baselines.make_policy("idle-avoid", spec)) - best.cost, abs=1e-9
    )


def test_regrets_along_simulated_paths_give_the_gap_in_any_order_of_periods(monkeypatch):
    monkeypatch.setattr(values, "_KEPT_BYTES", 0)
    best, rule = baselines.solve("long-stays"), baselines.make_policy("cmu", "long-stays")
    run = qenv.simulate("long-stays", rule, 4000, trajectories=True)
    paths = (run.job_paths[:, :-1], run.busy_paths[:, :-1], run.allocation_paths)
    forwards = np.column_stack([best.regret(t, *(path[:, t] for path in paths)) for t in range(40)])
    at_once = best.regret(np.tile(np.arange(40), 4000), *(path.reshape(-1, 2) for path in paths))
    assert forwards.ravel().tolist() == at_once.tolist()
    gap, sums = REFERENCE["long-stays"]["cmu"] - REFERENCE["long-stays"]["optimal"], forwards.sum(axis=1)
    assert sums.mean() == pytest.approx(gap, abs=4 * sums.std() / 4000**0.5)


def test_an_infeasible_action_has_no_regret():
    with pytest.raises(qenv.InfeasibleActionError):
        baselines.solve("two-server").regret(0, [[2, 2]], [[0, 0]], [[1, 1]])


@pytest.mark.parametrize(
    ("name", "caps"), [("small-cluster", [8, 12, 39]), ("two-server", [300, 300]), ("extended/acuity", [40, 40])]
)
def test_the_estimate_of_memory_is_within_a_factor_of_three(name, caps):
    scenario = named(name).replace(horizon=60)
    on_caps(scenario.replace(horizon=1), [3] * len(caps), 1e-6)  # Loads the kernels.
    tracemalloc.start()
    size = on_caps(scenario, caps, 1e-6)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / 3 < size.bytes < 3 * peak


@pytest.mark.slow
def test_a_refusal_names_a_tolerance_and_a_horizon_that_do_fit():
    scenario, budget = named("small-cluster"), SolverBudget(seconds=2)
    with pytest.raises(qenv.TooLargeError) as refusal:
        solve_within(scenario, 1e-6, budget)
    tolerance, horizon = re.search(r"fit with a tolerance of (\S+) or a horizon of (\d+)", str(refusal.value)).groups()
    loose = solve_within(scenario, float(tolerance), budget)
    assert abs(loose.cost - CAPPED["small-cluster"]) <= loose.error_bound
    assert solve_within(scenario.replace(horizon=int(horizon)), 1e-6, budget).cost > 0


@pytest.mark.parametrize("tolerance", [0, -1, 2, float("nan"), "small"])
def test_a_wrong_tolerance_is_refused(tolerance):
    with pytest.raises(qenv.InputError, match="tolerance"):
        baselines.solve("two-server", tolerance=tolerance)
