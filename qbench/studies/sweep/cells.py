"""One cell of a sweep. It carries all that it needs, because workers share no disk with the client."""

import functools
import hashlib
import json
import platform
import time
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import baselines
import qenv
from baselines.grading import gap, solves_quickly, usual_episodes
from qbench.studies import policies
from qenv.scenario.keys import JobClass
from qenv.support.errors import choices, shown

Row = dict[str, Any]
MEASURED = ("status", "cost", "ci95", "gap", "method", "episodes", "reference_kind", "reference", "chosen", "error")
VERSIONS = ("release", "python", "numpy", "numba", "scipy", "torch")


@dataclass(frozen=True, eq=False, slots=True)
class Setup:
    """What the cells of one scenario and policy share."""

    source: str
    scenario: qenv.Scenario
    policy: str
    agent: Any  # The loaded agent, if the policy is a saved one.
    method: str
    episodes: int | None
    budget: policies.Budget | None
    digest: str  # of all of the above that can change a result


@dataclass(frozen=True, eq=False, slots=True)
class Cell:
    setup: Setup
    point: dict[str, Any]  # grid key → value
    seed: int

    @property
    def key(self) -> str:
        """Equal only for cells that must give equal results, so a changed plan never meets a stale one."""
        return digest([self.setup.digest, self.point, self.seed])


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


def varied(scenario: qenv.Scenario, point: dict[str, Any]) -> qenv.Scenario:
    """The scenario at a point of the grid. ``scale`` is applied last."""
    document = scenario.to_dict()
    for key, value in point.items():
        if key != "scale":
            table, name = locate(document, key)
            table[name] = value
    changed = qenv.load_scenario(document)
    return changed.scaled(point["scale"]) if "scale" in point else changed


def locate(document: dict[str, Any], key: str) -> tuple[dict[str, Any], str]:
    """The table and the key within it that a grid key names."""
    places = {name: (document, name) for name in qenv.Scenario.model_fields if name not in ("classes", "log")}
    if isinstance(document["servers"], dict):
        places |= {f"servers.{name}": (document["servers"], name) for name in document["servers"]}
    for job in document["classes"]:
        places |= {f"{job['name']}.{name}": (job, name) for name in JobClass.model_fields if name != "name"}
    if key not in places:
        raise qenv.InputError(f"unknown grid key {shown(key)}. {choices(key, ['scale', *places])}")
    return places[key]


@functools.cache
def versions(torch: bool) -> Row:
    packages = {name: version(name) for name in VERSIONS[2:] if torch or name != "torch"}
    return {"release": version("resource-queue"), "python": platform.python_version(), **packages}


@functools.lru_cache(maxsize=256)
def _reference(scenario: qenv.Scenario, method: str) -> tuple[bool, float]:
    exact = solves_quickly(scenario) if method == "auto" else method == "exact"
    return exact, baselines.solve(scenario).cost if exact else baselines.fluid_bound(scenario)


def failure(error: BaseException) -> Row:
    cause = str(error) if isinstance(error, qenv.InputError) else f"{type(error).__name__}: {error}"
    return {"status": "failed", "error": cause[:2000]}


def run_cell(cell: Cell) -> Row:
    """The cell's result, or the cause of its failure."""
    setup, began = cell.setup, time.monotonic()
    try:
        scenario = varied(setup.scenario, cell.point)
        exact, reference = _reference(scenario, setup.method)
        if setup.agent:
            setup.agent.require_fit(scenario)
        policy = setup.agent or policies.build(setup.policy, scenario, cell.seed, setup.budget)
        if exact and policy.deterministic:
            row: Row = {"cost": baselines.evaluate(scenario, policy), "ci95": 0.0, "method": "exact"}
        else:
            run = qenv.simulate(scenario, policy, setup.episodes or usual_episodes(scenario), cell.seed)
            row = {"cost": run.mean, "ci95": run.ci95, "method": "simulated", "episodes": len(run.costs)}
        row |= {"status": "ok", "gap": gap(row["cost"], reference), "reference": reference, "chosen": policy.name}
        row |= {"reference_kind": "optimal" if exact else "fluid-bound", **versions(policy.name == "ppo")}
    except Exception as error:
        row = failure(error) | versions(False)
    return row | {"seconds": round(time.monotonic() - began, 3)}
