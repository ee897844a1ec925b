import numpy as np
import pytest
from samples import EXTENDED, REFERENCE, SMALL, named, one_class, random_spec
from twin import Twin

import baselines
import qenv
from baselines.exact.bounds import solve_on
from baselines.exact.size import size_of
from baselines.exact.space import space_of
from qenv.scenario.model import initial_jobs, model_of


@pytest.mark.parametrize("name", [*SMALL, *EXTENDED])
def test_costs_match_the_independent_solver(name):
    scenario = named(name)
    best = baselines.solve(scenario)
    assert best.cost == pytest.approx(REFERENCE[name]["optimal"], rel=1e-10)
    for rule in REFERENCE[name].keys() - {"fluid_bound", "fluid_cmu"}:
        assert baselines.evaluate(scenario, baselines.make_policy(rule, scenario)) == pytest.approx(
            REFERENCE[name][rule], rel=1e-10
        )
    assert best.error_bound == 0 if scenario.arrival_law == "binomial" else 0 < best.error_bound < 1e-6 * best.cost


@pytest.mark.parametrize(("eta", "cost"), [(5, 356.838053123), (10, 649.284293392)])
def test_larger_instances_match_on_any_number_of_threads(eta, cost):
    costs = set()
    for threads in (1, 3, None):
        qenv.set_threads(threads)
        costs.add(baselines.solve(named("two-server").scaled(eta)).cost)
    assert list(costs) == [pytest.approx(cost, rel=1e-10)]


@pytest.mark.parametrize("extended", [False, True])
@pytest.mark.parametrize("seed", range(60))
def test_solver_evaluation_simulation_and_bound_agree_with_brute_force(seed, extended):
    spec = random_spec(seed, extended)
    twin, best = Twin(spec), baselines.solve(spec)
    assert best.cost == pytest.approx(twin.cost(), rel=1e-10, abs=1e-12)
    assert baselines.evaluate(spec, best.policy) == pytest.approx(best.cost, rel=1e-10, abs=1e-12)
    assert baselines.fluid_bound(spec) <= best.cost + 1e-7
    assert baselines.evaluate(spec, baselines.make_policy("fluid", spec)) >= best.cost - 1e-9
    rule = baselines.make_policy("idle-avoid", spec)
    exact = baselines.evaluate(spec, rule)
    assert exact == pytest.approx(twin.cost(twin.rule("idle-avoid")), rel=1e-10, abs=1e-12)
    for policy, cost in ((rule, exact), (best.policy, best.cost)):
        run = qenv.simulate(spec, policy, 20_000, seed)
        assert run.mean == pytest.approx(cost, abs=2.2 * run.ci95 + 1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_four_classes_on_two_resources_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    needs = [{"a": 2, "b": 1}, {"a": 1}, {"b": 1}, {"a": 1, "b": 2}]
    classes = [
        {
            "name": str(k),
            "need": needs[k],
            "arrival": rng.random(),
            "service": rng.random(),
            "cost": 1 + rng.random(),
            "initial": int(rng.integers(3)),
        }
        for k in rng.permutation(4)
    ]
    spec = {"servers": {"a": [3, 2], "b": 3}, "horizon": 2, "classes": classes}
    assert baselines.solve(spec).cost == pytest.approx(Twin(spec).cost(), rel=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_the_error_bound_covers_a_coarse_truncation(seed):
    scenario = qenv.load_scenario(random_spec(seed, extended=seed % 2) | {"arrival_law": "poisson"})
    scenario = scenario.replace(
        horizon=2, terminal_weight=2, arrival=[0.2] * len(scenario.names), cost=[1] * len(scenario.names)
    )
    fine = baselines.solve(scenario)
    run = qenv.simulate(scenario, fine.policy, 50_000)
    assert run.mean == pytest.approx(fine.cost, abs=2.2 * run.ci95)
    initial = initial_jobs(scenario)
    coarse = solve_on(size_of(space_of(model_of(scenario), initial, relative_error=0.3)), initial, None)
    assert 0 < abs(coarse.cost - fine.cost) <= coarse.error


def test_a_lone_job_costs_its_geometric_series():
    assert baselines.solve(one_class(horizon=10, initial=1, service=0.25)).cost == pytest.approx(
        sum(0.75**t for t in range(1, 11))
    )


@pytest.mark.parametrize(("name", "busy"), [("awkward-fit", [0, 0]), ("long-stays", [1, 0])])
def test_the_optimal_policy_answers_for_states_that_the_start_cannot_reach(name, busy):
    wide = baselines.solve(named(name).replace(initial=[12, 12])).policy
    jobs = np.array([[9, 0], [1, 7], [8, 1]])
    jobs.flags.writeable = False
    assert (baselines.solve(name).policy.allocate(0, jobs, [busy] * 3) == wide.allocate(0, jobs, [busy] * 3)).all()


@pytest.mark.parametrize("name", ["gpu-cluster", "icu-week", "mass-casualty"])
def test_what_cannot_fit_is_refused_with_its_size_and_the_alternative(name):
    with pytest.raises(qenv.TooLargeError, match=r"\de\+\d+ states.*fluid_bound"):
        baselines.solve(name)


def test_a_random_policy_has_no_exact_cost():
    with pytest.raises(qenv.InputError, match="simulate"):
        baselines.evaluate("two-server", baselines.make_policy("random", "two-server"))
