"""The commands in the long run, and what they say when a horizon hides it."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import CASES, LONG_RUN, named, stays, system, ward

import qbench as api
import qenv


def saved(scenario):
    Path("s.json").write_text(json.dumps(scenario.to_dict()))
    return "s.json"


def erlang_wait(beds, load, stay, patience=math.inf):
    """The mean wait in Erlang C, or with a finite mean patience in Erlang A, from the chain's balance equations."""
    if beds <= load and patience == math.inf:
        return math.inf
    jobs = np.arange(1, 20_000)
    queue = np.maximum(jobs - beds, 0)
    weights = np.exp(np.cumsum(np.log(load / stay) - np.log(np.minimum(jobs, beds) / stay + queue / patience)))
    return weights @ queue / (1 + weights.sum()) / (load / stay)


@pytest.mark.slow
def test_compare_and_solve_count_the_cost_per_period(qbench):
    result = qbench.json("compare", "two-server", "--long-run", "--policy", "cmu", "--policy", "idle-avoid")
    assert result["reference"]["cost"] == pytest.approx(LONG_RUN["two-server"], rel=1e-4)
    assert all(row["stable"] and row["method"] == "exact" and row["gap"] >= 0 for row in result["policies"])
    assert qbench.json("solve", "two-server", "--long-run")["cost"] == result["reference"]["cost"]


@pytest.mark.slow
def test_a_policy_that_cannot_keep_up_has_no_cost_in_any_form(qbench):
    scenario = system([15], [[2], [1]], {"arrival_trials": 5}, arrival=[0.26, 1], service=[0.35, 0.7], cost=[1, 0.8])
    command = ["compare", saved(scenario), "--long-run", "--policy", "priority:c1>c0", "--policy", "idle-avoid"]
    result = qbench.json(*command, "--simulate", "--report", "r.html")
    (bad, good), page = result["policies"], Path("r.html").read_text(encoding="utf-8")
    assert (bad["stable"], bad["cost"], bad["gap"], bad["classes"]) == (False, None, None, ["c0"]) and good["stable"]
    assert result["differences"][0]["difference"] is None and "cannot keep up" in page and "<svg" in page

    plan = {"scenarios": [scenario], "policies": ["priority:c1>c0", "idle-avoid"], "method": "simulated"}
    api.sweep(plan, "out", long_run=True)
    cells, summary = pd.read_csv("out/results.csv"), pd.read_csv("out/summary.csv")
    assert cells["stable"].tolist() == [False, True] and cells["cost"].isna().tolist() == [True, False]
    assert summary["cost"].isna().tolist() == [True, False] and not summary["failed"].any()


@pytest.mark.slow
def test_the_report_of_a_daily_cycle_shows_where_a_rule_loses(qbench):
    qbench("compare", "day-cycle", "--policy", "cmu", "--episodes", 50, "--report", "r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    assert "Starts too many stay" in page and "each period of the cycle" in page


def test_decide_takes_any_period(qbench):
    scenario = saved(named("icu-shifts"))
    late = qbench.json("decide", scenario, "--long-run", "--jobs", "20,0,0", "--period", 24_000 + 16)
    assert late["allocation"] == [8, 0, 0]


def test_a_ranking_warns_only_if_the_winners_queue_grows_at_the_end(qbench):
    out_of_range, warning = qbench.json("compare", CASES / "overload.toml")["warnings"]
    assert "pretrained is outside the range" in out_of_range
    assert "'a'" in warning and "--long-run" in warning
    for name in ("two-server", "backlog", "light-load"):
        assert qbench.json("compare", name)["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize(("load", "stay", "target", "today"), [(24, 144, 48, 30), (5.5, 48, 3, 2), (120, 72, 4, 100)])
def test_a_ward_gets_erlang_cs_beds(load, stay, target, today):
    beds = next(beds for beds in range(1, 200) if erlang_wait(beds, load, stay) <= target)
    advice = api.staff(ward(today, load, stay), max_wait=target).to_dict()["recommendation"]
    assert advice["capacity"] == {"servers": [beds]} and advice["confirmed"] and advice["stable"]
    wait = erlang_wait(beds, load, stay)
    assert advice["mean_wait"]["mean"] == pytest.approx(wait, abs=2 * advice["mean_wait"]["ci95"])
    assert advice["cost"]["mean"] == pytest.approx(100 * load * (1 + wait / stay), rel=0.03)  # Over the horizon.


def test_with_abandonment_it_gets_erlang_as():
    beds = next(beds for beds in range(1, 60) if erlang_wait(beds, 30, 100, 50) <= 9.5)
    advice = api.staff(ward(30, 30, 100, abandonment=1 / 50), max_wait=9.5).to_dict()["recommendation"]
    assert advice["capacity"] == {"servers": [beds]} and beds < 30
    assert advice["abandonment"]["mean"] == pytest.approx(erlang_wait(beds, 30, 100, 50) / 50, rel=0.05)


@pytest.mark.slow
def test_a_fitted_scenario_is_staffed_for_the_long_run_unless_told_otherwise(qbench):
    stays(600, names=["all"]).to_csv("log.csv", index=False)
    fit = ["fit", "log.csv", "--period", "15min", "--servers", 4, "--horizon", 10, "--out"]
    qbench(*fit, "s.toml")
    job = qenv.load_scenario("s.toml").classes[0]
    load = np.mean(job.arrival) / job.service
    usual = qbench.json("staff", "s.toml", "--max-wait", 1000)
    short = qbench.json("staff", "s.toml", "--max-wait", 1000, "--within-horizon")
    assert usual["objective"] == "long-run" and usual["recommendation"]["capacity"] == {"servers": [math.ceil(load)]}
    assert short["recommendation"]["capacity"] == {"servers": [1]} and short["recommendation"]["stable"] is False
    qbench(*fit, "endless.toml", "--long-run")
    assert qenv.load_scenario("endless.toml") == qenv.load_scenario("s.toml").replace(objective="long-run")
    assert len(qbench.json("replay", "log.csv", "--scenario", "endless.toml", "--policy", "optimal")["policies"]) == 1


def test_a_plan_for_a_horizon_that_cannot_keep_up_is_said_to_and_the_long_runs_stands_beside_it(qbench):
    command = ["staff", CASES / "overload.toml", "--max-wait", 3]
    result, printed = qbench.json(*command), qbench(*command).stdout
    assert result["recommendation"]["capacity"] == {"servers": [8]} and result["recommendation"]["stable"] is False
    beds = next(beds for beds in range(40) if erlang_wait(beds, 20, 20) <= 3)
    assert result["long_run"]["recommendation"]["capacity"] == {"servers": [beds]}
    assert "cannot keep up" in printed and f"the answer is {beds} servers" in printed and "confirm" not in printed


def test_a_class_that_jobs_only_change_into_has_their_wait(qbench):
    # Nobody is served. After one period every job has changed, and then it waits for the other four.
    first = {"name": "new", "need": 1, "arrival": 0, "service": 1, "cost": 1, "initial": 3}
    classes = [first | {"becomes_waiting": {"old": 1}}, first | {"name": "old", "initial": 0}]
    Path("idle.py").write_text("class Idle:\n    def allocate(self, t, jobs, busy):\n        return busy")
    scenario = saved(qenv.load_scenario({"servers": 1, "horizon": 5, "classes": classes}))
    waits = qbench.json("staff", scenario, "--policy", "idle.py:Idle", "--episodes", 20)["current"]["class_waits"]
    assert (waits["new"]["mean"], waits["old"]["mean"]) == (1, 4)


@pytest.mark.slow
def test_the_answer_beside_a_horizon_is_the_one_that_long_run_gives(qbench):
    command = ["staff", CASES / "step-down.toml", "--max-wait", "worse=3", "--range", "8:15"]
    beside, own = qbench.json(*command)["long_run"], qbench.json(*command, "--long-run")
    assert (beside["policy"], beside["recommendation"]["capacity"]) == (
        own["policy"],
        own["recommendation"]["capacity"],
    )


def test_a_target_for_a_class_that_nobody_became_is_not_confirmed(qbench):
    command = ["staff", CASES / "step-down.toml", "--max-wait", "worse=3", "--range", "60:61"]
    assert not qbench.json(*command)["recommendation"]["confirmed"] and "too few jobs became" in qbench(*command).stdout


def test_in_a_sweep_an_overloaded_system_is_a_finding(qbench):
    result = api.sweep({"scenarios": [ward(2, 3, 2)], "policies": ["optimal", "fluid", "cmu"]}, "out")
    assert set(result.table["status"]) == {"ok"} and result.summary["unstable"].tolist() == [1, 1, 1]
