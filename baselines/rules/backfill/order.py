"""A backfilling rule's settings, and how its name spells them: ``backfill:need=0.5,time=1,age=2d,reserve=6h``."""

import math
from collections.abc import Callable
from typing import NamedTuple

from qenv.support.errors import InputError, choices, shown
from qenv.support.units import length_of_time, written
from qenv.support.validation import BadValue, at, number

_TIMES = ("age", "reserve", "halving")
_INFINITE = dict.fromkeys(_TIMES, "never") | {"reservations": "all"}


class Order(NamedTuple):
    """Jobs go in ascending order of their sort key, and then by arrival.

    key = need ** `need` × requested time ** `time` / cost ** `cost` / 2 ** (time waited / `halving`)
    """

    need: float = 0.0
    time: float = 0.0
    cost: float = 0.0
    halving: float = math.inf  # seconds
    age: float = math.inf  # seconds of waiting after which a job goes before the others, oldest first
    reserve: float = 0.0  # seconds that a job must have waited, to get a reservation
    blocked: float = 1.0  # multiplies the key of a job that does not fit now
    scale: float = 1.0  # multiplies a job's requested time, in the test of whether it ends before the reservation
    reservations: float = 1.0  # for the first job that does not fit, or if infinite for all

    @property
    def reserves_for_all(self) -> bool:
        return self.reservations > 1

    @property
    def by_arrival(self) -> bool:
        return self.age == 0 or not (self.need or self.time or self.cost or self.blocked != 1)

    @property
    def reads_requests(self) -> bool:
        return self.reserve < math.inf or bool(self.time)

    @property
    def changed(self) -> dict[str, float]:
        """The settings that differ from EASY's."""
        return {key: value for key, value in self._asdict().items() if value != self._field_defaults[key]}

    @property
    def name(self) -> str:
        parts = [f"{key}={_spelled(key, value)}" for key, value in self.changed.items()]
        return f"backfill:{','.join(parts)}" if parts else "easy"


def _spelled(key: str, value: float) -> str:
    if value == math.inf:
        return _INFINITE[key]
    return written(value) if key in _TIMES else f"{value:g}"


def parse(text: str) -> Order:
    if not text:
        raise InputError("give it settings, as in backfill:need=0.5,time=1,age=2d")
    settings: dict[str, float] = {}
    for item in text.split(","):
        key, _, value = (part.strip() for part in item.partition("="))
        if key not in Order._fields:
            raise InputError(f"{shown(key)} is not a setting. {choices(key, Order._fields)}")
        if key in settings:
            raise InputError(f"{key} is given twice")
        settings[key] = math.inf if value == _INFINITE.get(key) else at(key, _READERS.get(key, number(-10, 10)), value)
    order = Order(**settings)
    if order.reserves_for_all and (order.blocked, order.scale) != (1, 1):
        raise InputError("blocked and scale are for a single reservation, and do not go with reservations=all")
    return order


def _halving(value: str) -> float:
    if (seconds := length_of_time(value)) == 0:
        raise BadValue(value, "must be a time above 0, such as 12h, or never")
    return seconds


def _reservations(value: str) -> float:
    if value != "1":
        raise BadValue(value, "must be 1 or all")
    return 1.0


_READERS: dict[str, Callable[[str], float]] = {
    "halving": _halving,
    "age": length_of_time,
    "reserve": length_of_time,
    "blocked": number(1e-6, 1e6),
    "scale": number(0.001, 1000),
    "reservations": _reservations,
}
