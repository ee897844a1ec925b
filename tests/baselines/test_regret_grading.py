"""Costs by regret, where an exact evaluation is over its budget."""

import pytest
from samples import named

import baselines
import qbench
from baselines import grading
from qenv.support import budgets

SCENARIO = named("no-preemption").replace(horizon=120, abandonment=[0.002, 0], abandonment_cost=[30, 0])


@pytest.fixture(autouse=True)
def no_time_to_evaluate(monkeypatch):
    monkeypatch.setattr(budgets, "EVALUATION", budgets.SolverBudget(seconds=0))


def graded(name, tolerance):
    policy, best = baselines.make_policy(name, SCENARIO), baselines.solve(SCENARIO, tolerance=tolerance)
    grade = grading.grade(SCENARIO, policy, exact=True, episodes=2000, if_quick=True, optimum=lambda: best)
    return grade, baselines.evaluate(SCENARIO, policy, tolerance=1e-7)


def test_regrets_give_the_exact_cost_with_a_far_narrower_interval_than_the_costs_do():
    grade, exact = graded("idle-avoid", 1e-6)
    assert grade.method == "regret" and abs(grade.cost - exact) < 2 * grade.ci95 < grade.run.ci95 / 4


def test_a_policy_whose_queues_pass_the_solvers_caps_is_not_flattered(monkeypatch):
    monkeypatch.setattr(grading, "_GAP_PRECISION", 0)
    grade, exact = graded("cmu+cap:big=0", 1e-4)
    assert grade.method == "regret" and abs(grade.cost - exact) < 2 * grade.ci95 < 0.05 * exact


def test_a_policy_that_is_far_from_optimal_keeps_its_simulated_cost():
    grade, _ = graded("cmu+cap:big=0", 1e-4)
    assert (grade.method, grade.cost) == ("simulated", grade.run.mean)


def test_compare_says_which_costs_come_from_regrets_and_pairs_them():
    result = qbench.compare(SCENARIO, ["idle-avoid", "priority:big"], episodes=2000, tolerance=1e-6)
    (difference,) = result.to_dict()["differences"]
    first, second = (graded(name, 1e-6)[1] for name in ("idle-avoid", "priority:big"))
    assert abs(difference["difference"] - (first - second)) < 2 * difference["ci95"] < abs(first - second) / 2
    assert result.to_frame()["method"].tolist() == ["regret", "regret"]
    assert "For idle-avoid, priority:big, they are the optimum plus the regrets" in str(result)
