"""Ways of holding capacity back, and how a policy's name spells them: ``cmu+cap:long=1+drain:big=1,busy=8``."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from baselines import registry
from qenv.scenario import Scenario
from qenv.support import limits
from qenv.support.errors import InputError, choices, quoted, shown
from qenv.support.validation import at, number, whole


@dataclass(frozen=True)
class Cap:
    """At most so many of the class are in service."""

    job: str
    most: int

    def __str__(self) -> str:
        return f"cap:{self.job}={self.most}"


@dataclass(frozen=True)
class Leave:
    """The class chooses after the others, and starts only while ``room`` stays free."""

    job: str
    room: float
    resource: str | None = None  # None stands for each one that the class needs.

    def __str__(self) -> str:
        return f"leave:{self.job}={_digits(self.room)}" + (f"@{self.resource}" if self.resource else "")


@dataclass(frozen=True)
class Drain:
    """While so many of the class wait and the conditions hold, it goes first and nothing else starts."""

    job: str
    waiting: int
    busy: float | None = None  # At most so many servers are busy.
    others: int | None = None  # At most so many other jobs wait.
    last: int | None = None  # More than so many periods are left.

    def __str__(self) -> str:
        conditions = (f",{key}={_digits(value)}" for key in _CONDITIONS if (value := getattr(self, key)) is not None)
        return f"drain:{self.job}={self.waiting}{''.join(conditions)}"


Modifier = Cap | Leave | Drain
_AMOUNT = number(0, limits.SERVERS)
_COUNT = whole(0, limits.JOBS)
_CONDITIONS = {"busy": _AMOUNT, "others": _COUNT, "last": whole(0, limits.HORIZON)}


def _digits(amount: float) -> str:
    return np.format_float_positional(amount, 12, fractional=False, trim="-")


def spelled(base: str, modifiers: Sequence[Modifier]) -> str:
    return "+".join([base, *map(str, modifiers)])


def split(name: str, scenario: Scenario) -> tuple[str, list[Modifier]]:
    """A name's base rule and its modifiers. A plus in a number, a class or a resource parts nothing."""
    masked = name
    for word in sorted((*scenario.names, *scenario.capacities), key=len, reverse=True):
        if "+" in word:
            masked = re.sub(rf"(?<=[:>@\s]){re.escape(word)}(?=\s*($|[+>=]))", "_" * len(word), masked)
    edges = [-1, *(plus.start() for plus in re.finditer(r"\+(?![\d.])", masked)), len(name)]
    base, *parts = (name[start + 1 : end] for start, end in itertools.pairwise(edges))
    try:
        return base, [_parse(part, scenario) for part in parts]
    except InputError as error:
        raise InputError(f"policy {shown(name)}: {error}") from None


def _parse(text: str, scenario: Scenario) -> Modifier:
    kind, _, rest = text.partition(":")
    if kind not in registry.MODIFIERS:
        raise InputError(f"{shown(kind)} is not a modifier. They are {registry.modifier_help()}")
    if "=" not in rest:
        raise InputError(f"write +{kind}:{registry.MODIFIERS[kind].argument}")
    # Class names may hold "=" themselves, so match names rather than split, the longest first.
    job = max((name for name in scenario.names if rest.startswith(name + "=")), key=len, default=None)
    if job is None:
        word = rest.partition("=")[0]
        raise InputError(f"there is no class {shown(word)}. {choices(word, scenario.names)}")
    value = rest[len(job) + 1 :]
    if kind == "cap":
        return Cap(job, at(kind, _COUNT, value))
    return _leave(job, value, scenario) if kind == "leave" else _drain(job, value)


def _leave(job: str, value: str, scenario: Scenario) -> Leave:
    room, named, resource = value.partition("@")
    if named and resource not in scenario.capacities:
        raise InputError(f"there is no resource {shown(resource)}. {choices(resource, scenario.capacities)}")
    if named and not scenario.needs[scenario.names.index(job)][list(scenario.capacities).index(resource)]:
        raise InputError(f"{quoted(job)} needs no {quoted(resource)}, so it always leaves them free")
    return Leave(job, at("leave", _AMOUNT, room), resource or None)


def _drain(job: str, value: str) -> Drain:
    waiting, *items = value.split(",")
    conditions: dict[str, Any] = {}
    for item in items:
        key, _, text = item.partition("=")
        if key not in _CONDITIONS:
            raise InputError(f"{shown(key)} is not a condition of drain. {choices(key, _CONDITIONS)}")
        if key in conditions:
            raise InputError(f"{key} is given twice")
        conditions[key] = at(key, _CONDITIONS[key], text)
    return Drain(job, at("drain", whole(1, limits.JOBS), waiting), **conditions)
