"""A scenario: one immutable, validated description of a system. docs/scenarios.md lists the keys."""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator, field_validator, model_validator

from qenv.scenario.grid import Grid, grid_of, reaches
from qenv.scenario.laws import Law, law_of
from qenv.scenario.real_units import ALWAYS, IN_PLACE_OF, RealUnits, fitted_date, fitted_period, translated
from qenv.support import limits
from qenv.support import validation as v
from qenv.support.errors import choices
from qenv.support.units import MONDAY, WEEK, length_of_time, period_length, written
from qenv.support.validation import BadValue, Record, Table

TOTAL, LONG_RUN = "total", "long-run"
Capacity = Fraction | tuple[Fraction, ...]
Chance = Annotated[float, PlainValidator(v.chance)]
Price = Annotated[float, PlainValidator(v.number(0, limits.COST))]
Changes = Annotated[Mapping[str, float], PlainValidator(v.table(v.chance))]
_NEWER_LOG_KEYS = {"wait", "estimate", "date", "id", "abandoned", "unfinished", "where", "from", "to", "ranges"}


def as_schedule(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _arrival(value: Any) -> float:
    try:
        return v.number(0, limits.ARRIVALS)(value)
    except BadValue:
        rule = f"must be a chance from 0 to 1 (for Poisson arrivals, a mean from 0 to {limits.ARRIVALS:,})"
        raise BadValue(value, rule) from None


def _optional(check: Callable[[Any], Any]) -> PlainValidator:
    return PlainValidator(lambda value: None if value is None else check(value))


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
    """One class of jobs. In the paper: ``need`` m, ``arrival`` λ(t), ``service`` μ, ``cost`` c.

    A class in real units has ``duration``, ``patience`` (in seconds) or ``then``, beside their translations.
    """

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
    duration: Annotated[Law | None, _optional(law_of)] = None
    patience: Annotated[float | None, _optional(length_of_time)] = None
    then: Changes = Table()

    def _given(self) -> dict[str, Any]:
        """Its keys, without those that were translated from others."""
        keys = {key: value for key, value in self if key not in IN_PLACE_OF}
        if self.duration:
            del keys["service"], keys["becomes"]
            keys |= {"duration": self.duration.written(), "then": self.then}
        if self.patience is not None:
            del keys["abandonment"]
            keys["patience"] = written(self.patience)
        return keys


class Scenario(Record):
    """A system of servers and job classes, over a finite horizon or for ever. Make one with `load_scenario`.

    In the paper: ``servers`` N, ``horizon`` T, ``terminal_weight`` ξ, ``arrival_trials`` η. The model
    ignores ``log``, which records how a scenario was fitted so that the log can be replayed. ``real`` is None unless
    some key is in real units, and then ``servers`` and the classes' ``arrival`` hold their translation to periods.
    """

    # Version 2 adds ``objective``, ``period``, the log's lists and `_NEWER_LOG_KEYS`. Version 3 adds real units.
    FORMAT_VERSION: ClassVar[int] = 3
    DERIVED: ClassVar[tuple[str, ...]] = ("real",)

    servers: Annotated[Capacity | Mapping[str, Capacity], PlainValidator(v.table(v.schedule(v.amount), or_single=True))]
    horizon: Annotated[int, PlainValidator(v.whole(1, limits.HORIZON))]
    terminal_weight: Price = 1.0
    arrival_trials: Annotated[int, PlainValidator(v.whole(1, limits.ARRIVALS))] = 1
    arrival_law: Annotated[str, PlainValidator(v.one_of("binomial", "poisson"))] = "binomial"
    preemptive: Annotated[bool, PlainValidator(v.flag)] = True
    objective: Annotated[str, PlainValidator(v.one_of(TOTAL, LONG_RUN))] = TOTAL
    period: Annotated[str | None, _optional(lambda value: written(period_length(value)))] = None
    classes: tuple[JobClass, ...]
    log: Annotated[Mapping[str, str | float | tuple[str, ...]], PlainValidator(v.table(_setting))] = Table()
    real: Annotated[RealUnits | None, PlainValidator(lambda value: value)] = None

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
        return length_of_time(self.period) if self.period else fitted_period(self.log)

    @property
    def first_date(self) -> float | None:
        """When period 0 begins, in seconds since 1970, if it was fitted to a log with dates.

        One that goes by the clock and was not fitted begins on a Monday at 00:00.
        """
        by_clock = self.real and (self.real.shifts or any(self.real.rates))
        return fitted_date(self.log) or (MONDAY + WEEK if by_clock else None)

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
        keys = {key: value for key, value in _plain(self._given()).items() if key not in unused}
        return {"format_version": 3 if self.real else 2 if self.long_run or self.period or newer_log else 1} | keys

    def _given(self) -> dict[str, Any]:
        """Its keys, in real units where they were given in those."""
        keys = {key: value for key, value in self if key != "real"}
        keys["classes"] = classes = [job._given() for job in self.classes]
        if self.real:
            shifts = {name: dict(zip(t.keys, t.values, strict=True)) for name, t in self.real.shifts.items()}
            keys["servers"] = (
                {**self.servers, **shifts} if isinstance(self.servers, Mapping) else shifts.get("servers", self.servers)
            )
            for job, table in zip(classes, self.real.rates, strict=True):
                if table:
                    rates = dict(zip(table.keys, map(str, table.values), strict=True))
                    job["arrival"] = rates[ALWAYS] if table.keys == (ALWAYS,) else rates
        return keys

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some keys changed.

        A key of the classes takes one value per class: ``s.replace(horizon=9, service=[0.3, 0.8])``. A key in real
        units replaces its counterpart for periods, and the other way round. A scenario in real units keeps the length
        of its horizon when ``period`` changes.
        """
        keys = self._given()
        if self.arrival_law == "binomial":  # The default, which real units override.
            del keys["arrival_law"]
        if self.real and self.period_seconds and changes.get("period"):
            periods = self.horizon * self.period_seconds / v.at("period", period_length, changes["period"])
            keys["horizon"] = min(max(round(periods), 1), limits.HORIZON)
        for key in sorted(changes.keys() & JobClass.model_fields.keys()):
            values = changes.pop(key)
            if not hasattr(values, "__len__") or len(values) != len(self.classes):
                raise BadValue(values, f"must list one value for each of the {len(self.classes)} classes", key)
            for own, job, value in zip(self.classes, keys["classes"], values, strict=True):
                set_class_key(own, job, key, value)
        return self.parse(keys | changes)

    def scaled(self, factor: int) -> Self:
        """The paper's η-th system: capacity, arrivals and initial jobs times ``factor``."""
        factor = v.at("factor", v.whole(1, limits.ARRIVALS), factor)

        def grow(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {key: grow(item) for key, item in value.items()}
            return [item * factor for item in value] if isinstance(value, tuple) else value * factor

        return self.replace(
            servers=grow(self._given()["servers"]),
            arrival_trials=self.arrival_trials * factor,
            initial=[job.initial * factor for job in self.classes],
        )

    @classmethod
    def _completed(cls, data: dict[str, Any]) -> dict[str, Any]:
        if isinstance(classes := data.get("classes"), list | tuple):
            data["classes"] = [job._given() if isinstance(job, JobClass) else job for job in classes]
        return translated(data)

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
            v.at(f"classes[{k}].then", self._check_changes, job.then)
            v.at(f"classes[{k}].becomes", self._check_changes, job.becomes)
            v.at(f"classes[{k}].becomes_waiting", self._check_changes, job.becomes_waiting)
        self._check_stages_end()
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

    def _check_stages_end(self) -> None:
        goes_on = np.array([[job.then.get(name, 0) for name in self.names] for job in self.classes])
        can_end = reaches(goes_on > 0) @ (goes_on.sum(axis=1) < 1 - 1e-9)
        if not can_end.all():
            k = int(can_end.argmin())
            rule = "would keep a job in service for ever. The chances of some later stage must sum to less than 1"
            raise BadValue(dict(self.classes[k].then), rule, f"classes[{k}].then")

    def _check_changes(self, changes: Mapping[str, float]) -> None:
        for target, chance in changes.items():
            if target not in self.names:
                raise BadValue(chance, f"there is no such class. {choices(target, self.names)}", f".{target}")
        if sum(changes.values()) > 1 + 1e-12:
            raise BadValue(dict(changes), f"the chances sum to {sum(changes.values()):g}; at most 1 is allowed")


def set_class_key(job: JobClass, keys: dict[str, Any], key: str, value: Any) -> None:
    """Change one of the ``keys`` that stand for this class, and take out those that it cannot go with."""
    if key in ("service", "becomes") and keys.pop("duration", None):
        keys.pop("then", None)
        keys |= {"service": job.service, "becomes": job.becomes}
    if key == "duration" and not keys.get("becomes"):
        keys.pop("becomes", None)
    for pair in IN_PLACE_OF.items():
        if key in pair:
            keys.pop(pair[pair[0] == key], None)
    keys[key] = value


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item != {}}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, Fraction):
        return int(value) if value.denominator == 1 else str(value)
    return value
