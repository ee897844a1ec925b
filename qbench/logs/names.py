"""What the names of columns say."""

import re
import unicodedata
from collections.abc import Iterable

from qbench.logs.options import Options
from qenv.support.units import SECONDS

# Names without case, spaces, units and the filler words below. An earlier line outranks a later one.
_NAMES = {
    "arrival": (
        "arrival arrive arrived submit submitted submission qsub creation created create queued enqueue enqueued",
        "request requested referral referred registration registered edreg checkin presentation eligible",
        "callarrival callarrived edarrival patientarrival jobsubmit jobsubmission received callreceived offered q "
        "queuestart qstart queueentry queueenter enterqueue enteredqueue",
    ),
    "start": (
        "start started begin began in icuin icuadmit icuadmission servicestart jobstart",
        "admit admitted admission adm admsn admi entry scheduled dispatch dispatched launch",
        "starting beginning inroom roomin serstart startservice servicebegin callstart callstarted answer answered "
        "callanswered connected spellstart episodestart staystart visitstart encounterstart treatmentstart roomed "
        "intervalstart",
    ),
    "end": (
        "end ended finish finished out icuout icudischarge icudisch serviceend jobend stop stopped complete "
        "completed completion",
        "discharge discharged disch dischg dsch dis departure departed exit deletion deleted checkout",
        "ending finishing outroom roomout serexit endservice callend callended hangup disconnect disconnected depart "
        "leave left spellend episodeend stayend visitend encounterend treatmentend",
    ),
    "duration": (
        "duration run running elapsedraw los lengthstay iculos stay service execution exec processing",
        "elapsed wall wallclock wallused walltimeused",
        "handle handling callduration calllength servicelength serviceduration jobduration ser",
        "talk talkduration",
    ),
    "wait": (
        "wait waiting waited waitlength waitduration queue queuewait queueing queuing q",
        "answer toanswer speedanswer delay pending",
    ),
    "estimate": (
        "limit timelimit estimate estimated requestedwall reqwall walltimereq walltimerequested walllimit wclimit hrt",
        "requested req",
    ),
    "job_class": (
        "class jobclass patientclass",
        "acuity acuitylevel triage triagelevel severity carelevel levelcare",
        "jobtype patienttype category",
    ),
}
# A moment's name may follow one of these, as in bed_in. That ranks below every name above.
_SETTING = re.compile(r"^(?:ed|icu|hospital|hosp|bed|ward|unit|patient|consultation|consult|call|task|job|visit)")
# Wordier names of lengths of time, such as "Duration of Stay" or "minutes_in_queue". They too rank below the rest.
_LEADING_UNITS = ("seconds", "secs", "minutes", "mins", "hours", "hrs", "days")
_PLACE = "(?:hospital|hosp|icu|ed|ward|unit|bed|room)"
_RUN = "(?:run(?:time)?|wall(?:time|clock)?|duration|time)"
_ASKED_TIME = "(?:req|requested|request|estimated|estimate|est|expected|max|limit)"
_WORDY = {
    role: re.compile(
        rf"(?:{'|'.join(_LEADING_UNITS)}|total|actual|job|task|call|patient|customer|time|duration|length|spent|of)*"
        rf"(?:{core})(?:time|duration|length|total|actual)*"
    )
    for role, core in {
        "duration": rf"{_PLACE}?(?:stay(?:ed)?|los|lengthstay)(?:in)?{_PLACE}?|in(?:{_PLACE}|service)|{_PLACE}duration"
        "|(?:visit|treatment|procedure|session|case)(?:duration|length)|duration|run|service|execution|handle|talk",
        "wait": "(?:queue)?wait(?:ing|ed)?(?:inqueue|tobeseen)?|inqueue|queue?(?:ing|d)?(?:duration|delay)",
        "estimate": f"{_ASKED_TIME}{_RUN}|{_RUN}{_ASKED_TIME}|{_ASKED_TIME}{_RUN}?limit",
    }.items()
}
ANSWERS = ("answer", "answered", "callanswered", "connected")
_COUNT = r"(?:num(?:ber)?(?:of)?|no?(?:of)?|count|alloc(?:ated)?|assigned|needed|required)*"
_ASKED = r"(?:req|request(?:ed|s)?)"
_GPUS, _CPUS = "gpus?", "(?:v?cpus?|(?:cpu)?cores|processors|procs|slots)"


def _counted(things: str) -> str:
    return f"{_COUNT}(?:{things}){_COUNT}"


def _asked_for(things: str) -> str:
    return f"{_COUNT}{_ASKED}{_counted(things)}|{_counted(things)}{_ASKED}"


# Whole names, so that a time or a total of these (CPUTime, gpu_hours) is none of them. The first outranks the rest.
_NEEDS = (
    _counted("needs?|servers|nurses?"),
    _counted(_GPUS),
    _counted(_CPUS),
    _asked_for(_GPUS),
    _asked_for(_CPUS),
    _counted("resources"),
    _asked_for("resources|servers|nurses"),
    _counted("nodes"),
    _asked_for("nodes"),
    "(?:staff|beds|agents)(?:needed|required)",
)
_THINGS = {"gpu": _GPUS, "cpu": _CPUS, "nodes": "nodes?", "nurses": "nurses?", "beds": "beds?"}
_FILLER = re.compile(r"^(?:datetime|date|time)|(?:datetime|timestamp|dttm|date|time)$")
_FILLER_WORDS = {"at", "of", "on", "dt", "tm", "dtm", "ts", "hh", "mm", "ss", "utc", "local", "epoch", "unix"}
_FILLER_WORDS |= {"date", "time", "datetime", "timestamp"}


def folded(text: object) -> str:
    """Text without the differences of case and spacing that people do not mean."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def key(name: object) -> str:
    return re.sub(r"[\W_]+", "", folded(name))


def words(name: object) -> list[str]:
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))))


def unit_in(name: object) -> float | None:
    """Seconds per unit, for names such as ``los_days`` or ``Duration (min)``."""
    parts = words(name)
    if key(name) in ("elapsedraw", "timelimitraw"):  # Slurm's
        return 1.0 if key(name) == "elapsedraw" else SECONDS["min"]
    if parts[-2:] in (["hh", "mm"], ["mm", "ss"]):
        return SECONDS["h" if parts[-2] == "hh" else "min"]
    if len(parts) > 1 and parts[-1] not in SECONDS and parts[0] in _LEADING_UNITS:
        return SECONDS[parts[0]]
    return SECONDS.get(parts[-1]) if len(parts) > 1 else None


def stem(name: object) -> str:
    """Without units and words for time. It is empty for a name such as ``Date``."""
    parts = words(name)
    if len(parts) > 1 and parts[-1] in SECONDS:
        parts = parts[:-2] if parts[-2] == "in" and len(parts) > 2 else parts[:-1]
    return _FILLER.sub("", "".join(word for word in parts if word not in _FILLER_WORDS))


def rank(name: object, role: str, loosely: bool = False) -> int | None:
    """How usual the name is for this role, from 0; None if it is not a name for it.

    ``loosely`` allows a setting, and the wordier names of a duration.
    """
    if role == "need":
        return next((i for i, shape in enumerate(_NEEDS) if re.fullmatch(shape, key(name)[:60])), None)
    whole = stem(name)
    spellings = [whole, _SETTING.sub("", whole)] if loosely and role in ("arrival", "start", "end") else [whole]
    found = (spelling in line.split() for spelling in spellings for line in _NAMES[role])
    is_wordy = role in _WORDY and (loosely or role != "duration") and _WORDY[role].fullmatch(whole[:60])
    return next((i for i, is_there in enumerate(found) if is_there), len(_NAMES[role]) if is_wordy else None)


def may_count_servers(name: object) -> bool:
    """Also node_num, which is too often a node's own number to be taken unasked."""
    return rank(name, "need") is not None or bool(re.fullmatch(_counted("node|core"), key(name)[:60]))


def thing_counted(name: object) -> str | None:
    """The usual name of the resource, if it is a usual one: "cpu" for ``num_cores``."""
    return next((thing for thing, shape in _THINGS.items() if _rank_among(name, shape) is not None), None)


def rank_for(name: object, resource: str) -> int | None:
    """How plainly a column is named for the need of this resource, from 0; None if it is not."""
    if key(name) == key(resource):
        return 0
    return _rank_among(name, _THINGS.get(thing_counted(resource) or "", key(resource).removesuffix("s") + "s?"))


def _rank_among(name: object, things: str) -> int | None:
    shapes = (_counted(things), _asked_for(things))
    return next((i for i, shape in enumerate(shapes, 1) if re.fullmatch(shape, key(name)[:60])), None)


def counts_gpus(name: object) -> bool:
    return rank(name, "need") is not None and "gpu" in key(name)


def recognised(names: Iterable[object], options: Options) -> int:
    """How many of these would be understood as column names. It tells a header from a title."""
    given = {key(name) for name in options.columns}
    short = [name for name in names if len(str(name)) < 100]
    roles = (*_NAMES, "need")
    return sum(
        key(name) in given or any(rank(name, role, loosely=True) is not None for role in roles) for name in short
    )
