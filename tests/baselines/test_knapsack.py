"""The index rules at real sizes: against HiGHS, against brute force, and past their budget."""

import itertools
import json
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import CASES, system
from scipy.optimize import Bounds, LinearConstraint, milp

import baselines
import qenv
from baselines import region
from baselines.rules import knapsack
from baselines.rules.knapsack.problem import compare_sizes, new_problem
from baselines.rules.knapsack.table import worst_table_effort
from qenv.events.dispatch import Jobs, dispatch
from qenv.periods.policy import checked
from qenv.support.diagnostics import collect

SIXTEEN = qenv.load_scenario(CASES / "sixteen-classes.json")
CUT_SHORT = "ran out of budget"


class Program:
    """A rule's integer program, read from the scenario's own keys."""

    def __init__(self, scenario, jobs):
        self.scenario, self.jobs = scenario, np.array(jobs)
        self.need = np.array(scenario.needs, dtype=np.int64)
        self.capacity = np.array([schedule[0] for schedule in scenario.capacities.values()], dtype=np.int64)
        self.size = [sum(map(Fraction, need, self.capacity.tolist())) for need in self.need.tolist()]
        self.weight = np.array([job.cost * job.service for job in scenario.classes])

    def decide(self, rule):
        with collect() as collected:
            served = baselines.make_policy(rule, self.scenario).allocate(0, [self.jobs], [0 * self.jobs])[0]
        assert self.is_feasible(served)
        return served, collected.shortfall

    def is_feasible(self, served):
        return (served >= 0).all() and (served <= self.jobs).all() and (served @ self.need <= self.capacity).all()

    def leaves_room(self, served):
        return any(self.is_feasible(served + one) for one in np.eye(len(served), dtype=np.int64))

    def score(self, rule, served):
        used = sum(size * int(count) for size, count in zip(self.size, served, strict=True))
        return used if rule == "idle-avoid" else 0, self.weight @ served

    def by_highs(self, rule, second=True):
        """One objective after the other. Its second answer counts only if it keeps the first, exactly."""

        def best(objective, *more):
            limits = [LinearConstraint(self.need.T, ub=self.capacity), *more]
            options = {"mip_rel_gap": 0, "node_limit": 100}
            found = milp(-objective, constraints=limits, bounds=Bounds(0, self.jobs), integrality=1, options=options).x
            return 0 * self.jobs if found is None else np.rint(found).astype(np.int64)

        if rule == "idle-avoid":
            size = np.array(self.size, dtype=float) * self.capacity[0]
            fullest = best(size)
            answers = [fullest]
            if second:
                answers.append(best(self.weight, LinearConstraint(size, lb=size @ fullest - 1e-7)))
        else:
            answers = [best(self.weight)]
        return max(self.score(rule, served) for served in answers if self.is_feasible(served))


def cluster(seed):
    rng = np.random.default_rng(seed)
    classes, resources = rng.choice([3, 5, 8, 8]), rng.choice([1, 2, 3, 3, 3])
    capacity = rng.integers(2000, 100_001, resources)
    need = np.minimum(rng.integers(1, (16, 128, 2000, 20_000)[seed % 4], (classes, resources)), capacity)
    need[:, 1:] *= rng.random((classes, resources - 1)) < 0.8
    alone = np.where(need > 0, capacity // np.maximum(need, 1), 10**9).min(axis=1)
    rates = {"service": rng.uniform(0.05, 0.9, classes).round(2), "cost": rng.integers(1, 6, classes)}
    return Program(system(capacity, need, **rates), rng.integers(0, alone * rng.choice([0.4, 0.7, 2]) + 2))


def test_idle_avoid_gives_the_gpus_of_a_big_cluster_to_the_dearer_class(qbench):
    result = qbench.json("decide", CASES / "big-cluster.toml", "--jobs", "400,400,0")
    assert result["allocation"] == [0, 1226 // 4, 0] and result["warnings"] == []


@pytest.mark.parametrize("rule", ["cmu", "idle-avoid"])
@pytest.mark.parametrize("seed", range(24))
def test_the_rules_do_at_least_as_well_as_highs_on_large_clusters(seed, rule):
    program = cluster(seed)
    served, shortfall = program.decide(rule)
    used, weight = program.score(rule, served)
    assert not shortfall.cut_short and (used, weight * (1 + 2e-9)) >= program.by_highs(rule)


@pytest.mark.parametrize("rule", ["cmu", "idle-avoid"])
def test_the_order_of_classes_and_resources_does_not_change_what_is_attained(rule):
    compared = 0
    for seed in range(100, 260):
        first = cluster(seed)
        order = np.random.default_rng(seed).permutation(len(first.jobs))
        reordered = system(first.capacity[::-1], first.need[order, ::-1], cost=2 * first.weight[order])
        second = Program(reordered, first.jobs[order])
        (one, one_shortfall), (other, other_shortfall) = first.decide(rule), second.decide(rule)
        if not (one_shortfall + other_shortfall).cut_short:
            used, weight = first.score(rule, one)
            assert second.score(rule, other) == (used, pytest.approx(weight, rel=3e-9)), seed
            compared += 1
    assert compared >= 150


@pytest.mark.filterwarnings("ignore:idle-avoid may now and then")
@pytest.mark.parametrize("seed", range(30))
def test_idle_avoid_equals_brute_force_when_sizes_pass_64_bits(seed):
    rng = np.random.default_rng(seed)
    capacity = [999_999_937, 999_999_929, 999_999_893]  # Primes, so shares of them have a denominator of 90 bits.
    program = Program(system(capacity, rng.integers(5e7, 4e8, (4, 3)), cost=rng.integers(1, 6, 4)), [5] * 4)
    options = filter(program.is_feasible, map(np.array, itertools.product(range(6), repeat=4)))
    best = max(program.score("idle-avoid", served) for served in options)
    assert program.score("idle-avoid", program.decide("idle-avoid")[0]) == best


@pytest.mark.filterwarnings("ignore:idle-avoid may now and then")
@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_a_difference_of_1e_minus_18_in_servers_used_outranks_any_cost(order):
    n = 10**9
    needs, costs = np.array([[600_000_000, 600_000_001], [600_000_001, 600_000_000]]), np.array([1, 1000])
    program = Program(system([n, n - 1], needs[order], cost=costs[order]), [1, 1])
    assert abs(program.size[0] - program.size[1]) == Fraction(1, n * (n - 1))
    assert program.decide("idle-avoid")[0][order].tolist() == [1, 0]


def test_packings_compare_as_their_sizes_do_in_whole_numbers():
    rng, signs = np.random.default_rng(0), set()
    for _ in range(300):
        sizes = [2 ** int(rng.choice([31, 64, 200])) + int(rng.integers(-2, 3))] * 3
        sizes = [size + int(rng.integers(2)) for size in sizes]
        first = rng.integers(0, 10**6, 3)
        second = rng.permutation(first)
        difference = sum(size * int(a - b) for size, a, b in zip(sizes, first, second, strict=True))
        sign = (difference > 0) - (difference < 0)
        assert compare_sizes.py_func(new_problem(np.ones((3, 1), np.int64), sizes).digits, first, second) == sign
        signs.add(sign)
    assert signs == {-1, 0, 1}


@pytest.mark.parametrize("rule", ["cmu", "idle-avoid"])
@pytest.mark.parametrize("seed", [None, 0, 1])
def test_sixteen_classes_come_within_one_percent_of_highs(seed, rule):
    program = Program(SIXTEEN, [8] * 16 if seed is None else np.random.default_rng(seed).integers(0, 20, 16))
    served, objective = program.decide(rule)[0], 0 if rule == "idle-avoid" else 1
    assert program.score(rule, served)[objective] >= 0.99 * program.by_highs(rule, second=False)[objective]
    assert not program.leaves_room(served)


@pytest.mark.parametrize("rule", ["cmu", "idle-avoid", "max-weight", "most-servers-first", "random"])
def test_a_need_times_a_queue_may_pass_64_bits(rule):
    scenario, queue = system([10**9], [[999_999_999], [500_000_000]], cost=[3, 1]), 10**10
    assert 2**63 < queue * 999_999_999 < 2**64  # It would wrap to a negative number.
    served = baselines.make_policy(rule, scenario).allocate(0, [[queue, 0]] * 50, [[0, 0]] * 50)
    assert served.max(axis=0).tolist() == [1, 0]


def test_an_allocation_whose_use_wraps_round_64_bits_is_infeasible():
    class Everyone:
        def allocate(self, t, jobs, busy):
            return jobs

    scenario = system([10**9], [[2**29], [10**6 + 1]])
    with pytest.raises(qenv.InfeasibleActionError, match="the capacity is"):
        checked(scenario, Everyone())(0, np.array([[2**35, 0]]), np.zeros((1, 2), np.int64))


def test_only_several_very_fine_resources_bring_a_warning_about_rounding():
    needs = [[10**6 + 1, 10**6 + 3], [10**6, 10**6]]
    with pytest.warns(qenv.ResultWarning, match="Round the needs") as caught:
        baselines.make_policy("idle-avoid", system([10**8, 10**8], needs))
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        baselines.make_policy("idle-avoid", system([10**8, 10**7], needs))
        baselines.make_policy("idle-avoid", system([10**8, 10**8], [[10**6] * 2] * 2))
        baselines.make_policy("cmu", system([10**8, 10**8], needs))


@pytest.mark.parametrize("seed", range(5))
def test_the_worst_table_effort_is_that_of_full_queues_with_every_resource_scarce(seed):
    rng = np.random.default_rng(seed)
    need, capacity = rng.integers(5, 9, (4, 2)), rng.integers(16, 30, 2)
    problem, table, *_ = knapsack.new_knapsack(need, capacity)
    packed = knapsack.best_packings(need, np.ones(4), np.full((1, 4), 100), capacity[None])
    assert packed.shortfall.effort == worst_table_effort(problem, table, capacity)


def test_sizes_that_floats_would_round_are_searched_even_on_a_coarse_grid():
    need, capacity = np.array([[1], [2]]), np.array([4])
    assert knapsack.new_knapsack(need, capacity, [1, 2]).budget is None
    assert knapsack.new_knapsack(need, capacity, [2**52, 2**53 + 1]).budget == knapsack.BUDGET


def test_a_knapsack_without_the_search_refuses_more_room_than_its_table_holds():
    small, take = knapsack.new_knapsack(np.array([[1], [2]]), np.array([4])), np.zeros((1, 2), dtype=np.int64)
    with pytest.raises(ValueError, match="exceeds the knapsack's capacity"):
        knapsack._pack_rows(small, np.array([[9, 9]]), np.array([[10]]), take, np.zeros(1))


def test_a_replay_packs_a_capacity_that_peaks_after_the_horizon():
    scenario = system([[1, 1, 1, 5]], [[1], [1]], {"horizon": 1, "preemptive": False}, cost=[1, 2])
    jobs = Jobs(np.zeros(8), np.full(8, 10.0), np.repeat([0, 1], 4), np.ones((8, 1)))
    starts = dispatch(scenario, baselines.make_policy("cmu", scenario), jobs, 1.0).start
    assert starts[4:].tolist() == [0, 3, 3, 3] and starts[0] == 3


@pytest.fixture
def crowded(monkeypatch):
    """A scenario whose searches run out of budget."""
    monkeypatch.setattr(knapsack, "BUDGET", 20_000.0)
    return SIXTEEN.replace(horizon=3, initial=[8] * 16)


@pytest.mark.parametrize("rule", ["cmu", "idle-avoid"])
def test_past_the_budget_the_packing_is_full_and_its_stated_loss_covers_the_true_one(crowded, rule):
    objective, close_calls = 0 if rule == "idle-avoid" else 1, 0
    for seed in range(8):
        program = Program(crowded, np.random.default_rng(seed).integers(4, 20, 16))
        served, shortfall = program.decide(rule)
        true_loss = 1 - program.score(rule, served)[objective] / program.by_highs(rule, second=False)[objective]
        assert true_loss <= shortfall.worst_loss + 1e-9 and not program.leaves_room(served)
        assert shortfall.cut_short == (shortfall.worst_loss > 0)
        close_calls += true_loss > 1e-9 and shortfall.worst_loss < 0.5
    assert close_calls >= 2  # A stated loss of 100% would cover anything.


@pytest.mark.parametrize("rule", ["idle-avoid", "max-weight", "fluid"])
def test_past_the_budget_decisions_are_the_same_in_allocate_and_on_any_threads(crowded, rule):
    policy, runs = baselines.make_policy(rule, crowded), []
    try:
        for threads, batch in ((1, None), (3, None), (2, 7)):
            qenv.set_threads(threads)
            with pytest.warns(qenv.ResultWarning, match=CUT_SHORT):
                runs.append(qenv.simulate(crowded, policy, 450, trajectories=True, batch_size=batch))
    finally:
        qenv.set_threads(None)
    assert len({(run.allocation_paths.tobytes(), run.shortfall.cut_short) for run in runs}) == 1
    assert runs[0].shortfall.decisions == 450 * 3
    jobs = runs[0].job_paths[::-1, 1]
    with pytest.warns(qenv.ResultWarning, match=f"{CUT_SHORT} in .* of 450 decisions"):
        assert (policy.allocate(1, jobs, 0 * jobs) == runs[0].allocation_paths[::-1, 1]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "decide s.json --policy cmu --jobs " + ",".join(["8"] * 16),
        "compare s.json --policy cmu --episodes 4",
        "staff s.json --policy cmu --episodes 2 --range cpu=1000:1000 --range mem=4000:4000 --range gpu=128:128",
        "replay log.csv --scenario s.json --policy cmu --period 1min",
        "sweep plan.toml --out out",
    ],
    ids=lambda command: command.split()[0],
)
def test_every_command_tells_of_searches_that_were_cut_short(qbench, crowded, command):
    Path("s.json").write_text(json.dumps(crowded.to_dict()))
    Path("plan.toml").write_text('scenarios = ["s.json"]\npolicies = ["cmu"]\nepisodes = 4')
    jobs = {"submit_s": [0] * 127 + [60], "duration_s": 120, "class": crowded.names * 8}
    pd.DataFrame(jobs).to_csv("log.csv", index=False)
    assert qbench(*command.split()).stdout.count(f"Under cmu, the search for the best packing {CUT_SHORT}") == 1
    assert any(CUT_SHORT in warning for warning in qbench.json(*command.split())["warnings"])


def test_stability_brackets_the_true_growth_when_its_search_is_cut_short(monkeypatch):
    scenario = SIXTEEN.replace(classes=SIXTEEN.classes[:8], servers={"cpu": 101, "mem": 397, "gpu": 13})
    program = Program(scenario, [0] * 8)
    packings = np.zeros((1, 8), dtype=np.int64)
    for one in np.eye(8, dtype=np.int64):
        packings = (packings[:, None] + np.arange(102)[:, None] * one).reshape(-1, 8)
        packings = packings[(packings @ program.need <= program.capacity).all(axis=1)]
    demand = [job.arrival / job.service for job in scenario.classes]
    truth = 1 / milp(np.ones(len(packings)), constraints=LinearConstraint(packings.T, lb=demand)).fun
    assert baselines.stability(scenario).growth == pytest.approx(truth, rel=1e-6)

    monkeypatch.setattr(region, "_ROUNDS", 3)
    result = baselines.stability(scenario)
    assert result.growth < truth * (1 - 1e-4) and result.growth_at_most >= truth
    middle = (result.growth + result.growth_at_most) / 2
    undecided = baselines.stability(scenario.replace(arrival=[job.arrival * middle for job in scenario.classes]))
    with pytest.raises(qenv.TooLargeError, match="cannot tell"):
        _ = undecided.stable


@pytest.mark.filterwarnings("error")
def test_stability_stays_right_when_highs_must_finish_what_the_budget_cut_short(monkeypatch):
    scenario = SIXTEEN.replace(classes=SIXTEEN.classes[:5])
    whole = baselines.stability(scenario)
    monkeypatch.setattr(knapsack, "BUDGET", 1.0)
    cut = baselines.stability(scenario)
    assert cut.growth <= whole.growth * (1 + 1e-6) and whole.growth <= cut.growth_at_most * (1 + 1e-5)
    assert cut.growth == pytest.approx(whole.growth, rel=1e-4)
