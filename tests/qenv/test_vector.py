import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from samples import named

import baselines
import qenv


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("name", ["extended/acuity", "extended/beds-and-nurses"])
def test_the_native_environment_equals_a_loop_over_single_ones(mode, name):
    spec = named(name).to_dict()
    native = gym.make_vec("ResourceQueue-v0", 4, scenario=spec, autoreset_mode=mode)
    looped = SyncVectorEnv([lambda: gym.make("ResourceQueue-v0", scenario=spec)] * 4, autoreset_mode=mode)
    assert isinstance(native, qenv.ResourceQueueVectorEnv) and native.metadata["autoreset_mode"] is mode
    assert (native.action_space, native.observation_space) == (looped.action_space, looped.observation_space)
    assert (native.reset(seed=[5, 6, 7, 8])[0] == looped.reset(seed=[5, 6, 7, 8])[0]).all()
    native.action_space.seed(0)
    for step in range(25):
        actions = native.action_space.sample()
        (*ours, info), (*theirs, other) = native.step(actions), looped.step(actions)
        np.testing.assert_equal(ours, theirs)
        for key in ("jobs", "busy", "repaired", "_final_obs"):
            np.testing.assert_equal(info.get(key), other.get(key))
        np.testing.assert_equal(list(info.get("final_obs", [])), list(other.get("final_obs", [])))
        np.testing.assert_equal(native.action_masks(), looped.call("action_masks"))
        chosen = native.sample_feasible()
        for k in range(chosen.shape[1]):
            expected = [env.next_class_mask(row[:k]) for env, row in zip(looped.envs, chosen, strict=True)]
            np.testing.assert_equal(native.next_class_mask(chosen[:, :k]), expected)
        np.testing.assert_equal(native.next_class_mask(), looped.call("next_class_mask"))
        # Restarting one copy early puts the copies in different periods.
        again = np.arange(4) == 1 if step == 1 else ours[2] & (mode is AutoresetMode.DISABLED)
        if again.any():
            np.testing.assert_equal(*(env.reset(options={"reset_mask": again})[0] for env in (native, looped)))


@pytest.mark.parametrize("count", [1, 300, 40_000])
def test_copy_i_plays_episode_i_of_the_simulator(count):
    scenario = named("long-stays").replace(horizon=6)
    rule, envs = (baselines.make_policy("cmu", scenario), gym.make_vec("ResourceQueue-v0", count, scenario=scenario))
    observations, totals = envs.reset(seed=3)[0], 0
    for _ in range(6):
        observations, rewards, *_ = envs.step(rule.predict(observations)[0])
        totals -= rewards
    assert totals.tolist() == qenv.simulate(scenario, rule, count, seed=3).costs.tolist()


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ([1, 0], r"must have \(2, k\)"),
        ([[1]], r"must have \(2, k\)"),
        ([[1], [0.5]], "whole numbers"),
        ([[1, 0], [1, 0]], "no class is left"),
        ([[1], [2]], r"partial action \[2, 0\] is infeasible"),
    ],
)
def test_next_class_mask_refuses_bad_choices(chosen, message):
    envs = gym.make_vec("ResourceQueue-v0", 2)
    envs.reset()
    with pytest.raises(qenv.InputError, match=message):
        envs.next_class_mask(chosen)


def test_without_autoreset_a_finished_copy_cannot_be_stepped():
    envs = gym.make_vec(
        "ResourceQueue-v0", 2, scenario=named("two-server").replace(horizon=1), autoreset_mode="Disabled"
    )
    envs.reset()
    envs.step(envs.sample_feasible())
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((2, 2), dtype=int))


def test_gymnasiums_vector_wrappers_accept_the_info():
    wrappers = gym.wrappers.vector
    envs = wrappers.DictInfoToList(wrappers.RecordEpisodeStatistics(gym.make_vec("ResourceQueue-v0", 2)))
    envs.reset(seed=0)
    steps = [envs.step(envs.unwrapped.sample_feasible()) for _ in range(50)]
    assert steps[-1][4][1]["episode"]["r"] == pytest.approx(sum(step[1][1] for step in steps))


class Simulating(gym.Wrapper):
    def mean_cost(self):
        return qenv.simulate("two-server", baselines.make_policy("cmu", "two-server"), 20_000).mean


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_children_can_run_threaded_kernels_after_their_parent_has():
    expected = Simulating(gym.make("ResourceQueue-v0")).mean_cost()
    envs = gym.vector.AsyncVectorEnv([lambda: Simulating(gym.make("ResourceQueue-v0"))] * 2, context="fork")
    envs.reset(seed=0)
    assert envs.step(np.zeros((2, 2), dtype=int))[1].max() <= -3
    envs.call_async("mean_cost")
    assert envs.call_wait(timeout=120) == (expected, expected)
    envs.close()
