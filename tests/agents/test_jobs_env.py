"""``ResourceQueueJobs-v0``."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from job_policies import Easy, FirstFit
from logs import cluster_log
from samples import named
from sb3_contrib import MaskablePPO
from stable_baselines3.common import env_checker
from stable_baselines3.common.env_util import make_vec_env

import baselines
import qbench
import qenv
from qenv.envs import job_observation as layout

LOG = cluster_log(400)
LOG.loc[::17, "run_s"] = 0
FIT = qbench.fit(LOG, "5min", servers=32, max_classes=3).scenario
SHIFTS = FIT.replace(servers=[32] * 30 + [24] * 6)
NAMES = ["easy", "fcfs", "first-fit", "server-filling", "quickswap", "cmu", "max-weight", "idle-avoid"]
NAMES += ["backfill:time=1,halving=1h,blocked=2,scale=0.5", "backfill:need=1,reservations=all"]


def make(scenario=FIT, log=LOG, window=None, **keys):
    return gym.make("ResourceQueueJobs-v0", scenario=scenario, log=log, window=window, **keys)


def play(env, act, seed=0):
    """The return and the waits."""
    (observation, info), total, ended = env.reset(seed=seed), 0.0, False
    while not ended:
        observation, reward, ended, truncated, info = env.step(act(observation))
        total += reward
        assert not truncated and not info["repaired"] and observation in env.observation_space
    return total, info["waits"]


@pytest.mark.parametrize(("scenario", "visible", "options"), [(FIT, 64, {}), (SHIFTS, 3, {"estimate": "none"})])
@pytest.mark.parametrize("name", NAMES)
def test_following_a_policy_gives_its_replay_job_by_job(name, scenario, visible, options):
    env = make(scenario, visible=visible, **options)
    total, waits = play(env, lambda _: env.action_of(name))
    (outcome,) = qbench.replay(LOG, scenario, name, **options).outcomes
    assert waits.tolist() == outcome.schedule.wait.tolist() and -total == pytest.approx(outcome.replayed.cost)


@pytest.mark.parametrize(("name", "own"), [("easy", Easy()), ("first-fit", FirstFit())])
def test_off_a_policys_path_its_advice_is_still_that_of_its_definition(name, own):
    log = LOG.assign(run_s=LOG["run_s"] + 1, limit_s=LOG["limit_s"] + 1)
    env, rng, advised = make(log=log, visible=400), np.random.default_rng(0), []
    env.action_space.seed(0)

    def act(_):
        advised.append(env.action_of(name))
        assert advised[-1] == env.action_of(own)
        return env.sample_feasible() if rng.random() < 0.2 else advised[-1]

    play(env, act)
    assert len(set(advised)) > 5


def test_the_mask_is_exactly_the_actions_that_raise_no_error():
    env = make(window=60, visible=4, on_infeasible="raise")
    env.action_space.seed(1)
    masks = []

    def act(observation):
        masks.append(env.action_masks())
        rows = observation[: 4 * layout.job_width(1)].reshape(4, -1)
        free = observation[rows.size + layout.CAPACITY + 1]
        assert (masks[-1][:4] == (rows[:, layout.SHOWN] > 0) & (rows[:, layout.NEED] <= free)).all()
        for action in np.flatnonzero(~masks[-1]):
            with pytest.raises(qenv.InfeasibleActionError):
                env.step(action)
        return 4 if masks[-1][4] else env.sample_feasible()

    play(env, act)
    assert all(mask[:4].any() for mask in masks) and not all(mask[4] for mask in masks)


def test_the_observation_shows_the_waiting_jobs_and_what_the_running_ones_will_free():
    log = LOG[:2].assign(submit_s=[0, 30], run_s=[500, 9], limit_s=[1000, 99], cpus=[24, 8])
    env = make(log=log, visible=2)
    env.reset()
    observation, reward, *_ = env.step(0)
    job, empty, system = np.split(observation, [7, 14])
    assert job[[layout.SHOWN, layout.FITS, layout.WAITED, layout.NEED]].tolist() == [1, 1, 0, 0.25] and not empty.any()
    assert job[layout.REQUEST] == pytest.approx(np.log(100) / 16) and reward == pytest.approx(-30 / 300)
    assert system[3:].tolist() == [0.25 if seconds < 970 else 1 for seconds in layout.PROFILE_SECONDS]


def test_a_duration_changes_no_observation_before_its_job_ends():
    seen = []
    for log in (LOG, LOG.assign(run_s=LOG["run_s"].where(LOG.index < 200, LOG["run_s"] + 5000))):
        env, own = make(log=log), []
        play(env, lambda observation, env=env, own=own: own.append(observation.tolist()) or env.action_of("easy"))
        seen.append(own)
    assert seen[0][:200] == seen[1][:200] and seen[0] != seen[1]


@pytest.mark.parametrize("name", ["two-server", "backlog", "extended/abandonment", "extended/beds-and-nurses"])
def test_without_a_log_it_draws_its_jobs_from_the_seed(name):
    env = gym.make("ResourceQueueJobs-v0", scenario=named(name), window=50)
    rule = baselines.make_policy("cmu", named(name))
    first, again, other = (play(env, lambda _: env.action_of(rule), seed) for seed in (0, 0, 1))
    assert first[0] == again[0] != other[0] and (len(first[1]) == 50 or name == "backlog")


def test_drawn_jobs_wait_as_in_the_discrete_time_single_server_queue():
    classes = [{"name": "job", "need": 1, "arrival": 0.3, "service": 0.5, "cost": 1}]
    env = gym.make("ResourceQueueJobs-v0", scenario={"servers": 1, "horizon": 9, "classes": classes}, window=40_000)
    total, waits = play(env, lambda _: 0)
    assert -total / len(waits) == pytest.approx((1 - 0.3) / (0.5 - 0.3), rel=0.05)


@pytest.mark.parametrize("keys", [{"scenario": "two-server"}, {"scenario": FIT, "log": LOG, "part": (0, 0.5)}])
def test_both_checkers_pass_and_the_spec_and_a_copy_play_the_same(keys):
    env = gym.make("ResourceQueueJobs-v0", window=30, **keys)
    check_env(env)
    env_checker.check_env(env)
    env.action_of("easy")
    others = gym.make(EnvSpec.from_json(env.spec.to_json())), copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    assert len({play(each, lambda _, each=each: each.action_of("easy"))[0] for each in (env, *others)}) == 1


@pytest.mark.parametrize("visible", [2, 16])
@pytest.mark.slow
def test_stock_maskable_ppo_trains_and_as_a_policy_acts_as_in_the_environment(visible):
    keys = {"scenario": FIT, "log": LOG, "window": 50, "visible": visible}
    model = MaskablePPO("MlpPolicy", make_vec_env("ResourceQueueJobs-v0", 2, env_kwargs=keys), n_steps=32, seed=0)
    model.learn(128)
    env = make(visible=visible, part=(0, 0.3))
    _, waits = play(env, lambda seen: model.predict(seen, action_masks=env.action_masks(), deterministic=True)[0])
    result = qbench.replay(LOG[:120], FIT, {"adapted": qenv.as_policy(model, FIT), "given": model})
    assert [outcome.schedule.wait.tolist() for outcome in result.outcomes] == [waits.tolist()] * 2


def test_a_function_that_always_waits_is_made_to_start_jobs_as_in_the_environment():
    def wait(observations):
        return np.full(len(observations), 5)

    env = make(visible=5, part=(0, 0.1))
    _, info = env.reset()
    while "waits" not in info:
        *_, info = env.step(5)
    result = qbench.replay(LOG[:40], FIT, {"mine": qenv.as_policy(wait, FIT, visible=5)})
    assert result.outcomes[0].schedule.wait.tolist() == info["waits"].tolist() and "repaired" in str(result)


def test_a_model_is_refused_other_resources_and_is_warned_of_more_servers_than_it_can_see():
    def system(servers, need):
        job = {"name": "job", "need": need, "arrival": 0.5, "service": 0.2, "cost": 1}
        return {"servers": servers, "horizon": 9, "classes": [job]}

    policy = qenv.as_policy(lambda seen, action_masks: action_masks.argmax(axis=1), system(2, 1), visible=4)

    def compare(scenario):
        return str(qbench.compare(scenario, policy, exact=False, episodes=2))

    assert "more servers" in compare(system(3, 1)) and "more servers" not in compare(system([2, 1], 1))
    with pytest.raises(qenv.InputError, match="made for 1 resource, and this system has 2"):
        compare(system({"beds": 2, "nurses": 2}, {"beds": 1, "nurses": 1}))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "needs a scenario"),
        ({"scenario": "two-server", "part": (0, 0.5)}, "no log was given"),
        ({"scenario": "two-server", "visible": 0}, "visible = 0"),
    ],
)
def test_a_wrong_argument_is_named(keys, cause):
    with pytest.raises(qenv.InputError, match=cause):
        gym.make("ResourceQueueJobs-v0", **keys)


def test_a_wrong_action_or_order_of_calls_is_named():
    env = make()
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    env.reset()
    for action in (65, -1, 0.5, [0, 1], None):
        with pytest.raises(qenv.InputError, match="action"):
            env.step(action)


@pytest.mark.slow
def test_the_script_trains_on_earlier_jobs_and_grades_on_later_ones(tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    script = Path(__file__).parents[2] / "scripts/holdout.py"
    options = ["--servers", "32", "--max-classes", "2", "--seconds", "2"]
    printed = subprocess.check_output([sys.executable, script, tmp_path / "log.csv", *options], text=True)
    waits = {row[0]: float(row[1]) for row in map(str.split, printed.splitlines()[1:])}
    easy = qbench.replay(LOG, FIT, "easy", holdout=0.4).to_frame()["mean_wait_seconds"][0]
    assert waits["easy"] == round(easy / 60, 1) and 0 < waits["agent"] != waits["easy"]
