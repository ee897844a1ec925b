"""From a policy's name to the policy."""

import math
from collections.abc import Callable

from baselines.rules import index as rules
from qenv.periods.policy import BasePolicy
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.keys import Scenario
from qenv.support.errors import InputError, choices, shown
from qenv.support.validation import at, seed_value


def _optimal(scenario: Scenario, _: str) -> BasePolicy:
    from baselines.exact.solver import solve

    return solve(scenario).policy


def _fluid(scenario: Scenario, _: str) -> BasePolicy:
    from baselines.fluid.policy import FluidPolicy

    return FluidPolicy(scenario)


_PLAIN: dict[str, Callable[[Scenario, str], BasePolicy]] = {
    "cmu": lambda scenario, name: rules.idle_aware(scenario, name, 0.0),
    "idle-avoid": rules.idle_avoid,
    "max-weight": lambda scenario, name: rules.max_weight(scenario, name, 1.0),
    "cmu-theta": rules.cmu_theta,
    "most-servers-first": rules.most_servers_first,
    "random": rules.random_rule,
    "fluid": _fluid,
    "optimal": _optimal,
}
_WITH_ARGUMENT = {"idle-aware": "Γ", "max-weight": "β", "priority": "CLASS>CLASS"}
FAMILIES = frozenset([*_PLAIN, *_WITH_ARGUMENT])
SPELLINGS = (*_PLAIN, *(f"{family}:{argument}" for family, argument in _WITH_ARGUMENT.items()))


def make_policy(name: str, scenario: ScenarioLike, *, seed: int = 0) -> BasePolicy:
    """A built-in policy by name, such as ``"idle-avoid"``, ``"idle-aware:0.25"`` or ``"priority:big>small"``.

    ``seed`` fixes what ``random`` draws in ``allocate``. In `qenv.simulate`, the simulation's seed does.
    """
    scenario = load_scenario(scenario)
    family, colon, argument = name.partition(":") if isinstance(name, str) else ("", "", "")
    if family not in FAMILIES:
        raise InputError(f"unknown policy {shown(name)}. {choices(name, SPELLINGS)}")
    if name == "random":
        return rules.random_rule(scenario, name, at("seed", seed_value, seed))
    if not colon and family in _PLAIN:
        return _PLAIN[family](scenario, name)
    if family not in _WITH_ARGUMENT:
        raise InputError(f"policy {shown(name)}: {family} takes no argument")
    if family == "priority":
        return rules.priority(scenario, name, _class_order(name, argument, scenario.names))
    make, high = (rules.idle_aware, 1e30) if family == "idle-aware" else (rules.max_weight, 100)
    try:
        number = float(argument)
    except ValueError:
        number = math.nan
    if not 0 <= number <= high:
        symbol = _WITH_ARGUMENT[family]
        raise InputError(f"policy {shown(name)}: {symbol} must be a number from 0 to {high:g}, as in {family}:0.5")
    return make(scenario, name, number)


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
