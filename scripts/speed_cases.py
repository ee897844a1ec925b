"""The timed cases behind scripts/speed.py. Each runs in a process of its own, and prints its rate and answer."""

import itertools
import json
import runpy
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import baselines
import qenv

Result = tuple[float, Any]  # Units of work per second, and an answer to check against the peer's.


def fastest(work: Callable[[], Any], units: float, repeats: int = 7) -> Result:
    """The best of several runs, after one that fills the caches. Short, many runs best escape a noisy machine."""
    answer, times = work(), []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return units / min(times), answer


def single(name: str) -> Result:
    env = gym.make(name)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(2_000)]
    actions = actions if name.startswith("Resource") else list(map(int, actions))  # CartPole is faster on ints.

    def work() -> None:
        env.reset(seed=0)
        for action in actions:
            if env.step(action)[2]:
                env.reset()

    return fastest(work, len(actions), 300)


def vector(name: str, count: str = "4096") -> Result:
    envs = gym.make_vec(name, int(count), vectorization_mode="vector_entry_point")
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(17)] * 6

    def work() -> None:
        envs.reset(seed=0)
        for action in actions:
            envs.step(action)

    return fastest(work, len(actions) * int(count), 300 * 4096 // int(count))


def simulate(episodes: str = "300000") -> Result:
    rule = baselines.make_policy("idle-avoid", "two-server")
    return fastest(lambda: qenv.simulate("two-server", rule, int(episodes)).mean, 50 * int(episodes), 20)


def knapsack(name: str, who: str) -> Result:
    """Distinct states with more demand than capacity, so that neither the memo nor "all fit" helps."""
    scenario = qenv.load_scenario(name)
    need, servers = np.array(scenario.needs, dtype=float)[:, 0], float(scenario.capacities["servers"][0])
    weight, rng = np.array([job.cost * job.service for job in scenario.classes]), np.random.default_rng(0)
    jobs = np.unique(rng.integers(0, servers // need // 2 + 2, (60_000, len(need))), axis=0)
    jobs = rng.permutation(jobs[jobs @ need > servers])
    if who == "ours":
        rule = baselines.make_policy("cmu", scenario)
        return fastest(lambda: (rule.allocate(0, jobs, 0 * jobs)[:200] @ weight).tolist(), len(jobs))
    from scipy.optimize import Bounds, LinearConstraint, milp

    shared = {"constraints": LinearConstraint(need, ub=servers), "integrality": 1, "options": {"mip_rel_gap": 0}}
    return fastest(lambda: [-milp(-weight, bounds=Bounds(0, x), **shared).fun for x in jobs[:200]], 200, 3)


def pretrained(who: str) -> Result:
    """Distinct states of three classes, each with a choice. Each run has its own period, so the memo cannot help."""
    policy = baselines.make_policy("pretrained", "small-cluster")
    states = np.indices((20, 20, 20, 4)).reshape(4, -1).T
    busy = states[:, 3:] * [0, 0, 1]
    jobs = busy + states[:, :3] + 1
    periods = itertools.count()
    if who == "ours":
        return fastest(lambda: len(policy.allocate(next(periods), jobs, busy)), len(jobs))
    import torch

    from agents.pretraining.fitting import Settings
    from agents.pretraining.network import SharedNetwork
    from baselines.pretrained.network import WEIGHTS

    inputs = len(np.load(WEIGHTS)["low"])
    network = SharedNetwork(torch.zeros(inputs), torch.ones(inputs), Settings().width, Settings().blocks)
    features = torch.rand(3, len(jobs), inputs).split(1024, dim=1)
    with torch.no_grad():
        return fastest(lambda: len([network(part, part[..., 0]) for part in features]), len(jobs))


def solve(eta: str = "5") -> Result:
    scenario = qenv.load_scenario("two-server").scaled(int(eta))
    return fastest(lambda: baselines.solve(scenario).cost, 1, 200)


def every_state(classes: str, eta: str) -> Result:
    return once(qenv.load_scenario("two-server" if classes == "2" else "three-class").scaled(int(eta)), None)


def once(scenario: qenv.Scenario, tolerance: float | None) -> Result:
    baselines.solve(scenario.replace(horizon=1, initial=[0] * len(scenario.classes)))  # Loads the kernels.
    began = time.perf_counter()
    best = baselines.solve(scenario, tolerance=tolerance)
    return 1 / (time.perf_counter() - began), [best.cost, best.error_bound]


def quantecon() -> Result:
    """The smallest grid that loses nothing, maximal actions only, and a sparse matrix built beforehand."""
    from quantecon.markov import DiscreteDP, backward_induction
    from scipy import sparse, stats

    scenario = qenv.load_scenario("two-server").scaled(5)
    size, (big, small) = 10 + 5 * 50 + 1, scenario.classes

    def moves(job: Any, served: int) -> Any:
        completions = stats.binom.pmf(np.arange(served + 1), served, job.service)
        chances = np.convolve(completions[::-1], stats.binom.pmf(np.arange(6), 5, job.arrival))
        rows, steps = np.indices((size, len(chances))).reshape(2, -1)
        return sparse.csr_array((chances[steps], (rows, (rows + steps - served).clip(0, size - 1))), (size, size))

    x, y = np.indices((size, size)).reshape(2, -1)
    blocks, states, actions = [], [], []
    for i, (a, b) in enumerate((a, b) for a, b in itertools.product(range(6), range(11)) if 2 * a + b <= 10):
        free = 10 - 2 * a - b
        rows = np.flatnonzero((x >= a) & (y >= b) & ((x == a) | (free < 2)) & ((y == b) | (free < 1)))
        blocks.append(sparse.kron(moves(big, a), moves(small, b), format="csr")[rows])
        states.append(rows)
        actions.append(np.full(len(rows), i))
    matrix, holding = sparse.csr_matrix(sparse.vstack(blocks)), big.cost * x + small.cost * y
    problem = DiscreteDP(-(matrix @ holding), matrix, 1.0, np.concatenate(states), np.concatenate(actions))
    final = -(scenario.terminal_weight - 1) * holding
    return fastest(lambda: -backward_induction(problem, 50, final)[0][0, 10 * size + 10], 1, 3)


def ward(nurses: int, classes: int = 2) -> qenv.Scenario:
    """Without preemption, at a load of about 0.85."""
    jobs = [
        {"name": "ventilated", "need": 1, "arrival": 0.004 * nurses, "service": 0.012, "cost": 3},
        {"name": "post-operative", "need": "1/2", "arrival": 0.3 * nurses, "service": 0.3, "cost": 2},
    ]
    if classes == 3:
        jobs[1]["arrival"] /= 2
        jobs.append({"name": "emergency", "need": 1, "arrival": 0.0375 * nurses, "service": 0.15, "cost": 5})
    top = {"servers": nurses, "horizon": 168, "arrival_law": "poisson", "preemptive": False}
    return qenv.load_scenario(top | {"classes": jobs})


def sized(name: str) -> qenv.Scenario:
    """ward:NURSES:CLASSES, cluster:SCALE of small-cluster, or a built-in with perhaps :HORIZON."""
    kind, *numbers = name.split(":")
    if kind == "ward":
        return ward(*map(int, numbers))
    if kind == "cluster":
        return qenv.load_scenario("small-cluster").scaled(int(numbers[0]))
    return qenv.load_scenario(kind).replace(horizon=int(numbers[0])) if numbers else qenv.load_scenario(kind)


def to_tolerance(name: str, threads: str = "2") -> Result:
    qenv.set_threads(int(threads))
    return once(sized(name), 1e-4)


def estimated(name: str, *caps: str) -> Result:
    """Both bounds on one grid. The answer is the estimated seconds, and the estimated and real bytes."""
    import tracemalloc

    from baselines.exact.bounds import solve_on
    from baselines.exact.single_job import single_job_costs
    from baselines.exact.size import size_of
    from baselines.exact.space import arrival_cuts, capped_space, space_of
    from qenv.scenario.model import initial_jobs, model_of

    model, initial = model_of(sized(name)), initial_jobs(sized(name))
    cuts = arrival_cuts(model.trials, model.arrival[:-1], 1e-8)
    space = capped_space(space_of(model, initial), np.array(caps, dtype=np.int64), cuts)
    rate, _ = fastest(lambda: solve_on(size_of(space), initial, single_job_costs(model)).cost, 1, 1)
    tracemalloc.start()
    solve_on(size_of(space), initial, single_job_costs(model))
    return rate, [2 * size_of(space).seconds, size_of(space).bytes, tracemalloc.get_traced_memory()[1]]


CAPS, MOST_ARRIVALS = (11, 23), (3, 9)


def capped() -> Result:
    """One induction with its policy table, on six nurses. Arrivals past a cap are dropped."""
    from baselines.exact.bounds import solve_on
    from baselines.exact.size import size_of
    from baselines.exact.space import capped_space, space_of
    from qenv.scenario.model import model_of

    model, nobody = model_of(ward(6)), np.zeros(2, dtype=np.int64)

    def work() -> float:
        space = capped_space(space_of(model, nobody), np.array(CAPS), np.tile(MOST_ARRIVALS, (model.periods, 1)))
        return solve_on(size_of(space), nobody, None).cost

    return fastest(work, 1, 100)


def capped_quantecon() -> Result:
    """The same states and actions, with a sparse matrix built beforehand."""
    from quantecon.markov import DiscreteDP, backward_induction
    from scipy import sparse, stats

    scenario = ward(6)
    in_service = [(a, b) for a in range(7) for b in range(13) if 2 * a + b <= 12]
    arrivals = []
    for job, cap, most in zip(scenario.classes, CAPS, MOST_ARRIVALS, strict=True):
        chances = np.append(stats.poisson.pmf(range(most), job.arrival), stats.poisson.sf(most - 1, job.arrival))
        rows, counts = np.indices((cap + 1, most + 1)).reshape(2, -1)
        arrivals.append(sparse.csr_array((chances[counts], (rows, np.minimum(rows + counts, cap)))))
    staying = [1 - job.service for job in scenario.classes]
    service = np.array([stats.binom.pmf(in_service, served, staying).prod(axis=1) for served in in_service])
    after_decision = sparse.kron(sparse.csr_array(service), sparse.kron(*arrivals), format="csr")

    states = list(itertools.product(in_service, itertools.product(*(range(cap + 1) for cap in CAPS))))
    number, pairs = {state: i for i, state in enumerate(states)}, []
    for (busy, waiting), (action, served) in itertools.product(states, enumerate(in_service)):
        left = tuple(w + b - a for w, b, a in zip(waiting, busy, served, strict=True))
        if min(left) >= 0 and all(a >= b for a, b in zip(served, busy, strict=True)):
            pairs.append((number[busy, waiting], action, number[served, left]))
    state, action, decided = np.array(pairs).T
    matrix = sparse.csr_matrix(after_decision[decided])
    holding = np.sum(states, axis=1) @ [job.cost for job in scenario.classes]
    problem = DiscreteDP(-(matrix @ holding), matrix, 1.0, state, action)
    return fastest(lambda: -backward_induction(problem, scenario.horizon)[0][0, 0], 1, 1)


def replay(who: str) -> Result:
    """First come, first served on 20 servers at a load of 0.9, with lognormal durations."""
    rng, count = np.random.default_rng(0), 50_000
    gaps, durations = rng.exponential(1 / 18, count), rng.lognormal(-0.5, 1, count)
    if who == "ours":
        from baselines.rules.site import fcfs
        from qenv.events.dispatch import dispatch
        from qenv.events.jobs import Jobs

        job = {"name": "all", "need": 1, "arrival": 0, "service": 1, "cost": 1}
        scenario = qenv.load_scenario({"servers": 20, "horizon": 1, "preemptive": False, "classes": [job]})
        jobs = Jobs(gaps.cumsum(), durations, np.zeros(count, dtype=np.int64), np.ones((count, 1)))
        rate, waits = fastest(lambda: dispatch(scenario, fcfs(scenario, "fcfs"), jobs, 1.0).wait, count)
        return rate, waits.tolist()
    import ciw

    def work() -> Any:
        arrivals, services = (ciw.dists.Sequential(v) for v in ([*gaps.tolist(), float("inf")], durations.tolist()))
        network = ciw.create_network(
            arrival_distributions=[arrivals], service_distributions=[services], number_of_servers=[20]
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_customers(count)
        return simulation

    rate, simulation = fastest(work, count, 2)
    return rate, [record.waiting_time for record in sorted(simulation.get_all_records(), key=lambda r: r.id_number)]


def impatient(who: str) -> Result:
    """A call centre. Each side draws its own calls, and must lose about Erlang A's 4.97% of them."""
    minutes, rate = 10_000, 160 / 30
    if who == "ours":
        from baselines.rules.site import fcfs
        from qenv.events.dispatch import dispatch
        from qenv.events.drawn import drawn_jobs

        job = {"name": "call", "need": 1, "arrival": "160/30min", "duration": "5min", "patience": "3min", "cost": 1}
        scenario = qenv.load_scenario({"servers": 29, "period": "1min", "preemptive": False, "classes": [job]})

        def lost() -> float:
            jobs = drawn_jobs(scenario, 60.0, range(minutes), np.random.default_rng(0))
            return dispatch(scenario, fcfs(scenario, "fcfs"), jobs, 60.0).lost.mean()
    else:
        import ciw

        def lost() -> float:
            ciw.seed(0)
            network = ciw.create_network(
                arrival_distributions=[ciw.dists.Exponential(rate)],
                service_distributions=[ciw.dists.Exponential(1 / 5)],
                reneging_time_distributions=[ciw.dists.Exponential(1 / 3)],
                number_of_servers=[29],
            )
            simulation = ciw.Simulation(network)
            simulation.simulate_until_max_time(minutes)
            return np.mean([record.record_type == "renege" for record in simulation.get_all_records()])

    speed, share = fastest(lost, minutes * rate, 7 if who == "ours" else 2)
    if abs(share - 0.0497) > 0.008:
        sys.exit(f"{who} loses {share:.2%} of the calls")
    return speed, True


def busy_cluster() -> tuple[Any, ...]:
    """Arrivals, durations, needs and requests on 128 servers, whose users ask for up to five times what they use."""
    rng, count = np.random.default_rng(0), 30_000
    need = 2 ** rng.choice(8, count, p=[0.3, 0.2, 0.15, 0.12, 0.1, 0.07, 0.04, 0.02])
    duration = rng.lognormal(7, 1.5, count)
    arrival = rng.exponential((need * duration).mean() / 128 / 0.8, count).cumsum()
    return arrival, duration, need, duration * rng.uniform(1, 5, count)


def cluster_log() -> tuple[Any, qenv.Scenario]:
    import pandas as pd

    import qbench

    log = qbench.read_log(
        pd.DataFrame(dict(zip(("submit_s", "run_s", "cpus", "limit_s"), busy_cluster(), strict=True)))
    )
    return log, qbench.fit(log, "10min", servers=128).scenario


def jobs_env() -> Result:
    """It starts the oldest job that fits, and reads the mask at each step to find it."""
    log, scenario = cluster_log()
    env = gym.make("ResourceQueueJobs-v0", scenario=scenario, log=log)

    def work() -> None:
        _, info = env.reset(seed=0)
        for _ in range(2_000):
            _, _, ended, _, info = env.step(info["action_mask"].argmax())
            if ended:
                _, info = env.reset()

    return fastest(work, 2_000, 100)


def own_policy(who: str) -> Result:
    """Shortest request first, in Python: against ``start``, or in the twin's event loop."""
    arrival, _, need, _ = busy_cluster()
    if who == "ours":
        import qbench

        class ShortestFirst:
            def start(self, state: qenv.JobState) -> list[int]:
                free, chosen = state.free[0], []
                needs = state.waiting.need[:, 0].tolist()
                for job in np.argsort(state.waiting.request, kind="stable").tolist():
                    if needs[job] <= free:
                        free -= needs[job]
                        chosen.append(job)
                return chosen

        log, scenario = cluster_log()
        return fastest(
            lambda: qbench.replay(log, scenario, ShortestFirst()).outcomes[0].schedule.wait.tolist(), len(need), 3
        )

    def decide(now: float, queue: list[Any], running: list[Any], finished: list[Any]) -> Any:
        free = 128 - sum(job["need"] for job in running)
        for job in sorted(queue, key=lambda job: job["request"]):
            if job["need"] <= free:
                free -= job["need"]
                yield job

    return fastest(lambda: (twin()["replay"](listed_jobs(), decide) - arrival).tolist(), len(need), 1)


def twin() -> dict[str, Any]:
    return runpy.run_path(str(Path(__file__).parent.parent / "tests/support/backfill_twin.py"))


def listed_jobs() -> list[dict[str, float]]:
    rows = zip(*(column.tolist() for column in busy_cluster()), strict=True)
    return [{"arrival": a, "duration": d, "need": n, "request": r, "cost": 1} for a, d, n, r in rows]


def easy(who: str) -> Result:
    arrival, duration, need, request = busy_cluster()
    count = len(need)
    if who == "ours":
        from baselines.rules import site
        from qenv.events.dispatch import dispatch
        from qenv.events.jobs import Jobs

        job = {"name": "all", "need": 1, "arrival": 0, "service": 1, "cost": 1}
        scenario = qenv.load_scenario({"servers": 128, "horizon": 1, "preemptive": False, "classes": [job]})
        jobs = Jobs(arrival, duration, np.zeros(count, dtype=np.int64), need[:, None].astype(float), request)
        rate, starts = fastest(lambda: dispatch(scenario, site.easy(scenario, "easy"), jobs, 1.0).start, count, 20)
        return rate, starts.tolist()
    listed = listed_jobs()
    return fastest(lambda: twin()["backfill"](listed, 128), count, 1)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
