"""Training that starts from a rule, or from an agent of the same scenario or of another."""

import json
from pathlib import Path

import numpy as np
import pytest
from samples import DATA, named

import agents
import baselines
import qenv
from agents.transfer import Transferred
from qenv.periods.feasibility import infeasible_rows

TINY = agents.Settings(envs=32, rollout_steps=8, width=8, evaluations=4, evaluation_periods=500)


def tiny(scenario="long-stays", steps=2048, **kwargs):
    return agents.train(scenario, steps=steps, settings=TINY, **kwargs)


def stop_after(limit):
    def progress(share, cost):
        if share > limit:
            raise KeyboardInterrupt

    return progress


@pytest.fixture(scope="module")
def agent():
    return tiny(start="cmu+cap:long=1")


def visited(scenario, t):
    run = qenv.simulate(scenario, baselines.make_policy("random", scenario), 200, trajectories=True)
    return run.job_paths[:, t], run.busy_paths[:, t]


@pytest.mark.parametrize("rule", ["cmu+cap:long=1", "priority:long>short"])
def test_the_warm_up_ends_at_the_cost_of_the_rule_be_it_good_or_bad(rule, monkeypatch):
    monkeypatch.setattr("agents.warm_start._WARM_UP_SHARE", 1)
    monkeypatch.setattr("agents.training._Run._is_worse", lambda *_: False)
    settings = {"envs": 64, "width": 16, "evaluations": 1, "evaluation_periods": 10}
    imitation = agents.train("long-stays", steps=12 * 1024, start=rule, settings=settings)
    expected = baselines.evaluate("long-stays", baselines.make_policy(rule, "long-stays"))
    assert baselines.evaluate("long-stays", imitation) == pytest.approx(expected, rel=0.02)


def test_the_warm_up_is_part_of_the_budget_and_its_end_is_a_checkpoint():
    settings = vars(TINY) | {"evaluations": 1}
    curve = agents.train("long-stays", steps=2048, start="cmu", settings=settings).curve
    assert [point.steps for point in curve] == [0, 512, 2048]


def test_an_agent_of_the_same_scenario_gives_its_weights_and_is_the_first_checkpoint(agent):
    again = tiny(start=agent)
    assert again.curve[0].cost == again.curve[1].cost == agent.training.validation_costs(agent).mean()
    assert again.training.start.weights_sha256 == agent.digest != again.digest


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.3, 0.8], ids=["in the warm-up", "after it"])
def test_a_run_resumes_to_the_same_agent_and_only_with_the_same_start(limit, tmp_path, monkeypatch):
    monkeypatch.setattr("agents.warm_start._WARM_UP_SHARE", 0.5)
    with pytest.raises(KeyboardInterrupt):
        tiny(start="cmu", out=tmp_path, progress=stop_after(limit))
    for other in (None, "idle-avoid"):
        with pytest.raises(qenv.InputError, match=r"start differs.*began from cmu"):
            tiny(start=other, out=tmp_path)
    assert tiny(start="cmu", out=tmp_path).digest == tiny(start="cmu").digest


def test_a_resumed_run_knows_its_agent_by_the_weights_and_not_by_the_folder(agent, tmp_path):
    agent.save(tmp_path / "first")
    with pytest.raises(KeyboardInterrupt):
        tiny(start=tmp_path / "first", out=tmp_path / "run", progress=stop_after(0.5))
    with pytest.warns(qenv.ResultWarning, match="already holds"):
        tiny(steps=1).save(tmp_path / "first")
    with pytest.raises(qenv.InputError, match="start differs"):
        tiny(start=tmp_path / "first", out=tmp_path / "run")
    assert tiny(start=agent, out=tmp_path / "run").curve[-1].steps == 2048


def test_a_search_records_its_winner():
    scenario = named("two-server").replace(horizon=3)
    start = tiny(scenario, steps=32, start="idle-aware:tuned").training.start
    assert (start.policy, start.rule) == ("idle-aware:tuned", baselines.make_policy("idle-aware:tuned", scenario).name)


def test_a_run_that_resumes_in_the_warm_up_does_not_search_again(tmp_path, monkeypatch):
    scenario = named("two-server").replace(horizon=3)
    with pytest.raises(KeyboardInterrupt):
        tiny(scenario, steps=4096, start="idle-aware:tuned", out=tmp_path, progress=stop_after(0.2))
    made, make = [], baselines.names.make_policy
    monkeypatch.setattr("baselines.names.make_policy", lambda name, *args: made.append(name) or make(name, *args))
    monkeypatch.setattr("agents.warm_start._WARM_UP_SHARE", 0.5)
    start = tiny(scenario, steps=4096, start="idle-aware:tuned", out=tmp_path).training.start
    assert made == [start.rule]


def test_a_search_that_uses_up_the_budget_is_named_in_a_warning():
    with pytest.warns(qenv.ResultWarning, match="search of idle-aware:tuned .* no time to train.*from idle-aware:"):
        tiny(named("two-server").replace(horizon=3), steps=None, seconds=0.001, start="idle-aware:tuned")


def test_in_its_own_scenario_with_the_classes_reversed_an_agent_acts_as_before(agent):
    document = agent.scenario.to_dict()
    mirrored = qenv.load_scenario(document | {"classes": document["classes"][::-1]})
    jobs, busy = visited(agent.scenario, 20)
    served = agent.allocate(20, jobs, busy)
    assert np.array_equal(Transferred(agent, mirrored).allocate(20, jobs[:, ::-1], busy[:, ::-1]), served[:, ::-1])


def test_a_longer_horizon_ends_as_the_agents_own_does(agent):
    longer = Transferred(agent, agent.scenario.replace(horizon=agent.scenario.horizon + 500))
    last = agent.scenario.horizon - 1
    assert [longer._period(t) for t in (0, last + 499, last + 500)] == [(last + 1) // 2, last - 1, last]


def test_with_three_times_the_servers_an_agent_keeps_its_share_of_them_for_each_class():
    scenario = named("long-stays")
    settings = {"envs": 64, "width": 16, "evaluations": 1, "evaluation_periods": 5000}
    capped = agents.train(scenario, steps=16 * 1024, start="cmu+cap:long=1", settings=settings)
    jobs, busy = np.array([[4, 0], [4, 0]]), np.array([[1, 0], [0, 0]])
    assert scenario.names[0] == "long" and capped.allocate(20, jobs, busy)[:, 0].tolist() == [1, 1]
    larger = Transferred(capped, scenario.replace(servers=3 * scenario.servers))
    at_its_share, from_empty = larger.allocate(20, 3 * jobs, 3 * busy)[:, 0]
    assert at_its_share == 3 and 1 <= from_empty <= 3
    assert larger.allocate(20, [[12, 0]], [[1, 0]])[0, 0] > 1  # One of six servers is below its share.


@pytest.mark.parametrize(
    "change",
    [{"cost": [9, 1]}, {"servers": [7, 0, 3]}, {"horizon": 7}, {"preemptive": True}, {"need": [2, 1]}],
    ids=lambda change: next(iter(change)),
)
def test_an_agent_starts_a_run_on_another_scenario(agent, change):
    scenario = agent.scenario.replace(**change)
    jobs, busy = visited(scenario, 5)
    policy = Transferred(agent, scenario)
    assert not infeasible_rows(policy.model, 5, jobs, busy, policy.allocate(5, jobs, busy)).any()
    assert tiny(scenario, steps=256, start=agent).misfit(scenario) is None


def test_agents_carry_over_between_the_objectives():
    for_ever = agents.load(DATA / "release-2/agent")
    with_deadline = for_ever.scenario.replace(objective="total", horizon=for_ever.scenario.cycle + 9)
    t = with_deadline.horizon - 1
    jobs, busy = visited(with_deadline, t)
    assert np.array_equal(
        Transferred(for_ever, with_deadline).allocate(t, jobs, busy), for_ever.allocate(t, jobs, busy)
    )
    weekly = tiny("ward-week", steps=1)
    endless = Transferred(weekly, weekly.scenario.replace(objective="long-run"))
    assert [endless._period(t) for t in (0, 23)] == [72, 95]  # The same hours of the fourth day.


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("cnu", "unknown policy 'cnu'. Did you mean 'cmu'.*folder of an agent"),
        ("easy", "chooses single jobs"),
        ("cmu+cap:nobody=1", "nobody"),
        ("a\0b", "unknown policy"),
        (DATA, "not a saved agent"),
        (DATA / "release-2/agent", "knows nothing of 'long', 'short'.*pretrained"),
        (3, "start = 3: must be"),
    ],
)
def test_a_start_that_cannot_be_used_is_refused_before_anything_is_written(start, message, tmp_path):
    with pytest.raises(qenv.InputError, match=message):
        tiny(start=start, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_policy_of_the_users_own_is_checked():
    class Greedy:
        def allocate(self, t, jobs, busy):
            return jobs

    with pytest.raises(qenv.InputError, match="the policy's allocation"):
        tiny(start=Greedy())


@pytest.mark.slow
def test_train_and_compare_say_how_a_run_started(qbench):
    options = ["two-server", "--steps", 32, "--set", "evaluation_periods=10"]
    assert "Trained from scratch" in qbench("train", *options, "--out", "cold").stdout
    assert "starting from cmu." in " ".join(qbench("train", *options, "--out", "a", "--start", "cmu").stdout.split())
    printed = json.loads(qbench("train", *options, "--out", "b", "--start", "a", "--json").stdout)
    expected = {"policy": "the agent in a", "rule": None, "weights_sha256": agents.load("a").digest, "fallback": None}
    assert printed["start"] == json.loads(Path("b/agent.json").read_text())["start"] == expected
    said = " ".join(qbench("compare", "two-server", "--policy", "b", "--policy", "cold").stdout.split())
    assert "b was trained starting from the agent in a." in said and "cold was trained" not in said
