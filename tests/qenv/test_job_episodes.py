"""The model played job by job: against a twin that looks at every job in every period, and against exact costs."""

import numpy as np
import pytest
from job_policies import FirstFit
from samples import named

import baselines
import qbench
import qenv
from baselines import names, registry
from qenv.events.drawn import episode_jobs
from qenv.events.episodes import play_episode, simulate_jobs

SITES = ["fcfs", "first-fit", "server-filling", "quickswap", "easy", "backfill:need=1,halving=5s,reservations=all"]


def system(servers, needs, **keys):
    classes = [
        {"name": f"c{k}", "need": need, "arrival": 0.9 / need, "service": 0.4, "cost": 1 + k, "initial": 2 * k}
        for k, need in enumerate(needs)
    ]
    plain = {"servers": servers, "horizon": 60, "arrival_law": "poisson", "terminal_weight": 3, "classes": classes}
    return qenv.load_scenario(plain).replace(**keys)


def discipline(name, scenario):
    return names.make(name, scenario, 0, registry.REPLAY)


def twin(scenario, name, jobs):
    """The jobs present and served in each period, by class."""
    (schedule,) = scenario.capacities.values()
    need, work = jobs.need[:, 0], jobs.duration.copy()
    patience = np.full(len(need), np.inf) if jobs.patience is None else jobs.patience.copy()
    serving, counts = [], []
    for t in range(scenario.horizon):
        capacity = schedule[t % len(schedule)]
        present = list(np.flatnonzero((jobs.arrival <= t) & (work > 0) & (patience > 0)))
        serving = sorted(job for job in serving if job in present)
        candidates = present
        if name == "server-filling":
            oldest = [job for i, job in enumerate(present) if need[present[:i]].sum() < capacity]
            candidates, serving = sorted(oldest, key=lambda job: -need[job]), []
        while scenario.preemptive and need[serving].sum() > capacity:
            serving.pop()
        for job in (job for job in candidates if job not in serving):
            if need[serving].sum() + need[job] <= capacity:
                serving.append(job)
            elif name != "first-fit":
                break
        work[serving] -= 1
        patience[[job for job in present if job not in serving]] -= 1
        counts.append([np.bincount(jobs.kind[each], minlength=len(scenario.classes)) for each in (present, serving)])
    return np.array(counts).swapaxes(0, 1)


@pytest.mark.parametrize("abandonment", [0, 0.1])
@pytest.mark.parametrize("servers", [8, [8, 8, 3, 5, 8]])
@pytest.mark.parametrize(
    ("name", "preemptive"),
    [("fcfs", False), ("fcfs", True), ("first-fit", False), ("first-fit", True), ("server-filling", True)],
)
def test_an_episode_agrees_with_the_twin_period_by_period(name, preemptive, servers, abandonment):
    scenario = system(servers, [1, 2, 8], preemptive=preemptive, abandonment=[abandonment] * 3)
    for key in np.arange(5, dtype=np.uint64):
        path = play_episode(scenario, discipline(name, scenario), key, 60)
        present, served = twin(scenario, name, episode_jobs(scenario, key, 60))
        np.testing.assert_equal((path.jobs[:-1], path.served), (present, served))


@pytest.mark.slow
@pytest.mark.parametrize("preemptive", [False, True])
@pytest.mark.parametrize("name", SITES)
def test_with_one_class_every_discipline_has_the_exact_cost_of_serving_all_that_fit(name, preemptive):
    keys = {"abandonment": [0.1], "abandonment_cost": [4], "initial": [5], "horizon": 12, "preemptive": preemptive}
    scenario = system([3, 3, 1, 2], [1], **keys)
    rule = baselines.make_policy("cmu", scenario)
    run, other = simulate_jobs(scenario, discipline(name, scenario), 1000, 0), qenv.simulate(scenario, rule, 100_000)
    assert abs(run.mean - baselines.evaluate(scenario, rule)) < 1.5 * run.ci95 < 0.04 * run.mean
    assert run.cost_by_class.sum() == pytest.approx(run.mean)
    for part in ("served", "abandoned", "stranded", "overtime"):
        np.testing.assert_allclose(getattr(run, part), getattr(other, part), atol=0.1)


def test_episodes_meet_the_arrivals_of_the_period_simulator():
    scenario = system(100, [1, 2], service=[1, 1])
    run = simulate_jobs(scenario, discipline("fcfs", scenario), 20, 7)
    assert run.costs.tolist() == qenv.simulate(scenario, baselines.make_policy("cmu", scenario), 20, 7).costs.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two-server", "long-stays", "extended/shifts", "extended/beds-and-nurses"])
def test_no_discipline_beats_the_optimum(name):
    result = qbench.compare(named(name), {site: site for site in SITES} | {"mine": FirstFit()}, episodes=200)
    costs = result.to_frame().set_index("policy")
    assert (costs["cost"] + 1.5 * costs["ci95"] > result.reference.cost).all() and costs["gap"].max() > 0
    assert costs["cost"]["mine"] == costs["cost"]["first-fit"]


@pytest.mark.slow
def test_in_the_long_run_fcfs_has_the_exact_cost_on_one_class_and_is_unstable_where_it_blocks():
    scenario = system(3, [1], objective="long-run")
    exact, simulated = qbench.compare(scenario, ["cmu", "fcfs"], episodes=10).entries
    assert abs(simulated.grade.cost - exact.grade.cost) < 1.5 * simulated.grade.ci95 < 0.03 * exact.grade.cost
    blocking = system(4, [1, 4], objective="long-run", arrival=[0.3, 0.27], preemptive=True)
    frame = qbench.compare(blocking, ["fcfs", "server-filling"], exact=False, episodes=10).to_frame()
    assert frame["stable"].tolist() == [False, True]


def test_the_page_has_disciplines_beside_the_rules(qbench):
    qbench("compare", "two-server", "--policy", "easy", "--policy", "cmu", "--episodes", 50, "--report", "r.html")
    with open("r.html", encoding="utf-8") as page:
        assert "played job by job for easy" in page.read()
