"""``ResourceQueueReplay-v0``."""

import itertools
import json
from datetime import date, timedelta
from fractions import Fraction

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from logs import cluster_log, ward_log
from samples import one_class
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from stable_baselines3.common.env_util import make_vec_env

import baselines
import qbench
import qenv

LOG = cluster_log(500)
MIXED = qbench.fit(LOG, "5min", servers=32, max_classes=3, cost={"1": 3}).scenario
PURE = qbench.fit(LOG, "5min", servers=32, cost={"32": 9}).scenario  # Each need is a class.


def make(scenario=MIXED, **keys):
    return gym.make("ResourceQueueReplay-v0", log=LOG, scenario=scenario, **keys)


def play(env, decide):
    (_, info), total = env.reset(seed=0), 0
    while "waits" not in info:
        seen, reward, _, truncated, info = env.step(decide(info))
        total += reward
        assert seen in env.observation_space
    return total, info["waits"], truncated


def test_both_checkers_pass_and_stock_maskable_ppo_trains():
    env = make(window=50)
    check_env(env, skip_render_check=True)
    sb3_check_env(env)
    model = gym.make("ResourceQueue-v0", scenario=MIXED)
    assert (env.observation_space, env.action_space) == (model.observation_space, model.action_space)
    agent = MaskablePPO("MlpPolicy", env, n_steps=256, n_epochs=1, seed=0).learn(512)
    assert len(agent.ep_info_buffer)


def test_stable_baselines_makes_a_vector_of_it_and_gets_its_pictures():
    envs = make_vec_env("ResourceQueueReplay-v0", 2, seed=0, env_kwargs={"log": LOG, "scenario": MIXED})
    envs.reset()
    envs.step(np.array(envs.env_method("sample_feasible")))
    assert [(image.ndim, image.dtype) for image in envs.get_images()] == [(3, np.uint8)] * 2


@pytest.mark.filterwarnings("error:Could not serialize")
@pytest.mark.parametrize("form", ["frame", "read", "path"])
def test_its_spec_survives_json(form, tmp_path):
    table = ward_log(200).assign(age=np.arange(200) % 90, note=[1, "mixed"] * 100)
    table.attrs["exported"] = date(2025, 2, 1)
    options = {"job_class": ("acuity", "age"), "from_": date(2025, 1, 8)}
    scenario = qbench.fit(table, "1h", servers=5, max_classes=4, **options).scenario.replace(servers=[5] * 23 + [2])
    table.to_csv(tmp_path / "log.csv", index=False)
    source = {
        "frame": {"log": table, **options},
        "read": {"log": qbench.read_log(table, **options)},
        "path": {"log": tmp_path / "log.csv", **options},
    }[form]
    keys = {"scenario": scenario, "period": timedelta(hours=1), "part": (Fraction(1, 4), 1), "window": 40}
    env, rule = gym.make("ResourceQueueReplay-v0", **source, **keys), baselines.make_policy("cmu", scenario)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    played = [play(each, lambda info, each=each: each.action_of(rule)) for each in (env, again)]
    np.testing.assert_equal(*played)
    assert played[0][1].any() and "ranges" in scenario.log and json.loads(again.spec.to_json())


def test_it_renders_the_decision_just_made():
    log = pd.DataFrame({"arrival_s": [0, 0, 0], "duration_s": 10})
    scenario = one_class(2, top={"preemptive": False, "period": "1min"})
    env = gym.make("ResourceQueueReplay-v0", log=log, scenario=scenario, render_mode="ansi")
    env.reset(seed=0)
    assert "0 served    3 waiting" in env.render()
    env.step([3])
    assert "2 served    1 waiting" in env.render()


@pytest.mark.parametrize("keys", [{}, {"preemptive": True}, {"servers": [32, 32, 20]}])
@pytest.mark.parametrize("name", ["cmu", "max-weight", "most-servers-first+drain:32=1,busy=16"])
def test_a_rules_return_is_its_replayed_cost(name, keys):
    for scenario in (PURE.replace(**keys), MIXED.replace(**keys))[: 1 if "drain" in name else 2]:
        rule, env = baselines.make_policy(name, scenario), make(scenario, part=(0.6, 1), window=None)
        replayed = qbench.replay(LOG, scenario, rule, holdout=0.4, baseline=rule)
        ways = [lambda info, env=env, rule=rule: env.action_of(rule)]
        if len(scenario.classes) > 3:
            ways.append(lambda info, rule=rule: rule.allocate(info["t"], [info["jobs"]], [info["busy"]])[0])
        for decide in ways:
            total, waits, _ = play(env, decide)
            assert -total == pytest.approx(replayed.to_frame()["cost"][0], rel=1e-9)
            np.testing.assert_allclose(waits, replayed.records()["wait_seconds"], atol=1e-5)


def test_a_rules_action_needs_no_repair_although_needs_differ_within_a_class():
    env, rule = make(window=None, on_infeasible="raise"), baselines.make_policy("cmu", MIXED)
    assert len(play(env, lambda info: env.action_of(rule))[1]) == len(LOG)


class Draining:
    """It sees a big job wait although none fits."""

    def __init__(self):
        self.big, self.any = (baselines.make_policy(name, MIXED) for name in ("cmu+cap:1=0+cap:2-8=0", "cmu"))

    def allocate(self, t, jobs, busy):
        return (self.big if jobs[0, 0] > busy[0, 0] else self.any).allocate(t, jobs, busy)


def test_a_policy_that_is_asked_about_counts_earns_its_replayed_cost_with_mixed_needs_too():
    policy, env = Draining(), make(part=(0, 0.2), window=None)
    total, *_ = play(env, lambda info: policy.allocate(info["t"], info["jobs"][None], info["busy"][None])[0])
    no_prediction = MIXED.replace(arrival=[0, 0, 0])
    costs = qbench.replay(LOG[:100], no_prediction, [policy, "cmu"]).to_frame()["cost"]
    assert -total == pytest.approx(costs[0]) and costs[0] != pytest.approx(costs[1])


def test_a_horizon_shorter_than_the_cycle_is_warned_of_and_leaves_a_policy_its_clock():
    class Clock:
        seen = set()  # noqa: RUF012

        def allocate(self, t, jobs, busy):
            self.seen.add(t)
            return busy

    with pytest.warns(qenv.ResultWarning, match="wrong arrival rates and capacities.*horizon of 5 or more"):
        env = make(MIXED.replace(servers=[32] * 4 + [40], horizon=2, arrival=[0.1] * 3), window=3)
    play(env, lambda info: env.action_of(Clock()))
    assert Clock.seen == set(range(5))


def test_masks_are_exactly_the_actions_that_need_no_repair():
    env = make(window=120, on_infeasible="raise")
    env.action_space.seed(0)

    def decide(info):
        feasible = [()]
        for _ in MIXED.classes:
            feasible = [(*chosen, n) for chosen in feasible for n in np.flatnonzero(env.next_class_mask(chosen))]
        masks = [np.flatnonzero(mask).tolist() for mask in info["action_mask"]]
        assert [sorted({action[k] for action in feasible}) for k in range(3)] == masks
        for action in set(itertools.product(*masks)) - set(feasible):
            with pytest.raises(qenv.InfeasibleActionError):
                env.step(np.array(action))
        return env.sample_feasible()

    assert not play(env, decide)[2]


def test_windows_are_seeded_stay_in_their_part_and_end_if_nobody_is_served():
    env = make(part=(0, 0.6), window=290)
    firsts = [env.reset(seed=seed)[1]["first"] for seed in range(200)]
    assert set(firsts) == set(range(11)) and env.reset(seed=5)[1]["first"] == firsts[5]
    assert play(make(MIXED.replace(horizon=5), window=3), lambda info: info["busy"])[2]
    with pytest.raises(qenv.InputError, match="from 0 to 10"):
        env.reset(options={"first": 11})
