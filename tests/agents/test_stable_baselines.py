import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecMonitor, VecNormalize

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


SHORT = qenv.load_scenario("long-stays").replace(horizon=8)


def episode_costs(envs, model, scale=lambda observations: observations):
    """The cost of each copy's first episode."""
    envs.seed(0)
    observations, costs = envs.reset(), 0
    for _ in range(SHORT.horizon):
        masks = {"action_masks": np.stack(envs.env_method("action_masks"))} if isinstance(model, MaskablePPO) else {}
        observations, rewards, _, _ = envs.step(model.predict(scale(observations), deterministic=True, **masks)[0])
        costs -= rewards
    return costs.astype(float)


@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO])
@pytest.mark.parametrize("normalized", [False, True])
def test_a_stock_models_exact_cost_is_minus_its_mean_return(algorithm, normalized):
    envs = agents.SB3VecEnv(SHORT, 16)
    envs = VecNormalize(envs) if normalized else envs
    model = algorithm("MlpPolicy", envs, gamma=1, n_steps=16, n_epochs=1, seed=0).learn(256)
    policy, judge = qenv.as_policy(model, SHORT), agents.SB3VecEnv(SHORT, 4000)
    costs = episode_costs(judge, model, envs.normalize_obs) if normalized else episode_costs(judge, model)
    assert qenv.simulate(SHORT, policy, 4000, seed=0).costs == pytest.approx(costs, rel=1e-5)
    assert policy.repaired == judge.repaired
    assert baselines.evaluate(SHORT, policy) == pytest.approx(costs.mean(), abs=4 * costs.std() / 4000**0.5)


def test_a_loaded_model_needs_its_statistics_and_leaves_them_alone(tmp_path):
    envs = VecNormalize(agents.SB3VecEnv(SHORT, 16))
    model = PPO("MlpPolicy", envs, n_steps=16, n_epochs=1, seed=0).learn(256)
    model.save(tmp_path / "model")
    envs.save(tmp_path / "statistics")
    loaded, statistics = PPO.load(tmp_path / "model"), VecNormalize.load(tmp_path / "statistics", envs.venv)
    cost = baselines.evaluate(SHORT, qenv.as_policy(loaded, SHORT, normalize=statistics))
    assert statistics.obs_rms.count == envs.obs_rms.count
    assert cost == baselines.evaluate(SHORT, qenv.as_policy(model, SHORT))
    with pytest.warns(qenv.ResultWarning, match="normalize="):
        assert baselines.evaluate(SHORT, qenv.as_policy(loaded, SHORT)) != cost


@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO])
def test_a_model_over_configurations_acts_as_in_its_environment(algorithm):
    envs = make_vec_env(lambda: qenv.ConfigurationActions(qenv.ResourceQueueEnv(SHORT)), 1)
    model = algorithm("MlpPolicy", envs, seed=0)
    policy = qenv.as_policy(model, SHORT)
    assert qenv.simulate(SHORT, policy, 1, seed=0).costs == pytest.approx(episode_costs(envs, model))
    assert (policy.repaired == 0) == (algorithm is MaskablePPO)
    with pytest.raises(qenv.InputError, match=r"Discrete\(6\), and the scenario's are Discrete\(4\)"):
        qenv.as_policy(model, "two-server")


@pytest.mark.parametrize(("name", "message"), [("three-class", "observations"), ("two-server", "actions")])
def test_a_model_with_other_spaces_is_refused(name, message):
    with pytest.raises(qenv.InputError, match=f"does not fit this scenario.*{message}"):
        qenv.as_policy(PPO("MlpPolicy", agents.SB3VecEnv(SHORT, 1)), name)
