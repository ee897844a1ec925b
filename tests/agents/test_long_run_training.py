"""Agents with no deadline."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from samples import LONG_RUN, for_ever, named
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env

import agents
import baselines
import qenv
from agents.training import divergence


@pytest.mark.slow
def test_an_agent_learns_to_hold_capacity_back_for_ever_and_suits_any_horizon(tmp_path):
    scenario = for_ever("half-nurse")
    settings = agents.Settings(evaluations=2, evaluation_periods=20_000)
    agents.train(scenario, steps=600_000, settings=settings).save(tmp_path)
    agent = agents.load(tmp_path, scenario.replace(objective="total", horizon=7))
    assert baselines.evaluate(scenario, agent) < 1.03 * LONG_RUN["half-nurse"]  # The best rule is 10% above.
    assert agent.allocate(10**9, [[3, 9]], [[0, 0]]).tolist() == agent.allocate(0, [[3, 9]], [[0, 0]]).tolist()
    bursts = agent.allocate(0, [[0, 500], [0, 10**6], [10**6, 0], [10**6, 10**6]], [[0, 0]] * 4)
    assert bursts[0].tolist() == bursts[1].tolist() == [0, 12] and bursts.any(axis=1).all()
    assert {"python", "torch", "resource-queue"} <= agent.training.versions.keys()


@pytest.mark.parametrize(
    ("scenario", "means", "kept"),
    [("half-nurse", [20, 21.8, 23.7, 19], [1, 1, 0, 1]), ("long-stays", [20, 20.2, 20.4, 21], [1, 1, 0, 0])],
)
def test_a_later_checkpoint_is_kept_unless_it_is_clearly_worse_than_the_lowest(scenario, means, kept, monkeypatch):
    """In the long run the margin is wider, since short runs flatter a policy that starves a class."""
    noise = np.resize([1, -1], 100)  # A standard error of 0.1, against the first.
    costs = iter([mean + noise * (i > 0) for i, mean in enumerate(means)])
    monkeypatch.setattr("agents.agent.Training.validation_costs", lambda *_: next(costs))
    agent = agents.train(scenario, steps=128, settings={"envs": 8, "rollout_steps": 4, "evaluations": 4})
    assert [point.best for point in agent.curve] == kept


def test_an_agent_with_a_deadline_does_not_fit_the_long_run():
    agent = agents.train(named("two-server").replace(horizon=3), steps=10, settings={"evaluation_periods": 10})
    with pytest.raises(qenv.InputError, match="objective"):
        agent.require_fit(agent.scenario.replace(objective="long-run"))


def test_stock_ppo_trains_on_the_continuing_environment_and_is_told_of_truncation():
    scenario = for_ever("day-cycle").replace(horizon=8)
    with warnings.catch_warnings(action="error"):
        check_env(gym.make("ResourceQueue-v0", scenario=scenario))
    envs = agents.SB3VecEnv(scenario, 2)
    assert PPO("MlpPolicy", envs, n_steps=32, seed=0).learn(64).num_timesteps == 64
    envs.reset()
    ends = [envs.step(envs.envs.sample_feasible()) for _ in range(8)][-1]
    assert ends[2].all() and all(info["TimeLimit.truncated"] for info in ends[3])


@pytest.mark.slow
def test_training_says_when_the_agent_lets_a_queue_grow():
    settings = {"envs": 8, "rollout_steps": 4, "evaluations": 1, "evaluation_periods": 1000}
    with pytest.warns(qenv.ResultWarning, match="does not seem to be stable.*'n32'.*learning curve"):
        agents.train("two-sizes", steps=32, settings=settings)
    assert divergence(named("two-pool"), baselines.make_policy("cmu", "two-pool"), 0) == ""
