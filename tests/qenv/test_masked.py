"""MaskedObservation, and ConfigurationActions on the vector environment."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from samples import named

import baselines
import qenv

SCENARIO = named("long-stays").replace(horizon=7, initial=[3, 3])


def wrapped(env, exact=True):
    return qenv.MaskedObservation(qenv.ConfigurationActions(env) if exact else env)


@pytest.mark.filterwarnings("ignore:.*unwrapped version")
@pytest.mark.parametrize("exact", [False, True])
def test_the_observation_holds_the_mask_and_the_info_holds_only_arrays(exact):
    env, plain = wrapped(gym.make("ResourceQueue-v0", scenario=SCENARIO), exact), qenv.ResourceQueueEnv(SCENARIO)
    check_env(env, skip_render_check=True)
    env = gym.make(EnvSpec.from_json(env.spec.to_json()))
    seen, info = env.reset(seed=0)
    np.testing.assert_equal(seen["observation"], plain.reset(seed=0)[0])
    np.testing.assert_equal(seen["action_mask"], (qenv.ConfigurationActions(plain) if exact else plain).action_masks())
    assert seen["action_mask"].dtype == bool and all(isinstance(value, np.ndarray) for value in info.values())


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_wrapped_vector_environment_plays_as_wrapped_single_ones_do(mode, exact):
    envs = wrapped(gym.make_vec("ResourceQueue-v0", 3, scenario=SCENARIO, autoreset_mode=mode), exact)
    looped = SyncVectorEnv([lambda: wrapped(qenv.ResourceQueueEnv(SCENARIO), exact)] * 3, autoreset_mode=mode)
    assert (envs.observation_space, envs.action_space) == (looped.observation_space, looped.action_space)
    np.testing.assert_equal(envs.reset(seed=[4, 5, 6])[0], looped.reset(seed=[4, 5, 6])[0])
    envs, finals = copy.deepcopy(envs), 0
    for _ in range(20):
        actions = envs.env.sample_feasible()
        (*ours, info), (*theirs, their_info) = envs.step(actions), looped.step(actions)
        np.testing.assert_equal(ours, theirs)
        np.testing.assert_equal(list(info.get("final_obs", ())), list(their_info.get("final_obs", ())))
        assert ours[0] in envs.observation_space and not info["repaired"].any()
        finals += "final_obs" in info
    assert finals == (2 if mode is AutoresetMode.SAME_STEP else 0)


def test_a_masked_configuration_is_repaired_and_no_other_is():
    size = qenv.ConfigurationActions(qenv.ResourceQueueEnv(SCENARIO)).action_space.n
    envs = qenv.ConfigurationActions(qenv.ResourceQueueVectorEnv(int(size), SCENARIO))
    masks = envs.reset(seed=0)[1]["action_mask"]
    for _ in range(6):
        info = envs.step(np.arange(size))[-1]
        np.testing.assert_equal(info["repaired"], ~masks.diagonal())
        masks = info["action_mask"]
    with pytest.raises(qenv.InputError, match=f"from 0 to {size - 1}"):
        envs.step(np.arange(size) + 1)


def test_the_jobs_environment_can_be_wrapped_too():
    env = qenv.MaskedObservation(gym.make("ResourceQueueJobs-v0", scenario=SCENARIO, window=9, visible=4))
    seen, _ = env.reset(seed=0)
    assert seen in env.observation_space and seen["action_mask"].shape == (5,)


def test_a_model_of_masked_observations_is_graded_with_them():
    env = qenv.MaskedObservation(qenv.ConfigurationActions(qenv.ResourceQueueEnv(SCENARIO)), keys=("obs", "mask"))

    class LastFeasible:
        observation_space, action_space = env.observation_space, env.action_space

        def predict(self, seen, deterministic):
            assert seen["obs"].shape[1] == 8
            return seen["mask"].cumsum(axis=1).argmax(axis=1), None

    rule = baselines.make_policy(f"priority:{SCENARIO.names[0]}", SCENARIO)
    policy = qenv.as_policy(LastFeasible(), SCENARIO)
    assert baselines.evaluate(SCENARIO, policy) == pytest.approx(baselines.evaluate(SCENARIO, rule))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda env: qenv.ConfigurationActions(qenv.MaskedObservation(env)), "wrap MaskedObservation around this"),
        (lambda env: qenv.MaskedObservation(env, keys=("a", "a")), "two different names"),
        (lambda env: qenv.MaskedObservation(gym.make("CartPole-v1")), "action_masks"),
        (lambda env: qenv.MaskedObservation(SyncVectorEnv([lambda: env])), "wrap each copy"),
    ],
)
def test_a_wrong_wrapping_is_refused(make, message):
    with pytest.raises(qenv.InputError, match=message):
        make(qenv.ResourceQueueEnv(SCENARIO))
