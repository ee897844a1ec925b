"""Caps, reserves and draining."""

import heapq
from fractions import Fraction

import numpy as np
import pytest
from samples import HOSTILE, for_ever, named, random_spec, system
from twin import Twin

import baselines
import qenv
from qenv.events.dispatch import dispatch
from qenv.events.drawn import drawn_jobs
from qenv.events.jobs import Jobs


def random_rule(twin, seed, deadline=True):
    """Its name, and its twin. All reserves are equal, so that no order among them is needed."""
    rng, names = np.random.default_rng(seed), twin.names

    def some():
        return [k for k in range(len(names)) if rng.random() < 0.4]

    def maybe(*options):
        return options[rng.integers(len(options))] if rng.random() < 0.5 else None

    base = ["cmu", "idle-avoid", "max-weight:0.5", "priority:" + ">".join(names[::-1])][seed % 4]
    room = [Fraction(1, 2), 1, 2][seed % 3]
    caps = {k: int(rng.integers(3)) for k in some()}
    leaves = dict.fromkeys(some()[: 1 if len(twin.servers) > 1 else None], room)
    drains = [
        (k, int(rng.integers(1, 4)), maybe(0, 1, 2), maybe(0, 2, 5), maybe(1, 2) if deadline else None)
        for k in some() + some()
    ]
    parts = [f"cap:{names[k]}={n}" for k, n in caps.items()] + [f"leave:{names[k]}={room}" for k in leaves]
    for k, waiting, *limits in drains:
        given = [f",{key}={n}" for key, n in zip(("busy", "others", "last"), limits, strict=True) if n is not None]
        parts.append(f"drain:{names[k]}={waiting}{''.join(given)}")
    return "+".join([base, *parts]), twin.holding_back(base, caps, leaves, drains)


@pytest.mark.parametrize("seed", range(120))
def test_modifiers_equal_their_definitions_in_decisions_and_in_cost(seed):
    spec = random_spec(seed, extended=seed % 5 < 2)
    twin, rng = Twin(spec), np.random.default_rng(seed)
    name, expected = random_rule(twin, seed)
    rule, jobs = baselines.make_policy(name, spec), rng.integers(0, 7, (25, len(twin.names)))
    for t in range(spec["horizon"]):
        busy = np.array([rng.choice(twin.feasible(t, x, 0 * x)) for x in jobs]) * (not spec["preemptive"])
        wanted = [expected(t, x, b) for x, b in zip(jobs.tolist(), busy.tolist(), strict=True)]
        assert list(map(tuple, rule.allocate(t, jobs, busy))) == wanted, name
    if seed < 30:
        assert baselines.evaluate(spec, rule) == pytest.approx(twin.cost(expected), rel=1e-10, abs=1e-12), name


class OneAtATime:
    """No answer is remembered from one state to the next."""

    def __init__(self, rule):
        self.rule = rule

    def allocate(self, t, jobs, busy):
        return np.vstack([self.rule.allocate(t, x[None], b[None]) for x, b in zip(jobs, busy, strict=True)])


@pytest.mark.parametrize("base", ["cmu", "max-weight"])
def test_the_compiled_simulator_tells_long_queues_and_late_periods_apart(base):
    scenario = named("small-cluster").replace(horizon=40, arrival=[0.3, 0.6, 2])
    rule = baselines.make_policy(f"{base}+drain:gpu-16=4,others=30,last=15+cap:gpu-1=9+leave:gpu-4=2", scenario)
    compiled, plain = (qenv.simulate(scenario, policy, episodes=40).costs for policy in (rule, OneAtATime(rule)))
    assert compiled.tolist() == plain.tolist()


@pytest.mark.parametrize("seed", range(24))
def test_a_replay_holds_back_as_the_model_does(seed):
    spec = random_spec(seed, extended=seed % 2) | {"horizon": 150}
    k = len(spec["classes"])
    scenario = qenv.load_scenario(spec).replace(service=[0.6] * k, arrival=[0.4] * k)
    rule = baselines.make_policy(random_rule(Twin(spec), seed, deadline=False)[0], scenario)
    plain = scenario.replace(abandonment=[0] * k, becomes=[{}] * k, becomes_waiting=[{}] * k)
    jobs = drawn_jobs(plain, 1.0, range(12), np.random.default_rng(seed))
    left, ends = jobs.duration.copy(), np.full(len(jobs.kind), np.nan)
    for t in range(150):
        queues = [np.flatnonzero((jobs.kind == c) & (jobs.arrival <= t) & (left > 0)) for c in range(k)]
        present = [list(map(len, queues))]
        served = [[(left[q] < jobs.duration[q]).sum() * (not scenario.preemptive) for q in queues]]
        for _ in range(1 if scenario.preemptive else 4):  # A replay decides again while jobs start.
            served = rule.allocate(t, present, served)
        for queue, count in zip(queues, served[0], strict=True):
            left[queue[:count]] -= 1
        ends[(left == 0) & np.isnan(ends)] = t + 1
    np.testing.assert_equal(dispatch(scenario, rule, jobs, 1.0).end, ends)


def quickswap_starts(arrival, duration, is_whole, servers, threshold):
    """In its phases: big jobs while there are any; small ones until few are left; then drain."""
    starts, ends, queues, running, phase, i = np.zeros(len(arrival)), [], ([], []), [0, 0], "small", 0
    while i < len(arrival) or ends:
        if i < len(arrival) and (not ends or arrival[i] < ends[0][0]):
            now, i = arrival[i], i + 1
            queues[is_whole[i - 1]].append(i - 1)
        else:
            now, kind = heapq.heappop(ends)
            running[kind] -= 1
        if phase == "big" and not running[1] and not queues[1]:
            phase = "small"
        elif phase == "small" and queues[1] and running[0] + len(queues[0]) <= threshold + (i - 1 in queues[0]):
            phase = "drain"
        if phase == "drain" and not running[0]:
            phase = "big"
        kind, most = {"small": (0, servers), "big": (1, 1), "drain": (0, 0)}[phase]
        while queues[kind] and running[kind] < most:
            job = queues[kind].pop(0)
            starts[job], running[kind] = now, running[kind] + 1
            heapq.heappush(ends, (now + duration[job], kind))
    return starts


def test_draining_is_quickswap_job_by_job():
    rng, count = np.random.default_rng(0), 4000
    arrival, duration = rng.exponential(1 / 6, count).cumsum(), rng.exponential(1, count)
    kind = (rng.random(count) < 0.9).astype(int)
    jobs = Jobs(arrival, duration, kind, np.where(kind, 1.0, 32.0)[:, None])
    rule = baselines.make_policy("most-servers-first+drain:whole=1,busy=20", "one-or-all")
    expected = quickswap_starts(arrival, duration, 1 - kind, 32, 20)
    np.testing.assert_allclose(dispatch(rule.scenario, rule, jobs, 1.0).start, expected)


def test_one_long_stay_at_a_time_is_all_but_optimal():
    cost = baselines.evaluate("long-stays", baselines.make_policy("cmu+cap:long=1", "long-stays"))
    assert cost / baselines.solve("long-stays").cost - 1 == pytest.approx(0.0004, abs=5e-5)


def test_the_long_run_has_no_last_periods():
    rule = baselines.make_policy("cmu+drain:whole=1,last=5", for_ever("one-or-all"))
    assert rule.allocate(0, [[1, 9]], [[0, 3]]).tolist() == [[0, 3]]


def test_a_reserve_can_be_of_one_resource_and_classes_choose_by_the_room_that_they_leave():
    scenario = system([6, 8], [[1, 1], [1, 1]], cost=[9, 1])

    def served(name, *jobs):
        return baselines.make_policy(name, scenario).allocate(0, [jobs], [[0, 0]])[0].tolist()

    assert [served(f"cmu+leave:c0=3{where}", 9, 0)[0] for where in ("", "@r0", "@r1")] == [3, 3, 5]
    assert served("cmu+leave:c0=2+leave:c1=1", 9, 3) == [1, 3]


@pytest.mark.parametrize("job", [*HOSTILE, "C++", "a+cap:b=1", "x=1,busy=2", "a>b"])
def test_any_class_name_can_be_held_back(job):
    scenario = named("two-server").replace(name=[job, "other"], need=[1, 1])
    rule = baselines.make_policy(f"priority:{job}+cap:{job}=1+drain:{job}=9", scenario)
    assert rule.allocate(0, [[5, 5]], [[0, 0]]).tolist() == [[1, 1]]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("cmu+cap:lnog=1", "no class 'lnog'. Did you mean 'long'"),
        ("cmu+cap:long", "write \\+cap:CLASS=N"),
        ("cmu+cap:long=-1", "must be a whole number from 0"),
        ("cmu+drain:long=0", "must be a whole number from 1"),
        ("cmu+drain:long=1,bussy=2", "not a condition of drain. Did you mean 'busy'"),
        ("cmu+drain:long=1,busy=2,busy=3", "given twice"),
        ("cmu+leave:long=1@beds", "no resource 'beds'"),
        ("cmu+reserve:long=1", "\\+leave:CLASS=R"),
        ("idle-aware:1+reserve:long=1", "'reserve' is not a modifier"),
        ("fluid+cap:long=1", "fluid takes no modifiers"),
        ("random+cap:long=1", "random takes no modifiers"),
    ],
)
def test_a_wrong_modifier_is_named(name, cause):
    with pytest.raises(qenv.InputError, match=cause):
        baselines.make_policy(name, "long-stays")


def test_a_plus_in_a_number_starts_no_modifier():
    assert baselines.make_policy("idle-aware:1e+03+cap:long=1", "long-stays").allocate(0, [[2, 0]], [[0, 0]])[0, 0] == 1


def test_servers_that_work_past_the_end_of_their_shift_count_as_busy():
    needs = {"x": {"a": 1}, "y": {"b": 4}, "z": {"b": 1}}
    classes = [{"name": name, "need": need, "arrival": 0.1, "service": 0.5, "cost": 1} for name, need in needs.items()]
    spec = {"servers": {"a": [4, 1], "b": 4}, "horizon": 4, "preemptive": False, "classes": classes}
    for limit, served in ((2, [4, 0, 3]), (2.5, [4, 0, 1])):  # (4/4 + 1/4) / 2 × 4 = 2.5 are busy.
        rule = baselines.make_policy(f"cmu+drain:y=1,busy={limit}", spec)
        assert rule.allocate(1, [[4, 1, 3]], [[4, 0, 1]]).tolist() == [served]
