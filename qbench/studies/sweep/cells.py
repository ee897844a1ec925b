"""One cell of a sweep. It carries all that it needs, because workers share no disk with the client."""

import copy
import dataclasses
import functools
import hashlib
import json
import platform
import time
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, Protocol

import qenv
from baselines import grading, registry
from qbench.studies.sources import PolicyError
from qbench.studies.sweep.portable import Portable
from qenv.scenario.keys import JobClass, set_class_key
from qenv.support.diagnostics import collect
from qenv.support.errors import choices, shown

Row = dict[str, Any]
MEASURED = ("status", "cost", "ci95", "gap", "method", "episodes", "reference_kind", "reference", "chosen", "error")
_POLICIES = 6  # How many a scenario is taken to have when "auto" chooses, so that the plan's others have no say.
VERSIONS = ("release", "python", "numpy", "numba", "scipy", "torch")


class Work(Protocol):
    """What the journal and the workers need of a cell. A benchmark has cells of its own."""

    @property
    def key(self) -> str: ...

    @property
    def labels(self) -> Row: ...

    def measure(self) -> Row: ...


@dataclass(frozen=True, eq=False)
class Setup:
    """What the cells of one scenario and policy share."""

    source: str
    scenario: qenv.Scenario
    policy: str
    portable: Portable
    method: str
    episodes: int | None
    _identities: dict[str, str] = dataclasses.field(default_factory=dict)

    def identity(self, release: str) -> str:
        """A hash of all of this that can change a result."""
        if release not in self._identities:
            shared = digest([release, self.scenario.to_dict(), self.method, self.episodes])
            self._identities[release] = digest([shared, self.portable.name, self.portable.detail])
        return self._identities[release]


@dataclass(frozen=True, eq=False, slots=True)
class Cell:
    setup: Setup
    point: dict[str, Any]  # grid key → value
    seed: int

    @property
    def key(self) -> str:
        """Equal only for cells that must give equal results, so a changed plan never meets a stale one."""
        parts = [self.setup.identity(versions(False)["release"]), sorted(self.point.items()), self.seed]
        if self.point.get("objective", self.setup.scenario.objective) == "long-run":
            parts.append("checked")  # Releases up to 1.1.0 did not check exact long-run costs by simulation.
        return digest([*parts, "seeded"] if self.setup.portable.overrides_default(self.seed) else parts)

    @property
    def labels(self) -> Row:
        point = {
            key: json.dumps(value) if isinstance(value, list | dict) else value for key, value in self.point.items()
        }
        return {"scenario": self.setup.source, **point, "policy": self.setup.policy, "seed": self.seed}

    def measure(self) -> Row:
        return _measure(self)


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


def varied(scenario: qenv.Scenario, point: dict[str, Any]) -> qenv.Scenario:
    """The scenario at a point of the grid. ``servers`` comes before ``servers.RESOURCE``, and ``scale`` last."""
    document = scenario.to_dict()
    for key, value in sorted(point.items()):
        if key != "scale":
            table, name = locate(document, key)
            owners = [job for job, keys in zip(scenario.classes, document["classes"], strict=True) if keys is table]
            if owners:
                set_class_key(owners[0], table, name, value)
            table[name] = copy.deepcopy(value)
    changed = qenv.load_scenario(document)
    return changed.scaled(point["scale"]) if "scale" in point else changed


def locate(document: dict[str, Any], key: str) -> tuple[dict[str, Any], str]:
    """The table and the key within it that a grid key names."""
    places = {name: (document, name) for name in qenv.Scenario.keys_to_give() if name not in ("classes", "log")}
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
def is_exact(scenario: qenv.Scenario, method: str) -> bool:
    return grading.is_exact_quick(scenario, _POLICIES) if method == "auto" else method == "exact"


@functools.lru_cache(maxsize=256)
def _reference(scenario: qenv.Scenario, method: str) -> grading.Reference:
    """No clock and no free memory may have a say: a cell that does not fit fails, and can be run again."""
    reference = grading.affordable_optimum(scenario, None) if scenario.long_run and method == "auto" else None
    reference = reference or grading.reference_for(scenario, is_exact(scenario, method), seconds=None)
    return dataclasses.replace(reference, solution=None)  # Its tables are large.


@functools.lru_cache(maxsize=256)
def usual_episodes(scenario: qenv.Scenario) -> int:
    return grading.usual_episodes(scenario)


def failure(error: BaseException) -> Row:
    cause = str(error) if isinstance(error, qenv.InputError) else f"{type(error).__name__}: {error}"
    if isinstance(error, PolicyError) and error.trace:
        cause = f"{cause[:500]}\n{error.trace[-1400:]}"
    return {"status": "failed", "error": cause[:2000]}


def run_cell(cell: Work) -> Row:
    """The cell's result, or the cause of its failure."""
    began = time.monotonic()
    try:
        row = cell.measure()
    except qenv.UnstableError as error:  # The policy needs an optimum or a fluid program, and there is none.
        row = {"status": "ok", "stable": False, "warning": f"There is no cost: {error}."} | versions(False)
    except Exception as error:
        row = failure(error) | versions(False)
    return row | {"seconds": round(time.monotonic() - began, 3)}


def _measure(cell: Cell) -> Row:
    setup = cell.setup
    scenario = varied(cell.setup.scenario, cell.point)
    reference = _reference(scenario, setup.method)
    episodes = setup.episodes or usual_episodes(scenario)
    with collect() as loading:  # Apart, since a user's file may turn warnings off as it loads.
        ref = setup.portable.make(scenario)
    with collect() as running:
        policy = ref.build(scenario, cell.seed, setup.portable.budget)
        exact = reference.kind == grading.OPTIMAL
        if_quick = scenario.long_run and setup.method == "auto"
        grade = grading.grade(scenario, policy, exact=exact, episodes=episodes, seed=cell.seed, if_quick=if_quick)
    row: Row = {"status": "ok", "cost": grade.cost, "ci95": grade.ci95, "method": grade.method}
    if grade.run:
        row["episodes"] = episodes
    row |= {"gap": reference.gap(grade.cost), "reference": reference.cost, "reference_kind": reference.kind}
    warnings = list(dict.fromkeys(each.text for part in (loading, running) for each in part.about(setup.policy)))
    if grade.verdict:
        row["stable"] = grade.verdict.stable
        if not grade.verdict.stable:
            row |= {"cost": None, "ci95": None}
            warnings.append(f"{grade.verdict.about(setup.policy)}.")
    if reference.why_none:
        warnings.append(f"There is no gap: {reference.why_none}.")
    if warnings:
        row["warning"] = " ".join(warnings)
    family = registry.family_of(policy.name) or registry.OWN  # Unlike ref.family, this recognises a saved agent.
    return row | {"chosen": policy.name, **versions(torch=family.trains)}
