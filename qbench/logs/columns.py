"""Which column holds what. A guess must fit the values as well as the name."""

import functools
import re

import pandas as pd

from qbench.logs import cells, names
from qbench.logs.formats.slurm import EXPORT
from qbench.logs.options import NONE, Options, flag, pasted
from qbench.logs.raw import RawLog
from qenv import InputError
from qenv.support.errors import quoted

MOMENTS = ("arrival", "start", "end")
_ORDER = ("arrival", "start", "end", "duration", "wait", "estimate")
_TIME_ROLES = (*MOMENTS, "duration", "wait", "estimate")
_MOST_NURSES = 20
_WHO = re.compile(r"(assigned|allocated)?nurse(no|number|assigned)?")
_ROUGH_NUMBER = r"-?[\d.,][\d.,' /]*([Km]|[eE][+-]?\d\d?)?"
_PLAIN = ("", "call", "event", "visit")


def choose_columns(raw: RawLog, options: Options) -> dict[str, str]:
    """Each role's column, for the roles that have one. Classes and needs are apart, since they can take several."""
    if options.end and options.duration:
        raise InputError("give --end or --duration, not both")
    try:
        return _choose(Columns(raw, options), raw, options)
    except _Missing:  # Only now, since a column such as patient_created may be about something else.
        return _choose(Columns(raw, options, loosely=True), raw, options)


class _Missing(InputError):
    """No column has a role that is needed."""


def _choose(columns: "Columns", raw: RawLog, options: Options) -> dict[str, str]:
    found = {"arrival": columns.find("arrival")}
    if not found["arrival"] and options.arrival is None and options.start is None and (call := columns.call()):
        found["arrival"], found["start"] = call
    else:
        found["start"] = columns.find("start")
    if not found["arrival"] and not found["start"]:
        found["arrival"] = columns.plain_time() if options.arrival is None else None
    if not found["arrival"] and not found["start"]:
        raise _missing(raw, options, "arrival or start times", "--arrival")
    # End minus start needs no unit. Without a start, a duration is better, since it leaves out the wait.
    found["end"] = None if options.duration and not options.abandoned else columns.find("end")
    if not options.end and (not found["end"] or not found["start"] or options.duration or "duration" in raw.roles):
        found["duration"] = columns.find("duration")
    if not found["end"] and not found.get("duration"):
        raise _missing(raw, options, "end times or durations", "--end or --duration")
    if options.wait or options.abandoned or not found["start"]:
        wait = columns.find("wait", optional=True)
        found["wait"] = wait if options.wait or wait not in found.values() else None
    estimate = columns.find("estimate", optional=True)
    found["estimate"] = estimate if options.estimate or estimate not in found.values() else None
    return {role: name for role in _ORDER if (name := found.get(role))}


def _missing(raw: RawLog, options: Options, what: str, option: str) -> _Missing:
    listed = f"The columns are {', '.join(map(quoted, raw.names[:40]))}"
    if raw.is_slurm:
        return _Missing(f"this export from Slurm has no {what}. {listed}. Run: {EXPORT}")
    kinds = {cells.kind_of(raw.table.iloc[:, i]) for i in range(min(len(raw.names), 200))}
    if len(raw.table) and kinds <= {cells.WORDS, cells.EMPTY}:
        return _Missing(f"found no column of {what}: none holds dates or numbers. {listed}")
    if options.id and option != "--arrival":
        return _Missing(
            f"found no column of {what}. If rows are events, one column must call them arrival, start or end. "
            f"Otherwise name one with {option}. {listed}"
        )
    return _Missing(f"found no column of {what}. Name one with {option}. {listed}")


class Columns:
    """Finds a role's column when it is asked for, so that a doubt about an unused role stops nothing."""

    def __init__(self, raw: RawLog, options: Options, loosely: bool = False) -> None:
        self._raw = raw
        self._options = options
        self._rank = functools.partial(names.rank, loosely=loosely)
        named = (i for i, name in enumerate(raw.names) if any(self._rank(name, role) is not None for role in MOMENTS))
        self._has_dates = any(self._kind(i) in (cells.DATE, cells.CLOCK) for i in named)

    def find(self, role: str, optional: bool = False) -> str | None:
        name = getattr(self._options, role)
        return self.guess(role, optional) if name is None else self.given(role, name)

    def given(self, role: str, name: str) -> str | None:
        if not self._raw.places(name) and name.lower() == NONE:
            return None
        self._raw.named(name, flag(role))
        return self._only(role, self._raw.places(name))

    def guess(self, role: str, optional: bool = False) -> str | None:
        """Rivals for a role that is ``optional`` are all passed over."""
        raw = self._raw
        taken = set()
        if role in _TIME_ROLES:  # A column that the user gave one of these roles takes no other.
            taken = {names.key(name) for other in _TIME_ROLES if (name := getattr(self._options, other))}
        if role in raw.roles and names.key(raw.roles[role]) not in taken:
            return raw.roles[role]
        ranks = {i: self._rank(name, role) for i, name in enumerate(raw.names) if names.key(name) not in taken}
        fitting = {i: rank for i, rank in ranks.items() if rank is not None and self._fits(i, role)}
        best = [i for i, rank in fitting.items() if rank == min(fitting.values())]
        return None if optional and len(best) > 1 else self._only(role, best)

    def counting(self, resource: str) -> str | None:
        """The column that is named for this resource, and holds amounts."""
        ranks = {i: names.rank_for(name, resource) for i, name in enumerate(self._raw.names)}
        fitting = {i: rank for i, rank in ranks.items() if rank is not None and self._holds_amounts(i, rank == 0)}
        return self._only("need", [i for i, rank in fitting.items() if rank == min(fitting.values())])

    def _holds_amounts(self, i: int, is_named: bool) -> bool:
        """A column with the very name may be all 0. One called "bed" says which bed."""
        if names.key(self._raw.names[i]) in ("bed", "bedno", "bednum", "bednumber", "node", "nodeno", "nodenumber"):
            return False
        return self._counts_servers(i) or (is_named and set(self._numbers(i)) == {0})

    def call(self) -> tuple[str, str] | None:
        """Its start and its answer. A call starts when it arrives, and its service when it is answered."""
        listed = self._raw.names
        starts = [
            i for i, name in enumerate(listed) if self._rank(name, "start") is not None and self._fits(i, "start")
        ]
        answers = [i for i in starts if names.stem(listed[i]) in names.ANSWERS]
        others = [i for i in starts if re.search("start|begin", names.stem(listed[i]))]
        if not answers or not others:
            return None
        if self._kind(answers[0]) == cells.NUMBER and max(self._numbers(answers[0]), default=0) < min(
            self._numbers(others[0]), default=0
        ):
            return None  # It says after how long.
        return str(self._only("arrival", others)), str(self._only("start", answers))

    def plain_time(self) -> str | None:
        """A column with a name such as ``timestamp`` or ``Call Time``, which says no more than that it is a time."""
        for stem in _PLAIN:
            plain = [i for i, name in enumerate(self._raw.names) if names.stem(name) == stem != names.key(name)]
            if timed := [i for i in plain if self._kind(i) in (cells.DATE, cells.CLOCK, cells.NUMBER)]:
                return self._only("arrival", timed)
        return None

    def notes_on_needs(self) -> list[str]:
        """Notes on the columns whose name alone would have made them the need."""
        notes = []
        for i, name in enumerate(self._raw.names):
            if names.rank(name, "need") is not None and self._kind(i) != cells.EMPTY:
                notes.append(f"The column {quoted(name)} does not seem to count servers, so it is not the need.")
                if any(number > 0 for number in self._numbers(i)):
                    notes[-1] += f" If it does, give {pasted('need', name)}."
        return notes

    def _kind(self, i: int) -> str:
        return cells.kind_of(self._raw.table.iloc[:, i])

    def _fits(self, i: int, role: str) -> bool:
        name = self._raw.names[i]
        kind = self._kind(i)
        if role == "job_class":  # Triage Time is none.
            return names.stem(name) == names.key(name) or kind not in (cells.DATE, cells.CLOCK)
        if role == "need":
            return self._counts_servers(i)
        # A name such as "completed" or "queue" may as well head flags or numbers of things.
        stem = names.stem(name)
        says_time = stem != names.key(name)
        if role in MOMENTS and kind == cells.NUMBER:
            return not self._has_dates and (says_time or not set(self._numbers(i)) <= {0, 1})
        if kind == cells.CLOCK and stem in ("answer", "q", "inqueue"):  # "Answer Time" says when, or after how long.
            is_short = pd.Series(cells.sample(self._raw.table.iloc[:, i])).str.match("0?0:").mean() > 0.8
            return bool(is_short) == (role == "wait")
        if role in MOMENTS:
            return kind in (cells.DATE, cells.CLOCK)
        if stem in ("requested", "req"):  # It may say when. Requests are round, or repeat.
            numbers = pd.Series(self._numbers(i), dtype=float)
            are_requests = (numbers % 5 == 0).mean() > 0.8 or 2 * numbers.nunique() < len(numbers)
            return kind == cells.SPAN or bool(
                kind == cells.NUMBER and says_time and are_requests and numbers.max() < 1e8
            )
        if kind == cells.NUMBER:
            may_count = re.fullmatch("queue|q|inqueue|limit|answer|delay|pending|total.*(ing|queue)", stem)
            return role == "duration" or says_time or not may_count
        if role == "estimate" and kind == cells.WORDS:  # Most may be UNLIMITED.
            return any(re.fullmatch(r"\d[\d:-]*", cell) for cell in cells.sample(self._raw.table.iloc[:, i]))
        return kind in (cells.CLOCK, cells.SPAN)

    def _numbers(self, i: int) -> list[float]:
        """Roughly, and none unless most cells are numbers. A fraction or a number with a suffix counts as a half."""
        sample = cells.sample(self._raw.table.iloc[:, i])
        found = [cell.replace(",", ".") for cell in sample if re.fullmatch(_ROUGH_NUMBER, cell)]
        plain = [float(cell) if re.fullmatch(r"-?\d+(\.\d*)?([eE][+-]?\d\d?)?", cell) else 0.5 for cell in found]
        return plain if 2 * len(found) >= len(sample) else []

    def _counts_servers(self, i: int) -> bool:
        """And not identifiers or totals, which are large or all differ."""
        numbers = pd.Series(self._numbers(i), dtype=float)
        key = names.key(self._raw.names[i])
        if len(numbers) and not (numbers > 0).any():  # The few jobs with a GPU may lie outside the sample.
            return bool(self._raw.text(self._raw.names[i]).str.contains(r"^[\d.,]*[1-9]").any())
        if _WHO.fullmatch(key):  # It says who, unless the values are shares of one.
            return bool((numbers % 1 > 0).any() or (len(numbers) and numbers.max() == 1))
        all_differ = len(numbers) >= 20 and numbers.nunique() > 0.9 * len(numbers) and numbers.median() > 1000
        return bool(numbers.median() <= (_MOST_NURSES if "nurse" in key else 1e6)) and not all_differ

    def _only(self, role: str, found: list[int]) -> str | None:
        table, listed = self._raw.table, self._raw.names
        if len(found) > 1 and len({names.stem(listed[i]) for i in found}) == 1:  # Such as end_date and end_datetime.
            dated = [i for i in found if self._kind(i) == cells.DATE]
            timed = [i for i in dated if any(":" in cell for cell in cells.sample(table.iloc[:, i]))]
            found = timed if timed and dated == found else found
        if any(not table.iloc[:, i].equals(table.iloc[:, found[0]]) for i in found):
            rivals = " and ".join(quoted(listed[i]) for i in found)
            way = f"Name one with {flag(role)}" if len({listed[i] for i in found}) > 1 else "Rename one in the file"
            raise InputError(f"the columns {rivals} could each be the {flag(role)[2:]}. {way}")
        return listed[found[0]] if found else None
