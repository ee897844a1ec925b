"""What planners, experiment trackers and object stores expect of any Gymnasium environment."""

import copy
import pickle
from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from samples import DATA, named

import qenv

SHORT = named("heavy-load").replace(horizon=12)
KINDS = ["single", "wrapped", "vector", "wrapped vector"]


def make(kind, scenario=SHORT, **kwargs):
    if "vector" in kind:
        envs = gym.make_vec("ResourceQueue-v0", np.int64(3), scenario=scenario, **kwargs)
        return gym.wrappers.vector.RecordEpisodeStatistics(envs) if "wrapped" in kind else envs
    env = gym.make("ResourceQueue-v0", scenario=scenario, **kwargs)
    return qenv.ConfigurationActions(env) if kind == "wrapped" else env


def play(env, steps):
    """Observations and rewards under one fixed action, through the ends of episodes."""
    action, seen = np.ones(env.action_space.shape, dtype=np.int64), []
    for _ in range(steps):
        observation, reward, ended, _, _ = env.step(action)
        seen.append((observation.tolist(), np.asarray(reward).tolist()))
        if ended is True:
            env.reset()
    return seen


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("reset_first", [False, True])
def test_a_new_generator_decides_the_future_of_a_copy(kind, reset_first):
    def future(past_seed, generator_seed):
        env = make(kind)
        env.reset(seed=past_seed)
        env = copy.deepcopy(env)
        if generator_seed is not None:
            env.np_random = np.random.default_rng(generator_seed)
        if reset_first:
            env.reset()
        return play(env, 40)

    real, planned = future(0, None), future(0, 1)
    assert planned == future(5, 1)
    for part in (slice(0, 12), slice(26, 40)):  # This episode, and later ones.
        assert real[part] != planned[part] != future(0, 2)[part]


@pytest.mark.parametrize("kind", KINDS)
def test_a_generator_before_a_reset_is_as_good_as_its_seed_even_when_it_is_rewound(kind):
    env, seeded, generator = make(kind), make(kind), np.random.default_rng(7)
    start = generator.bit_generator.state
    seeded.reset(seed=7)
    expected = play(seeded, 30)
    for _ in range(2):
        generator.bit_generator.state = start
        env.np_random = generator
        env.reset()
        assert play(env, 30) == expected


def test_a_new_generator_reaches_the_copies_that_a_reset_leaves_running():
    futures = []
    for seed in (1, 2):
        envs = make("vector")
        envs.reset(seed=0)
        envs.np_random = np.random.default_rng(seed)
        envs.reset(seed=3, options={"reset_mask": np.array([True, False, False])})
        futures.append(np.array([rewards for _, rewards in play(envs, 12)]))
    assert (futures[0] == futures[1]).all(axis=0).tolist() == [True, False, False]


@pytest.mark.parametrize("kind", ["single", "wrapped", "vector"])
def test_the_scenario_cannot_be_assigned(kind):
    env = make(kind)
    with pytest.raises(qenv.InputError, match=r'reset\(options={"scenario".*new environment'):
        env.scenario = named("two-server")
    assert env.scenario == SHORT


@pytest.mark.parametrize("kind", ["single", "wrapped", "vector"])
@pytest.mark.parametrize(
    "scenario",
    [
        DATA / "extended/beds-and-nurses.toml",
        named("extended/acuity"),
        SHORT.to_dict() | {"servers": Fraction(13, 3), "horizon": np.int64(9), "terminal_weight": np.float32(2)},
    ],
    ids=["path", "scenario", "dict"],
)
def test_a_spec_survives_json(kind, scenario):
    if kind == "vector":
        env = make(kind, scenario, autoreset_mode=AutoresetMode.SAME_STEP)
        again = gym.make_vec(EnvSpec.from_json(env.spec.to_json()))
    else:
        env = make(kind, scenario)
        again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert type(again) is type(env) and again.scenario == qenv.load_scenario(scenario)
    env.reset(seed=0)
    again.reset(seed=0)
    assert play(again, 20) == play(env, 20)


@pytest.mark.parametrize("kind", ["single", "wrapped", "vector"])
@pytest.mark.parametrize("read_only", [True, False])
def test_an_environment_unpickled_out_of_band_has_a_life_of_its_own(kind, read_only):
    env, buffers = make(kind, render_mode="ansi"), []
    env.reset(seed=0)
    data = pickle.dumps(env, protocol=5, buffer_callback=buffers.append)
    other = pickle.loads(data, buffers=[bytes(buffer) for buffer in buffers] if read_only else buffers)
    assert play(other, 30) == play(env, 30)
    np.testing.assert_equal(other.reset(), env.reset())
    assert other.sample_feasible() in other.action_space and other.render() == env.render()


def test_the_outermost_sampler_draws_the_wrappers_feasible_actions():
    env = gym.wrappers.RecordEpisodeStatistics(make("wrapped", "two-server"))
    env.reset(seed=0, options={"jobs": [1, 1]})
    env.action_space.seed(0)
    drawn = {int(env.get_wrapper_attr("sample_feasible")()) for _ in range(100)}
    assert env.get_wrapper_attr("configurations")[sorted(drawn)].tolist() == [[0, 0], [0, 1], [1, 0]]
