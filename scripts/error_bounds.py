"""How well the long run's error bounds hold, on seeded random scenarios: python scripts/error_bounds.py [COUNT]

Each optimum and each rule's cost is set against the same figure at a far tighter tolerance, and the optimal policy is
simulated. It prints every figure that fails or is refused, and then the counts.
"""

import collections
import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import baselines
import qenv

KINDS = ("ordinary", "costs far apart", "a free class", "a late drain", "shifts")


def random_case(seed: int) -> tuple[qenv.Scenario, str, float]:
    """A scenario, a rule and a tolerance."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    count = rng.choice([1, 2, 2] if kind == "shifts" else [1, 2, 2, 2, 2, 3])
    servers: Any = int(rng.integers(1, 7))
    need = rng.integers(1, servers + 1, count)
    service = np.exp(rng.uniform(np.log(0.05), np.log(0.8), count))
    load = rng.uniform(0.3, 0.9 if count < 3 else 0.7) * rng.dirichlet(np.ones(count))
    arrival: Any = load * (servers // need) * service
    cost = rng.uniform(1, 5, count)
    rule = str(rng.choice(["cmu", "idle-avoid", "max-weight"]))
    if kind in ("costs far apart", "a late drain"):
        cost = 10 ** rng.uniform(0, 5, count)
        cost[rng.integers(count)] = 1
    if kind == "a free class" and count > 1:
        cost[rng.integers(count)] = 0
    if kind == "a late drain":
        rule = f"cmu+drain:c{cost.argmin()}={rng.integers(4, 30)}"
    if kind == "shifts":
        is_open = np.roll(np.arange(24) < rng.integers(8, 20), rng.integers(24))
        wave = np.roll(np.where(np.arange(24) < 6, 3, 1 / 3), rng.integers(24))
        servers, arrival = (servers * is_open).tolist(), np.outer(arrival * is_open.mean(), wave)
    classes = [
        {"name": f"c{k}", "need": need[k], "arrival": arrival[k].tolist(), "service": service[k], "cost": cost[k]}
        for k in range(count)
    ]
    if rng.random() < 0.2:
        classes[0] |= {"abandonment": rng.uniform(0.005, 0.1), "abandonment_cost": rng.uniform(0, 20) * cost[0]}
    keys = {"objective": "long-run", "arrival_law": "poisson", "preemptive": bool(rng.random() < 0.5)}
    scenario = qenv.load_scenario({"servers": servers, "horizon": 48, "classes": classes} | keys)
    return scenario, rule, float(rng.choice([1e-4, 1e-3, 1e-2, 0.05, 0.2]))


def outcome(compute: Callable[..., Any], tolerance: float) -> str:
    try:
        loose = compute(tolerance=tolerance)
    except qenv.InputError as error:
        return f"refused: {error}"
    if hasattr(loose, "policy") and not qenv.simulate(loose.policy.scenario, loose.policy, 2000, seed=1).stable:
        return "not stable in simulation"
    try:
        tight = compute(tolerance=min(tolerance / 100, 1e-5))
    except qenv.InputError as error:
        return f"no tighter figure: {error}"
    first, second = (getattr(found, "cost", found) for found in (loose, tight))
    return "within its bound" if abs(first - second) <= loose.error_bound + tight.error_bound else "outside its bound"


def main() -> None:
    warnings.simplefilter("ignore", qenv.ResultWarning)
    counts: collections.Counter[str] = collections.Counter()
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 200):
        scenario, rule, tolerance = random_case(seed)
        solving = functools.partial(baselines.solve, scenario)
        evaluating = functools.partial(baselines.evaluate, scenario, baselines.make_policy(rule, scenario))
        for name, compute in (("optimal", solving), (rule, evaluating)):
            found = outcome(compute, tolerance)
            counts[found.partition(":")[0]] += 1
            if found != "within its bound":
                print(f"seed {seed}, {name}, tolerance {tolerance:g}: {found}", flush=True)
    print(*(f"{count} {what}" for what, count in counts.most_common()), sep="\n")


if __name__ == "__main__":
    main()
