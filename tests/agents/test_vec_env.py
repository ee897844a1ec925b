"""SB3VecEnv against Stable-Baselines3's own DummyVecEnv."""

import pickle

import numpy as np
import pytest
from samples import named
from stable_baselines3.common.vec_env import DummyVecEnv

import agents
import qenv

BASE = named("long-stays").replace(horizon=5)
OTHER = BASE.replace(cost=[1, 9], arrival=[0.5, 0.9], initial=[0, 4])


@pytest.fixture
def pair():
    return agents.SB3VecEnv(BASE, 3), DummyVecEnv([lambda: qenv.ResourceQueueEnv(BASE, render_mode="rgb_array")] * 3)


def agree(pair, call):
    np.testing.assert_equal(*map(call, pair))


def seed_each(pair):
    for i in range(3):
        agree(pair, lambda envs, i=i: envs.env_method("reset", seed=10 + i, indices=i))


def play(pair, steps):
    for _ in range(steps):
        agree(pair, lambda envs: envs.step(np.ones((3, 2), dtype=int))[:3])
        agree(pair, lambda envs: envs.reset_infos)
        agree(pair, lambda envs: envs.env_method("action_masks"))


def test_each_copy_gets_its_own_options_once(pair):
    seed_each(pair)
    for envs in pair:
        envs.set_options([{"jobs": [7, 1]}, {}, {"scenario": OTHER}])
    agree(pair, lambda envs: envs.reset())
    assert [info["jobs"].tolist() for info in pair[0].reset_infos] == [[7, 1], [2, 0], [0, 4]]
    play(pair, 12)
    assert pair[0].get_attr("scenario") == [BASE, BASE, OTHER]
    agree(pair, lambda envs: envs.reset())


def test_methods_act_on_the_copies_given(pair):
    seed_each(pair)
    play(pair, 2)
    agree(pair, lambda envs: envs.env_method("reset", options={"scenario": OTHER, "jobs": [3, 3]}, indices=[2, 0]))
    agree(pair, lambda envs: envs.env_method("step", [1, 0], indices=0))
    agree(pair, lambda envs: envs.env_method("action_masks", indices=[-1, 1]))
    agree(pair, lambda envs: envs.env_method("next_class_mask", [1], indices=2))
    for envs in pair:
        envs.get_attr("action_space", 2)[0].seed(4)
        envs.set_attr("np_random", np.random.default_rng(3), indices=[1])
    agree(pair, lambda envs: [envs.env_method("sample_feasible", indices=2) for _ in range(10)])
    play(pair, 12)


def test_attributes_belong_to_single_copies(pair):
    for envs in pair:
        envs.set_attr("label", "mine", indices=[1])
        assert envs.get_attr("label", 1) == ["mine"] and not envs.has_attr("label")
        assert envs.has_attr("action_masks") and envs.get_attr("action_space") == [envs.action_space] * 3
        with pytest.raises(AttributeError, match="read-only"):
            envs.set_attr("scenario", OTHER)


def test_frames_are_those_of_single_environments(pair):
    seed_each(pair)
    play(pair, 1)
    agree(pair, lambda envs: envs.render())
    for envs in pair:
        envs.set_attr("render_mode", "ansi", indices=1)
    agree(pair, lambda envs: envs.env_method("render", indices=1))


def test_it_plays_on_from_read_only_buffers(pair):
    seed_each(pair)
    buffers = []
    data = pickle.dumps(pair[0], protocol=5, buffer_callback=buffers.append)
    pair = pickle.loads(data, buffers=map(bytes, buffers)), pair[1]
    seed_each(pair)
    play(pair, 7)


def test_bad_options_and_indices_are_refused():
    envs = agents.SB3VecEnv(BASE, 2)
    for options, message in [([{}], "give one dict, or 2"), ([{"scenario": OTHER}, {"job": 1}], "unknown option")]:
        envs.set_options(options)
        with pytest.raises(qenv.InputError, match=message):
            envs.reset()
    assert envs.get_attr("scenario") == [BASE, BASE]
    with pytest.raises(qenv.InputError, match="indices = 2"):
        envs.get_attr("scenario", 2)


def test_with_a_context_a_copy_can_take_other_needs():
    wide = qenv.load_scenario("two-server").replace(servers=4, need=[1, 1])
    narrow, envs = wide.replace(need=[3, 2]), agents.SB3VecEnv(wide, 2, context=True)
    envs.set_options([{"jobs": [4, 4]}, {"scenario": narrow}])
    np.testing.assert_equal(envs.reset()[1], qenv.ResourceQueueEnv(narrow, context=True).reset()[0])
    assert [mask.sum() for mask in envs.env_method("action_masks")] == [10, 5]
