"""A scenario: one immutable, validated description of a system. docs/scenarios.md lists the keys."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Annotated, Any, ClassVar, Self

from pydantic import PlainValidator, field_validator, model_validator

from qenv.scenario.grid import Grid, grid_of
from qenv.support import limits
from qenv.support import validation as v
from qenv.support.errors import choices
from qenv.support.units import length_of_time, period_length, written
from qenv.support.validation import BadValue, Record, Table

TOTAL, LONG_RUN = "total", "long-run"
Capacity = Fraction | tuple[Fraction, ...]
Chance = Annotated[float, PlainValidator(v.chance)]
Price = Annotated[float, PlainValidator(v.number(0, limits.COST))]
Changes = Annotated[Mapping[str, float], PlainValidator(v.table(v.chance))]
_OLDEST_DATE = 3e8  # A log's clock that has passed so many seconds counts from 1970.
_NEWER_LOG_KEYS = {"wait", "estimate", "date", "id", "abandoned", "unfinished", "where", "from", "to", "ranges"}


def as_schedule(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _arrival(value: Any) -> float:
    try:
        return v.number(0, limits.ARRIVALS)(value)
    except BadValue:
        rule = f"must be a chance from 0 to 1 (for Poisson arrivals, a mean from 0 to {limits.ARRIVALS:,})"
        raise BadValue(value, rule) from None


def _period(value: Any) -> str | None:
    return None if value is None else written(period_length(value))


def _setting(value: Any) -> str | float | tuple[str, ...]:
    if isinstance(value, list | tuple):
        return tuple(v.at(f"[{i}]", _text, item) for i, item in enumerate(value))
    return _text(value) if isinstance(value, str) else v.number(-1e18, 1e18)(value)


def _text(value: Any) -> str:
    """It can list many names, so it may be longer than one."""
    if isinstance(value, str) and limits.NAME_LENGTH < len(value) <= 50 * limits.NAME_LENGTH:
        v.name(value[: limits.NAME_LENGTH])
        return value.encode(errors="replace").decode()
    return v.name(value)


class JobClass(Record):
    """One class of jobs. In the paper: ``need`` m, ``arrival`` λ(t), ``service`` μ, ``cost`` c."""

    name: Annotated[str, PlainValidator(v.name)]
    need: Annotated[Fraction | Mapping[str, Fraction], PlainValidator(v.table(v.amount, or_single=True))]
    arrival: Annotated[float | tuple[float, ...], PlainValidator(v.schedule(_arrival))]
    service: Chance
    cost: Price
    initial: Annotated[int, PlainValidator(v.whole(0, limits.JOBS))] = 0
    abandonment: Chance = 0.0
    abandonment_cost: Price = 0.0
    becomes: Changes = Table()
    becomes_waiting: Changes = Table()


class Scenario(Record):
    """A system of servers and job classes, over a finite horizon or for ever. Make one with `load_scenario`.

    In the paper: ``servers`` N, ``horizon`` T, ``terminal_weight`` ξ, ``arrival_trials`` η. The model
    ignores ``log``, which records how a scenario was fitted so that the log can be replayed.
    """

    # Version 2 adds ``objective``, ``period``, the log's lists and `_NEWER_LOG_KEYS`.
    FORMAT_VERSION: ClassVar[int] = 2

    servers: Annotated[Capacity | Mapping[str, Capacity], PlainValidator(v.table(v.schedule(v.amount), or_single=True))]
    horizon: Annotated[int, PlainValidator(v.whole(1, limits.HORIZON))]
    terminal_weight: Price = 1.0
    arrival_trials: Annotated[int, PlainValidator(v.whole(1, limits.ARRIVALS))] = 1
    arrival_law: Annotated[str, PlainValidator(v.one_of("binomial", "poisson"))] = "binomial"
    preemptive: Annotated[bool, PlainValidator(v.flag)] = True
    objective: Annotated[str, PlainValidator(v.one_of(TOTAL, LONG_RUN))] = TOTAL
    period: Annotated[str | None, PlainValidator(_period)] = None
    classes: tuple[JobClass, ...]
    log: Annotated[Mapping[str, str | float | tuple[str, ...]], PlainValidator(v.table(_setting))] = Table()

    @property
    def names(self) -> tuple[str, ...]:
        """The classes' names, in the order of every per-class array."""
        return tuple(job.name for job in self.classes)

    @property
    def capacities(self) -> dict[str, tuple[Fraction, ...]]:
        """Each resource's schedule. A single unnamed resource is called ``servers``."""
        named = self.servers if isinstance(self.servers, Mapping) else {"servers": self.servers}
        return {resource: as_schedule(capacity) for resource, capacity in named.items()}

    @property
    def needs(self) -> tuple[tuple[Fraction, ...], ...]:
        """Each class's need of each resource."""
        resources = self.capacities
        return tuple(
            tuple(job.need.get(r, Fraction(0)) for r in resources) if isinstance(job.need, Mapping) else (job.need,)
            for job in self.classes
        )

    @property
    def long_run(self) -> bool:
        return self.objective == LONG_RUN

    @property
    def cycle(self) -> int:
        """After how many periods all schedules repeat."""
        return math.lcm(*map(len, self.capacities.values()), *(len(as_schedule(job.arrival)) for job in self.classes))

    @property
    def periods(self) -> int:
        """How many periods a policy tells apart: those of the horizon, or in the long run those of the cycle."""
        return self.cycle if self.long_run else self.horizon

    @property
    def period_seconds(self) -> float | None:
        """A period's real length, from ``period`` or else from the fit."""
        fitted = self.log.get("period_seconds")
        if self.period:
            return length_of_time(self.period)
        return fitted if isinstance(fitted, float) and 1e-3 <= fitted <= 1e9 else None

    @property
    def first_date(self) -> float | None:
        """When period 0 begins, in seconds since 1970, if it was fitted to a log with dates."""
        origin = self.log.get("origin_seconds")
        return origin if isinstance(origin, float) and _OLDEST_DATE < origin < 100 * _OLDEST_DATE else None

    def grid(self) -> Grid:
        """Needs and capacities as whole numbers."""
        becomes = [[job.becomes.get(name, 0) > 0 for name in self.names] for job in self.classes]
        changes = None if self.preemptive else becomes
        return grid_of(self.names, self.needs, self.capacities, self.periods, changes, self.long_run)

    def keys_in_use(self) -> set[str]:
        """The keys, the classes' included, that are set to anything but their default. Fast paths go by this."""
        used = set()
        for record in (self, *self.classes):
            for key, field in type(record).model_fields.items():
                value = getattr(record, key)
                if key in ("becomes", "becomes_waiting"):  # Staying in one's class is no change.
                    value = {target: p for target, p in value.items() if p and target != dict(record)["name"]}
                if field.default != value:
                    used.add(key)
        return used

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON, which `load_scenario` turns back into an equal scenario."""
        newer_log = any(key in _NEWER_LOG_KEYS or isinstance(value, tuple) for key, value in self.log.items())
        unused = {"objective", "period"} - self.keys_in_use()
        keys = {key: value for key, value in _plain(self).items() if key not in unused}
        return {"format_version": self.FORMAT_VERSION if self.long_run or self.period or newer_log else 1} | keys

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some keys changed.

        A key of the classes takes one value per class: ``s.replace(horizon=9, service=[0.3, 0.8])``.
        """
        classes = [dict(job) for job in self.classes]
        for key in changes.keys() & JobClass.model_fields.keys():
            values = changes.pop(key)
            if not hasattr(values, "__len__") or len(values) != len(classes):
                raise BadValue(values, f"must list one value for each of the {len(classes)} classes", key)
            for job, value in zip(classes, values, strict=True):
                job[key] = value
        return self.parse({**dict(self), "classes": classes, **changes})

    def scaled(self, factor: int) -> Self:
        """The paper's η-th system: capacity, arrivals and initial jobs times ``factor``."""
        factor = v.at("factor", v.whole(1, limits.ARRIVALS), factor)

        def grow(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {key: grow(item) for key, item in value.items()}
            return [item * factor for item in value] if isinstance(value, tuple) else value * factor

        return self.replace(
            servers=grow(self.servers),
            arrival_trials=self.arrival_trials * factor,
            initial=[job.initial * factor for job in self.classes],
        )

    @field_validator("classes", mode="before")
    @classmethod
    def _count_classes(cls, classes: Any) -> Any:
        if not isinstance(classes, list | tuple) or not 0 < len(classes) <= limits.CLASSES:
            raise BadValue(classes, f"must be a list of 1 to {limits.CLASSES} classes")
        return classes

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if not 0 < len(self.capacities) <= limits.RESOURCES:
            raise BadValue(self.servers, f"must name 1 to {limits.RESOURCES} resources", "servers")
        if self.horizon * (len(self.classes) + len(self.capacities)) > limits.SCHEDULE_CELLS:
            rule = f"horizon × (classes + resources) must be at most {limits.SCHEDULE_CELLS:,}"
            raise BadValue(self.horizon, rule, "horizon")
        most = min(limits.HORIZON, limits.SCHEDULE_CELLS // (len(self.classes) + len(self.capacities)))
        if self.long_run and self.cycle > most:
            rule = f"needs schedules that repeat together within {most:,} periods, and these take {self.cycle:,}"
            raise BadValue(self.objective, rule, "objective")
        for k, job in enumerate(self.classes):
            if job.name in self.names[:k]:
                raise BadValue(job.name, "is repeated; each class needs its own name", f"classes[{k}].name")
            v.at(f"classes[{k}].need", self._check_need, job.need)
            v.at(f"classes[{k}].arrival", self._check_arrival, job.arrival)
            v.at(f"classes[{k}].becomes", self._check_changes, job.becomes)
            v.at(f"classes[{k}].becomes_waiting", self._check_changes, job.becomes_waiting)
        self.grid()  # Checks what only shows on the integer grid, such as a class that never fits.
        return self

    def _check_need(self, need: Fraction | Mapping[str, Fraction]) -> None:
        resources = self.capacities
        if isinstance(need, Mapping):
            for resource, size in need.items():
                if resource not in resources:
                    rule = f"servers has no such resource. {choices(resource, resources)}"
                    raise BadValue(_plain(size), rule, f".{resource}")
        elif len(resources) > 1:
            raise BadValue(_plain(need), f"must be a table with a need per resource: {', '.join(resources)}")
        if not any(need.values() if isinstance(need, Mapping) else [need]):
            raise BadValue(_plain(need), "must be above 0 for at least one resource")

    def _check_arrival(self, arrival: float | tuple[float, ...]) -> None:
        peak = max(as_schedule(arrival))
        where = f"[{arrival.index(peak)}]" if isinstance(arrival, tuple) else ""
        if self.arrival_law == "binomial" and peak > 1:
            rule = 'must be a chance from 0 to 1. For more, raise arrival_trials or set arrival_law = "poisson"'
            raise BadValue(peak, rule, where)
        if peak * self.arrival_trials > limits.ARRIVALS:
            raise BadValue(peak, f"times arrival_trials must be at most {limits.ARRIVALS:,}", where)

    def _check_changes(self, changes: Mapping[str, float]) -> None:
        for target, chance in changes.items():
            if target not in self.names:
                raise BadValue(chance, f"there is no such class. {choices(target, self.names)}", f".{target}")
        if sum(changes.values()) > 1 + 1e-12:
            raise BadValue(dict(changes), f"the chances sum to {sum(changes.values()):g}; at most 1 is allowed")


def _plain(value: Any) -> Any:
    if isinstance(value, Record):
        return {key: _plain(item) for key, item in value if item != {}}
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Fraction):
        return int(value) if value.denominator == 1 else str(value)
    return value
