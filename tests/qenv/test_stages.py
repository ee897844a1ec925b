"""Single jobs that give up, go through stages and need several resources."""

import gymnasium as gym
import numpy as np
import pytest
import ward_twin
from job_policies import FirstFit
from samples import named, random_spec

import baselines
import qenv
from baselines import names, registry
from qenv.events.dispatch import dispatch
from qenv.events.drawn import drawn_jobs
from qenv.events.episodes import simulate_jobs
from qenv.events.job_policies import as_discipline
from qenv.events.jobs import by_job, entry_times

HOUR, DAY = 3600, 86_400
NURSES = {"07:30": 4, "15:00": 3, "22:15": "5/2"}


def small_ward(period="1h", **top):
    def job(name, beds, nurses, rate, duration, **keys):
        need = {"beds": beds, "nurses": nurses}
        return {"name": name, "need": need, "arrival": rate, "duration": duration, "cost": 1, **keys}

    classes = [
        job("sick", 1, 1, "4/day", {"mean": "10h", "sd": "15h"}, then={"mild": 0.6}, patience="5h"),
        job("mild", 1, "1/2", "3/day", "12h", then={"sick": 0.2, "team": 0.1}, abandonment_cost=7),
        job("team", 0, 2, {"08:00": "1/4h", "16:00": 0}, {"mean": "2h", "sd": "0s"}, then={"mild": 0.5}, patience="0s"),
    ]
    keys = {"period": period, "servers": {"beds": 7, "nurses": NURSES}, "preemptive": False, "classes": classes}
    return qenv.load_scenario(keys | top)


def policy_named(name, scenario):
    if name == "own":
        return as_discipline(name, FirstFit())
    return names.make(name, scenario, 0, registry.EVERYWHERE, registry.REPLAY)


def capacity_at(now):
    hour = now % DAY / HOUR
    return 7, 4 if 7.5 <= hour < 15 else 3 if 15 <= hour < 22.25 else 2.5


@pytest.mark.parametrize("period", ["1d", "20min"])
@pytest.mark.parametrize(("name", "blocking"), [("fcfs", True), ("first-fit", False), ("own", False)])
def test_stages_patience_and_two_resources_match_the_twin_job_by_job(name, blocking, period):
    scenario = small_ward(period)
    length, rng = scenario.period_seconds, np.random.default_rng(len(name))
    jobs = drawn_jobs(scenario, length, range(int(30 * DAY / length)), rng)
    jobs.need[:, 0] += rng.random(len(jobs.kind)) < 0.1  # Jobs can have needs of their own.
    stays = [
        {
            "arrival": own.arrival[0],
            "patience": own.patience[0],
            "stages": list(zip(own.need.tolist(), own.duration, strict=True)),
        }
        for own in (jobs.whole_jobs(np.array([i])) for i in range(jobs.arrives.sum()))
    ]
    changes = [day * DAY + hour * HOUR for day in range(90) for hour in (7.5, 15, 22.25)]
    starts, ends = ward_twin.play(stays, capacity_at, changes, blocking)
    _, found = by_job(jobs, dispatch(scenario, policy_named(name, scenario), jobs, length))
    assert found.lost.tolist() == [start is None for start in starts] and 20 < found.lost.sum() < len(stays) / 2
    assert found.start[~found.lost] == pytest.approx([start for start in starts if start is not None], abs=1e-6)
    assert found.end == pytest.approx(ends, abs=1e-6) and max(len(stay["stages"]) for stay in stays) > 3


@pytest.mark.parametrize("preemptive", [False, True])
@pytest.mark.parametrize(
    "name", ["easy", "backfill:time=1,age=3h,reservations=all", "server-filling", "quickswap", "idle-avoid"]
)
def test_every_discipline_accounts_for_all_of_each_stage(name, preemptive):
    scenario = small_ward(preemptive=preemptive).replace(becomes_waiting=[{}, {"sick": 0.05}, {}])
    jobs = drawn_jobs(scenario, HOUR, range(3000), np.random.default_rng(1))
    schedule = dispatch(scenario, policy_named(name, scenario), jobs, HOUR)
    reached, later = schedule.reached, np.flatnonzero(~jobs.arrives)
    stay = (schedule.end - entry_times(jobs, schedule.end))[reached]
    assert stay == pytest.approx((schedule.wait + schedule.served)[reached], abs=1e-5) and not schedule.unfinished.any()
    completed = np.isclose(schedule.served, jobs.duration)[later - jobs.follows[later]]
    assert reached[later][~jobs.in_queue[later]].tolist() == completed[~jobs.in_queue[later]].tolist()
    assert reached[jobs.in_queue].any() and (schedule.wait <= jobs.patience + 1e-6).all()


def test_drawn_jobs_have_the_rates_laws_and_stages_of_the_scenario():
    icu = named("icu").replace(period="1d")
    jobs = drawn_jobs(icu, DAY, range(7 * 5000), np.random.default_rng(0))
    emergency, elective, recovering = (jobs.kind == k for k in range(3))
    counts = [own.sum() / 5000 for own in (emergency, elective, recovering)]
    assert counts == pytest.approx([21, 7.5, 0.7 * 21 + 0.9 * 7.5], rel=0.015) and not jobs.arrives[recovering].any()
    day, hour = np.divmod(jobs.arrival[elective] % (7 * DAY) // HOUR, 24)
    assert (set(day), set(hour)) == (set(range(5)), set(range(10, 16)))
    stays = jobs.duration / HOUR
    found = stays[emergency].mean(), np.median(stays[emergency]), stays[elective].std(), jobs.patience[emergency].mean()
    assert found == pytest.approx((48, 29, 12, 4 * HOUR), rel=0.02) and not jobs.patience[elective].any()


@pytest.mark.parametrize("seed", range(6))
def test_a_model_with_class_changes_costs_the_same_job_by_job(seed):
    """With one need, first-fit serves as many as it can. All leave at one rate, so who does not matter."""
    rng = np.random.default_rng(seed)
    spec = random_spec(0) | {"horizon": 12, "servers": 2, "preemptive": False, "arrival_trials": 1}
    alike = {"need": 1, "service": 0.3, "abandonment": 0.1, "abandonment_cost": 4, "cost": 1, "initial": 1}
    spec["classes"] = [
        alike | {"name": "a", "arrival": 0.5, "becomes": {"b": rng.random()}, "becomes_waiting": {"b": rng.random()}},
        alike | {"name": "b", "arrival": 0.3, "becomes": {"a": rng.random() / 3}},
    ]
    scenario = qenv.load_scenario(spec)
    played = simulate_jobs(scenario, policy_named("first-fit", scenario), 300, seed)
    assert abs(played.mean - baselines.evaluate(scenario, baselines.make_policy("cmu", scenario))) < 1.6 * played.ci95


def test_jobs_change_class_as_often_as_in_the_period_simulator():
    classes = [
        {
            "name": "a",
            "need": 1,
            "arrival": 0.6,
            "service": 0.2,
            "cost": 1,
            "becomes": {"b": 0.3},
            "becomes_waiting": {"c": 0.4},
        },
        {"name": "b", "need": 1, "arrival": 0, "service": 0.25, "cost": 1},
        {"name": "c", "need": 1, "arrival": 0, "service": 0.5, "cost": 1, "abandonment": 0.3},
    ]
    scenario = qenv.load_scenario({"servers": 2, "horizon": 1000, "preemptive": False, "classes": classes})
    rule = baselines.make_policy("priority:c>a>b", scenario)
    jobs = drawn_jobs(scenario, 1.0, range(200_000), np.random.default_rng(0))
    schedule = dispatch(scenario, rule, jobs, 1.0)
    present = np.bincount(jobs.kind, schedule.wait + schedule.served) / 200_000
    assert present == pytest.approx(qenv.simulate(scenario, rule, 1000).jobs[200:].mean(axis=0), rel=0.02)


def test_endless_changes_while_waiting_are_refused():
    scenario = named("two-server").replace(becomes_waiting=[{"small": 0.5}, {"big": 0.5}])
    with pytest.raises(qenv.InputError, match="change class over 60 times"):
        drawn_jobs(scenario, 1.0, range(100), np.random.default_rng(0))


@pytest.mark.parametrize("name", ["easy", "idle-avoid"])
def test_the_job_environment_returns_minus_the_cost_of_stages_and_losses(name):
    scenario = small_ward().replace(patience=["5h", "3h", "0s"])
    env = gym.make("ResourceQueueJobs-v0", scenario=scenario, window=150)
    env.reset(seed=0)
    jobs, total, over = env._adviser._jobs, 0, False
    while not over:
        _, reward, over, _, info = env.step(env.action_of(name))
        total += reward
    schedule = dispatch(scenario, policy_named(name, scenario), jobs, HOUR)
    lost = (schedule.lost & (jobs.kind == 1)).sum()
    assert jobs.arrives.sum() == 150 and lost and info["waits"] == pytest.approx(schedule.wait)
    assert -total == pytest.approx((schedule.wait + schedule.served).sum() / HOUR + 7 * lost)
