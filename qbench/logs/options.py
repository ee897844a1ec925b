"""What the user can say about a log. The command line's help reads this, so it imports nothing slow."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

NONE = "none"
_ALLOWED = {
    "dates": ("day-first", "month-first", "year-first"),
    "decimal": ("point", "comma"),
    "unfinished": ("keep", "skip"),
}
_CLEARED_BY_NONE = ("where", "from_", "to", "id", "abandoned", "date", "unfinished")


def _option(metavar: str, text: str, many: bool = False) -> Any:
    return field(default=None, metadata={"metavar": metavar, "help": text, "many": many})


@dataclass(frozen=True)
class Options:
    """Each is None where the file is left to settle it. For a column, "none" means that there is none."""

    arrival: str | None = _option("COLUMN", "When each job arrived.")
    start: str | None = _option("COLUMN", "When its service began.")
    end: str | None = _option("COLUMN", "When its service ended.")
    duration: str | None = _option("COLUMN", "How long it was served, in place of --end. A+B adds columns.")
    job_class: str | tuple[str, ...] | None = _option(
        "COLUMN", "Its class, or none to go by the need. Repeat it to combine columns.", many=True
    )
    need: str | tuple[str, ...] | None = _option(
        "[RESOURCE=]COLUMN",
        "The servers that it needs: a column, a number, a product A*B, or none. For Slurm's GPUs: gpu. "
        "Repeat it for each resource.",
        many=True,
    )
    duration_unit: str | None = _option("UNIT", "For durations that are plain numbers: ms, s, min, h or d.")
    time_unit: str | None = _option("UNIT", "For times that are plain numbers.")
    dates: str | None = _option("ORDER", "day-first, month-first or year-first.")
    decimal: str | None = _option("MARK", "point or comma.")
    encoding: str | None = _option("NAME", "The text encoding, such as cp1251.")
    sheet: str | None = _option("NAME", "The sheet of a workbook.")
    wait: str | None = _option("COLUMN", "How long it waited, in place of --start.")
    estimate: str | None = _option("COLUMN", "The time that was requested for it.")
    user: str | None = _option("COLUMN", "Who owns it, or none. Slurm and SWF need no option.")
    date: str | None = _option("COLUMN", "The date, where times give only the time of day.")
    id: str | None = _option("COLUMN", "What identifies a job: its rows are its stages, parts or events.")
    abandoned: str | None = _option("COLUMN=A,B", "The rows of those who gave up waiting or were turned away.")
    unfinished: str | None = _option("WHAT", "keep or skip all jobs that have no end.")
    where: str | tuple[str, ...] | None = _option(
        "COLUMN=A,B", "Only rows with one of these values; with != the others. Repeat for each column.", many=True
    )
    from_: str | None = _option("DATE", "Only jobs that arrived on or after this, such as 2025-01-31.")
    to: str | None = _option("DATE", "Only jobs that arrived on or before this.")

    @property
    def classes(self) -> tuple[str, ...]:
        return _listed(self.job_class)

    @property
    def needs(self) -> tuple[str, ...]:
        return _listed(self.need)

    @property
    def conditions(self) -> tuple[str, ...]:
        return _listed(self.where)

    @property
    def columns(self) -> list[str]:
        """Those that are named."""
        named = (self.arrival, self.start, self.end, self.duration, self.wait, self.estimate, self.id, self.user)
        needs = (text.rpartition("=")[2] for text in self.needs)
        return [name for name in (*named, self.date, *needs, *self.classes) if name and not name.isdigit()]

    def to_remember(self) -> dict[str, str | tuple[str, ...]]:
        return {name.removesuffix("_"): value for name, value in vars(self).items() if value is not None}

    @classmethod
    def given(cls, options: Mapping[str, Any], remembered: Mapping[str, Any]) -> Self:
        """Those that the user gave, checked, and for the rest those that a scenario ``remembered``."""
        from qenv.support.errors import choices
        from qenv.support.units import SECONDS
        from qenv.support.validation import BadValue

        known = {option.name: option for option in fields(cls)}
        chosen = {}
        options = {"from_" if name == "from" else name: value for name, value in options.items()}
        for name in options:
            if name not in known:
                raise BadValue(options[name], f"unknown option. {choices(name, known)}", name)
        for name, option in known.items():
            texts = texts_of(options.get(name)) or texts_of(remembered.get(name.removesuffix("_")))
            if name == "need":
                texts = _with_other_resources(texts, texts_of(remembered.get(name)))
            if len(texts) > 1 and not option.metadata["many"]:
                raise BadValue(texts, "takes one value", flag(name))
            if texts and not (name in _CLEARED_BY_NONE and texts[0].lower() == NONE):
                chosen[name] = texts[0] if len(texts) == 1 else texts
        for name in ("duration_unit", "time_unit"):
            if name in chosen and str(chosen[name]).lower() not in SECONDS:
                rule = f"is not a unit. {choices(chosen[name], ('ms', 's', 'min', 'h', 'd'))}"
                raise BadValue(chosen[name], rule, flag(name))
        for name, allowed in _ALLOWED.items():
            if name in chosen and chosen[name] not in allowed:
                raise BadValue(chosen[name], f"must be {' or '.join(allowed)}", flag(name))
        return cls(**chosen)  # type: ignore[arg-type]


def _with_other_resources(needs: tuple[str, ...], remembered: tuple[str, ...]) -> tuple[str, ...]:
    """A need that is given for one resource leaves those of the others as they were."""
    if not all("=" in text for text in (*needs, *remembered)):
        return needs
    named = {text.partition("=")[0].strip().casefold() for text in needs}
    return (*needs, *(text for text in remembered if text.partition("=")[0].strip().casefold() not in named))


def _listed(value: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else tuple(value or ())


def texts_of(value: Any) -> tuple[str, ...]:
    """From nothing, one value, a list, or a mapping from columns to their values."""
    if isinstance(value, Mapping):
        return tuple(f"{column}={','.join(texts_of(values))}" for column, values in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(str, value))
    return () if value is None else (str(value),)


def flag(name: str) -> str:
    return "--" + name.removeprefix("job_").removesuffix("_").replace("_", "-")


def pasted(name: str, value: str) -> str:
    """An option as a shell takes it."""
    return f"{flag(name)} {shlex.quote(value)}"
