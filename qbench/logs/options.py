"""What the user can say about a log. The command line's help reads this, so it imports nothing slow."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self


def _option(metavar: str, text: str) -> Any:
    return field(default=None, metadata={"metavar": metavar, "help": text})


@dataclass(frozen=True)
class Options:
    """Each is None where the file is left to settle it. For a column, "none" means that there is none."""

    arrival: str | None = _option("COLUMN", "When each job arrived.")
    start: str | None = _option("COLUMN", "When its service began.")
    end: str | None = _option("COLUMN", "When its service ended.")
    duration: str | None = _option("COLUMN", "How long it was served, in place of --end.")
    job_class: str | None = _option("COLUMN", "Its class, or none to go by the need.")
    need: str | None = _option("COLUMN", "The servers that it needs, or none.")
    duration_unit: str | None = _option("UNIT", "For durations that are plain numbers: ms, s, min, h or d.")
    time_unit: str | None = _option("UNIT", "For times that are plain numbers.")
    dates: str | None = _option("ORDER", "day-first, month-first or year-first.")
    decimal: str | None = _option("MARK", "point or comma.")
    encoding: str | None = _option("NAME", "The text encoding, such as cp1251.")
    sheet: str | None = _option("NAME", "The sheet of a workbook.")

    @classmethod
    def given(cls, options: Mapping[str, Any], remembered: Mapping[str, Any]) -> Self:
        """Those that the user gave, checked, and for the rest those that a scenario ``remembered``."""
        from qbench.logs.units import SECONDS
        from qenv.support.errors import choices
        from qenv.support.validation import BadValue

        names = [option.name for option in fields(cls)]
        for name in options:
            if name not in names:
                raise BadValue(options[name], f"unknown option. {choices(name, names)}", name)
        merged = {name: remembered.get(name) if options.get(name) is None else options[name] for name in names}
        chosen = {name: str(value) for name, value in merged.items() if value is not None}
        for name in ("duration_unit", "time_unit"):
            if name in chosen and chosen[name].lower() not in SECONDS:
                rule = f"is not a unit. {choices(chosen[name], ('ms', 's', 'min', 'h', 'd'))}"
                raise BadValue(chosen[name], rule, flag(name))
        for name, allowed in (("dates", ("day-first", "month-first", "year-first")), ("decimal", ("point", "comma"))):
            if name in chosen and chosen[name] not in allowed:
                raise BadValue(chosen[name], f"must be {' or '.join(allowed)}", flag(name))
        return cls(**chosen)


def flag(name: str) -> str:
    return "--" + name.removeprefix("job_").replace("_", "-")
