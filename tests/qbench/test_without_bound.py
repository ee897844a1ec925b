"""A ranking needs no fluid bound."""

import json
from pathlib import Path

import pandas as pd
import pytest
import scipy.optimize
from samples import CASES, named

import baselines
import qenv
from baselines import grading
from baselines.fluid import program
from qenv.support import budgets, limits


@pytest.fixture
def solves(monkeypatch):
    """The linear programs that are begun."""
    calls, linprog = [], scipy.optimize.linprog

    def counted(*args, **kwargs):
        calls.append(kwargs["options"]["time_limit"])
        return linprog(*args, **kwargs)

    program._shelf.cache_clear()
    monkeypatch.setattr(scipy.optimize, "linprog", counted)
    return calls


@pytest.mark.slow
def test_a_very_long_horizon_is_ranked_without_gaps_and_without_fluid(qbench, solves):
    policies = ["--policy", "fluid", "--policy", "cmu"]
    result = qbench.json("compare", CASES / "very-long-horizon.json", *policies, "--episodes", 2)
    assert (result["reference"]["kind"], result["reference"]["cost"]) == ("none", None) and not solves
    assert "this scenario has 300,000" in result["reference"]["reason"]
    assert [(row["policy"], row["cost"] > 0, row["gap"]) for row in result["policies"]] == [("cmu", True, None)]
    assert result["warnings"][0].startswith("The policy fluid is left out")


def test_past_its_time_limit_the_program_is_given_up_once(qbench, solves, monkeypatch):
    monkeypatch.setitem(grading.reference_for.__kwdefaults__, "seconds", 0.001)
    policies = ["--policy", "fluid", "--policy", "most-servers-first"]
    printed = qbench("compare", CASES / "long-horizon.json", *policies, "--episodes", 2).stdout
    assert "not solved within 0.001 s" in printed and "fluid is left out" in printed and "above bound" not in printed
    assert solves == [0.001]


def test_the_bound_and_the_policy_share_one_program_with_a_time_limit(qbench, solves):
    result = qbench.json("compare", "two-server", "--simulate", "--episodes", 5)
    assert "fluid" in [row["policy"] for row in result["policies"]] and solves == [budgets.FLUID_SECONDS]


@pytest.fixture
def no_bound(qbench, monkeypatch):
    """The file s.json, which is too large both to solve and to bound."""
    program._shelf.cache_clear()
    monkeypatch.setattr(limits, "FLUID_CELLS", 10)
    Path("s.json").write_text(json.dumps(named("icu-week").replace(horizon=30).to_dict()))


def test_the_report_says_why_it_has_no_gaps(qbench, no_bound):
    qbench("compare", "s.json", "--policy", "cmu", "--policy", "fluid", "--episodes", 5, "--report", "r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    assert "There is no fluid bound" in page and "<svg" in page and "above bound" not in page


def test_fluid_alone_is_refused_where_there_is_no_program(qbench, no_bound):
    assert "horizon × classes up to 10" in qbench.error("compare", "s.json", "--policy", "fluid")
    with pytest.raises(qenv.TooLargeError, match="horizon × classes"):
        baselines.fluid_bound("s.json")


def test_exact_costs_need_no_program_either(qbench, no_bound):
    result = qbench.json("compare", "two-server", "--policy", "fluid", "--policy", "cmu")
    assert [(row["policy"], row["method"]) for row in result["policies"]] == [("cmu", "exact")]


def test_training_ends_with_a_cost_and_no_gap(qbench, no_bound):
    command = ["train", "s.json", "--out", "agent", "--steps", 300, "--set", "evaluation_periods=100"]
    result = qbench.json(*command)
    assert result["cost"] > 0 and result["gap"] is None and Path("agent/agent.json").exists()


def test_a_sweep_has_costs_and_no_gaps(qbench, no_bound):
    Path("plan.toml").write_text('scenarios = ["s.json"]\npolicies = ["cmu"]\nepisodes = 5\nseeds = 2')
    assert "There is no gap" in qbench("sweep", "plan.toml", "--out", "out").stdout
    for table in map(pd.read_csv, ("out/results.csv", "out/summary.csv")):
        assert (table["cost"] > 0).all() and table["gap"].isna().all() and set(table["reference_kind"]) == {"none"}
