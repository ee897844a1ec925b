"""Reading a sweep's plan, and spelling out its cells."""

import itertools
import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import PlainValidator

from qbench.studies.policies import labelled
from qbench.studies.sources import PolicyError
from qbench.studies.sweep.cells import Cell, Setup, locate
from qbench.studies.sweep.portable import portable
from qenv import InputError, Scenario, TooLargeError, builtin_scenarios, load_scenario
from qenv.scenario.catalog import with_objective
from qenv.support import limits
from qenv.support import validation as v
from qenv.support.budgets import TrainingBudget
from qenv.support.errors import printable
from qenv.support.files import read_document
from qenv.support.validation import BadValue, Record


def _distinct(check: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
    def check_all(values: Any) -> tuple[Any, ...]:
        if not isinstance(values, list | tuple) or not values:
            raise BadValue(values, "must be a list of at least one value")
        checked = tuple(v.at(f"[{i}]", check, value) for i, value in enumerate(values))
        if len(set(map(repr, checked))) < len(checked):
            raise BadValue(values, "lists a value twice")
        return checked

    return check_all


def _text(value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(value) < 4096 or printable(value) != value:
        raise BadValue(value, "must be a name or a path")
    return value


def checked_seeds(value: Any) -> tuple[int, ...]:
    if isinstance(value, list | tuple):
        return _distinct(v.whole(0, 2**63 - 1))(value)
    return tuple(range(v.whole(1, limits.SWEEP_CELLS)(value)))


def _plain(value: Any) -> Any:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        raise BadValue(value, "must be a value that a scenario can hold") from None
    return value


def _grid(table: Any, prefix: str = "") -> dict[str, tuple[Any, ...]]:
    """TOML reads ``small.service = […]`` as a table in a table, so those are joined up again."""
    if not isinstance(table, Mapping):
        raise BadValue(table, "must be a table of keys, each with a list of values")
    axes: dict[str, tuple[Any, ...]] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            axes |= _grid(value, f"{prefix}{key}.")
        else:
            axes[prefix + key] = v.at(f".{prefix}{key}", _distinct(_plain), value)
    return axes


class Ppo(Record):
    steps: Annotated[int | None, PlainValidator(v.whole(1, 10**15))] = None
    seconds: Annotated[float | None, PlainValidator(v.number(0.001, 1e8))] = None
    settings: Annotated[Mapping[str, float], PlainValidator(v.table(v.number(0, 1e15)))] = v.Table()


class Plan(Record):
    FORMAT_VERSION: ClassVar[int] = 1

    scenarios: Annotated[tuple[str, ...], PlainValidator(_distinct(_text))]
    policies: Annotated[tuple[str, ...], PlainValidator(_distinct(_text))]
    seeds: Annotated[tuple[int, ...], PlainValidator(checked_seeds)] = (0,)
    grid: Annotated[Mapping[str, tuple[Any, ...]], PlainValidator(lambda table: _grid(table))] = v.Table()
    method: Annotated[str, PlainValidator(v.one_of("auto", "exact", "simulated"))] = "auto"
    episodes: Annotated[int | None, PlainValidator(v.whole(2, limits.EPISODES))] = None
    ppo: Ppo = Ppo()


def load_plan(path: Path, long_run: bool = False) -> list[Cell]:
    """The plan's cells. Paths in it are relative to its folder."""
    document = read_document(path)
    try:
        return _cells(Plan.parse(document), {}, {}, path.parent, long_run)
    except PolicyError:
        raise
    except InputError as error:
        raise (TooLargeError if isinstance(error, TooLargeError) else InputError)(f"{path}: {error}") from None


def cells_of(document: Mapping[str, Any], folder: Path, long_run: bool) -> list[Cell]:
    """The cells of a plan from Python, whose scenarios and policies may be objects, with or without labels."""
    document, policies, scenarios = dict(document), {}, document.get("scenarios", [])
    if "policies" in document:
        policies = labelled(document["policies"])
        document["policies"] = list(policies)
    if isinstance(scenarios, list | tuple):
        scenarios = {str(s) if isinstance(s, str | Path) else f"scenario {i}": s for i, s in enumerate(scenarios, 1)}
    if isinstance(scenarios, Mapping) and "scenarios" in document:
        document["scenarios"] = list(scenarios)
    return _cells(Plan.parse(document), scenarios, policies, folder, long_run)


def _cells(
    plan: Plan, scenario_of: Mapping[str, Any], policy_of: Mapping[str, Any], folder: Path, long_run: bool
) -> list[Cell]:
    """The mappings say what a label in the plan stands for, if not for itself."""
    count = math.prod(map(len, (plan.scenarios, plan.policies, plan.seeds, *plan.grid.values())))
    if count > limits.SWEEP_CELLS:
        raise TooLargeError(f"the plan has more than the limit of {limits.SWEEP_CELLS:,} cells. Split it")
    scenarios = {
        label: with_objective(_scenario(scenario_of.get(label, label), folder), long_run) for label in plan.scenarios
    }
    for scenario, key in itertools.product(scenarios.values(), plan.grid.keys() - {"scale"}):
        locate(scenario.to_dict(), key)
    ppo = TrainingBudget(plan.ppo.seconds, plan.ppo.steps, plan.ppo.settings)
    policies = {
        label: portable(label, policy_of.get(label, label), ppo, folder, list(scenarios.values()))
        for label in plan.policies
    }
    points = [dict(zip(plan.grid, values, strict=True)) for values in itertools.product(*plan.grid.values())]
    cells = []
    for source, scenario in scenarios.items():
        setups = [Setup(source, scenario, label, own, plan.method, plan.episodes) for label, own in policies.items()]
        cells += [Cell(setup, point, seed) for point in points for setup in setups for seed in plan.seeds]
    return cells


def _scenario(given: Any, folder: Path) -> Scenario:
    is_path = isinstance(given, str | Path) and given not in builtin_scenarios()
    return load_scenario(folder / given if is_path else given)
