"""context=True: the parameters in the observation, and needs and capacities that change at a reset."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from samples import named

import baselines
import qenv

WIDE = named("two-server").replace(horizon=8, servers=6, need=[1, 1])
NARROW = WIDE.replace(servers=4, need=[3, 1], cost=[7, 2], preemptive=False, initial=[3, 4])
SHIFTS = WIDE.replace(servers=[12, 5], need=[2, 5], arrival_law="poisson", arrival=[2.5, 0.4])


def test_the_context_follows_the_usual_observation():
    scenario = NARROW.replace(service=[0.5, 0.25], abandonment=[0, 0.125], abandonment_cost=[0, 9], terminal_weight=3)
    scenario = scenario.replace(becomes_waiting=[{}, {"big": 0.75}])
    env = gym.make("ResourceQueue-v0", scenario=scenario, context=True)
    seen, plain = env.reset(seed=0)[0], gym.make("ResourceQueue-v0", scenario=scenario).reset(seed=0)[0]
    by_class = [7, 2, 0.5, 0.25, 0, 0.125, 0, 9, 3, 1]
    assert seen.tolist() == [*plain.tolist(), *by_class, 0, 0, 0, 0, 0, 0, 0.75, 0, 3, 0]
    check_env(env, skip_render_check=True)


@pytest.mark.parametrize("on_infeasible", ["repair", "raise"])
def test_each_copy_plays_its_needs_and_capacities_as_its_own_environment_would(on_infeasible):
    scenarios, seeds = [NARROW, SHIFTS, SHIFTS, WIDE], [1, 2, 3, 4]
    envs = qenv.ResourceQueueVectorEnv(4, WIDE, on_infeasible, context=True)
    owns = [qenv.ResourceQueueEnv(scenario, context=True) for scenario in scenarios]
    seen, _ = envs.reset(seed=seeds, options={"scenario": scenarios})
    np.testing.assert_equal(seen, [own.reset(seed=seed)[0] for own, seed in zip(owns, seeds, strict=True)])
    envs = pickle.loads(pickle.dumps(envs))
    envs.action_space.seed(0)
    for t in range(8):
        feasible = envs.sample_feasible()
        for own, mask, second, action in zip(
            owns, envs.action_masks(), envs.next_class_mask(feasible[:, :1]), feasible, strict=True
        ):
            first = own.action_space.nvec[0]
            assert mask[:7].nonzero()[0].tolist() == own.action_masks()[:first].nonzero()[0].tolist()
            assert mask[7:].nonzero()[0].tolist() == own.action_masks()[first:].nonzero()[0].tolist()
            assert second.nonzero()[0].tolist() == own.next_class_mask(action[:1]).nonzero()[0].tolist()
        actions = feasible if on_infeasible == "raise" or t % 2 else envs.action_space.sample()
        seen, rewards, _, _, info = envs.step(actions)
        steps = [own.step(action) for own, action in zip(owns, actions, strict=True)]
        np.testing.assert_equal([seen, rewards], [[step[0] for step in steps], [step[1] for step in steps]])
        assert seen in envs.observation_space and (actions is not feasible or not info["repaired"].any())


def test_a_strict_environment_judges_each_copy_by_its_own_capacity():
    envs = qenv.ResourceQueueVectorEnv(2, WIDE, "raise", context=True)
    envs.reset(options={"scenario": [WIDE, NARROW], "jobs": [2, 2]})
    with pytest.raises(qenv.InfeasibleActionError, match="uses 8 servers, and the capacity is 4"):
        envs.step([[2, 2], [2, 2]])


@pytest.mark.parametrize(
    ("other", "message"),
    [(WIDE.replace(servers=7), "7 jobs of 'big'.*ends at 6"), (WIDE.replace(horizon=9), "horizon")],
)
def test_a_scenario_outside_the_spaces_is_refused(other, message):
    with pytest.raises(qenv.InputError, match=message):
        qenv.ResourceQueueEnv(WIDE, context=True).reset(options={"scenario": other})


def test_configurations_follow_the_new_needs_and_those_that_are_missing_are_refused():
    env = qenv.ConfigurationActions(qenv.ResourceQueueEnv(WIDE, context=True))
    env.reset(options={"scenario": NARROW})
    assert env.configurations[env.action_masks()].tolist() == [[0, 0], [0, 1], [0, 2], [0, 3], [0, 4], [1, 0], [1, 1]]
    two_pools = WIDE.replace(servers={"a": 2, "b": 2}, need=[{"a": 1, "b": 1}, {"a": 1}])
    env = qenv.ConfigurationActions(qenv.ResourceQueueEnv(two_pools, context=True))
    with pytest.raises(qenv.InputError, match="configurations"):
        env.reset(options={"scenario": two_pools.replace(need=[{"b": 1}, {"a": 1}])})


class CostliestFirst:
    """A model that reads the costs from the context, and serves as many of the costlier class as its mask allows."""

    def __init__(self, env):
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def predict(self, seen, deterministic, action_masks):
        most = np.column_stack([part.sum(axis=1) - 1 for part in np.split(action_masks, self.action_space.nvec[:1], 1)])
        return most * (seen[:, 8:10] == seen[:, 8:10].max(axis=1, keepdims=True)), None


@pytest.mark.parametrize(("cost", "rule"), [([7, 2], "cmu+cap:small=0"), ([2, 7], "cmu+cap:big=0")])
def test_a_model_that_was_trained_with_a_context_is_graded_with_it(cost, rule):
    scenario = NARROW.replace(cost=cost, preemptive=True)
    expected = baselines.evaluate(scenario, baselines.make_policy(rule, scenario))
    own, wide = (CostliestFirst(qenv.ResourceQueueEnv(each, context=True)) for each in (scenario, WIDE))
    assert baselines.evaluate(scenario, qenv.as_policy(own, scenario)) == pytest.approx(expected)
    assert baselines.evaluate(scenario, qenv.as_policy(wide, scenario, context=WIDE)) == pytest.approx(expected)
    with pytest.raises(qenv.InputError, match="context="):
        qenv.as_policy(wide, scenario)
