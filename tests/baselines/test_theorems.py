"""The paper's results, on seeded random instances."""

import numpy as np
import pytest
from samples import named, random_spec

import baselines
import qenv
from qbench.studies.paper.machinery import P1, P2, P2I, policy, system

SEEDS = pytest.mark.parametrize("seed", range(15))


def instance(seed, low, high, second_arrives=True):
    """Two servers, c1 ≥ c2, time-varying arrivals, and c2 μ2 / (c1 μ1) between low and high."""
    rng = np.random.default_rng(seed)
    cost, mu1 = rng.uniform(0.5, 1), rng.uniform(0.02, 0.5 / high)
    horizon = int(rng.integers(1, 20))
    arrival = rng.random((2, horizon)) * [[1], [second_arrives]]
    service = (mu1, rng.uniform(low, high) * mu1 / cost)
    return system(
        2, 1, horizon, need=(2, 1), arrival=arrival, service=service, cost=(1, cost), initial=rng.integers(1, 5, 2)
    )


def over_optimal(scenario, label):
    return baselines.evaluate(scenario, policy(label, scenario)) / baselines.solve(scenario).cost


@SEEDS
def test_theorem_1_names_the_optimal_policy_in_each_case(seed):
    assert over_optimal(instance(seed, 0.05, 0.5), P1) == pytest.approx(1, abs=1e-10)
    assert over_optimal(instance(seed, 1, 4, second_arrives=False), P2) == pytest.approx(1, abs=1e-10)
    assert over_optimal(instance(seed, 0.5, 1), P2I) == pytest.approx(1, abs=1e-10)


@SEEDS
def test_theorem_2_idle_avoid_costs_at_most_twice_the_optimum(seed):
    assert 1 - 1e-12 <= over_optimal(instance(seed, 1, 20), "idle-avoid") <= 2


@pytest.mark.parametrize("mu", [0.1, 1e-6])
def test_remark_1_that_bound_is_tight(mu):
    scenario = system(2, 1, 1, need=(2, 1), arrival=(0, 0), service=(mu, 1), cost=(1, 1), initial=(1, 1))
    assert over_optimal(scenario, P2I) == pytest.approx(2 - mu)


@pytest.mark.parametrize("seed", range(5))
def test_lemma_1_scaled_paths_converge_to_the_fluid_path(seed):
    base, distances = instance(seed, 1, 4).replace(horizon=20), []
    for eta in (4, 64, 1024):
        scenario = base.scaled(eta)
        paths = qenv.simulate(scenario, baselines.make_policy("cmu", scenario), 50, seed, trajectories=True).job_paths
        distances.append(np.abs(paths / eta - baselines.fluid_cmu(base).jobs).max(axis=(1, 2)).mean())
    assert distances[0] > 2.5 * distances[1] > 2.5**2 * distances[2]  # The rate is 1 / √η.


@SEEDS
def test_lemma_5_the_linear_program_bounds_the_optimum_from_below(seed):
    scenario = qenv.load_scenario(random_spec(seed)).replace(horizon=12)
    assert baselines.fluid_bound(scenario) <= baselines.solve(scenario).cost + 1e-7


@pytest.mark.parametrize("seed", range(5))
def test_theorem_4_idle_avoid_is_stable_under_nested_needs(seed):
    rng = np.random.default_rng(seed)
    service = rng.uniform(0.3, 1, 3)
    arrival = 0.95 * 4 * rng.dirichlet([3, 3, 3]) * service / [4, 2, 1] / 4
    scenario = named("three-class").replace(
        horizon=20_000, arrival_trials=4, arrival=arrival, service=service, cost=rng.uniform(1, 5, 3)
    )
    assert baselines.stability(scenario).nested and baselines.stability(scenario).load == pytest.approx(0.95)
    assert qenv.simulate(scenario, baselines.make_policy("idle-avoid", scenario), 64).jobs[-1].sum() < 60


def test_cmu_can_be_unstable_under_nested_needs():
    scenario = named("heavy-load").replace(servers=3, arrival_trials=1, arrival=[0.3, 0.9], horizon=20_000)
    assert baselines.stability(scenario).stable
    assert qenv.simulate(scenario, baselines.make_policy("cmu", scenario), 16).jobs[-1].sum() > 4000


def test_lemma_2_has_a_counterexample_that_scale_does_not_remove():
    pair = named("backlog").replace(servers=1, initial=[1, 1], horizon=60)
    assert (baselines.fluid_cmu(pair).cost, baselines.fluid_bound(pair)) == pytest.approx((3.8, 3.4))
    assert over_optimal(named("backlog").scaled(4), "idle-avoid") == pytest.approx(1.117, abs=5e-4)
