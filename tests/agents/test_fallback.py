"""The rule that a long-run agent follows at very long queues."""

import json
import warnings

import pytest
from samples import named

import agents
import baselines
import qbench
import qenv
from agents.agent import Agent, Start, Training, Unsettled
from agents.network import Network
from agents.ppo import PPO
from agents.warm_start import WarmStart
from qbench.studies.sweep.portable import portable
from qbench.views.compare import method
from qenv.support.budgets import TrainingBudget

TINY = agents.Settings(envs=8, rollout_steps=4, width=4, evaluations=1, evaluation_periods=500)
DRAIN = "idle-avoid+drain:n32=1,busy=16"
JOB = {"name": "job", "need": 1, "arrival": 0.3, "service": 0.5, "cost": 1}
SINGLE_QUEUE = {"servers": 1, "horizon": 9, "objective": "long-run", "preemptive": False, "classes": [JOB]}


def idler(scenario, fallback, clip=5, **more):
    """An agent whose actor never starts a job."""
    network = Network(scenario, TINY.width)
    network.actor[-1].bias.data[0] = -1e3
    network.familiar.fill_(clip)
    start = Start(policy="tuned", fallback=fallback)
    return Agent(Training(scenario=scenario, seed=0, settings=TINY, start=start, **more), network.state_dict())


def fallback_of(start, scenario, **options):
    return WarmStart(start, scenario, 0).begin(PPO(scenario, TINY, 0), **options).fallback


def test_an_actor_that_idles_for_good_only_adds_a_standing_queue_of_twice_its_clip():
    scenario = qenv.load_scenario(SINGLE_QUEUE)
    plain = baselines.evaluate(scenario, baselines.make_policy("cmu", scenario))
    run = qenv.simulate(scenario, idler(scenario, "cmu"))
    assert run.stable and run.mean == pytest.approx(plain + 10, abs=0.05)
    with pytest.warns(qenv.ResultWarning):
        assert qenv.simulate(scenario, idler(scenario, None)).stable is False


def test_one_long_queue_hands_the_whole_decision_to_the_rule_also_after_loading(tmp_path):
    idler(named("two-sizes"), DRAIN).save(tmp_path)
    jobs, busy = [[10, 10], [11, 0], [3, 11], [11, 1], [14, 0], [15, 0]], [[0, 0]] * 4 + [[4, 0]] * 2
    served = agents.load(tmp_path).allocate(0, jobs, busy)
    assert served.tolist() == [[0, 0], [11, 0], [0, 1], [0, 1], [4, 0], [15, 0]]


@pytest.mark.parametrize(("start", "expected"), [(DRAIN, DRAIN), ("cmu", None), ("pretrained", None)])
def test_only_a_stable_rule_becomes_the_fallback(start, expected):
    assert fallback_of(start, named("two-sizes")) == expected


def test_a_random_rule_is_no_fallback_although_it_is_stable():
    scenario = qenv.load_scenario(SINGLE_QUEUE).replace(arrival=[0.05])
    assert qenv.simulate(scenario, baselines.make_policy("random", scenario), 10).stable
    assert fallback_of("random", scenario) is None


def test_it_warns_if_the_budget_is_too_short_to_see_that_the_rule_is_stable():
    with pytest.warns(qenv.ResultWarning, match="too short to see whether .*busy=16 is stable"):
        assert fallback_of(DRAIN, named("two-sizes"), budget=0.001) is None


def test_a_rule_given_as_an_object_counts_unless_its_name_would_not_make_it_again():
    scenario = named("two-pool")
    rule = baselines.make_policy("cmu", scenario)
    assert fallback_of(rule, scenario) == "cmu"
    for rule.name in ("mine", "cmu+cap"):
        assert fallback_of(rule, scenario) is None


@pytest.mark.parametrize("start", ["cmu", "idle-aware:tuned"])
def test_there_is_no_fallback_over_a_horizon(start):
    assert fallback_of(start, named("two-server").replace(horizon=3)) is None


def test_an_agent_hands_its_fallback_on_only_within_its_scenario():
    agent = idler(named("two-sizes"), DRAIN)
    assert fallback_of(agent, agent.scenario) == DRAIN
    assert fallback_of(agent, agent.scenario.replace(cost=[1, 2])) is None


@pytest.mark.parametrize("doubt", ["", "tuned found no rule that is seen to be stable"])
def test_the_winner_of_a_search_is_the_fallback_unless_the_search_warns(doubt, monkeypatch):
    monkeypatch.setattr("baselines.tuning.search._Search.run", lambda self: (self._usual[0], doubt))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fallback = fallback_of("tuned", named("two-pool"))
    assert (fallback, [str(each.message) for each in caught]) == ((None, [doubt]) if doubt else ("cmu", []))


@pytest.mark.parametrize(("name", "cause"), [("optimal", "must be the name of a rule"), ("cmu+cap:x=1", "no class")])
def test_a_saved_fallback_must_be_a_rule_of_the_scenario(name, cause, tmp_path):
    idler(named("two-sizes"), DRAIN).save(tmp_path)
    manifest = json.loads((tmp_path / "agent.json").read_text())
    manifest["start"]["fallback"] = name
    (tmp_path / "agent.json").write_text(json.dumps(manifest))
    with pytest.raises(qenv.InputError, match=cause):
        agents.load(tmp_path)


def test_queues_that_had_not_settled_cast_doubt_on_its_cost_and_not_on_its_stability(tmp_path):
    idler(named("two-sizes"), DRAIN, unsettled=Unsettled(classes=("n32",), periods=4096, growing=True)).save(tmp_path)
    with pytest.warns(qenv.ResultWarning, match="may be costlier than its start.*'n32' was still growing.*busy=16"):
        agents.load(tmp_path)


def test_a_comparison_names_the_fallback_of_a_trained_agent():
    scenario = qenv.load_scenario(SINGLE_QUEUE)
    with warnings.catch_warnings(action="ignore", category=qenv.ResultWarning):  # Its runs are short.
        agent = agents.train(scenario, steps=64, start="cmu", settings=TINY)
    assert "starting from cmu, and follows cmu at very long queues." in method(qbench.compare(scenario, [agent]))


def test_a_run_resumes_with_its_fallback_and_not_from_the_same_weights_with_another(tmp_path):
    def interrupt(share, cost):
        if share > 0.6:
            raise KeyboardInterrupt

    scenario = qenv.load_scenario(SINGLE_QUEUE)
    options = {"steps": 128, "settings": vars(TINY) | {"evaluations": 4}, "out": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        agents.train(scenario, start=idler(scenario, "cmu"), progress=interrupt, **options)
    with pytest.raises(qenv.InputError, match="start differs"):
        agents.train(scenario, start=idler(scenario, "idle-avoid"), **options)
    with warnings.catch_warnings(action="ignore", category=qenv.ResultWarning):  # Its runs are short.
        assert agents.train(scenario, start=idler(scenario, "cmu"), **options).training.fallback == "cmu"


def test_a_sweep_tells_agents_apart_that_differ_only_in_their_fallback(tmp_path):
    scenario = qenv.load_scenario(SINGLE_QUEUE)
    details = set()
    for fallback in (None, "cmu", "idle-avoid"):
        idler(scenario, fallback).save(folder := tmp_path / str(fallback))
        details.add(repr(portable("agent", folder, TrainingBudget(), tmp_path, [scenario]).detail))
    assert len(details) == 3
