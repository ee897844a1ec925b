"""Keys in real units, and their translation to the keys of the model's periods.

The model keeps the means. With a period of Δ and a mean duration of m, a job ends its stage with the chance
p = min(Δ / m, 1) in each period, and then goes on in class j with the chance ``then[j]``:

    service = p · (1 − Σ then),    becomes[j] = p · then[j] / (1 − service),    abandonment = min(Δ / patience, 1)
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from qenv.scenario.laws import law_of
from qenv.scenario.timetable import Timetable, looks_like_clock_times, rate_of, timetable_of
from qenv.support import limits
from qenv.support import validation as v
from qenv.support.units import MONDAY, WEEK, length_of_time, period_length
from qenv.support.validation import BadValue, Table

# Each of a class's keys in real units, and the key that it is translated to.
IN_PLACE_OF = {"duration": "service", "patience": "abandonment", "then": "becomes"}
ALWAYS = "00:00"  # the only entry of a constant rate's timetable
_OLDEST_DATE = 3e8  # A log's clock that has passed so many seconds counts from 1970.


@dataclass(frozen=True)
class RealUnits:
    """What the translation to periods loses of ``servers`` and ``arrival``."""

    shifts: Table[Timetable]  # by resource, for those that go by the clock
    rates: tuple[Timetable | None, ...]  # per class; None for a number per period
    offset: float  # when period 0 begins, in seconds after Monday 00:00


def fitted_period(log: Mapping[str, Any]) -> float | None:
    seconds = log.get("period_seconds")
    return float(seconds) if isinstance(seconds, int | float) and 1e-3 <= seconds <= 1e9 else None


def fitted_date(log: Mapping[str, Any]) -> float | None:
    origin = log.get("origin_seconds")
    return float(origin) if isinstance(origin, int | float) and _OLDEST_DATE < origin < 100 * _OLDEST_DATE else None


def translated(keys: dict[str, Any]) -> dict[str, Any]:
    """A scenario's keys with those of the model filled in. All other keys are left for `Scenario` to check."""
    classes = keys.get("classes")
    classes = list(classes) if isinstance(classes, list | tuple) and len(classes) <= limits.CLASSES else []
    servers = keys.get("servers")
    is_named = isinstance(servers, Mapping) and not looks_like_clock_times(servers)
    resources = dict(servers) if isinstance(servers, Mapping) and is_named else {"servers": servers}
    by_clock = {name: table for name, table in resources.items() if isinstance(table, Mapping)}
    real = [f"classes[{k}].{key}" for k, job in enumerate(classes) for key in _real_keys(job)]
    if not real and not by_clock:
        return keys

    log = keys["log"] if isinstance(keys.get("log"), Mapping) else {}
    period = fitted_period(log) if keys.get("period") is None else v.at("period", period_length, keys["period"])
    if period is None:
        raise ValueError(
            f'period is missing; {(real or ["servers"])[0]} is in real units, so add one such as period = "1h"'
        )
    if keys.get("arrival_law", "poisson") != "poisson":
        raise BadValue(
            keys["arrival_law"], 'must be "poisson", or left out, in a scenario in real units', "arrival_law"
        )
    offset = ((fitted_date(log) or MONDAY) - MONDAY) % WEEK

    shifts = {}
    for name, table in by_clock.items():
        place = f"servers.{name}" if is_named else "servers"
        shifts[name] = v.at(place, lambda table: _checked(timetable_of(table, v.amount), period), table)
        resources[name] = _single([_amount(mean, shifts[name]) for mean in shifts[name].means(period, offset).tolist()])
    rates: list[Timetable | None] = [None] * len(classes)
    for k, job in enumerate(classes):
        if isinstance(job, Mapping):
            classes[k], rates[k] = v.at(f"classes[{k}]", lambda job: _translated_class(job, period, offset), job)
    found = {"horizon": min(math.ceil(WEEK / period - 1e-9), limits.HORIZON), "arrival_law": "poisson"} | keys
    found["real"] = RealUnits(Table(shifts), tuple(rates), offset)
    if by_clock:
        found["servers"] = resources if is_named else resources["servers"]
    return found | {"classes": classes} if classes else found


def _real_keys(job: Any) -> list[str]:
    if not isinstance(job, Mapping):
        return []
    found = [key for key in IN_PLACE_OF if job.get(key) not in (None, {})]
    arrival = job.get("arrival")
    has_unit = isinstance(arrival, str) and any(map(str.isalpha, arrival))
    return ["arrival", *found] if has_unit or isinstance(arrival, Mapping) else found


def _translated_class(
    given: Mapping[str, Any], period: float, offset: float
) -> tuple[dict[str, Any], Timetable | None]:
    job = dict(given)
    real = _real_keys(given)
    for key, other in IN_PLACE_OF.items():
        if key in real and other in job:
            raise BadValue(
                job[other], f"cannot be given together with {key}, which takes its place. Keep one", f".{other}"
            )
    rates = None
    if isinstance(job.get("arrival"), Mapping | str):
        rates = v.at(".arrival", lambda value: _rates(value, period), job["arrival"])
        job["arrival"] = _single([float(f"{mean:.12g}") for mean in rates.means(period, offset) * period])
    if "patience" in real:
        job["abandonment"] = period / max(v.at(".patience", length_of_time, job["patience"]), period)
    if "duration" in real:
        if "becomes" in job:
            raise BadValue(job["becomes"], "goes with service. With duration, write then", ".becomes")
        ends = period / max(v.at(".duration", law_of, job["duration"]).mean, period)
        then = v.at(".then", v.table(v.chance), job.get("then", {}))
        job["service"] = ends * max(1 - sum(then.values()), 0)
        stays = max(1 - job["service"], ends * sum(then.values()))  # Scenario refuses chances that sum to over 1.
        job["becomes"] = {name: min(ends * chance / stays, 1) for name, chance in then.items() if chance}
    elif "then" in real:
        raise BadValue(job["then"], 'goes with duration, such as duration = "4d". With service, write becomes', ".then")
    elif "service" not in job:
        raise BadValue(job.get("name"), 'needs a duration, such as duration = "4d"')
    return job, rates


def _rates(value: Any, period: float) -> Timetable:
    return _checked(timetable_of(value if isinstance(value, Mapping) else {ALWAYS: rate_of(value)}, rate_of), period)


def _checked(table: Timetable, period: float) -> Timetable:
    if table.periods(period) > limits.HORIZON:
        rule = f"repeats only after {table.periods(period):,} periods. Choose a period that divides a day"
        raise BadValue(list(table.keys), rule)
    return table


def _amount(mean: float, shifts: Timetable) -> Fraction:
    """A period in which a shift changes has the mean capacity."""
    whole = [value for value in shifts.values if math.isclose(value, mean, rel_tol=1e-9, abs_tol=1e-9)]
    return Fraction(whole[0]) if whole else Fraction(mean).limit_denominator(1000)


def _single(schedule: list[Any]) -> Any:
    return schedule if len(schedule) > 1 else schedule[0]
