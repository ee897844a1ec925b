"""Recognising what a log's columns hold, from their names."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import pandas as pd

from qbench.logs.options import Options, flag
from qbench.logs.units import SECONDS
from qenv import InputError
from qenv.support.errors import choices, quoted

# Names without case, spaces, units and the filler words below. An earlier line outranks a later one.
_NAMES = {
    "arrival": (
        "arrival arrive arrived submit submitted submission qsub creation created create queued enqueue enqueued",
        "request requested referral referred registration registered edreg checkin presentation eligible",
    ),
    "start": (
        "start started begin began in icuin icuadmit icuadmission servicestart jobstart",
        "admit admitted admission adm entry scheduled dispatch dispatched launch",
    ),
    "end": (
        "end ended finish finished out icuout icudischarge serviceend jobend stop stopped complete "
        "completed completion",
        "discharge discharged disch departure departed exit deletion deleted checkout",
    ),
    "duration": (
        "duration run running elapsedraw los lengthstay iculos stay service execution exec processing",
        "elapsed wall wallclock",
    ),
    "job_class": (
        "class jobclass patientclass",
        "acuity acuitylevel triage triagelevel severity carelevel levelcare",
        "jobtype patienttype category",
    ),
    "need": (
        "need needs servers serversneeded nurses nurse",
        "gpu gpus numgpu numgpus ngpus gpunum gpucount ncpus alloccpus cpus cpu slots numcpus cores ncores numcores "
        "processors procs nprocs numprocs allocatedprocessors",
        "reqcpus requestedprocessors",
        "nodes nnodes numnodes allocnodes",
    ),
}
ROLES = tuple(_NAMES)
_TIME_ROLES = ("arrival", "start", "end", "duration")
_FILLER = re.compile(r"^(?:datetime|date|time)|(?:datetime|timestamp|dttm|date|time)$")
_FILLER_WORDS = {
    "at",
    "of",
    "on",
    "dt",
    "ts",
    "hh",
    "mm",
    "ss",
    "utc",
    "local",
    "epoch",
    "unix",
    "date",
    "time",
    "datetime",
    "timestamp",
}


def folded(text: object) -> str:
    """Text without the differences of case and spacing that people do not mean."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def key(name: object) -> str:
    return re.sub(r"[\W_]+", "", folded(name))


def _words(name: object) -> list[str]:
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))))


def unit_in(name: object) -> float | None:
    """Seconds per unit, for names such as ``los_days`` or ``Duration (min)``."""
    words = _words(name)
    if key(name) == "elapsedraw":  # Slurm's
        return 1.0
    if words[-2:] in (["hh", "mm"], ["mm", "ss"]):
        return SECONDS["h" if words[-2] == "hh" else "min"]
    return SECONDS.get(words[-1]) if len(words) > 1 else None


def _stem(name: object) -> str:
    words = _words(name)
    if len(words) > 1 and words[-1] in SECONDS:
        words = words[:-2] if words[-2] == "in" and len(words) > 2 else words[:-1]
    return _FILLER.sub("", "".join(word for word in words if word not in _FILLER_WORDS))


def recognised(names: Iterable[object], options: Options) -> int:
    """How many of these would be understood as column names. It tells a header from a title."""
    known = {stem for ranks in _NAMES.values() for rank in ranks for stem in rank.split()}
    given = {key(getattr(options, role)) for role in ROLES if getattr(options, role)}
    return sum(len(str(name)) < 100 and (_stem(name) in known or key(name) in given) for name in names)


def split_times(names: Sequence[object]) -> list[tuple[int, int]]:
    """The places of pairs such as ``Admit Date`` and ``Admit Time``."""
    keys = [key(name) for name in names]
    dates = [i for i, name in enumerate(keys) if "date" in name and "time" not in name]
    clocks = [i for i, name in enumerate(keys) if "time" in name and "date" not in name]
    return [(i, j) for i in dates for j in clocks if _stem(names[i]) == _stem(names[j])]


class Columns:
    """Finds a role's column when it is asked for, so that a doubt about an unused role stops nothing."""

    def __init__(self, table: pd.DataFrame, options: Options) -> None:
        self._table, self._options = table, options
        self.names = [str(name) for name in table.columns]

    def find(self, role: str) -> int | None:
        given = getattr(self._options, role)
        if given is not None:
            found = [i for i, name in enumerate(self.names) if name == given]
            found = found or [i for i, name in enumerate(self.names) if key(name) == key(given)]
            if not found and given.lower() != "none":
                raise InputError(f"{flag(role)} {quoted(given)}: there is no such column. {choices(given, self.names)}")
            return self._only(role, found)
        taken = set()
        if role in _TIME_ROLES:  # A column that the user gave one of these roles takes no other.
            taken = {key(name) for other in _TIME_ROLES if (name := getattr(self._options, other))}
        for rank in _NAMES[role]:
            if found := [i for i, n in enumerate(self.names) if _stem(n) in rank.split() and key(n) not in taken]:
                return self._only(role, found)
        return None

    def _only(self, role: str, found: list[int]) -> int | None:
        if any(not self._table.iloc[:, i].equals(self._table.iloc[:, found[0]]) for i in found):
            rivals = " and ".join(quoted(self.names[i]) for i in found)
            raise InputError(f"the columns {rivals} could each be the {flag(role)[2:]}. Name one with {flag(role)}")
        return found[0] if found else None
