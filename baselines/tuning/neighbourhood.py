"""Local search over rules: where it starts, and a rule's neighbours. All scales come from the scenario."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from baselines import registry
from baselines.names import usual_policies
from baselines.rules.index import highest_index
from baselines.rules.modifiers import Cap, Drain, Leave, Modifier, spelled
from qenv.scenario import Scenario
from qenv.scenario.load import longest_stay
from qenv.scenario.model import model_of, real_capacity, real_needs, server_weights, sizes

_MOST_MODIFIERS = 5
_ALL_ORDERS = 4  # Up to so many classes, every priority order is tried.
_ORDER = "priority:"


class Candidate(NamedTuple):
    base: str
    modifiers: tuple[Modifier, ...] = ()

    @property
    def name(self) -> str:
        return spelled(self.base, self.modifiers)

    @property
    def is_priority_rule(self) -> bool:
        family = registry.family_of(self.base)
        return family is not None and family.is_priority

    @property
    def complexity(self) -> float:
        """About the number of things to remember. An order is easier to follow than a knapsack."""
        drains = [each for each in self.modifiers if isinstance(each, Drain)]
        conditions = sum(value is not None for d in drains for value in (d.busy, d.others, d.last))
        return len(self.modifiers) + conditions / 2 + (0 if self.is_priority_rule else 0.1)


def usual_rules(scenario: Scenario) -> list[str]:
    """The policies of a default comparison that can take modifiers."""
    names = usual_policies(scenario)
    return [name for name in names if (family := registry.family_of(name)) and family.takes_modifiers]


def local_search(
    start: Candidate, step: Callable[[Candidate], Candidate | None], has_time: Callable[[], bool], attempts: int = 1
) -> list[Candidate]:
    """Each rule on the way. ``step`` gives a better neighbour or None, and may fail ``attempts`` times in a row."""
    path = [start]
    failures = 0
    while failures < attempts and has_time():
        if better := step(path[-1]):
            path.append(better)
            failures = 0
        else:
            failures += 1
    return path


class Neighbourhood:
    """``has_deadline`` says that the scenario's horizon is the real one, so a drain may depend on the periods left."""

    def __init__(self, scenario: Scenario, has_deadline: bool) -> None:
        self._scenario = scenario
        self._model = model_of(scenario)
        self._has_deadline = has_deadline
        self._need = real_needs(scenario)
        self._peak = real_capacity(scenario).max(axis=0)
        self._size = sizes(scenario)
        self._servers = float(self._peak @ server_weights(scenario))
        self._orders: dict[str, list[int]] = {}

    def bases(self, more: Iterable[str]) -> list[Candidate]:
        """The rules without modifiers that a search starts from."""
        model = self._model
        size = self._size
        max_index = highest_index(self._scenario)
        if model.n_classes <= _ALL_ORDERS:
            orders = list(map(list, itertools.permutations(range(model.n_classes))))
        else:
            value = model.cost * model.service
            scores = (value / size, value, model.cost, size, -size, model.service)
            orders = [np.argsort(-score, kind="stable").tolist() for score in scores]
        names = [*map(self._order, orders), *usual_rules(self._scenario), *more]
        names += [f"idle-aware:{max_index * share:.2g}" for share in (0.1, 1)] + ["max-weight:0.25", "max-weight:4"]
        return list(map(Candidate, dict.fromkeys(names)))

    def neighbours(self, rule: Candidate, bases: Iterable[Candidate]) -> list[Candidate]:
        """Every rule that one change makes of this one, including a change of its base to one of ``bases``."""
        modifiers = rule.modifiers
        found = [Candidate(base, modifiers) for base in (*self._near_base(rule.base), *(each.base for each in bases))]
        for i, old in enumerate(modifiers):
            found.append(Candidate(rule.base, modifiers[:i] + modifiers[i + 1 :]))
            found += [Candidate(rule.base, (*modifiers[:i], new, *modifiers[i + 1 :])) for new in self._near(old)]
        if len(modifiers) < _MOST_MODIFIERS and self._model.n_classes > 1:
            taken = {_slot(each) for each in modifiers if not isinstance(each, Drain)}
            found += [Candidate(rule.base, (*modifiers, new)) for new in self._additions() if _slot(new) not in taken]
        return [each for each in dict.fromkeys(found) if each != rule]

    def compound_moves(self, rule: Candidate) -> list[Candidate]:
        """The rule with one more drain, for any class and with all its conditions: without them it may only harm."""
        if len(rule.modifiers) >= _MOST_MODIFIERS or self._model.n_classes == 1:
            return []
        lasts = {self._model.horizon // part for part in (8, 4, 2) if self._has_deadline} - {0}
        grid = itertools.product(
            self._scenario.names, (1, 2, 4), self._busy_levels(), (None, 0, 1, 3), (None, *sorted(lasts))
        )
        return [Candidate(rule.base, (*rule.modifiers, Drain(*fields))) for fields in grid]

    def big_classes(self) -> list[str]:
        """Those that smaller jobs may starve, the biggest first."""
        order = np.argsort(-self._size, kind="stable").tolist()
        big = [k for k in order if k == order[0] or self._size[k] > self._servers / 4]
        return [self._scenario.names[k] for k in big if self._can_drain(k)]

    def drains(self, rules: Sequence[Candidate], job: str) -> list[Candidate]:
        """The rules with a coarse grid of drains for this class."""
        grid = itertools.product((1, 2, 8), reversed(self._busy_levels()), rules)
        return [Candidate(rule.base, (*rule.modifiers, Drain(job, waiting, busy))) for waiting, busy, rule in grid]

    def _can_drain(self, k: int) -> bool:
        """With one resource, the smallest class fits wherever another does, so it needs no drain."""
        return bool(self._size[k] > self._size.min()) or self._model.n_resources > 1

    def _order(self, order: list[int]) -> str:
        """The name of this priority order. It is remembered, so that `_near_base` need not parse it."""
        names = self._scenario.names
        text = ""
        for job in (names[k] for k in reversed(order)):
            # The longest class name that matches is read, so a space keeps "a", then "b", apart from "a>b".
            clash = any(len(other) > len(job) and f"{job}>{text}".startswith(f"{other}>") for other in names)
            text = f"{job}{' ' if clash else ''}>{text}"
        name = _ORDER + text[:-1]
        self._orders[name] = order
        return name

    def _near_base(self, base: str) -> Iterator[str]:
        """A priority order with one class moved, or a numeric argument scaled up or down."""
        family = registry.family_of(base)
        name, _, argument = base.partition(":")
        if order := self._orders.get(base):
            for i, j in itertools.permutations(range(len(order)), 2):
                rest = order[:i] + order[i + 1 :]
                yield self._order([*rest[:j], order[i], *rest[j:]])
        elif family and isinstance(family.argument, registry.Number):
            value = float(argument) if argument else family.argument.default or 0
            yield from (f"{name}:{min(value * step, family.argument.most):.2g}" for step in (0.5, 0.75, 1.4, 2))

    def _additions(self) -> Iterator[Modifier]:
        """A coarse grid of the modifiers that one move may add."""
        for k, job in enumerate(self._scenario.names):
            most = int(self._model.max_served[k]) - 1
            spread = {*np.linspace(0, most, 9).round(), *np.geomspace(1, max(most, 1), 6).round()}
            yield from (Cap(job, int(count)) for count in sorted(spread) if count <= most)
            for r in np.flatnonzero(self._need[k]).tolist():
                yield from (Leave(job, room, self._resource(r)) for room in self._rooms(k, r))
            if self._can_drain(k):
                for waiting, busy in itertools.product((1, 2, 3, 5), self._busy_levels()):
                    yield Drain(job, waiting, busy)

    def _resource(self, r: int) -> str | None:
        return list(self._scenario.capacities)[r] if self._model.n_resources > 1 else None

    def _rooms(self, k: int, r: int) -> list[float]:
        """Room for a few jobs of another class."""
        amounts = {need * count for need in np.delete(self._need[:, r], k) for count in (1, 2, 3, 5)}
        fitting = sorted(_tidy(room) for room in amounts if 0 < room <= self._peak[r] - self._need[k, r])
        return fitting[:: len(fitting) // 7 + 1]

    def _busy_levels(self) -> list[float | None]:
        """Values for `Drain.busy`: no condition, or about a quarter, a half or three quarters of the servers."""
        if self._model.preemptive:
            return [None]
        return [None, *dict.fromkeys(self._servers_near(self._servers * share) for share in (0.25, 0.5, 0.75))]

    def _servers_near(self, amount: float) -> float:
        step = self._size.min() if self._model.n_resources == 1 else min(10 ** np.floor(np.log10(self._size.min())), 1)
        return _tidy(min(max(round(amount / step), 0) * step, self._servers))

    def _near(self, old: Modifier) -> Iterator[Modifier]:
        k = self._scenario.names.index(old.job)
        if isinstance(old, Cap):
            yield from (Cap(old.job, most) for most in _counts_near(old.most) if most < self._model.max_served[k])
        elif isinstance(old, Leave):
            r = list(self._scenario.capacities).index(old.resource) if old.resource else 0
            step = self._need[self._need[:, r] > 0, r].min()
            counts = _counts_near(round(old.room / step))
            yield from (Leave(old.job, _tidy(count * step), old.resource) for count in counts if count)
        else:
            yield from self._near_drain(old)

    def _near_drain(self, old: Drain) -> Iterator[Drain]:
        waiting = [count for count in _counts_near(old.waiting) if count]
        busy = self._busy_levels()
        others = _condition_values(old.others, np.geomspace(1, 2 * self._model.max_served.max(), 7))
        if old.busy is not None:
            steps = (self._size.min(), self._servers / 16, self._servers / 8)
            busy += [self._servers_near(old.busy + sign * step) for step in steps for sign in (-1, 1)]
        yield from (
            dataclasses.replace(old, waiting=n, busy=b) for n in (old.waiting, *waiting) for b in [old.busy, *busy]
        )
        yield from (dataclasses.replace(old, others=n, busy=b) for n in others for b in [old.busy, *busy[-2:]])
        if self._has_deadline:
            last = _condition_values(old.last, longest_stay(self._model) * np.array([0.25, 0.5, 1, 2, 3]))
            yield from (dataclasses.replace(old, last=n or None) for n in last if (n or 0) < self._model.horizon)


def _slot(modifier: Modifier) -> tuple[type, str, str | None]:
    """What a `Cap` or `Leave` limits. Of two with the same slot, only the stricter would matter."""
    return type(modifier), modifier.job, modifier.resource if isinstance(modifier, Leave) else None


def _counts_near(count: int) -> list[int]:
    steps = {1, 2, max(count // 8, 1), max(count // 3, 1)}
    return sorted({count + sign * step for step in steps for sign in (-1, 1) if count + sign * step >= 0})


def _condition_values(count: int | None, first: Iterable[float]) -> list[int | None]:
    """For a condition: the values near its own and its removal, or else those to try ``first``."""
    return [*sorted({round(value) for value in first})] if count is None else [None, *_counts_near(count)]


def _tidy(amount: float) -> float:
    return float(f"{amount:.12g}")
