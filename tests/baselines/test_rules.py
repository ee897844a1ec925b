import itertools

import numpy as np
import pytest
from samples import named, random_spec
from scipy.optimize import Bounds, LinearConstraint, milp
from twin import Twin

import baselines
import qenv
from baselines.rules.knapsack import best_packings
from qenv.scenario.model import model_of, real_needs


def choice(name, scenario, *jobs):
    return baselines.make_policy(name, scenario).allocate(0, [jobs], [[0] * len(jobs)])[0].tolist()


@pytest.mark.parametrize("seed", range(60))
def test_rules_equal_a_search_over_every_allocation(seed):
    spec = random_spec(seed, extended=seed % 3 == 0)
    twin, rng = Twin(spec), np.random.default_rng(seed)
    t, jobs = rng.integers(spec["horizon"]), rng.integers(0, 6, (15, len(twin.names)))
    busy = np.array([rng.choice(twin.feasible(0, x, 0 * x)) for x in jobs]) * (not spec["preemptive"])
    for name in (
        "cmu",
        "idle-aware:0.7",
        "idle-avoid",
        "max-weight:1",
        "max-weight:0.3",
        "priority:" + ">".join(twin.names[::-1]),
    ):
        expected = [twin.rule(name)(t, x, b) for x, b in zip(jobs.tolist(), busy.tolist(), strict=True)]
        assert list(map(tuple, baselines.make_policy(name, spec).allocate(t, jobs, busy))) == expected, name


@pytest.mark.parametrize("fineness", [1, 97, 1_000_003], ids=["table", "either", "branch and bound"])
@pytest.mark.parametrize("resources", [1, 2, 3])
def test_the_knapsack_is_exact_and_breaks_ties_on_any_grid(fineness, resources):
    rng = np.random.default_rng(resources)
    for _ in range(150):
        need = rng.integers(0, 4, (4, resources)) * fineness
        need[:, 0] += rng.integers(0, 2, 4) + (need.sum(axis=1) == 0)
        weight, most = rng.integers(0, 4, 4) * 0.1, rng.integers(0, 5, 4)
        room = rng.integers(0, 12 * fineness, resources)
        options = np.array([a for a in itertools.product(*map(range, most + 1)) if (a @ need <= room).all()])
        expected = options[options @ weight >= (options @ weight).max() * (1 - 1e-9)][-1]
        assert best_packings(need, weight, most[None], room[None]).take[0].tolist() == expected.tolist()


@pytest.mark.parametrize("scale", [1, 500])
def test_rules_solve_the_integer_program_on_large_scenarios(scale):
    scenario = named("mass-casualty").scaled(scale)
    need, model = real_needs(scenario)[:, 0], model_of(scenario)
    weight, fits = model.cost * model.service, LinearConstraint(need, ub=60 * scale)
    for jobs in np.random.default_rng(0).integers(0, 12 * scale, (10, 8)):
        for name, score in (("cmu", weight), ("idle-avoid", weight + 1e3 * need)):
            peer = milp(-score, constraints=fits, bounds=Bounds(0, jobs), integrality=1, options={"mip_rel_gap": 0})
            served = np.array(choice(name, scenario, *jobs))
            assert served @ need <= 60 * scale and served @ score == pytest.approx(-peer.fun, rel=1e-10)


def test_idle_avoid_is_lexicographic_even_for_tiny_differences_in_use():
    scenario = named("two-server").replace(servers=1, need=["999/1000", 1], cost=[1e6, 1e-6])
    assert (choice("idle-avoid", scenario, 1, 1), choice("idle-aware:100", scenario, 1, 1)) == ([0, 1], [1, 0])


def test_cmu_is_a_knapsack_and_not_a_greedy_order():
    scenario = named("awkward-fit").replace(cost=[13, 4.5], service=[1, 1])  # The big job has the higher index.
    assert choice("cmu", scenario, 1, 3) == [0, 3]


def test_cmu_theta_favours_those_whom_waiting_costs_most_in_all():
    scenario = named("two-server").replace(
        servers=1, need=[1, 1], service=[0.5, 0.5], cost=[2, 1], abandonment=[0.5, 0.1]
    )
    assert (choice("cmu", scenario, 1, 1), choice("cmu-theta", scenario, 1, 1)) == ([1, 0], [0, 1])
    assert choice("cmu-theta", scenario.replace(abandonment_cost=[20, 0]), 1, 1) == [1, 0]


def test_priorities_take_partial_lists_and_awkward_names():
    scenario = named("three-class").replace(name=["a", "<b>", "c>d"])
    assert choice("priority:c>d><b>", scenario, 1, 2, 1) == choice("priority:c>d", scenario, 1, 2, 1) == [0, 1, 1]
    assert choice("most-servers-first", scenario.replace(need=[1, 4, 2]), 3, 1, 3) == [0, 1, 0]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("idle-avod", "Did you mean 'idle-avoid'"),
        ("idle-aware", "Γ must be a number"),
        ("idle-aware:nan", "Γ must be a number"),
        ("max-weight:-1", "β must be a number"),
        ("cmu:2", "takes no argument"),
        ("priority:big>smal", "Did you mean 'small'"),
        ("priority:big>big", "twice"),
    ],
)
def test_a_wrong_policy_name_says_what_is_allowed(name, cause):
    with pytest.raises(qenv.InputError, match=cause):
        baselines.make_policy(name, "two-server")


@pytest.mark.parametrize(
    ("t", "jobs", "busy"), [(50, [[1, 1]], [[0, 0]]), (0, [1, 1], [0, 0]), (0, [[1, 0]], [[0, 1]])]
)
def test_an_impossible_state_is_refused(t, jobs, busy):
    with pytest.raises(qenv.InputError):
        baselines.make_policy("cmu", "no-preemption").allocate(t, jobs, busy)
