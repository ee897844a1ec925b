"""Files as each release wrote them. Never regenerate these: a new format gets a folder of its own."""

import json
import shutil
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
from samples import DATA

import agents
import baselines
import qenv
from agents.network import States
from agents.ppo import PPO, under_prefix
from qbench import replay
from qbench.studies.sweep.journal import open_journal

KEPT = DATA / "release-1"


def test_the_fitted_scenario_opens():
    scenario = qenv.load_scenario(KEPT / "fitted.toml")
    assert (scenario.names, scenario.needs, scenario.log["period_seconds"]) == (
        ("high", "low"),
        ((1,), (Fraction(1, 2),)),
        3600,
    )


def test_the_agent_opens_and_acts_as_it_did():
    agent = agents.load(KEPT / "agent")
    expected = json.loads((KEPT / "expected.json").read_text())["agent_cost"]
    assert baselines.evaluate(agent.scenario, agent) == pytest.approx(expected, rel=1e-9)


def test_the_sweep_opens_whole(tmp_path, qbench):
    folder = shutil.copytree(KEPT / "sweep", tmp_path / "sweep")
    before = pd.read_csv(folder / "results.csv")
    with open_journal(folder) as journal:
        assert [row["cost"] for row in journal.rows.values()] == pytest.approx(before["cost"].tolist())
    qbench("sweep", KEPT / "plan.toml", "--out", folder)
    assert pd.read_csv(folder / "results.csv")["cost"].tolist() == pytest.approx(before["cost"].tolist())


def test_version_2s_long_run_scenario_and_agent_open_and_act_as_they_did():
    scenario = qenv.load_scenario(DATA / "release-2/fitted.toml")
    agent = agents.load(DATA / "release-2/agent", scenario)
    assert scenario.long_run and agent.training.versions["torch"].startswith("2.13")
    expected = json.loads((DATA / "release-2/expected.json").read_text())
    assert agent.allocate(10**6, expected["jobs"], expected["busy"]).tolist() == expected["served"]


def test_version_3s_agent_opens_and_acts_as_it_did():
    agent = agents.load(DATA / "release-3/agent")
    expected = json.loads((DATA / "release-3/expected.json").read_text())["agent_cost"]
    assert baselines.evaluate(agent.scenario, agent) == pytest.approx(expected, rel=1e-9)


def test_version_4s_agent_opens_with_its_start_and_acts_as_it_did():
    agent = agents.load(DATA / "release-4/agent")
    expected = json.loads((DATA / "release-4/expected.json").read_text())["agent_cost"]
    assert baselines.evaluate(agent.scenario, agent) == pytest.approx(expected, rel=1e-9)
    assert agent.training.start.policy == "cmu+cap:long=1"


def test_version_4s_long_run_agent_opens_with_its_quadratic_part_and_acts_as_it_did():
    agent = agents.load(DATA / "release-4/long-run-agent")
    expected = json.loads((DATA / "release-4/long-run-expected.json").read_text())
    assert agent.allocate(0, expected["jobs"], expected["busy"]).tolist() == expected["served"]
    network = agent._network
    state = network.tensors(
        States(np.zeros(len(expected["jobs"]), int), *map(np.array, (expected["jobs"], expected["busy"])))
    )
    assert network.value(network.features(*state), *state).tolist() == pytest.approx(expected["values"], rel=1e-6)


def test_version_4s_unstable_agent_opens_with_its_warning():
    with pytest.warns(qenv.ResultWarning, match="does not seem to be stable: after .* the queue of .*'n32'"):
        assert agents.load(DATA / "release-4/unstable-agent").training.unsettled.growing


def test_version_4s_agent_with_a_fallback_opens_and_follows_it_beyond_twice_its_clip():
    agent = agents.load(DATA / "release-4/fallback-agent")  # Its actor never starts a job, and its clip is 5.
    assert agent.allocate(0, [[10, 10], [11, 0], [3, 11]], [[0, 0]] * 3).tolist() == [[0, 0], [11, 0], [0, 1]]


def test_version_4s_checkpoint_resumes_with_its_start(tmp_path):
    shutil.copy(DATA / "checkpoints/version-4.safetensors", tmp_path / "checkpoint.safetensors")
    settings, shares = {"width": 8, "evaluations": 4, "evaluation_periods": 2000}, []
    options = {"settings": settings, "out": tmp_path, "progress": lambda share, _: shares.append(share)}
    agents.train("long-stays", steps=32768, start="cmu+cap:long=1", **options)
    assert shares == [0.75, 1]


def test_an_older_agent_can_be_saved_again_unchanged(tmp_path):
    agent = agents.load(KEPT / "agent")
    agent.save(tmp_path)
    again = agents.load(tmp_path)
    assert again.digest == json.loads((KEPT / "agent/agent.json").read_text())["weights_sha256"]
    assert again.training == agent.training and again.training.settings.challenge == 0


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_call_that_left_a_checkpoint_resumes_it(version, tmp_path):
    shutil.copy(DATA / f"checkpoints/version-{version}.safetensors", tmp_path / "checkpoint.safetensors")
    settings, shares = {"width": 8, "evaluations": 4, "evaluation_periods": 2000}, []
    with pytest.raises(qenv.InputError, match="settings differs"):
        agents.train("long-stays", steps=32768, settings=settings | {"epochs": 3}, out=tmp_path)
    agent = agents.train(
        "long-stays", steps=32768, settings=settings, out=tmp_path, progress=lambda share, _: shares.append(share)
    )
    assert shares == [0.75, 1] and [point.steps for point in agent.curve] == [8192, 16384, 24576, 32768]
    assert agent.training.settings.envs == (512 if version == 3 else 256)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_checkpoints_weights_carry_over(version):
    tensors = safetensors.torch.load_file(DATA / f"checkpoints/version-{version}.safetensors")
    settings = agents.Settings(width=8, envs=512 if version == 3 else 256)
    ppo = PPO(qenv.load_scenario("long-stays"), settings, 1)
    ppo.restore(tensors)
    for name, saved in under_prefix("network", tensors).items():
        restored = ppo.network.state_dict()[name]
        assert restored[..., : saved.shape[-1]].equal(saved) and not restored[..., saved.shape[-1] :].any()


def test_version_2s_period_shaping_and_warnings_open():
    scenario = qenv.load_scenario(DATA / "release-2/shaped.toml")
    assert (scenario.period_seconds, len(scenario.log["warnings"])) == (3600, 2)
    log = pd.DataFrame({"submit_s": range(4), "run_s": 9, "cpus": [1, 16, 4, 1], "limit_s": [60, 60, 60, 9000]})
    classes = replay(log, scenario, "fcfs").records()["class"].tolist()
    assert classes == ["1/44s-36min", "2-16/44s-36min", "1/36.1min-26.5h"]


def test_a_scenario_without_a_new_key_is_still_written_as_version_1():
    document = qenv.load_scenario("two-server").replace(objective="total").to_dict()
    assert document["format_version"] == 1 and "objective" not in document
    assert qenv.load_scenario("bed-pool").to_dict()["format_version"] == 2
