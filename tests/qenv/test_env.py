import copy
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from samples import HOSTILE, named, one_class, random_spec
from twin import Twin

import baselines
import qenv


def make(scenario="two-server", **kwargs):
    return gym.make("ResourceQueue-v0", scenario=scenario, **kwargs)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["two-server", "backlog", "gpu-cluster", "icu-shifts"])
def test_gymnasiums_checker_has_no_complaint(name):
    check_env(make(name))


def test_the_observation_has_its_documented_layout():
    env = make(named("extended/beds-and-nurses"))
    observation, _ = env.reset(seed=0, options={"jobs": [4, 1]})
    assert observation.tolist() == pytest.approx([4, 1, 0, 0, 1, 0.4, 0.5, 3, 2])
    env.step([0, 0])
    assert env.step([0, 0])[0][4:].tolist() == pytest.approx([5 / 7, 0.4, 0.5, 3, 1.5])


def test_the_reward_is_minus_the_new_states_cost_and_the_last_is_weighted():
    env = make(one_class(horizon=2, top={"terminal_weight": 5}, service=1, cost=2, initial=3))
    env.reset()
    assert [env.step([1])[1:4] for _ in range(2)] == [(-4.0, False, False), (-10.0, True, False)]
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0])
    with pytest.raises(gym.error.ResetNeeded):
        make().step([0, 0])


@pytest.mark.parametrize("seed", range(40))
def test_masks_sampler_and_repair_agree_with_the_definition_of_feasible(seed):
    spec = random_spec(seed, extended=seed % 2)
    twin, env = Twin(spec), make(spec)
    flat = qenv.ConfigurationActions(env)
    env.action_space.seed(seed)
    _, info = env.reset(seed=seed)
    for t in range(spec["horizon"]):
        jobs, busy = info["jobs"], info["busy"]
        feasible = twin.feasible(t, jobs, busy)
        assert list(map(tuple, flat.configurations[flat.action_masks()])) == feasible
        assert env.action_masks().tolist() == np.concatenate(info["action_mask"]).astype(bool).tolist()
        chains = [()]
        for k, mask in enumerate(info["action_mask"]):
            assert set(np.flatnonzero(mask)) == {a[k] for a in feasible}
            chains = [(*chain, n) for chain in chains for n in np.flatnonzero(env.next_class_mask(chain))]
        assert chains == feasible
        assert {tuple(env.sample_feasible()) for _ in range(60 * len(feasible))} == set(feasible)

        action = env.action_space.sample()
        mended = np.clip(action, busy, jobs)
        while tuple(mended) not in feasible:
            mended[np.flatnonzero(mended > busy)[-1]] -= 1
        expected = copy.deepcopy(env).step(mended)
        observation, reward, _, _, info = env.step(action)
        assert (observation.tolist(), reward) == (expected[0].tolist(), expected[1])
        assert (info["repaired"], expected[4]["repaired"]) == ((action != mended).any(), False)
        assert observation in env.observation_space


def test_raise_mode_refuses_an_infeasible_action_and_changes_nothing():
    env, untouched = make(on_infeasible="raise"), make()
    env.reset(seed=0), untouched.reset(seed=0)
    with pytest.raises(qenv.InfeasibleActionError, match="uses 3 servers, and the capacity is 2"):
        env.step([1, 1])
    assert env.step([1, 0])[0].tolist() == untouched.step([1, 0])[0].tolist()


@pytest.mark.parametrize(
    "action", [[1], [[1, 0]], [0.5, 0], [np.nan, 0], np.array([-1, 0]), "10", None, [1, [0]], [10**30, 0]]
)
def test_a_malformed_action_always_raises(action):
    env = make()
    env.reset()
    with pytest.raises(qenv.InputError, match=r"action = .*whole numbers"):
        env.step(action)


@pytest.mark.parametrize("name", ["two-server", "long-stays"])
def test_the_mean_return_is_minus_the_exact_cost(name):
    scenario = named(name).replace(horizon=10)
    env, rule = make(scenario, on_infeasible="raise"), baselines.make_policy("max-weight", scenario)
    totals = np.zeros(600)
    for episode in range(len(totals)):
        observation, _ = env.reset(seed=0 if episode == 0 else None)
        for _ in range(10):
            observation, reward, *_ = env.step(rule.predict(observation)[0])
            totals[episode] -= reward
    assert totals.mean() == pytest.approx(baselines.evaluate(scenario, rule), abs=4 * totals.std() / len(totals) ** 0.5)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("vector", [False, True])
def test_a_copy_made_mid_episode_plays_on_alike(clone, vector):
    env = gym.make_vec("ResourceQueue-v0", 3, scenario="icu-shifts") if vector else make("icu-shifts")
    env.reset(seed=1)
    env.step(env.sample_feasible())
    other = clone(env)
    for _ in range(20):
        action = env.sample_feasible()
        assert (env.step(action)[0] == other.step(action)[0]).all()


def test_nothing_returned_is_overwritten_by_the_next_step():
    env = make()
    results = [env.reset(seed=0), env.step([0, 2])[::4]]
    arrays = [
        a for observation, info in results for a in (observation, info["jobs"], info["busy"], *info["action_mask"])
    ]
    assert not any(np.shares_memory(a, b) for a, b in itertools.combinations(arrays, 2))


def test_rendering_shows_queues_busy_servers_and_stranded_capacity():
    scenario = named("two-server").replace(name=[HOSTILE[4], HOSTILE[1]])
    text, picture = (make(scenario, render_mode=mode) for mode in ("ansi", "rgb_array"))
    text.reset(seed=0), picture.reset(seed=0)
    before = picture.render()
    text.step([0, 1]), picture.step([0, 1])
    assert "1 served    1 waiting" in text.render()
    assert "1 of 2 busy, 1 stranded" in text.render()
    assert "\x1b" not in text.render()
    assert before.dtype == np.uint8 and before.shape == picture.render().shape and (before != picture.render()).any()


def test_the_configuration_wrapper_refuses_large_systems():
    with pytest.raises(qenv.TooLargeError, match="next_class_mask"):
        qenv.ConfigurationActions(make("mass-casualty"))
