"""Scenarios, logs and small tools for tests."""

import json
import time
from pathlib import Path

import numpy as np
import pandas as pd

import qenv

DATA = Path(__file__).parent.parent / "data"
CASES = DATA / "cases"
REFERENCE = json.loads((DATA / "reference.json").read_text())
_CAPPED = json.loads((DATA / "reference-capped.json").read_text())
CAPPED, LONG_RUN = _CAPPED["total"], _CAPPED["long-run"]
SMALL = [name for name, costs in REFERENCE.items() if "idle-avoid" in costs]
EXTENDED = [name for name in REFERENCE if "/" in name]
HEAVY = ("rare-giants", "two-sizes")  # No plain rule is stable.
HOSTILE = ["<script>alert(1)</script>", "$5 to $10", "重症 Ωμέγα", "=SUM(A1)", "[bold]\x1b[31m_"]


def named(name):
    return qenv.load_scenario(DATA / f"{name}.toml" if "/" in name else name)


def one_class(servers=1, horizon=1, top=None, **job):
    job = {"name": "only", "need": 1, "arrival": 0, "service": 0.5, "cost": 1} | job
    return qenv.load_scenario({"servers": servers, "horizon": horizon, "classes": [job], **(top or {})})


def random_spec(seed, extended=False):
    """A tiny scenario as a dict. Round values are common, so that ties and chances of 0 and 1 occur."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    def chance():
        return pick(0, 0.5, 1, *rng.random(4).tolist())

    k = pick(1, 2, 2, 3, 3)
    spec = {
        "servers": pick(2, 3, "5/2", 4),
        "horizon": pick(1, 2, 3, 3 if k == 3 else 4),
        "terminal_weight": pick(0, 1, 5, 5),
        "arrival_trials": 1 if k == 3 else pick(1, 2),
        "preemptive": pick(True, False),
        "classes": [
            {
                "name": f"c{i}",
                "need": pick(1, 2, "1/2", "1/3", "3/2"),
                "arrival": pick(chance(), [chance(), chance()]),
                "service": chance(),
                "cost": pick(0, 1, 2, *rng.uniform(0.1, 5, 3).tolist()),
                "initial": pick(0, 1, 2, 3 if k < 3 else 1),
            }
            for i in range(k)
        ],
    }
    if extended:
        spec["horizon"] = min(spec["horizon"], 3)
        spec["servers"] = {"beds": pick(2, [3, 1]), "nurses": pick(2, [2, 0, 3], ["5/2", "1/2"])}
        for job in spec["classes"]:
            job["need"] = pick({"beds": 1, "nurses": job["need"]}, {"nurses": job["need"]}, {"beds": 1})
            job |= pick({}, {"abandonment": chance(), "abandonment_cost": pick(0, 3, 20)})
            others = [other["name"] for other in spec["classes"] if other is not job]
            for key in ("becomes", "becomes_waiting"):
                job[key] = {name: chance() / len(others) for name in others if rng.random() < 0.4}
    return spec


def system(servers, needs, top=None, **columns):
    """Classes c0, c1, … on resources r0, r1, …. Each further argument gives a key of the classes as a list."""
    classes = [
        {"name": f"c{k}", "need": {f"r{r}": n for r, n in enumerate(need)}, "arrival": 0.5, "service": 0.5, "cost": 1}
        | {key: values[k] for key, values in columns.items()}
        for k, need in enumerate(needs)
    ]
    capacities = {f"r{r}": capacity for r, capacity in enumerate(servers)}
    return qenv.load_scenario({"servers": capacities, "horizon": 2, "classes": classes, **(top or {})})


def for_ever(name):
    return named(name).replace(objective="long-run")


def ward(beds, load, stay, **job):
    """M/M/c, for the long run."""
    top = {"arrival_law": "poisson", "preemptive": False, "objective": "long-run"}
    return one_class(beds, 100, top, arrival=load / stay, service=1 / stay, **job)


def stays(count=200, seed=0, names=("high", "low")):
    """A log of invented stays, in whole minutes."""
    rng = np.random.default_rng(seed)
    arrived = pd.Timestamp("2025-01-06") + pd.to_timedelta(np.sort(rng.integers(0, 60 * count, count)), unit="min")
    length = pd.to_timedelta(rng.geometric(1 / 150, count), unit="min")
    return pd.DataFrame({"Arrived": arrived, "Discharged": arrived + length, "Acuity": rng.choice(names, count)})


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
