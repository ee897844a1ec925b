"""observe and as_policy, without any learning library."""

import numpy as np
import pytest
from samples import named, random_spec

import baselines
import qenv


@pytest.mark.parametrize("seed", range(8))
def test_observe_gives_the_environments_observations_bit_for_bit(seed):
    spec = random_spec(seed, extended=seed % 2)
    env = qenv.ResourceQueueEnv(spec)
    steps = [env.reset(seed=seed, options={"jobs": [2**24 + 3] * len(spec["classes"])})]
    steps += [env.step(env.action_space.nvec - 1)[::4] for _ in range(spec["horizon"])]
    jobs, busy = ([info[key] for _, info in steps] for key in ("jobs", "busy"))
    seen = qenv.observe(spec, range(len(steps)), jobs, busy)
    assert seen.tobytes() == np.array([observation for observation, _ in steps]).tobytes()
    assert qenv.observe(spec, 1, jobs, busy)[1].tobytes() == steps[1][0].tobytes()


@pytest.mark.parametrize(
    ("name", "t", "jobs", "busy", "message"),
    [
        ("two-server", 51, [[1, 1]], [[0, 0]], "t = 51"),
        ("two-server", [51], [[1, 1]], [[0, 0]], "t = 51"),
        ("two-server", [-1], [[1, 1]], [[0, 0]], "t = .*from 0 to 50"),
        ("two-server", [0, 1], [[1, 1]], [[0, 0]], "each of the 1 rows"),
        ("two-server", 0, [1, 1], [0, 0], r"must have \(batch, 2\)"),
        ("two-server", 0, [[1, -1]], [[0, 0]], "jobs = "),
        ("two-server", 0, [[1, 1]], [[1, 0]], "preemptive"),
        ("long-stays", 0, [[1, 1]], [[2, 0]], "at most jobs"),
    ],
)
def test_observe_refuses_what_is_not_a_state(name, t, jobs, busy, message):
    with pytest.raises(qenv.InputError, match=message):
        qenv.observe(name, t, jobs, busy)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("name", ["long-stays", "extended/acuity", "extended/beds-and-nurses"])
def test_a_function_meets_the_environments_masks_and_repairs(name, flat):
    scenario, repairs = named(name).replace(horizon=40), 0
    env = qenv.ResourceQueueEnv(scenario)
    env = qenv.ConfigurationActions(env) if flat else env
    env.action_space.seed(0)
    seen, info = env.reset(seed=0)

    def act(observations, action_masks):
        np.testing.assert_equal((observations, action_masks), ([seen], [env.action_masks()]))
        return [action]

    policy = qenv.as_policy(act, scenario, configurations=flat)
    twin = qenv.ResourceQueueEnv(scenario, on_infeasible="raise")
    twin.reset(seed=0)
    for t in range(scenario.horizon):
        action = env.action_space.sample()
        expected = twin.step(policy.allocate(t, [info["jobs"]], [info["busy"]])[0])[:2]
        seen, reward, _, _, info = env.step(action)
        np.testing.assert_equal((seen, reward), expected)
        repairs += info["repaired"]
    assert policy.repaired == repairs > 0


def test_a_rule_keeps_its_exact_cost_through_observations_and_in_small_batches(monkeypatch):
    monkeypatch.setattr("qenv.envs.adapter.MASK_CELLS", 100)
    scenario = named("long-stays").replace(horizon=8)
    rule = baselines.make_policy("cmu", scenario)
    assert baselines.evaluate(scenario, qenv.as_policy(rule, scenario)) == baselines.evaluate(scenario, rule)
    assert not qenv.as_policy(baselines.make_policy("random", scenario), scenario).deterministic


def test_a_function_can_choose_class_by_class():
    def small_ones_last(observations, next_class_mask):
        big = next_class_mask().sum(axis=1, keepdims=True) - 1
        return np.column_stack([big, next_class_mask(big).sum(axis=1) - 1])

    policy = qenv.as_policy(small_ones_last, "two-server")
    assert policy.allocate(0, [[1, 5], [0, 5]], np.zeros((2, 2))).tolist() == [[1, 0], [0, 2]]
    assert policy.repaired == 0


class Recurrent:
    def predict(self, observations, deterministic):
        return np.zeros((len(observations), 2)), np.zeros(8)


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        ("model.zip", {}, "must be an object with .*predict"),
        (Recurrent(), {}, "recurrent"),
        (lambda observations: observations[:, 0], {}, r"actions = .*shape \(1, 2\)"),
        (lambda observations: [[0.5, 0]], {}, "whole numbers"),
        (lambda observations: [4], {"configurations": True}, "from 0 to 3"),
        (lambda observations: [[0, 0]], {"normalize": "stats.pkl"}, "must be a VecNormalize"),
    ],
)
def test_a_bad_model_is_refused(model, keywords, message):
    with pytest.raises(qenv.InputError, match=message):
        qenv.as_policy(model, "two-server", **keywords).allocate(0, [[1, 1]], [[0, 0]])
