"""Whether ``tuned`` is stable under heavy load, on seeded random systems: python scripts/heavy_load.py [SEED…]

Each has 16 to 128 servers, no preemption, a load of 0.8 to 0.92, and rare jobs that need half or all of the servers.
The winner is simulated on a seed that the search did not use.
"""

import sys
import time
import warnings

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


def main() -> None:
    for seed in map(int, sys.argv[1:] or range(100, 110)):
        scenario = random_system(seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", qenv.ResultWarning)
            began = time.monotonic()
            rule = baselines.make_policy("tuned", scenario)
            took, warned = time.monotonic() - began, bool(caught)
            run = qenv.simulate(scenario, rule, episodes=1000, seed=1)
        print(f"seed {seed}: {rule.name} in {took:.0f} s{', with a warning' * warned}. {run!r}", flush=True)


if __name__ == "__main__":
    main()
