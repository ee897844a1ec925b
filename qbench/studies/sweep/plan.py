"""Reading a sweep's plan, and spelling out its cells."""

import itertools
import json
import math
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import PlainValidator

from baselines.names import FAMILIES
from qbench.studies import policies
from qbench.studies.sweep.cells import Cell, Setup, digest, locate
from qenv import InputError, Scenario, TooLargeError, builtin_scenarios, load_scenario
from qenv.support import limits
from qenv.support import validation as v
from qenv.support.files import read_document
from qenv.support.validation import BadValue, Record


def _distinct(check: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
    def check_all(values: Any) -> tuple[Any, ...]:
        if not isinstance(values, list) or not values:
            raise BadValue(values, "must be a list of at least one value")
        checked = tuple(v.at(f"[{i}]", check, value) for i, value in enumerate(values))
        if len(set(map(repr, checked))) < len(checked):
            raise BadValue(values, "lists a value twice")
        return checked

    return check_all


def _text(value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(value) < 4096 or not value.isprintable():
        raise BadValue(value, "must be a name or a path")
    return value


def _seeds(value: Any) -> tuple[int, ...]:
    if isinstance(value, list):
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
    seeds: Annotated[tuple[int, ...], PlainValidator(_seeds)] = (0,)
    grid: Annotated[Mapping[str, tuple[Any, ...]], PlainValidator(lambda table: _grid(table))] = v.Table()
    method: Annotated[str, PlainValidator(v.one_of("auto", "exact", "simulated"))] = "auto"
    episodes: Annotated[int | None, PlainValidator(v.whole(2, limits.EPISODES))] = None
    ppo: Ppo = Ppo()


def load_plan(path: Path) -> list[Cell]:
    """The plan's cells. Paths in it are relative to its folder."""
    plan = Plan.parse(read_document(path), str(path))
    count = math.prod(map(len, (plan.scenarios, plan.policies, plan.seeds, *plan.grid.values())))
    if count > limits.SWEEP_CELLS:
        raise TooLargeError(f"{path} has more than the limit of {limits.SWEEP_CELLS:,} cells. Split it")
    try:
        scenarios = {s: load_scenario(s if s in builtin_scenarios() else path.parent / s) for s in plan.scenarios}
        for scenario, key in itertools.product(scenarios.values(), plan.grid.keys() - {"scale"}):
            locate(scenario.to_dict(), key)
        inputs = {name: _inputs(name, plan, path.parent, list(scenarios.values())) for name in plan.policies}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    points = [dict(zip(plan.grid, values, strict=True)) for values in itertools.product(*plan.grid.values())]
    cells: list[Cell] = []
    for source, scenario in scenarios.items():
        shared = digest([version("resource-queue"), scenario.to_dict(), plan.method, plan.episodes])
        setups = [
            Setup(source, scenario, name, agent, plan.method, plan.episodes, budget, digest([shared, name, detail]))
            for name, (agent, budget, detail) in inputs.items()
        ]
        cells += itertools.starmap(Cell, ((s, point, seed) for point in points for s in setups for seed in plan.seeds))
    return cells


def _inputs(name: str, plan: Plan, folder: Path, scenarios: list[Scenario]) -> tuple[Any, policies.Budget | None, Any]:
    """A policy's saved agent, its training budget, and what identifies those."""
    if name == "ppo":
        import agents
        from agents.training import DEFAULT_SECONDS

        if plan.ppo.steps and plan.ppo.seconds:
            raise InputError("ppo.steps and ppo.seconds are both set; give one budget")
        settings = v.at("ppo.settings", agents.Settings.parse, plan.ppo.settings)
        seconds = None if plan.ppo.steps else plan.ppo.seconds or DEFAULT_SECONDS
        return (None, policies.Budget(seconds, plan.ppo.steps, settings), [seconds, plan.ppo.steps, vars(settings)])
    if name.partition(":")[0] not in FAMILIES and policies.is_saved_agent(str(folder / name)):
        import agents

        agent = agents.load(folder / name)
        return agent, None, [agent.digest, agent.scenario.to_dict()]
    errors = []
    for scenario in scenarios:  # A name that suits only some scenarios fails in the cells of the others.
        try:
            policies.check_name(name, scenario)
            return None, None, None
        except InputError as error:
            errors.append(error)
    raise errors[0]
