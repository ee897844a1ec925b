"""qbench benchmark: running a method, and showing it."""

import json
import math
import time
from pathlib import Path

import pytest
from samples import REFERENCE

import baselines
import qbench as studies
import qenv

TWO = ["backlog", "two-server"]
LEARNER = """
import baselines

def learn(scenario, seed, seconds):
    with open("calls.txt", "a") as file:
        print(scenario.horizon, seed, seconds, file=file)
    return baselines.make_policy(["cmu", "idle-avoid", "max-weight"][seed], scenario)
"""


def rule(name):
    return lambda scenario, seed, seconds: baselines.make_policy(name, scenario)


def test_a_learner_gets_each_scenario_seed_and_budget_and_its_gaps_are_evaluate_over_solve():
    calls, names = [], ["cmu", "idle-avoid", "max-weight"]

    def learn(scenario, seed, seconds):
        calls.append((scenario, seed, seconds))
        return baselines.make_policy(names[seed], scenario)

    result = studies.benchmark(learn, "small", seconds=7, only=TWO)
    assert calls == [(qenv.load_scenario(name), seed, 7) for name in TWO for seed in range(3)]
    frame = result.to_frame()
    assert list(frame)[:4] == ["scenario", "seed", "cost", "gap"] and len(frame) == 6
    for run in frame.itertuples():
        cost = baselines.evaluate(run.scenario, baselines.make_policy(names[run.seed], run.scenario))
        assert (run.cost, run.gap) == pytest.approx((cost, cost / REFERENCE[run.scenario]["optimal"] - 1), abs=1e-7)
    score = result.to_dict()["score"]
    assert (score["mean"], score["worst"]) == pytest.approx((frame["gap"].mean(), frame["gap"].max()))
    assert score["ci95"]["mean"][0] < score["mean"] < score["ci95"]["mean"][1]
    assert "2 of its 11 scenarios" in str(result) and not result.to_dict()["whole_suite"]


@pytest.mark.parametrize(
    ("policy", "seeds", "seconds"),
    [
        ("cmu", 1, None),
        (lambda scenario: baselines.make_policy("cmu", scenario), 1, None),
        (lambda scenario, seed, width=9: baselines.make_policy("cmu", scenario), 3, None),
        (lambda s, k, budget: baselines.make_policy("cmu", s), 3, 60),
        (lambda *, seconds, seed, scenario: baselines.make_policy("cmu", scenario), 3, 60),
    ],
)
def test_only_a_learner_has_a_budget_and_only_a_policy_that_takes_a_seed_has_several(policy, seeds, seconds):
    document = studies.benchmark(policy, only="two-server").to_dict()
    assert (document["seeds"], document["seconds"]) == (seeds, seconds)
    assert document["runs"][0]["cost"] == pytest.approx(REFERENCE["two-server"]["cmu"])


def test_the_command_resumes_and_runs_again_after_a_change_of_budget_or_code(qbench):
    Path("mine.py").write_text(LEARNER)
    command = ["benchmark", "mine.py:learn", "--only", "two-server", "--out", "out"]
    assert qbench.json(*command, "--seeds", 2)["computed"] == 2
    assert qbench.json(*command)["computed"] == 1
    assert Path("calls.txt").read_text() == "50 0 60.0\n50 1 60.0\n50 2 60.0\n"
    assert qbench.json(*command, "--seconds", 5)["computed"] == 3
    Path("mine.py").write_text(LEARNER.replace("cmu", "fluid"))
    assert qbench.json(*command)["computed"] == 3
    assert len(Path("out/results.csv").read_text().splitlines()) == 4


@pytest.mark.slow
def test_workers_give_the_same_results(tmp_path):
    here, there = (studies.benchmark(rule("cmu"), only=TWO, workers=workers).to_frame() for workers in (None, 1))
    assert there["cost"].tolist() == pytest.approx(here["cost"].tolist()) and set(there["status"]) == {"ok"}


@pytest.mark.slow
def test_our_ppo_is_a_learner_whose_steps_are_recorded():
    document = studies.benchmark("ppo", seeds=1, seconds=1, only="backlog").to_dict()
    (run,) = document["runs"]
    assert document["seconds"] == 1 and run["steps"] > 0 and run["method"] == "exact" and run["wall_seconds"] < 30


def test_a_run_that_fails_or_overruns_is_counted_and_shown():
    def learn(scenario, seed, seconds):
        if seed == 1:
            raise FloatingPointError("the loss is NaN")
        time.sleep(0.6 if seed == 2 else 0)
        return baselines.make_policy("idle-avoid", scenario)

    result = studies.benchmark(learn, seeds=4, seconds=0.01, only="two-server")
    frame, score = result.to_frame(), result.to_dict()["score"]
    assert frame["status"].tolist()[1:3] == ["failed", "overran"] and "the loss is NaN" in frame["note"][1]
    assert frame["gap"].tolist() == [frame["gap"][0], math.inf, frame["gap"][0], frame["gap"][0]]
    assert (score["mean"], score["worst"], score["iqm"], score["failed"]) == (None, None, frame["gap"][0], 1)
    assert "no finite mean gap" in str(result).splitlines()[0] and "Of 4 runs, 1 failed, " in str(result)
    assert "1 failed" in result.to_latex() and "passed its budget of 0.01 s" in str(result)


def test_an_unstable_policy_has_an_infinite_gap_and_a_failure_sets_the_exit_status(qbench):
    result = studies.benchmark("cmu+cap:big=0", "long-run", only="two-pool")
    assert result.to_frame()[["status", "cost", "gap"]].values.tolist() == [["unstable", math.inf, math.inf]]
    assert "1 unstable" in str(result).splitlines()[0] and "cannot keep up" in result.warnings[0]
    document = qbench.json("benchmark", "priority:big", "--only", "two-server", "--only", "daily-wave", status=1)
    assert [run["status"] for run in document["runs"]] == ["failed", "ok"]


def test_one_seed_of_a_learner_gives_no_interval():
    result = studies.benchmark(rule("cmu"), seeds=1, only="two-server")
    assert result.to_dict()["score"]["ci95"] is None and result.warnings == ["One seed gives no interval."]


def test_a_best_known_reference_is_labelled_so(qbench):
    assert "the best known cost" in qbench("benchmark", "--suite", "large").stdout
    references = qbench.json("benchmark", "--suite", "heavy")["references"]
    assert {each["kind"] for each in references.values()} == {"best-known"}


def test_tables_and_the_profile_set_earlier_runs_beside_the_baselines_and_keep_names_as_text(qbench):
    name = r"[a|b] 5% $x_1$ \end <i>"
    qbench("benchmark", "idle-aware:1", "--only", "two-server", "--name", name, "--out", "first")
    for table in ("t.md", "t.tex"):
        qbench("benchmark", "cmu", "--only", "two-server", "--beside", "first", "--table", table, "--plot", "p.svg")
    assert r"| [a\|b] 5% \$x\_1\$ \\end \<i\> |" in Path("t.md").read_text(encoding="utf-8")
    latex = Path("t.tex").read_text(encoding="utf-8")
    assert r"{[}a\textbar{}b{]} 5\% \$x\_1\$ \textbackslash{}end \textless{}i\textgreater{} & " in latex
    assert all(rf"{label} & 31.0\% & 31.0\% & 31.0\%" in latex for label in ("\ncmu", "\ncmu (2)"))
    assert "&lt;i&gt;" in Path("p.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cmu --suite tiny", "Allowed: small"),
        ("cmu --only two-servers", "Did you mean 'two-server'"),
        ("cmuu", "Did you mean 'cmu'"),
        ("cmu --seeds 0", "seeds"),
        ("cmu --seconds -1", "seconds"),
        ("cmu --table t.csv", ".tex or .md"),
        ("mine.py:learn", "must take (scenario, seed, seconds)"),
        ("cmu --beside nowhere", "nowhere"),
        ("cmu --beside part", "0 runs on awkward-fit"),
        ("cmu --beside part --suite medium", "not of version 1 of 'medium'"),
        ("cmu --beside newer.json", "format_version"),
        ("cmu --beside costless.json", "must have a cost"),
    ],
)
def test_a_mistake_is_named_before_any_work(qbench, arguments, message):
    Path("mine.py").write_text("def learn(scenario, seconds): ...")
    run = {"scenario": "two-server", "seed": 0, "status": "ok"}
    head = {"name": "x", "suite": "small", "suite_version": 1, "takes_seed": False, "versions": {}}
    Path("part").mkdir()
    Path("part/result.json").write_text(json.dumps(head | {"runs": [run | {"cost": 120}]}))
    Path("newer.json").write_text(json.dumps(head | {"format_version": 2}))
    Path("costless.json").write_text(json.dumps(head | {"runs": [run]}))
    assert message in qbench.error("benchmark", *arguments.split(), "--out", "out")
    assert not Path("out").exists()
