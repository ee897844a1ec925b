"""reset(options={"scenario": other})"""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from samples import named

import qenv

BASE = named("two-server").replace(horizon=6)
DEARER = BASE.replace(cost=[3, 7], arrival=[[0.9, 0.1], 0.8], service=[0.6, 0.2], initial=[0, 5], terminal_weight=2)
RESTLESS = BASE.replace(
    abandonment=[0.3, 0.1], abandonment_cost=[4, 1], becomes_waiting=[{"small": 0.5}, {"big": 0.2}], initial=[6, 6]
)


@pytest.mark.parametrize("other", [DEARER, RESTLESS])
def test_another_scenario_plays_as_in_its_own_environment_until_the_next_is_given(other):
    env, own = qenv.ResourceQueueEnv(BASE), qenv.ResourceQueueEnv(other)
    np.testing.assert_equal(env.reset(seed=0, options={"scenario": other.to_dict()}), own.reset(seed=0))
    env = pickle.loads(pickle.dumps(env))
    for _ in range(2):
        for _ in range(6):
            np.testing.assert_equal(env.step([1, 1]), own.step([1, 1]))
        np.testing.assert_equal(env.reset(), own.reset())
    assert env.scenario == other
    assert env.reset(options={"scenario": BASE, "jobs": [9, 8]})[1]["jobs"].tolist() == [9, 8]
    assert env.scenario == BASE and env.reset()[1]["jobs"].tolist() == [2, 2]


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_copies_hold_different_scenarios_through_autoresets(mode):
    scenarios = (BASE, DEARER, DEARER, RESTLESS, BASE)
    envs = qenv.ResourceQueueVectorEnv(5, BASE, autoreset_mode=mode, render_mode="ansi")
    looped = SyncVectorEnv(
        [lambda s=s: qenv.ResourceQueueEnv(s, render_mode="ansi") for s in scenarios], autoreset_mode=mode
    )
    seeds = [1, 2, 3, 4, 5]
    envs.reset(seed=seeds, options={"scenario": [None, None, None, RESTLESS, None]})
    mask = np.array([False, True, True, False, False])
    seen, _ = envs.reset(seed=seeds, options={"scenario": DEARER, "reset_mask": mask})
    np.testing.assert_equal(seen, looped.reset(seed=seeds)[0])
    envs = copy.deepcopy(envs)
    for _ in range(20):
        actions = envs.sample_feasible()
        np.testing.assert_equal(envs.step(actions)[:4], looped.step(actions)[:4])
        assert envs.render() == looped.render()
    assert envs.scenarios == scenarios
    with pytest.raises(qenv.InputError, match="different scenarios"):
        _ = envs.scenario
    envs.reset(options={"scenario": DEARER.to_dict(), "reset_mask": ~mask})
    assert envs.scenario == DEARER


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": "three-class"}, "number of classes: 3, not 2"),
        ({"scenario": BASE.replace(horizon=7)}, "horizon: 7, not 6"),
        ({"scenario": BASE.replace(servers=3)}, "capacities"),
        ({"scenario": BASE.replace(need=[1, 2])}, "needs"),
        ({"scenario": BASE.replace(preemptive=False)}, "preemption"),
        ({"scenario": BASE.replace(arrival_trials=4)}, "observation space.*'small' reach 1.2, and the space ends at 1"),
        ({"scenario": 3}, "must be a built-in name"),
        ({"scenario": DEARER, "jobs": [1]}, "jobs"),
        ({"scenarios": DEARER}, "Did you mean 'scenario'"),
        ([DEARER], "must be a dict"),
    ],
)
def test_a_refused_reset_changes_nothing(vector, options, message):
    env = gym.make_vec("ResourceQueue-v0", 2, scenario=BASE) if vector else qenv.ResourceQueueEnv(BASE)
    env.reset(seed=0)
    untouched = copy.deepcopy(env)
    with pytest.raises(qenv.InputError, match=message):
        env.reset(seed=1, options=options)
    assert env.scenario == BASE
    for _ in range(6):
        action = env.sample_feasible()
        np.testing.assert_equal(env.step(action), untouched.step(action))


def test_the_configuration_wrapper_refuses_a_scenario_that_needs_more_configurations():
    still = BASE.replace(preemptive=False, need=[1, 1])
    env = qenv.ConfigurationActions(qenv.ResourceQueueEnv(still))
    env.reset(options={"scenario": still.replace(cost=[2, 3])})
    with pytest.raises(qenv.InputError, match="configurations"):
        env.reset(options={"scenario": still.replace(becomes=[{"small": 0.5}, {}])})
    assert env.scenario == still.replace(cost=[2, 3])
