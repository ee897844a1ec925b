"""From a policy's name to the policy."""

import math
import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple

from baselines import registry
from baselines.registry import Classes, Family, Settings
from baselines.rules.modifiers import Modifier, split
from qenv.events.disciplines import Discipline
from qenv.periods.policy import BasePolicy
from qenv.scenario import Scenario
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.support.errors import InputError, choices, shown
from qenv.support.validation import at, seed_value

JOB_LEVEL_ONLY = "It chooses single jobs, so it runs only in qbench compare, replay and staff"


class PolicySpec(NamedTuple):
    """A policy's name, parsed."""

    name: str
    family: Family
    arguments: list[Any]  # none or one
    modifiers: list[Modifier]

    def build(
        self, scenario: Scenario, seed: int = 0, progress: Callable[[float], object] | None = None
    ) -> BasePolicy | Discipline:
        family = self.family
        assert family.make is not None
        arguments = [*self.arguments, *[seed] * family.seeded, *[progress] * family.searches]
        policy = pkgutil.resolve_name(family.make)(scenario, self.name, *arguments)
        if self.modifiers:
            policy.hold_back(self.modifiers)
        return policy


def make_policy(name: str, scenario: ScenarioLike, *, seed: int = 0) -> BasePolicy:
    """A built-in policy, with ``allocate`` and Stable-Baselines3's ``predict``.

    Args:
        name: Such as ``"idle-avoid"``, ``"idle-aware:0.25"`` or ``"cmu+cap:long=1"``. docs/policies.md lists them.
            A search such as ``"tuned"`` returns its winner, under the winner's own name.
        scenario: A built-in name, a path, a dict or a `Scenario`.
        seed: Seeds a search, and what ``random`` draws in ``allocate``. In `qenv.simulate`, the simulation's seed
            decides those draws.

    Example:
        >>> rule = baselines.make_policy("idle-avoid", "two-server")
        >>> rule.allocate(0, jobs=[[1, 1]], busy=[[0, 0]]).tolist()
        [[1, 0]]
    """
    policy = make(name, load_scenario(scenario), at("seed", seed_value, seed), registry.EVERYWHERE)
    assert isinstance(policy, BasePolicy)
    return policy


def make(name: str, scenario: Scenario, seed: int, *places: str) -> BasePolicy | Discipline:
    """Any policy that runs in one of these places."""
    return parse(name, scenario, *places).build(scenario, seed)


def parse(name: str, scenario: Scenario, *places: str) -> PolicySpec:
    """Of a policy that runs in one of these places. Nothing is built, so this is quick."""
    family = registry.family_of(name) if isinstance(name, str) else None
    if family is None or family.runs not in places:
        raise unknown_policy(name, *places)
    base, modifiers = split(name, scenario)
    if modifiers and not family.takes_modifiers:
        rules = ", ".join(each.name for each in registry.FAMILIES.values() if each.takes_modifiers)
        raise InputError(f"policy {shown(name)}: {family.name} takes no modifiers. These do: {rules}")
    return PolicySpec(name, family, _arguments(name, base, family, scenario), modifiers)


def _arguments(name: str, base: str, family: Family, scenario: Scenario) -> list[Any]:
    _, colon, text = base.removeprefix(family.name).partition(":")
    argument = family.argument
    if argument is None:
        if colon:
            raise InputError(f"policy {shown(name)}: {family.name} takes no argument")
        return []
    if isinstance(argument, Classes):
        return [_class_order(name, text, scenario.names)]
    if isinstance(argument, Settings):
        try:
            return [pkgutil.resolve_name(argument.parse)(text)]
        except InputError as error:
            raise InputError(f"policy {shown(name)}: {error}") from None
    if not colon and argument.default is not None:
        return [argument.default]
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number <= argument.most:
        raise InputError(
            f"policy {shown(name)}: {argument.symbol} must be a number from 0 to {argument.most:g}, "
            f"as in {family.name}:0.5"
        )
    return [number]


def unknown_policy(name: object, *places: str) -> InputError:
    family = registry.family_of(str(name))
    hints = {
        registry.REPLAY: f"{JOB_LEVEL_ONLY}. ",
        registry.STUDIES: "Use agents.train for it. ",
    }
    hint = hints.get(family.runs, "") if family else ""
    message = f"unknown policy {shown(name)}. {hint}{choices(name, registry.spellings(*places))}"
    if registry.STUDIES in places:
        message += ", FILE.py:NAME, MODULE:NAME, or the folder of a saved agent"
    if "+" in str(name):
        message += f". A rule can be followed by {registry.modifier_help()}"
    return InputError(message)


def usual_policies(scenario: Scenario) -> list[str]:
    """Those that a comparison includes by default."""
    keys = {None, *scenario.keys_in_use()}
    return [
        family.default_name
        for family in registry.FAMILIES.values()
        if family.default_name and family.default_if_key in keys
    ]


def _class_order(name: str, argument: str, classes: tuple[str, ...]) -> list[int]:
    order: list[int] = []
    rest = argument + ">"
    while rest:
        # Class names may hold ">" themselves, so match names rather than split, the longest first.
        matches = [c for c in classes if rest.startswith(c + ">")]
        word = max(matches, key=len) if matches else rest.partition(">")[0]
        rest = rest[len(word) + 1 :]
        word = word if matches else word.strip()
        if word not in classes:
            raise InputError(f"policy {shown(name)}: there is no class {shown(word)}. {choices(word, classes)}")
        if classes.index(word) in order:
            raise InputError(f"policy {shown(name)}: {shown(word)} is listed twice")
        order.append(classes.index(word))
    return order
