import json
import subprocess
import sys
from pathlib import Path

import pytest
from samples import CAPPED, HEAVY, HOSTILE, REFERENCE, named, one_class

import qenv
from qbench.cli import app
from qenv.support import budgets
from qenv.support.budgets import SolverBudget


def test_compare_is_exact_where_the_solver_fits(qbench):
    result = qbench.json("compare", "two-server", "--policy", "cmu", "--policy", "optimal", "--policy", "random")
    costs = REFERENCE["two-server"]
    assert result["reference"] == {"kind": "optimal", "cost": pytest.approx(costs["optimal"]), "error_bound": 0}
    cmu, best, random = result["policies"]
    gap = costs["cmu"] / costs["optimal"] - 1
    assert cmu == {
        "policy": "cmu",
        "cost": pytest.approx(costs["cmu"]),
        "method": "exact",
        "ci95": 0,
        "gap": pytest.approx(gap),
    }
    assert best["gap"] == pytest.approx(0) and random["method"] == "simulated" and random["ci95"] > 0
    assert "exact. The optimum is 110.5247" in qbench("compare", "two-server").stdout


def test_compare_is_paired_against_the_fluid_bound_where_it_does_not(qbench):
    result = qbench.json("compare", "icu-week", "--policy", "cmu", "--policy", "idle-avoid", "--episodes", 500)
    assert result["reference"] == {"kind": "fluid-bound", "cost": pytest.approx(REFERENCE["icu-week"]["fluid_bound"])}
    (first, second), (pair,) = result["policies"], result["differences"]
    assert pair["difference"] == pytest.approx(first["cost"] - second["cost"]) and 0 < pair["ci95"] < first["ci95"] / 2


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * named(name).long_run) for name in qenv.builtin_scenarios()]
)
def test_every_built_in_can_be_printed_and_compared(qbench, name):
    Path("copy.toml").write_text(qbench("scenarios", name).stdout)
    assert qenv.load_scenario("copy.toml") == named(name) and name in qbench("scenarios").stdout
    quicker = ["--simulate"] if name in CAPPED or named(name).long_run else []
    rows = qbench.json("compare", "copy.toml", "--episodes", 100, *quicker)["policies"]
    assert len(rows) >= 6 and all(row["gap"] > -0.02 for row in rows if name not in HEAVY)
    assert name not in HEAVY or not any(row["stable"] for row in rows)


def test_solve_and_compare_work_to_a_tolerance(qbench):
    solved = qbench.json("solve", "one-or-all", "--tolerance", 1e-3)
    assert abs(solved["cost"] - CAPPED["one-or-all"]) <= solved["error_bound"] <= 1e-3 * solved["cost"]
    result = qbench.json("compare", "one-or-all", "--tolerance", 1e-3, "--policy", "cmu")
    assert result["reference"] == {"kind": "optimal", "cost": solved["cost"], "error_bound": solved["error_bound"]}
    (row,), run = (
        result["policies"],
        qbench.json("compare", "one-or-all", "--simulate", "--policy", "cmu")["policies"][0],
    )
    assert row["method"] == "exact" and 0 < row["error_bound"] <= 1e-3 * row["cost"]
    assert row["cost"] == pytest.approx(run["cost"], abs=2 * run["ci95"])
    loose = qbench.json("compare", "two-server", "--tolerance", 0.1, "--policy", "idle-avoid")["policies"][0]
    assert loose["cost"] == pytest.approx(REFERENCE["two-server"]["idle-avoid"], rel=1e-4) and loose["gap"] >= 0
    assert "tolerance" in qbench.error("solve", "two-server", "--tolerance", 0)


def test_a_policy_that_is_over_budget_to_evaluate_is_simulated_against_the_optimum(qbench, monkeypatch):
    monkeypatch.setattr(budgets, "EVALUATION", SolverBudget(seconds=0.001))
    result = qbench.json("compare", "two-server", "--policy", "cmu")
    (row,), optimum = result["policies"], REFERENCE["two-server"]["optimal"]
    assert row["method"] == "simulated" and row["gap"] == pytest.approx(row["cost"] / optimum - 1)
    assert qbench.json("compare", "two-server", "--policy", "cmu", "--exact")["policies"][0]["method"] == "exact"


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), [("heavy-load", []), ("light-load", []), ("heavy-load", ["--simulate"])])
def test_a_tuned_rule_is_as_good_as_the_untuned_ones_in_its_family(qbench, briefly, name, options):
    rows = qbench.json("compare", name, "--tune", *options)["policies"]
    cost = {row["policy"]: row["cost"] for row in rows}
    assert cost["idle-aware:tuned"] <= min(cost["cmu"], cost["idle-avoid"], cost["idle-aware:0.25"])
    assert cost["max-weight:tuned"] <= min(cost["cmu"], cost["max-weight"])


@pytest.mark.slow
def test_a_free_system_has_no_gap(qbench, briefly):
    Path("free.json").write_text(json.dumps(named("two-server").replace(cost=[0, 0]).to_dict()))
    assert {row["gap"] for row in qbench.json("compare", "free.json", "--tune", "--report", "r.html")["policies"]} == {
        0
    }


def test_solve_and_decide_show_that_long_stays_keeps_a_server_free(qbench):
    decisions = qbench.json("solve", "long-stays")["decisions"]
    assert next(d for d in decisions if (d["jobs"], d["busy"]) == ([2, 0], [1, 0]))["choices"][0]["serve"] == [1, 0]
    assert "533.8092" in qbench("solve", "long-stays").stdout
    state = ["--jobs", "3,0", "--busy", "1,0", "--period", 5]
    assert qbench.json("decide", "long-stays", "--policy", "optimal", *state)["allocation"] == [1, 0]
    assert "That uses 2 of 2 servers" in qbench("decide", "long-stays", "--policy", "cmu", *state).stdout


def test_a_trained_agent_serves_as_a_policy_by_its_path(qbench):
    trained = qbench.json("train", "two-server", "--out", "a", "--steps", 2000, "--set", "evaluation_periods=500")
    assert trained["repaired"] == 0
    assert qbench.json("compare", "two-server", "--policy", "a")["policies"][0]["cost"] == trained["cost"]
    assert qbench.json("decide", "two-server", "--policy", "a", "--jobs", "0,5")["allocation"] == [0, 2]
    assert "does not fit" in qbench.error("compare", "heavy-load", "--policy", "a")


def test_overload_is_a_finding_and_not_an_error(qbench):
    Path("s.json").write_text(json.dumps(one_class(3, need=2, service=0.5, arrival=0.6).to_dict()))
    assert qbench.json("stability", "s.json")["stable"] is False
    assert "Impossible to stabilise" in qbench("stability", "s.json").stdout


def test_stability_draws_two_classes_and_declines_abandonment(qbench):
    assert "X" in qbench("stability", "awkward-fit", "--plot", "region.svg").stdout
    assert "can be stabilised" in Path("region.svg").read_text()
    assert "no meaning" in qbench("stability", "icu-shifts").stdout


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("compare nowhere.toml", "no such file"),
        ("compare two-server --policy ppo --policy idle-avod", "Did you mean 'idle-avoid'"),
        ("compare two-server --report .", "is a folder"),
        ("solve gpu-cluster", "too large"),
        ("solve two-server --period 50", "0 to 49"),
        ("scenarios two", "unknown built-in"),
        ("decide two-server --jobs 1", "one count for each of big, small"),
        ("decide two-server --jobs 1,x", "whole number"),
        ("decide two-server --jobs 1,1 --busy 1,0", "preemptive"),
        ("train two-server --out a --set widht=3", "Did you mean 'width'"),
        ("stability two-server --plot x.gif", ".png"),
        ("paper --out p --figure 4", "must be one of 3, 5"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(qbench, words, cause):
    assert cause in qbench.error(*words.split())


@pytest.mark.parametrize("command", [command.callback.__name__ for command in app.registered_commands])
def test_every_command_has_an_example_and_json(qbench, command):
    text = qbench(command, "--help").stdout
    assert f"Example: qbench {command}" in text and "--json" in text


def test_class_names_cannot_steer_the_terminal(qbench):
    Path("s.json").write_text(json.dumps(named("two-server").replace(name=HOSTILE[3:]).to_dict()))
    for words in ("solve s.json", "decide s.json --jobs 1,1", "stability s.json"):
        text = qbench(*words.split()).stdout
        assert "\x1b" not in text and "[bold]\\x1b[31m_" in text


def without(packages, *arguments):
    code = f"import sys; sys.modules.update(dict.fromkeys({packages})); from qbench.cli import main; main()"
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)


@pytest.mark.slow
def test_rules_need_no_torch_and_ppo_says_how_to_get_it():
    assert "110.5247" in without(["torch", "pandas", "matplotlib"], "compare", "two-server").stdout
    assert "Commands" in without(["numpy"], "--help").stdout
    refused = without(["torch"], "compare", "two-server", "--policy", "ppo")
    assert refused.returncode == 2 and refused.stderr.count("\n") == 1 and 'pip install ".[rl]"' in refused.stderr
