"""Backfilling and Quickswap, against slow twins and other simulators' figures."""

import backfill_twin as twin
import numpy as np
import pytest
from samples import system

import qenv
from baselines import names, registry
from baselines.rules.backfill.order import parse
from qenv.events.dispatch import dispatch
from qenv.events.jobs import Jobs


def schedule(name, scenario, jobs):
    return dispatch(scenario, names.make(name, scenario, 0, registry.REPLAY, registry.EVERYWHERE), jobs, 1.0)


def cluster(servers, costs=(1,), **keys):
    classes = [{"name": f"c{k}", "need": 1, "arrival": 0, "service": 1, "cost": c} for k, c in enumerate(costs)]
    return qenv.load_scenario({"servers": servers, "horizon": 10, "preemptive": False, "classes": classes} | keys)


def random_jobs(seed, missing=0.0, count=300):
    """Odd seeds have whole times, which brings ties, and jobs of no length. Some jobs overrun their request."""
    rng = np.random.default_rng(seed)
    arrival, duration = rng.exponential(4, count).cumsum(), rng.exponential(12, count)
    request = np.where(rng.random(count) < missing, np.nan, 1 + duration * rng.uniform(0.7, 4, count))
    if seed % 2:
        arrival, duration, request = arrival.round(), duration.round(), request.round()
    need, kind = rng.choice([1.0, 1, 1, 2, 3, 5, 7, 11, 16], count), rng.integers(0, 3, count)
    rows = zip(arrival, duration, need, request, kind, strict=True)
    listed = [{"arrival": a, "duration": d, "need": n, "request": r, "kind": k, "cost": 2**k} for a, d, n, r, k in rows]
    return Jobs(arrival, duration, kind, need[:, None], request), listed


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "name",
    [
        "easy",
        "backfill:time=1,age=40s",
        "backfill:need=1,time=1,cost=1,reserve=20s",
        "backfill:need=-1,reserve=never",
        "backfill:need=0.3,time=1.1,halving=17.3s,age=200s,reserve=5s,blocked=2.7,scale=0.6",
        "backfill:reservations=all",
        "backfill:time=1,halving=31.7s,reserve=10s,reservations=all",
    ],
)
def test_backfilling_agrees_with_its_twin_job_by_job(name, seed):
    jobs, listed = random_jobs(seed, missing=[0, 0, 0.4, 0, 1, 0][seed])
    settings = parse(name.partition(":")[2])._asdict() if ":" in name else {}
    starts = schedule(name, cluster(16, (1, 2, 4)), jobs).start
    np.testing.assert_allclose(starts, twin.backfill(listed, 16, **settings))


@pytest.mark.parametrize("seed", range(4))
def test_quickswap_agrees_with_its_twin_job_by_job(seed):
    jobs, listed = random_jobs(seed)
    np.testing.assert_allclose(schedule("quickswap", cluster(16, (1, 2, 4)), jobs).start, twin.quickswap(listed, 16))


@pytest.mark.parametrize("missing", [0, 1])
@pytest.mark.parametrize("name", ["easy", "backfill:time=1", "backfill:reservations=all", "quickswap"])
def test_a_duration_changes_nothing_before_its_job_ends(name, missing):
    (jobs, _), scenario = random_jobs(0, missing), cluster(16, (1, 2, 4))
    before = schedule(name, scenario, jobs)
    moment = np.median(before.end)
    after = schedule(name, scenario, jobs._replace(duration=jobs.duration + 50 * (before.end > moment)))
    early = before.start <= moment
    assert (after.start[early] == before.start[early]).all() and (after.start[~early] > moment).all()


@pytest.mark.parametrize("name", ["easy", "backfill:need=1,time=1,age=9s", "quickswap"])
def test_jobs_fit_each_resource_in_each_shift_and_all_finish(name):
    rng, capacity = np.random.default_rng(0), np.array([[6, 8], [2, 8], [6, 0]])
    scenario = system(capacity.T.tolist(), [[1, 0], [3, 2], [1, 7]]).replace(preemptive=False)
    kind = rng.integers(0, 3, 200)
    jobs = Jobs(rng.exponential(1, 200).cumsum(), rng.exponential(1, 200), kind, np.array(scenario.needs, float)[kind])
    start, end, *_ = schedule(name, scenario, jobs)
    assert not np.isnan(end).any()
    for job, t in enumerate(start):
        used = jobs.need[(start <= t) & (t < end)].sum(axis=0)
        assert (used <= capacity[int(t + 1e-9) % 3])[jobs.need[job] > 0].all()


def poisson_jobs(rate, chances, needs, means, count):
    rng = np.random.default_rng(0)
    kind = rng.choice(len(needs), count, p=chances)
    duration = rng.exponential(np.array(means, float)[kind])
    need = np.array(needs, float)[kind, None]
    return Jobs(rng.exponential(1 / rate, count).cumsum(), duration, kind, need, duration)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "response"),
    [("most-servers-first", 66.9), ("first-fit", 63.0), ("quickswap", 11.0), ("easy", 7.8), ("server-filling", 5.24)],
)
def test_one_or_all_matches_the_mjqm_simulator(name, response):
    jobs = poisson_jobs(6, [0.9, 0.1], [1, 32], [1, 1], 2_000_000)
    scenario = cluster(32, (1, 1), preemptive=name == "server-filling").replace(need=[1, 32])
    assert (schedule(name, scenario, jobs).end - jobs.arrival).mean() == pytest.approx(response, rel=0.07)


@pytest.mark.parametrize(
    ("rate", "responses"),
    [
        (0.5, {"fcfs": 5.919, "most-servers-first": 3.592, "server-filling": 3.502, "max-weight:20": 4.616}),
        (0.8, {"most-servers-first": 9.804, "server-filling": 7.714, "max-weight:20": 10.848}),
    ],
)
def test_four_servers_match_the_msj_simulator(rate, responses):
    """Its MaxWeight serves the class with the most jobs times servers / need, as ours does with a high power."""
    jobs = poisson_jobs(rate, [0.5, 0.5], [1, 4], [2, 1.5], 500_000)
    scenario = cluster(4, (3.9**20, 1), preemptive=True).replace(need=[1, 4])
    found = {name: (schedule(name, scenario, jobs).end - jobs.arrival).mean() for name in responses}
    assert found == pytest.approx(responses, rel=0.04)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("backfill", "give it settings"),
        ("backfill:tiem=1", "Did you mean 'time'"),
        ("backfill:age=3", "with its unit"),
        ("backfill:need=1,need=2", "given twice"),
        ("easy+cap:c0=1", "takes no modifiers"),
    ],
)
def test_a_wrong_setting_is_named(name, cause):
    with pytest.raises(qenv.InputError, match=cause):
        names.make(name, cluster(4), 0, registry.REPLAY)
