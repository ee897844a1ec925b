"""``tuned`` and PPO under heavy load, on built-in scenarios and on seeded random systems.

python scripts/heavy_load.py                                  # tuned alone, on ten random systems
python scripts/heavy_load.py rare-giants two-sizes 100 101 102 --ppo 3

A random system has 16 to 128 servers, no preemption, a load of 0.8 to 0.92, and rare jobs that need half or all of the
servers. Policies are simulated on a seed that neither the search nor the training used.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable

import numpy as np

import baselines
import qenv


def random_system(seed: int) -> qenv.Scenario:
    rng = np.random.default_rng(seed)
    servers = int(rng.choice([16, 32, 64, 128]))
    small = [1, *rng.choice([2, 3, 4], rng.integers(3), replace=False)]
    big = [[servers], [servers // 2], [servers // 2, servers]][rng.integers(3)]
    need = np.array([*small, *big])
    big_share = rng.uniform(0.1, 0.4)  # of the work
    share = np.append((1 - big_share) * rng.dirichlet(np.full(len(small), 3)), np.full(len(big), big_share / len(big)))
    service = np.exp(rng.uniform(np.log(0.05), np.log(0.3), len(need)))
    arrival = rng.uniform(0.8, 0.92) * servers * share * service / need
    classes = [
        {"name": f"n{n}", "need": n, "arrival": rate, "service": chance, "cost": 1}
        for n, rate, chance in zip(need.tolist(), arrival.tolist(), service.tolist(), strict=True)
    ]
    keys = {"objective": "long-run", "arrival_law": "poisson", "preemptive": False, "horizon": 1000}
    return qenv.load_scenario({"servers": servers, "classes": classes} | keys)


def measure(label: str, scenario: qenv.Scenario, make: Callable[[], qenv.Policy]) -> float:
    """Make a policy, print how it does, and return its cost."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qenv.ResultWarning)
        began, cpu_began = time.monotonic(), time.process_time()
        policy = make()
        took = f"{time.monotonic() - began:.0f} s ({time.process_time() - cpu_began:.0f} s CPU)"
        warned = bool(caught)
        run = qenv.simulate(scenario, policy, episodes=1000, seed=1)
    verdict = {True: "stable", False: "unstable", None: "not seen to be stable"}[run.stable]
    print(f"{label}: {policy!r} in {took}{', with a warning' * warned}. {run!r}, {verdict}", flush=True)
    return run.mean


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure tuned, and PPO beside it, under heavy load.")
    parser.add_argument("systems", nargs="*", help="scenarios, or the seeds of random systems (default: 100 to 109)")
    parser.add_argument("--ppo", type=int, default=0, metavar="SEEDS", help="also train PPO, on so many seeds")
    parser.add_argument("--seconds", type=float, default=300, help="PPO's budget (default: %(default)s)")
    parser.add_argument("--start", help="a policy for PPO to start from (default: from scratch)")
    args = parser.parse_args()
    for system in args.systems or map(str, range(100, 110)):
        scenario = random_system(int(system)) if system.isdigit() else qenv.load_scenario(system)
        tuned = measure(system, scenario, functools.partial(baselines.make_policy, "tuned", scenario))
        for seed in range(args.ppo):
            import agents  # Only PPO needs torch.

            train = functools.partial(agents.train, scenario, seed, args.seconds, start=args.start)
            cost = measure(f"{system}, seed {seed}", scenario, train)
            print(f"  {cost / tuned - 1:+.1%} from tuned", flush=True)


if __name__ == "__main__":
    main()
