"""Finding a scenario by built-in name, by path or as a dict."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qenv.scenario.keys import LONG_RUN, Scenario
from qenv.support.errors import InputError, choices, quoted, shown
from qenv.support.files import PathLike, read_document
from qenv.support.validation import at, flag

ScenarioLike = Scenario | Mapping[str, Any] | PathLike
_FOLDER = Path(__file__).parent / "builtin"


def builtin_scenarios() -> list[str]:
    """The names of the scenarios that ship with the package.

    Example:
        >>> "two-server" in qenv.builtin_scenarios()
        True
    """
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def builtin_text(name: str) -> str:
    """A built-in scenario's TOML, comments included."""
    if name not in builtin_scenarios():
        raise InputError(f"unknown built-in scenario {shown(name)}. {choices(name, builtin_scenarios())}")
    return (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")


def load_scenario(source: ScenarioLike) -> Scenario:
    """A validated, immutable scenario.

    Args:
        source: A built-in name, the path of a TOML or JSON file, a dict of such a file's keys, or a `Scenario`.

    Example:
        >>> job = {"name": "stay", "need": 1, "arrival": 0.3, "service": 0.2, "cost": 1}
        >>> qenv.load_scenario({"servers": 2, "horizon": 50, "classes": [job]}).names
        ('stay',)
    """
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        return Scenario.parse(source)
    if isinstance(getattr(source, "scenario", None), Scenario):
        raise InputError(f"scenario: this is a {type(source).__name__}. Pass its attribute scenario")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"scenario = {shown(source)}: must be a built-in name, a path, a dict or a Scenario")
    if source in builtin_scenarios():
        source = _FOLDER / f"{source}.toml"
    elif not os.path.exists(source):
        raise InputError(
            f"scenario {quoted(os.fspath(source)[:300])}: no such file, and no built-in scenario of that name. "
            f"{choices(source, builtin_scenarios())}, or the path of a TOML or JSON file"
        )
    return Scenario.parse(read_document(source), os.fspath(source))


def with_objective(scenario: Scenario, long_run: bool) -> Scenario:
    """The scenario for the long run if that is asked for, and otherwise as it is."""
    return scenario.replace(objective=LONG_RUN) if at("long_run", flag, long_run) else scenario


def describe(scenario: Scenario) -> str:
    """The system in a few words."""
    capacities = (
        f"{min(s)} {name}" if min(s) == max(s) else f"{min(s)} to {max(s)} {name}"
        for name, s in scenario.capacities.items()
    )
    classes = counted(len(scenario.classes), "class", "classes")
    periods = "long run" if scenario.long_run else counted(scenario.horizon, "period", "periods")
    kind = "preemptive" if scenario.preemptive else "not preemptive"
    return f"{classes}, {', '.join(capacities)}, {periods}, {kind}"


def counted(count: int, one: str, many: str) -> str:
    return f"{count} {one if count == 1 else many}"
