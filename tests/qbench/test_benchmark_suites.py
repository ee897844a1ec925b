"""The suites are frozen, and what is stored with them is right."""

import hashlib
import json

import pytest

import baselines
import qbench as studies
import qenv
from qbench.studies.benchmark.suites import NAMES, load_suite

# Never update a hash alone: a changed suite needs a new version.
FROZEN = {
    "small": (1, 11, "d89a83a0daff69f3"),
    "medium": (1, 3, "759f80ff67fe2626"),
    "long-run": (1, 5, "83402246f9f3c3ab"),
    "heavy": (1, 2, "89e9f7ed46668198"),
    "large": (1, 4, "843da6b4574e8399"),
    "unseen": (1, 100, "8ff836db7b93919f"),
}
SUITES = {name: load_suite(name) for name in NAMES}
SAMPLE = [
    *(("small", index) for index in (0, 5, 9)),
    *(("unseen", index) for index in (0, 33, 66, 99)),
    ("long-run", 3),
    pytest.param("medium", 0, marks=pytest.mark.slow),
]


@pytest.mark.parametrize("name", NAMES)
def test_a_suite_is_frozen_and_its_scenarios_are_those_that_their_names_say(name):
    suite = SUITES[name]
    content = [(task.name, task.scenario.to_dict(), task.reference.cost) for task in suite.tasks]
    text = json.dumps([suite.seconds, suite.episodes, suite.grading_seed, content], sort_keys=True)
    assert (suite.version, len(suite.tasks), hashlib.sha256(text.encode()).hexdigest()[:16]) == FROZEN[name]
    for task in suite.tasks:
        if name == "unseen":
            seed = int(task.name.removeprefix("random-"))
            assert seed >= 10**9 and task.scenario == qenv.random_scenario(seed)
        else:
            assert task.scenario == qenv.load_scenario(task.name).replace(objective=task.scenario.objective)


@pytest.mark.parametrize(("name", "index"), SAMPLE)
def test_a_stored_optimum_is_what_the_solver_finds(name, index):
    task = SUITES[name].tasks[index]
    best = baselines.solve(task.scenario, tolerance=task.reference.tolerance)
    assert best.cost == pytest.approx(task.reference.cost, rel=1e-10, abs=best.error_bound + task.reference.error)


def test_a_best_known_cost_is_that_of_its_rule_and_intervals_are_paired_with_it():
    task = SUITES["large"].tasks[2]
    (run,) = studies.benchmark(task.reference.policy, "large", only=task.name).to_dict()["runs"]
    assert (run["gap"], run["ci95"]) == pytest.approx((0, 0), abs=1e-12) and task.reference.error > 1


@pytest.mark.parametrize("name", NAMES)
def test_no_stored_baseline_failed_or_clearly_beats_the_reference(name):
    runs = studies.benchmark(suite=name).to_frame()
    assert {"cmu", "idle-avoid", "max-weight", "fluid"} <= set(runs["policy"])
    assert set(runs["status"]) <= {"ok", "unstable"}
    if SUITES[name].tasks[0].reference.is_optimal:
        assert not (runs["cost"] + 2 * runs["ci95"] < runs["reference"] * (1 - 2e-4)).any()


def test_both_rules_are_stable_and_two_percent_off_on_every_unseen_scenario():
    runs = studies.benchmark(suite="unseen").to_frame().query("policy in ('cmu', 'idle-avoid')")
    assert len(runs) == 200 and runs["gap"].between(0.02, 100).all() and set(runs["method"]) == {"exact"}
    for run in runs.iloc[::67].itertuples():
        scenario = qenv.random_scenario(int(run.scenario.removeprefix("random-")))
        cost = baselines.evaluate(scenario, baselines.make_policy(run.policy, scenario), tolerance=1e-4)
        assert cost == pytest.approx(run.cost, rel=2e-4)


def test_the_list_of_scenarios_shows_each_ones_suite(qbench, monkeypatch):
    suites = {row["name"]: row["suite"] for row in qbench.json("scenarios")["scenarios"]}
    shown = [suites[name] for name in ("two-server", "ward-week", "two-pool", "two-sizes", "icu-week")]
    assert shown == ["small", "medium", "long-run", "heavy", "large"] and "suite heavy" in qbench("scenarios").stdout
    monkeypatch.setattr("qbench.studies.benchmark.suites.NAMES", ["small"])
    assert None in [row["suite"] for row in qbench.json("scenarios")["scenarios"]]
    assert "None" not in qbench("scenarios").stdout
