"""Checks for single values, and a pydantic base whose errors read as one plain sentence."""

import math
import numbers
import re
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pydantic

from qenv.support import limits
from qenv.support.errors import InputError, choices, printable, shown

T = TypeVar("T")
_FRACTION = re.compile(r"\s*[+-]?(\d{1,20}\s*/\s*0*[1-9]\d{0,19}|\d{1,20}(\.\d{0,20})?|\.\d{1,20})\s*")


class BadValue(InputError):
    """A wrong value, with the path to it below the key that is being checked."""

    def __init__(self, value: object, rule: str, path: str = "") -> None:
        super().__init__(value, rule, path)
        self.value = value
        self.rule = rule
        self.path = path

    def __str__(self) -> str:
        return f"{printable(self.path.lstrip('.')) or 'the value'} = {shown(self.value)}: {self.rule}"


def at(path: str, check: Callable[[Any], T], value: object) -> T:
    """Run a check, and name ``path`` in its error."""
    try:
        return check(value)
    except BadValue as error:
        raise BadValue(error.value, error.rule, path + error.path) from None


def _real(value: Any, rule: str) -> Any:
    if isinstance(value, str) and _FRACTION.fullmatch(value):
        return Fraction("".join(value.split()))
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise BadValue(value, rule)
    return value


def number(low: float, high: float, what: str = "a number") -> Callable[[Any], float]:
    rule = f"must be {what} from {low:,.12g} to {high:,.12g}"

    def check(value: Any) -> float:
        real = _real(value, rule)
        if not low <= real <= high:  # NaN fails here too.
            raise BadValue(value, rule)
        return float(real)

    return check


def whole(low: int, high: int) -> Callable[[Any], int]:
    rule = f"must be a whole number from {low:,} to {high:,}"

    def check(value: Any) -> int:
        real = _real(value, rule)
        if not low <= real <= high or real != int(real):
            raise BadValue(value, rule)
        return int(real)

    return check


chance = number(0, 1, "a chance")
seed_value = whole(0, 2**64 - 1)


def amount(value: Any) -> Fraction:
    """An exact number of servers. A float stands for the simple fraction that it rounds."""
    rule = f'must be a number or a fraction such as "1/3", from 0 to {limits.SERVERS:,}'
    real = _real(value, rule)
    if not 0 <= real <= limits.SERVERS:
        raise BadValue(value, rule)
    if isinstance(real, numbers.Rational):
        exact = Fraction(int(real.numerator), int(real.denominator))
    else:
        exact = Fraction(float(real))
        simple = exact.limit_denominator(limits.DENOMINATOR)
        if math.isclose(simple, real, rel_tol=1e-14):
            exact = simple
    if exact.denominator > limits.DENOMINATOR:
        rule = f'is too fine: write a fraction such as "1/3", with a denominator up to {limits.DENOMINATOR:,}'
        raise BadValue(value, rule)
    return exact


def flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise BadValue(value, "must be true or false")
    return bool(value)


def name(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or len(value) > limits.NAME_LENGTH:
        raise BadValue(value, f"must be text of 1 to {limits.NAME_LENGTH} characters")
    if re.search("[\ud800-\udfff]", value):
        raise BadValue(value, "must be valid Unicode")
    return str(value)


def one_of(*allowed: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        if not isinstance(value, str) or value not in allowed:
            raise BadValue(value, f"is unknown. {choices(shown(value), allowed)}")
        return value

    return check


def schedule(check: Callable[[Any], T]) -> Callable[[Any], T | tuple[T, ...]]:
    """A single value, or a list with one per period."""

    def check_all(value: Any) -> T | tuple[T, ...]:
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if not isinstance(value, list | tuple):
            return check(value)
        if not 0 < len(value) <= limits.HORIZON:
            raise BadValue(value, f"a schedule cannot be empty, and has at most {limits.HORIZON:,} values")
        return tuple(at(f"[{i}]", check, item) for i, item in enumerate(value))

    return check_all


class Table(Mapping[str, T]):
    """An immutable, hashable mapping that keeps its order."""

    def __init__(self, items: Mapping[str, T] | None = None) -> None:
        self._items = dict(items or {})

    def __getitem__(self, key: str) -> T:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __eq__(self, other: object) -> bool:
        # Order counts between tables, since it fixes the order of resources in an observation.
        if isinstance(other, Table):
            return list(self.items()) == list(other.items())
        return self._items == other

    def __hash__(self) -> int:
        return hash(tuple(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def table(check: Callable[[Any], T], or_single: bool = False) -> Callable[[Any], Any]:
    """A table from names to values; with ``or_single``, a bare value will do too."""

    def check_all(value: Any) -> Any:
        if isinstance(value, Mapping):
            return Table({at(" (a key)", name, k): at(f".{k}", check, v) for k, v in value.items()})
        if or_single:
            return check(value)
        raise BadValue(value, "must be a table of names and values")

    return check_all


def check_version(found: object, supported: int) -> None:
    version = at("format_version", whole(1, 10**9), found)
    if version > supported:
        rule = f"comes from a newer release; this one reads up to {supported}. Upgrade resource-queue"
        raise BadValue(version, rule, "format_version")


class Record(pydantic.BaseModel):
    """A frozen value that is validated once, with unknown keys refused."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")
    FORMAT_VERSION: ClassVar[int | None] = None  # Set where the record is a whole file.
    DERIVED: ClassVar[tuple[str, ...]] = ()  # Fields that `_completed` fills in, and nobody else may.

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        if isinstance(data, cls):
            return data
        if not isinstance(data, Mapping):
            raise BadValue(data, "must be a table of keys and values")
        data = dict(data)
        if cls.FORMAT_VERSION:  # First, because a newer file may well hold unknown keys.
            check_version(data.pop("format_version", 1), cls.FORMAT_VERSION)
        for key, value in data.items():
            if key not in cls.model_fields or (key in cls.DERIVED and value is not None):
                raise BadValue(value, f"unknown key. {choices(key, cls.keys_to_give())}", f".{str(key)[:80]}")
        return cls._completed(data)

    @classmethod
    def keys_to_give(cls) -> list[str]:
        return [key for key in cls.model_fields if key not in cls.DERIVED]

    @classmethod
    def _completed(cls, data: dict[str, Any]) -> dict[str, Any]:
        """With the keys that follow from those given."""
        return data

    @classmethod
    def parse(cls, data: object, source: str = "") -> Self:
        """Validate ``data``, or raise an `InputError` about the first thing that is wrong with it."""
        try:
            return cls.model_validate(data)
        except pydantic.ValidationError as error:
            first = error.errors()[0]
        path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"])
        cause = first.get("ctx", {}).get("error")
        if first["type"] == "missing":
            message = f"{path.lstrip('.')} is missing; it is required"
        elif isinstance(cause, BadValue):
            message = str(BadValue(cause.value, cause.rule, path + cause.path))
        else:
            rule = "must be a list" if first["type"] == "tuple_type" else first["msg"].lower()
            message = str(cause or BadValue(first["input"], rule, path))
        raise InputError(f"{source}: {message}" if source else message)
