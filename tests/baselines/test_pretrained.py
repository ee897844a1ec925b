"""The policy that ships with the package. Its training is tested in tests/agents/test_pretraining.py."""

import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import baselines
import qbench
import qenv
from baselines.pretrained import network
from baselines.pretrained.features import Features
from baselines.pretrained.limits import LIMITS
from baselines.pretrained.policy import Pretrained
from qbench.studies.benchmark.suites import load_suite
from qbench.studies.compare import default_policies
from qenv.periods.feasibility import infeasible_rows
from qenv.periods.playing import PRESENT
from qenv.periods.runs import Runs
from qenv.periods.steady_state import still_growing
from qenv.scenario.load import mean_work
from qenv.scenario.model import model_of


def pretrained(scenario):
    with warnings.catch_warnings(action="ignore", category=qenv.ResultWarning):
        return baselines.make_policy("pretrained", scenario)


def visited(scenario):
    """Some periods, each with states that a random policy reaches."""
    short = scenario.replace(objective="total", horizon=min(scenario.horizon, 40))
    run = qenv.simulate(short, baselines.make_policy("random", short), 60, trajectories=True)
    return [(t, run.job_paths[:, t], run.busy_paths[:, t]) for t in range(0, short.horizon, 5)]


def share_that_differs(scenario, other, order=slice(None)):
    ours, theirs = pretrained(scenario), pretrained(other)
    differs = [
        (ours.allocate(t, jobs, busy)[:, order] != theirs.allocate(t, jobs[:, order], busy[:, order])).any(axis=1)
        for t, jobs, busy in visited(scenario)
    ]
    return np.mean(differs)


VARIED = [qenv.load_scenario(name) for name in ("icu-shifts", "gpu-cluster", "mass-casualty", "day-cycle")]
VARIED += [qenv.random_scenario(seed) for seed in range(5_000_000, 5_000_008)]


@pytest.mark.parametrize("task", load_suite("small").tasks, ids=lambda task: task.name)
def test_the_stored_costs_on_the_small_built_ins_are_those_of_the_shipped_weights(task):
    stored = qbench.benchmark(suite="small").to_frame().set_index(["policy", "scenario"]).cost["pretrained", task.name]
    cost = baselines.evaluate(task.scenario, pretrained(task.scenario), tolerance=1e-6)
    assert cost == pytest.approx(stored, rel=1e-4)


def test_it_is_within_one_percent_of_optimal_on_every_small_built_in():
    gaps = qbench.benchmark(suite="small").to_frame().query("policy == 'pretrained'").set_index("scenario").gap
    assert len(gaps) == 11 and gaps.max() < 0.01


@pytest.mark.parametrize("scenario", VARIED)
def test_the_order_of_the_classes_changes_no_decision(scenario):
    document = scenario.to_dict()
    order = np.roll(np.arange(len(scenario.classes))[::-1], len(scenario.classes) > 2)
    document["classes"] = [document["classes"][k] for k in order]
    assert share_that_differs(scenario, qenv.load_scenario(document), order) == 0


@pytest.mark.parametrize("scenario", VARIED)
@pytest.mark.parametrize("factor", [1e-6, 3700])
def test_the_unit_of_cost_changes_no_decision(scenario, factor):
    costs = {key: [factor * getattr(job, key) for job in scenario.classes] for key in ("cost", "abandonment_cost")}
    assert share_that_differs(scenario, scenario.replace(**costs)) == 0


@pytest.mark.parametrize("scenario", VARIED)
def test_the_unit_of_each_resource_changes_no_decision(scenario):
    factors = dict(zip(scenario.capacities, (7, 1000), strict=False))
    document = scenario.to_dict()
    document["servers"] = {r: [str(factors[r] * c) for c in own] for r, own in scenario.capacities.items()}
    for job, needs in zip(document["classes"], scenario.needs, strict=True):
        job["need"] = {r: str(factors[r] * need) for r, need in zip(factors, needs, strict=True)}
    assert share_that_differs(scenario, qenv.load_scenario(document)) == 0


def test_a_decision_does_not_depend_on_its_batch_or_on_earlier_ones_even_between_twin_classes():
    twin = {"need": 2, "arrival": 0.3, "service": 0.3, "cost": 1}
    classes = [{"name": "a"} | twin, {"name": "b"} | twin, {"name": "c"} | twin | {"need": 1}]
    scenario = qenv.load_scenario({"servers": 5, "horizon": 30, "preemptive": False, "classes": classes})
    jobs = np.indices((14, 14, 14)).reshape(3, -1).T
    policy = pretrained(scenario)
    together = policy.allocate(3, jobs, 0 * jobs)
    fresh = pretrained(scenario)
    rows = np.flatnonzero(jobs[:, 0] == jobs[:, 1])
    alone = np.vstack([fresh.allocate(3, jobs[[i]], 0 * jobs[[i]]) for i in rows])
    assert (alone == together[rows]).all()
    assert (policy.allocate(3, jobs[::-1], 0 * jobs)[::-1] == together).all()


def test_a_decision_of_one_period_is_not_recalled_in_another():
    policy = pretrained("daily-wave")
    jobs = np.indices((4, 4)).reshape(2, -1).T
    in_turn = np.array([policy.allocate(t, jobs, 0 * jobs) for t in range(24)])
    assert (in_turn == [pretrained("daily-wave").allocate(t, jobs, 0 * jobs) for t in range(24)]).all()
    assert (in_turn != in_turn[0]).any()


def test_it_survives_pickling_and_several_threads():
    policy = pretrained("small-cluster")
    states = visited(policy.scenario)
    copy = pickle.loads(pickle.dumps(policy))
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda state: policy.allocate(*state), states * 3))
    assert all((answer == copy.allocate(*state)).all() for answer, state in zip(answers, states * 3, strict=True))


JOB = {"name": "a", "need": 1, "arrival": 0.3, "service": 0.5, "cost": 1}
OTHER = JOB | {"name": "b", "need": 2, "arrival": 0.1}
EXTREME = {
    "free jobs": {"classes": [JOB | {"cost": 0}, OTHER | {"cost": 0}]},
    "one free class": {"classes": [JOB | {"cost": 0}, OTHER]},
    "a job that never ends": {"classes": [JOB | {"service": 0}, OTHER]},
    "no arrivals": {"classes": [JOB | {"arrival": 0, "initial": 3}, OTHER | {"arrival": 0}]},
    "no terminal cost": {"terminal_weight": 0},
    "one period": {"horizon": 1, "classes": [JOB | {"initial": 9}, OTHER]},
    "a closed shift": {"servers": [4, 0]},
    "a million jobs": {"classes": [JOB | {"initial": 10**6}, OTHER]},
    "many servers": {"servers": 10**4, "arrival_law": "poisson", "classes": [JOB | {"arrival": 5000}, OTHER]},
    "forty classes": {"classes": [JOB | {"name": str(k), "need": 1 + k % 4} for k in range(40)]},
    "costs far apart": {"classes": [JOB | {"cost": 1e-9}, OTHER | {"cost": 1e9}]},
    "a resource that nobody needs": {"servers": {"x": 4, "y": 3}, "classes": [JOB | {"need": {"x": 1}}]},
    "separate resources": {
        "servers": {"x": 4, "y": 3, "z": 2},
        "classes": [JOB | {"need": {"x": 1}}, OTHER | {"need": {"y": 1, "z": 1}}],
    },
    "changes without end": {
        "classes": [JOB | {"becomes_waiting": {"b": 1}}, OTHER | {"becomes_waiting": {"a": 1}, "becomes": {"a": 1}}]
    },
}


@pytest.mark.parametrize("preemptive", [False, True])
@pytest.mark.parametrize("keys", EXTREME.values(), ids=EXTREME)
def test_extreme_scenarios_give_finite_logits_and_feasible_decisions(keys, preemptive):
    scenario = qenv.load_scenario(
        {"servers": 4, "horizon": 12, "classes": [JOB, OTHER], "preemptive": preemptive} | keys
    )
    with np.errstate(all="raise", under="ignore"):
        policy = pretrained(scenario)
        run = qenv.simulate(scenario, policy, 8, trajectories=True)  # It checks every allocation.
        for t in (0, scenario.horizon - 1):
            assert np.isfinite(policy.logits(t, run.job_paths[:, t], run.busy_paths[:, t])).all()


@pytest.mark.parametrize(
    "case", [case for case in EXTREME if case not in ("a million jobs", "one period", "no arrivals")]
)
@pytest.mark.parametrize("preemptive", [False, True])
def test_extreme_scenarios_give_finite_logits_and_feasible_decisions_in_the_long_run(case, preemptive):
    keys = {"servers": 4, "horizon": 12, "classes": [JOB, OTHER], "objective": "long-run", "preemptive": preemptive}
    policy = pretrained(keys | EXTREME[case])
    jobs = np.outer([0, 1, 10**6], np.ones(policy.model.n_classes, dtype=int))
    assert np.isfinite(policy.logits(0, jobs, 0 * jobs)).all()
    assert not infeasible_rows(policy.model, 0, jobs, 0 * jobs, policy.allocate(0, jobs, 0 * jobs)).any()


def test_it_warns_near_the_edge_of_stability_although_the_servers_are_far_from_full():
    classes = [JOB | {"need": 17, "arrival": 0.25}, OTHER | {"need": 20, "arrival": 0.2475}]
    with pytest.warns(qenv.ResultWarning, match="long-run load of jobs that never give up is (1|0.99) "):
        baselines.make_policy("pretrained", {"servers": 32, "horizon": 9, "objective": "long-run", "classes": classes})


@pytest.mark.parametrize("name", qenv.builtin_scenarios())
def test_the_built_ins_are_within_its_range(name):
    with warnings.catch_warnings(action="error"):
        assert baselines.make_policy("pretrained", name).name == "pretrained"


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ("forty classes", "the number of classes is 40 "),
        ("separate resources", "the number of resources is 3 "),
        ("many servers", "the most jobs of one class in service is 10,000 "),
        ("a job that never ends", "the longest mean stay"),
        ("one free class", "the ratio of the highest cost"),
        ("a million jobs", "the initial backlog"),
        ("a closed shift", "the ratio of the highest capacity"),
    ],
)
def test_outside_its_range_it_warns_and_says_why(case, reason):
    scenario = {"servers": 4, "horizon": 3, "classes": [JOB, OTHER]} | EXTREME[case]
    with pytest.warns(qenv.ResultWarning, match=f"pretrained is outside the range .*{reason}"):
        baselines.make_policy("pretrained", scenario)


def test_the_warning_reaches_a_comparison_and_a_staffing_plan():
    scenario = {"servers": 4, "horizon": 2, "classes": [JOB | {"cost": 0}, OTHER]}
    for result in (qbench.compare(scenario), qbench.staff(scenario, price=1, policy="pretrained", episodes=50)):
        assert sum("pretrained is outside the range" in text for text in result.warnings) == 1


def test_staffing_warns_of_todays_plan_and_not_of_those_that_it_rejects():
    job = JOB | {"arrival": 10}
    scenario = {"servers": 20, "horizon": 4, "arrival_law": "poisson", "classes": [job]}
    for servers, warnings_expected in ((20, 0), (8, 1)):
        result = qbench.staff(
            scenario | {"servers": servers}, price=0.01, ranges=(4, 24), policy="pretrained", episodes=50
        )
        assert sum("outside the range" in text for text in result.warnings) == warnings_expected


def test_a_default_comparison_leaves_it_out_where_it_would_take_minutes_and_says_so():
    names, (note,) = default_policies(qenv.load_scenario("two-server").replace(horizon=100_000), None)
    assert "cmu" in names and "pretrained" not in names and "--policy pretrained includes it" in note.text
    assert "pretrained" in default_policies(qenv.load_scenario("gpu-cluster"), None)[0]
    heavy = qenv.load_scenario("rare-giants")
    assert ["pretrained" in default_policies(heavy, episodes)[0] for episodes in (None, 100)] == [True, False]


def test_the_model_card_lists_the_limits():
    card = (network.WEIGHTS.parents[2] / "docs/pretrained.md").read_text(encoding="utf-8").lower()
    assert [name for name, most in LIMITS.items() if f"| {name} | {most:,} |" not in card] == []


def test_staffing_builds_it_again_for_each_capacity():
    scenario = qenv.load_scenario("long-stays").replace(horizon=4)
    by_name, by_object = (
        qbench.staff(scenario, price=3, policy=policy, episodes=200).to_dict()
        for policy in ("pretrained", pretrained(scenario))
    )
    assert by_name == by_object and by_name["policy"] == "pretrained"


def test_it_is_small_and_joins_the_default_comparison_without_torch():
    code = (
        "import sys; sys.modules.update(torch=None, safetensors=None); import qbench\n"
        "print(qbench.compare('daily-wave').ranking[0].name)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "pretrained\n"
    assert network.WEIGHTS.stat().st_size < 10**6


def test_the_weights_are_for_todays_features():
    features, weights = Features(model_of(qenv.load_scenario("two-server"))), np.load(network.WEIGHTS)
    t, jobs = np.array([0]), np.array([[1, 1]])
    assert len(weights["low"]) == len(features.of_periods(t)) + len(features.of_states(t, jobs, 0 * jobs))
    assert weights["format_version"] == network.FORMAT_VERSION


def test_empty_servers_never_idle_beside_a_long_backlog_in_the_long_run():
    policy = pretrained("rare-giants")
    shares = np.array([job.arrival for job in policy.scenario.classes])
    jobs = np.random.default_rng(0).poisson(np.outer(np.geomspace(200, 20_000, 50), shares))
    served = policy.allocate(0, jobs, 0 * jobs)
    assert (served @ policy.model.need == policy.model.capacity[0]).all()


def test_it_serves_a_long_queue_of_cheap_jobs_beside_costly_ones_in_the_long_run():
    classes = [JOB | {"arrival": 1.2, "service": 0.3}, JOB | {"name": "b", "arrival": 0.08, "service": 0.03}]
    keys = {"servers": 12, "horizon": 9, "objective": "long-run", "preemptive": False, "arrival_law": "poisson"}
    policy = pretrained(qenv.load_scenario(keys | {"classes": classes}).replace(cost=[30, 0.05]))
    assert policy.allocate(0, [[5, 500]], [[3, 2]]).sum() == 12


class Idling(Pretrained):
    """Its network starts the jobs of the class "urgent", and no others."""

    def logits(self, t, jobs, busy):
        return np.tile([[1.0 if name == "urgent" else -1.0] for name in self.scenario.names], (len(jobs), 1, 2))


LONG_RUN = {"servers": 4, "horizon": 9, "objective": "long-run", "preemptive": False}
BIG = OTHER | {"need": 4}
TWO_RESOURCES = {
    "servers": {"x": 4, "y": 3},
    "classes": [JOB | {"need": {"x": 1, "y": 1}}, JOB | {"name": "b", "need": {"x": 1}}],
}
BACKLOGS = {  # keys, jobs, busy, served
    "a short queue": ({}, [50, 0], [0, 0], [0, 0]),
    "a long one": ({}, [51, 0], [0, 0], [4, 0]),
    "big jobs first": ({}, [500, 1], [0, 0], [0, 1]),
    "a drain under way": ({}, [500, 1], [2, 0], [2, 0]),
    "too early to drain": ({}, [500, 1], [3, 0], [4, 0]),
    "no more than fills the servers": ({"servers": 100}, [100, 0], [0, 0], [0, 0]),
    "a short shift": ({"servers": [3, 4]}, [500, 1], [0, 0], [3, 0]),
    "two resources": (TWO_RESOURCES, [500, 1], [0, 0], [3, 1]),
    "with a horizon": ({"objective": "total"}, [500, 0], [0, 0], [0, 0]),
    "a queue that gives up": ({"classes": [JOB | {"abandonment": 0.1}, BIG]}, [500, 0], [0, 0], [0, 0]),
    "beside a big job that gives up": ({"classes": [JOB, BIG | {"abandonment": 0.1}]}, [500, 1], [0, 0], [4, 0]),
    "beside an urgent one": (
        {"classes": [OTHER, JOB | {"name": "urgent", "abandonment": 0.1}]},
        [500, 1],
        [0, 0],
        [1, 1],
    ),
}


@pytest.mark.parametrize(("keys", "jobs", "busy", "served"), BACKLOGS.values(), ids=BACKLOGS)
def test_a_network_that_idles_is_overridden_only_beside_a_long_backlog(keys, jobs, busy, served):
    policy = Idling(qenv.load_scenario(LONG_RUN | {"classes": [JOB, BIG]} | keys))
    assert policy.allocate(0, [jobs], [busy]).tolist() == [served]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two-sizes", "rare-giants"])
def test_under_heavy_load_no_queue_grows_and_a_backlog_of_every_class_shrinks(name):
    scenario = qenv.load_scenario(name)
    runs = Runs(scenario, pretrained(scenario), 0, count=16)
    _, early, late = (runs.play(periods).means[PRESENT] for periods in (3000, 3000, 6000))
    assert not still_growing(runs.model, early, late).any()
    backlogged = runs.fork(np.outer(2000 * runs.model.arrival[0], np.ones(16)).astype(int))
    before = mean_work(runs.model) @ backlogged.now("jobs")
    backlogged.play(6000)
    assert (mean_work(runs.model) @ backlogged.now("jobs")).mean() < 0.95 * before.mean()
