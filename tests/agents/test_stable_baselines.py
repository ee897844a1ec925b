import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecMonitor

import agents
import baselines
import qenv


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["two-server", "icu-shifts"])
def test_sb3s_checker_has_no_complaint(name):
    check_env(gym.make("ResourceQueue-v0", scenario=name, render_mode="rgb_array"), skip_render_check=False)


@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO])
@pytest.mark.parametrize(
    "make", [lambda: gym.make("ResourceQueue-v0"), lambda: VecMonitor(agents.SB3VecEnv(num_envs=4))]
)
def test_stock_algorithms_train_unchanged(algorithm, make):
    model = algorithm("MlpPolicy", make(), n_steps=64, n_epochs=1, seed=0).learn(256)
    assert {episode["l"] for episode in model.ep_info_buffer} == {50}


def test_the_adapter_plays_the_simulators_episodes_and_seeds_do_not_overlap():
    rule, returns = baselines.make_policy("cmu", "two-server"), []
    for seed in (0, 1):
        envs = VecMonitor(agents.SB3VecEnv(num_envs=8))
        envs.seed(seed)
        returns.append(evaluate_policy(rule, envs, 8, return_episode_rewards=True)[0])
    assert np.negative(returns[0]) == pytest.approx(qenv.simulate("two-server", rule, 8, seed=0).costs)
    assert returns[0][1:] != returns[1][:-1]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_subprocess_environments_work_after_a_threaded_kernel():
    qenv.simulate("two-server", baselines.make_policy("cmu", "two-server"), 20_000)
    envs = make_vec_env("qenv:ResourceQueue-v0", 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    envs.reset()
    assert envs.step(np.zeros((2, 2), dtype=int))[1].max() <= -3
    envs.close()
