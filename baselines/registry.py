"""Every policy name, once. `make_policy`, the help, error messages, tuning and plot styles all read this.

It imports nothing but the standard library, so that the command line's help can read it at once.
"""

import re
from typing import NamedTuple

EVERYWHERE, REPLAY, STUDIES = "everywhere", "replay", "studies"  # Where a policy runs.
OPTIMUM, FLUID_PROGRAM = "optimum", "fluid program"  # The solutions that a policy may require.


class Number(NamedTuple):
    """An argument from 0 to ``most``."""

    symbol: str
    most: float
    default: float | None = None
    tune: tuple[float, ...] = ()  # The values that ``NAME:tuned`` tries first …
    tune_unit: str | None = None  # … times what this function of the scenario gives.


class Classes(NamedTuple):
    """An argument that lists classes."""

    symbol: str = "CLASS>CLASS"
    default: None = None


class Settings(NamedTuple):
    """An argument that ``parse``, a "module:function", reads."""

    parse: str
    symbol: str = "KEY=VALUE,…"
    default: None = None


class Family(NamedTuple):
    """The policies whose names begin alike, and what they can do. Other code asks these fields, and not the name."""

    name: str
    description: str
    make: str | None  # "module:function", called with the scenario, the full name, and the argument or the seed
    argument: Number | Classes | Settings | None = None
    seeded: bool = False
    runs: str = EVERYWHERE
    default_name: str | None = None  # The name under which `qbench compare` includes it by default …
    default_if_key: str | None = None  # … if the scenario uses this key.
    seconds: tuple[float, float] = (0, 0)  # for a call, and for each class of a state, if it is slow enough to matter
    usual_in_replay: bool = False
    line_style: int | None = None  # The index of its style in every plot. Without one, it takes what is left.
    requires_solution: str | None = None  # OPTIMUM or FLUID_PROGRAM, which a large or unstable scenario may lack
    trains: bool = False  # It learns, within a budget, and fits only the capacity that it has learned on.
    searches: bool = False  # It stands for the rule that wins a search. ``make`` also takes ``progress``.
    searches_jobs: bool = False  # In a replay, that search runs on the logged jobs.
    takes_modifiers: bool = False  # It makes a `Rule`, which +cap, +leave and +drain can modify.
    is_priority: bool = False  # It serves the classes in a fixed order, and solves no knapsack.


class Modifier(NamedTuple):
    argument: str
    description: str


def _powers_of_two(low: int, high: int) -> tuple[float, ...]:
    return tuple(2.0**power for power in range(low, high + 1))


FAMILIES = {
    family.name: family
    for family in (
        Family(
            "fcfs",
            "first come, first served",
            "baselines.rules.site:fcfs",
            runs=REPLAY,
            usual_in_replay=True,
        ),
        Family(
            "first-fit",
            "the oldest job that fits",
            "baselines.rules.site:first_fit",
            runs=REPLAY,
            usual_in_replay=True,
        ),
        Family(
            "server-filling",
            "the biggest of the oldest jobs",
            "baselines.rules.site:server_filling",
            runs=REPLAY,
            usual_in_replay=True,
        ),
        Family(
            "cmu",
            "the most cost saved",
            "baselines.rules.index:cmu",
            default_name="cmu",
            usual_in_replay=True,
            line_style=1,
            takes_modifiers=True,
        ),
        Family(
            "idle-aware",
            "cmu plus Γ for each server used",
            "baselines.rules.index:idle_aware",
            Number("Γ", 1e30, tune=(*_powers_of_two(-7, 4), 1e3), tune_unit="baselines.rules.index:highest_index"),
            default_name="idle-aware:0.25",
            line_style=3,
            takes_modifiers=True,
        ),
        Family(
            "idle-avoid",
            "the most servers used, then cmu",
            "baselines.rules.index:idle_avoid",
            default_name="idle-avoid",
            usual_in_replay=True,
            line_style=2,
            takes_modifiers=True,
        ),
        Family(
            "max-weight",
            "cmu times the queue to the power β",
            "baselines.rules.index:max_weight",
            Number("β", 100, default=1.0, tune=_powers_of_two(-7, 5)),
            default_name="max-weight",
            usual_in_replay=True,
            line_style=4,
            takes_modifiers=True,
        ),
        Family(
            "cmu-theta",
            "cmu for jobs that abandon",
            "baselines.rules.index:cmu_theta",
            default_name="cmu-theta",
            default_if_key="abandonment",
            takes_modifiers=True,
        ),
        Family(
            "priority",
            "classes in this order",
            "baselines.rules.index:priority",
            Classes(),
            takes_modifiers=True,
            is_priority=True,
        ),
        Family(
            "most-servers-first",
            "classes by descending need",
            "baselines.rules.index:most_servers_first",
            default_name="most-servers-first",
            line_style=5,
            takes_modifiers=True,
            is_priority=True,
        ),
        Family("random", "any feasible allocation", "baselines.rules.index:random_rule", seeded=True),
        Family(
            "tuned",
            "the best simple rule that a search finds",
            "baselines.tuning.search:best_rule",
            seeded=True,
            line_style=9,
            searches=True,
            searches_jobs=True,
        ),
        Family(
            "fluid",
            "follows the fluid linear program",
            "baselines.fluid.policy:FluidPolicy",
            default_name="fluid",
            line_style=6,
            requires_solution=FLUID_PROGRAM,
        ),
        Family(
            "pretrained",
            "a network that needs no training",
            "baselines.pretrained.policy:pretrained",
            default_name="pretrained",
            seconds=(6e-4, 2e-6),
            line_style=10,
        ),
        Family(
            "optimal",
            "the exact solver's",
            "baselines.exact.solver:optimal_policy",
            line_style=0,
            requires_solution=OPTIMUM,
        ),
        Family(
            "easy",
            "backfilling on requested times",
            "baselines.rules.site:easy",
            runs=REPLAY,
            usual_in_replay=True,
            line_style=3,
        ),
        Family(
            "backfill",
            "the same in another order",
            "baselines.rules.site:backfill",
            Settings("baselines.rules.backfill.order:parse"),
            runs=REPLAY,
        ),
        Family(
            "quickswap",
            "the biggest job that fits, with draining",
            "baselines.rules.site:quickswap",
            runs=REPLAY,
            usual_in_replay=True,
        ),
        Family(
            "ppo",
            "an agent trained now",
            None,
            runs=STUDIES,
            line_style=7,
            trains=True,
        ),
    )
}
MODIFIERS = {
    "cap": Modifier("CLASS=N", "at most N of the class in service"),
    "leave": Modifier("CLASS=R", "it starts only if R servers stay free for the others"),
    "drain": Modifier("CLASS=N", "nothing else starts while N of it wait"),
}
ARGUMENT_SEARCHES = {
    f"{family.name}:tuned": Family(
        f"{family.name}:tuned",
        "the best that a search finds",
        "baselines.tuning.argument:best_argument",
        seeded=True,
        searches=True,
    )
    for family in FAMILIES.values()
    if isinstance(family.argument, Number) and family.argument.tune
}
SEARCHES = (*ARGUMENT_SEARCHES, *(family.name for family in FAMILIES.values() if family.searches))
OWN = Family("", "the user's own policy, or a saved agent", None)
_END_OF_FAMILY = re.compile(rf":|\+(?:{'|'.join(MODIFIERS)})(?::|$)")


def family_of(name: str) -> Family | None:
    return ARGUMENT_SEARCHES.get(name) or FAMILIES.get(_END_OF_FAMILY.split(name)[0])


def modifier_help() -> str:
    return ", ".join(f"+{name}:{each.argument} ({each.description})" for name, each in MODIFIERS.items())


def spellings(*places: str) -> dict[str, str]:
    """The names that run in these places, each with its description."""
    found = {}
    for family in (FAMILIES | ARGUMENT_SEARCHES).values():
        if family.runs in places:
            if family.argument is None or family.argument.default is not None:
                found[family.name] = family.description
            if family.argument is not None:
                found[f"{family.name}:{family.argument.symbol}"] = family.description
    return found
