"""The search for the best simple rule."""

import dataclasses
import types
import warnings
from itertools import permutations

import pytest
from samples import HOSTILE, LONG_RUN, REFERENCE, named, random_spec, system, ward

import baselines
import qbench
import qenv
from baselines.names import parse
from baselines.registry import EVERYWHERE
from baselines.rules.modifiers import Drain
from baselines.tuning.heavy_load import LongRunHalving
from baselines.tuning.neighbourhood import Candidate, Neighbourhood, usual_rules
from baselines.tuning.search import best_rule
from qbench.views.rules import sentence


@pytest.mark.slow
def test_it_finds_the_cap_that_long_stays_needs_and_names_it():
    result = qbench.compare("long-stays", "tuned")
    (row,) = result.to_dict()["policies"]
    assert row["cost"] < 1.001 * REFERENCE["long-stays"]["optimal"]
    assert baselines.evaluate("long-stays", baselines.make_policy(row["tuned"], "long-stays")) == row["cost"]
    assert f"tuned is {row['tuned']}" in str(result) and "In words: " in str(result)


@pytest.mark.slow
def test_it_finds_a_drain_that_helps_only_with_its_conditions():
    rule = baselines.make_policy("tuned", "awkward-fit")  # The best index rule is 4.3% above optimal.
    assert baselines.evaluate("awkward-fit", rule) < 1.003 * REFERENCE["awkward-fit"]["optimal"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_it_is_never_worse_than_a_plain_rule(seed, briefly):
    scenario = qenv.load_scenario(random_spec(seed, extended=seed % 2) | {"horizon": 5})
    costs = [baselines.evaluate(scenario, baselines.make_policy(name, scenario)) for name in usual_rules(scenario)]
    assert baselines.evaluate(scenario, baselines.make_policy("tuned", scenario)) <= min(costs) * (1 + 1e-6)


@pytest.mark.slow
def test_it_drains_a_cluster_whatever_its_classes_are_called_and_however_many_threads_run(briefly):
    scenario = named("small-cluster").replace(name=[*HOSTILE[:2], "C++"], horizon=100)
    rule = baselines.make_policy("tuned", scenario, seed=3)
    costs = [qenv.simulate(scenario, p, 2000).mean for p in (rule, baselines.make_policy("idle-avoid", scenario))]
    assert "+drain:" in rule.name and costs[0] < 0.92 * costs[1]
    try:
        qenv.set_threads(1)
        assert baselines.make_policy("tuned", scenario, seed=3).name == rule.name
    finally:
        qenv.set_threads(None)


def test_every_order_is_read_back_when_one_class_is_named_like_two_others_in_turn():
    scenario = named("three-class").replace(name=["a", "b", "a>b"])
    names = [r.name for r in Neighbourhood(scenario, has_deadline=True).bases([]) if r.name.startswith("priority:")]
    assert sorted(tuple(parse(name, scenario, EVERYWHERE).arguments[0]) for name in names) == list(
        permutations(range(3))
    )


@pytest.mark.slow
def test_in_the_long_run_it_holds_back_and_still_keeps_up():
    rule = baselines.make_policy("tuned", "half-nurse")
    assert baselines.evaluate("half-nurse", rule) < 1.01 * LONG_RUN["half-nurse"]  # The best plain rule is 10% above.


@pytest.mark.slow
def test_long_runs_decide_when_no_rule_has_time_to_reach_steady_state(briefly):
    rule = best_rule(named("half-nurse"), "tuned", 0, budget=dataclasses.replace(briefly, stability_test=1e-9))
    assert baselines.evaluate("half-nurse", rule) < 1.09 * LONG_RUN["half-nurse"]  # Better than any plain rule.


@pytest.mark.slow
def test_under_heavy_load_it_finds_a_drain_that_keeps_up(briefly):
    with warnings.catch_warnings(action="error"):
        rule = baselines.make_policy("tuned", "two-sizes")
    run = qenv.simulate("two-sizes", rule, episodes=10)
    assert "+drain:n32=" in rule.name and run.stable and run.mean < 300


def test_under_heavy_load_a_slightly_cheaper_rule_loses_if_it_keeps_a_long_backlog(monkeypatch):
    """Big jobs cost nothing to hold, so it pays to serve them in batches."""
    scenario = named("two-sizes").replace(cost=[1, 0], arrival=[0.3, 0.045])
    eager, patient = (Candidate("priority:n1>n32+cap:n1=32", (Drain("n32", waiting),)) for waiting in (1, 100))

    def winner():
        return LongRunHalving(scenario, scenario, [eager, patient], 0, 5, None).rank([eager, patient], 0.5)[0]

    assert winner() == eager
    monkeypatch.setattr("baselines.tuning.heavy_load._BACKLOG_PENALTY", 0)
    assert winner() == patient


@pytest.mark.slow
@pytest.mark.parametrize(
    ("search", "warning"),
    [
        ("tuned", "tuned found no rule that is seen to be stable.*cannot keep up"),
        ("max-weight:tuned", "max-weight:tuned found no β that is seen to be stable"),
    ],
)
def test_a_search_warns_where_no_rule_is_stable(search, warning, briefly):
    scenario = system([3], [[2], [3]], {"objective": "long-run"}, arrival=[0.4, 0.15], service=[0.5, 0.5])
    with pytest.warns(qenv.ResultWarning, match=warning):
        baselines.make_policy(search, scenario)


@pytest.mark.slow
def test_it_warns_where_low_memory_may_change_the_winner(briefly, monkeypatch):
    monkeypatch.setattr("baselines.exact.bounds.limits", types.SimpleNamespace(free_memory=lambda: 0))
    with pytest.warns(qenv.ResultWarning, match="too little memory"):
        best_rule(ward(3, 1, 2), "tuned", 0, budget=dataclasses.replace(briefly, final_selection=5))


@pytest.mark.slow
def test_staff_names_the_winner_and_warns_that_its_limits_stay(briefly):
    found = qbench.staff("long-stays", policy="tuned", episodes=50).to_dict()
    assert found["tuned"] == found["policy"] and "+" in found["tuned"]
    assert any("limits stay the same" in warning for warning in found["warnings"])


@pytest.mark.parametrize(
    ("scenario", "name", "words"),
    [
        (
            "long-stays",
            "priority:short+cap:long=1",
            "Start as many as fit of short, then long. Never have more than 1 long in service.",
        ),
        (
            "one-or-all",
            "cmu+drain:whole=2,busy=8,last=15",
            "While 2 or more whole wait and at most 8 of the servers are busy and more than 15 periods are left, start "
            "nothing but whole. Otherwise start the jobs that fit and have the most points together (whole 100, "
            "single 6.25).",
        ),
    ],
)
def test_a_rule_is_put_in_words(scenario, name, words):
    assert sentence(name, named(scenario)) == words
    assert "periods are left" not in sentence(name, named(scenario), replay=True)


def test_in_a_replay_a_reserve_is_said_to_go_by_the_class():
    words = "Start long after the others, and only if 1 of the servers would stay free"
    assert sentence("cmu+leave:long=1", named("long-stays")).endswith(f"{words}.")
    assert sentence("cmu+leave:long=1", named("long-stays"), replay=True).endswith("going by the need of its class.")
