"""A backfilling rule's settings, and how its name spells them: ``backfill:need=0.5,time=1,age=2d,reserve=6h``."""

import math
from typing import NamedTuple

from qenv.support.errors import InputError, choices, shown
from qenv.support.units import length_of_time, written
from qenv.support.validation import at, number

_NEVER = "never"
_TIMES = ("age", "reserve")


class Order(NamedTuple):
    """Jobs go in ascending order of need ** `need` × requested time ** `time` / cost ** `cost`, and then by arrival."""

    need: float = 0.0
    time: float = 0.0
    cost: float = 0.0
    age: float = math.inf  # seconds of waiting after which a job goes before the others, oldest first
    reserve: float = 0.0  # seconds that the first job must have waited, to get a reservation

    @property
    def by_arrival(self) -> bool:
        return self.age == 0 or not (self.need or self.time or self.cost)

    @property
    def reads_requests(self) -> bool:
        return self.reserve < math.inf or bool(self.time)

    @property
    def changed(self) -> dict[str, float]:
        """The settings that differ from EASY's."""
        return {key: value for key, value in self._asdict().items() if value != self._field_defaults[key]}

    @property
    def name(self) -> str:
        parts = [f"{key}={_time(value) if key in _TIMES else f'{value:g}'}" for key, value in self.changed.items()]
        return f"backfill:{','.join(parts)}" if parts else "easy"


def _time(seconds: float) -> str:
    return _NEVER if seconds == math.inf else written(seconds)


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
        if key in _TIMES:
            settings[key] = math.inf if value == _NEVER else at(key, length_of_time, value)
        else:
            settings[key] = at(key, number(-10, 10), value)
    return Order(**settings)
