"""A reading, held against the columns that it did not use. Each check gives a warning with the option to paste."""

import re

import numpy as np
import pandas as pd

from qbench.logs import names
from qbench.logs.log import Log
from qbench.logs.options import NONE, pasted
from qbench.logs.raw import RawLog
from qbench.logs.spare import Spare
from qenv.support.diagnostics import Diagnostic, Severity
from qenv.support.errors import quoted
from qenv.support.units import DAY, HOUR, spelled

_NOTABLE = 0.05  # of the time or the work
_UNITS = (1e-3, 1.0, 60.0, HOUR, DAY)
_IN_SERVICE = re.compile(r"(total)?(talk|handle|handling|service|run)(duration|length)?")
_AFTERWARDS = "wrap(up)?|acw|(after|post)call(work)?|clean(up|ing)|turnover|teardown"
_ADDED = re.compile(rf"(total|agent|call|room|bed)?({_AFTERWARDS}|setup)(duration|length)?")
_HOLD = re.compile(r"(total|agent|call)?(on)?(hold|held)(duration|length)?")
# A length of time that is named for one of these, and seldom agrees, is that of another stage.
_STAGES = {"hospital", "hosp", "icu", "ed", "ward", "procedure", "treatment"}
_NOT_SERVICE = re.compile("updat|modif|creat|record|sched|plan|expect|book|due|deadline|shift|birth|triage")
_REQUEST = re.compile(r"\w*(wall|limit|req|max|estimat|plan|book|expect|alloc|reserv|sched)\w*")
_ARRIVALS = "calls?|contacts|chats|arrivals|patients|visits|admissions|attendances|jobs|requests|tickets|customers"
_ARRIVALS += "|interactions"
_TALLY = "n|no|num|number|count|acd|total|volume|offered|received|presented|incoming|inbound|handled|answered"
_COUNT = re.compile(rf"({_TALLY}|{_ARRIVALS}|arrival|patient|visit|job){{1,3}}(?<!^no)|nc[oh]|freq(uency)?")
_GPU_SHARE = re.compile(r"(?=.*gpu)(gpus?|req|request(ed)?|per|milli|frac(tion)?|share|portion|percent(age)?|pct)+")


def diagnose(log: Log, raw: RawLog) -> tuple[Diagnostic, ...]:
    """Only for plain tables: a format says what its columns mean."""
    if raw.status is not None:
        return ()
    spare = Spare(log, raw)
    found = {"counted-rows": _counts(spare), "midnight": _midnights(log), "gpu-share": _gpu_shares(spare)}
    if len(spare.jobs) and not log.options.id:  # A job of several rows has other times than any of them.
        request = _request(spare)
        if request:
            log.notes.append(
                f"If {quoted(request)} is the time that was requested, give {pasted('estimate', request)}."
            )
            spare.names.remove(request)
        found["other-start"] = _later_start(spare)
        found["other-duration"] = _stated_duration(spare) if not found["other-start"] else None
        found["other-wait"] = _stated_wait(spare)
        found["longer-service"] = _added_time(spare) or _enclosing_times(spare)
    return tuple(Diagnostic(code, Severity.WARNING, text) for code, text in found.items() if text)


def _counts(spare: Spare) -> str | None:
    """A report by interval has as many rows for each, at equal steps, and a column of counts."""
    rows = spare.log.jobs["arrival"].value_counts().sort_index()
    steps = pd.Series(np.diff(rows.index)).round()
    if len(rows) < 3 or not (_is_mostly_one_value(rows) and _is_mostly_one_value(steps)):
        return None
    for name in spare.named(_COUNT):
        counts = spare.numbers(name).dropna()
        is_serial = counts.sort_values().diff().eq(1).iloc[1:].all()
        is_id = is_serial or re.fullmatch("(arrival|patient|visit|job|call)(no|num|number)", names.key(name))
        if counts.mean() > 1.5 and not (counts % 1).any() and not is_id and not names.unit_in(name):
            return (
                f"Each row was read as one job, but rows come every {spelled(steps.mode()[0])} and the column "
                f"{quoted(name)} averages {counts.mean():,.3g}. If it counts arrivals, demand is understated as many "
                "times. Export one row per job, or write the counts into the scenario as its arrival rates."
            )
    return None


def _is_mostly_one_value(values: pd.Series) -> bool:
    return bool(values.value_counts(normalize=True).iloc[0] > 0.6)


def _midnights(log: Log) -> str | None:
    """Where 00:00:00 may be a marker, but is too rare to be read as one, or no other time in its rows can tell."""
    clock = log.jobs["arrival"] % DAY
    wait = log.jobs["wait"]
    zeros = int((clock == 0).sum())
    others = clock[clock != 0].value_counts()
    if not log.calendar or zeros < 3 * np.max(others.to_numpy(), initial=1):
        return None
    # Whole days of waiting come from two columns of dates alone.
    waited = wait[(clock == 0) & (wait % DAY > 0)]
    if "start" in log.columns and waited.sum() > wait.sum() / 2 and waited.median() > HOUR:
        return (
            f"{zeros:,} jobs arrive at exactly midnight, and have {waited.sum() / wait.sum():.0%} of all the waiting. "
            "If 00:00 stands for an unknown time, those waits are false: empty those cells, or give --arrival none."
        )
    if len(others) < 3 or zeros < _NOTABLE * len(clock):
        return None
    return (
        f"{zeros:,} jobs arrive at exactly midnight, and at most {others.max():,} at any other time. If 00:00 stands "
        "for an unknown time, that peak is false: fill those cells, or name another column with --arrival."
    )


def _gpu_shares(spare: Spare) -> str | None:
    role = next((role for role in spare.log.needs.values() if names.counts_gpus(spare.log.columns[role])), None)
    if role is None:
        return None
    need = spare.log.columns[role]
    resource = role.partition(":")[2]
    for name in spare.named(_GPU_SHARE):
        if names.rank(name, "need") is not None:
            continue
        shares = spare.numbers(name)
        work = spare.jobs[role] * spare.jobs["duration"]
        whole = 1000 if "milli" in names.key(name) else 1 if shares.max() <= 1 else 100
        part = shares.between(0, whole, inclusive="neither")
        saved = (work * (1 - shares / whole))[part].sum()
        if shares.max() <= whole and saved > _NOTABLE * work.sum():
            formula = (f"{resource}=" if resource else "") + f"{need}*{name}" + (f"/{whole}" if whole > 1 else "")
            return (
                f"By the column {quoted(name)}, {part.mean():.0%} of the jobs use a part of a GPU, and each counts as "
                f"a whole one. If they share GPUs, the work is {saved / work.sum():.0%} less: give "
                f"{pasted('need', formula)}."
            )
    return None


def _request(spare: Spare) -> str | None:
    """A column of round times that are longer than the durations."""
    if "estimate" in spare.log.columns or spare.log.options.estimate:
        return None
    ran = spare.jobs["duration"]
    for name in spare.named(_REQUEST):
        if names.stem(name) == names.key(name) and not re.search("wall|duration", names.key(name)):
            continue  # Nothing says that it is a time.
        for asked in (spare.lengths(name, unit) for unit in (None, 1.0, 60.0, HOUR)):
            covers = (ran <= 1.05 * asked + 60) & (asked % 60 == 0)
            if covers.mean() > 0.9 and 1.1 * ran.mean() < asked.mean():
                return name
    return None


def _later_start(spare: Spare) -> str | None:
    """Without a start, a time between the arrival and the end may be one, whatever its name."""
    log = spare.log
    if log.options.start or not log.calendar or log.columns.keys() & {"start", "duration", "wait"}:
        return None
    for name, after in spare.moments.items():
        if after.between(0, spare.jobs["duration"][after.index], inclusive="left").mean() > 0.7 and (after > 0).any():
            return f"If the column {quoted(name)} says when service began, give {pasted('start', str(name))}."
    return None


def _stated_duration(spare: Spare) -> str | None:
    log = spare.log
    ran = spare.jobs["duration"]
    if log.options.duration or names.stem(log.columns.get("duration", "")).startswith("handl"):
        return None
    for name in () if log.options.end else spare.named(_IN_SERVICE):  # A call's whole length includes its wait.
        if 0 < (mean := spare.lengths(name).mean()) < (1 - _NOTABLE) * ran.mean():
            return (
                f"Durations average {spelled(ran.mean())}, and the column {quoted(name)} only {spelled(mean)}. "
                f"If that is the time in service, give {pasted('duration', name)}."
            )
    if "duration" in log.columns:
        return _beyond_the_end(spare)
    for name in () if log.options.end else spare.ranked("duration"):
        if found := _disagreement(spare, name, ran, ran + spare.jobs["wait"]):  # A stay may count from the arrival.
            return f"{found} If the column is right, give {pasted('duration', name)}."
    return None


def _beyond_the_end(spare: Spare) -> str | None:
    """Beside a duration, the end has no say. But no job is served for longer than it is there."""
    end = spare.log.columns.get("end", "")
    if not end or end not in spare.moments:
        return None
    there = spare.moments[end].dropna()
    ran = spare.jobs["duration"][there.index]
    excess = ran - there
    far = excess[excess > _step(ran) + _step(there)]
    if not far.sum() > _NOTABLE * ran.sum():
        return None
    return (
        f"By the column {quoted(spare.log.columns['duration'])}, {len(far) / len(ran):.0%} of the jobs are served past "
        f"their end, such as in row {far.idxmax()}. Check its unit. If the ends are right, give {pasted('end', end)}."
    )


def _stated_wait(spare: Spare) -> str | None:
    if not {"arrival", "start"} <= spare.log.columns.keys() or spare.log.options.wait:
        return None
    for name in spare.ranked("wait"):
        if found := _disagreement(spare, name, spare.jobs["wait"]):
            return f"{found} If the column is right, give {pasted('wait', name)} {pasted('start', NONE)}."
    return None


def _disagreement(spare: Spare, name: str, derived: pd.Series, other: pd.Series | None = None) -> str | None:
    """A sentence, if the column differs from ``derived``, and from ``other``, by more than rounding explains."""
    stated = _in_the_likeliest_unit(spare, name, derived).where(derived.notna()).dropna()
    derived = derived[stated.index]
    gap = np.fmin((stated - derived).abs(), np.inf if other is None else (stated - other[stated.index]).abs())
    far = gap[gap > _step(stated) + _step(derived) / 2 + 0.02 * stated]
    if not far.sum() > _NOTABLE * max(derived.sum(), stated.sum()):
        return None
    if len(far) > 0.75 * len(stated) and _STAGES & set(names.words(name)):
        return None
    row = far.idxmax()
    return (
        f"The column {quoted(name)} disagrees with the times in {len(far) / len(stated):.0%} of the rows: it averages "
        f"{spelled(stated.mean())}, and they give {spelled(derived.mean())}. In row {row} it has "
        f"{spelled(stated[row])}, and they give {spelled(derived[row])}."
    )


def _in_the_likeliest_unit(spare: Spare, name: str, derived: pd.Series) -> pd.Series:
    """Numbers without a unit get the one in which most are near ``derived``, or else are unknown."""
    if names.unit_in(name):
        return spare.lengths(name)

    def share_near(stated: pd.Series) -> float:
        return float(((stated - derived).abs() <= derived / 4)[derived > 0].mean())

    best = max((spare.lengths(name, unit) for unit in _UNITS), key=share_near)
    return best if share_near(best) > 0.5 else best.where(spare.numbers(name).isna())


def _step(seconds: pd.Series) -> float:
    """That to which they were rounded."""
    return next((step for step in (DAY, HOUR, 60.0) if not (seconds.dropna() % step).any()), 2.0)


def _added_time(spare: Spare) -> str | None:
    """Such as wrap-up. A hold lies within a call, so only talk time leaves it out."""
    chosen = spare.log.columns.get("duration", "")
    ran = spare.jobs["duration"].mean()
    if "+" in chosen or "handl" in names.stem(chosen):
        return None

    def means(shape: re.Pattern[str]) -> dict[str, float]:
        found = {name: spare.lengths(name, None if chosen else 1.0).fillna(0).mean() for name in spare.named(shape)}
        return {name: mean for name, mean in found.items() if 0 < mean < 5 * ran}

    parts, holds, later = means(_IN_SERVICE), means(_HOLD), means(_ADDED)
    added = holds | later if "talk" in names.stem(chosen) else later
    extra = sum(added.values())
    is_included = any(part + extra <= 1.01 * ran for part in parts.values())
    if extra <= _NOTABLE * ran or is_included:
        return None
    talk = [name for name in parts if "talk" in names.stem(name)]
    terms = [chosen, *added] if chosen else [talk[0], *holds, *later] if talk else []
    way = f"give {pasted('duration', '+'.join(terms))}" if terms else "add it to the ends in the file"
    return (
        f"Durations average {spelled(ran)}, without the {spelled(extra)} in {' and '.join(map(quoted, added))}. "
        f"If a server is busy for that time too, {way}."
    )


def _enclosing_times(spare: Spare) -> str | None:
    """Such as a patient's time in the room, around that of the operation."""
    log = spare.log
    if "duration" in log.columns or log.options.end:
        return None
    times = spare.moments[[name for name in spare.moments if not _NOT_SERVICE.search(names.key(name))]]
    jobs = spare.jobs.loc[times.index]
    ran = jobs["duration"]

    def nearest(margins: pd.DataFrame) -> tuple[str, float] | None:
        """The column that lies a little outside nearly every job, and by how much."""
        means = margins.mean()[((margins >= 0).mean() > 0.9) & (margins.quantile(0.5) > 0)]
        means = means[means < 2 * ran.mean()]
        return (str(means.idxmin()), float(means.min())) if len(means) else None

    in_system = times.columns[times.add(jobs["wait"].fillna(np.inf), axis=0).ge(0).mean() > 0.9]
    before, after = nearest(-times[in_system]), nearest(times.sub(ran, axis=0))
    if after is None or (before is None and not re.search(_AFTERWARDS, names.key(after[0]))):
        return None
    whole = ran.mean() + after[1] + (before[1] if before else 0)
    if whole < (1 + _NOTABLE) * ran.mean():
        return None
    first = "start" if "start" in log.columns else "arrival"
    span = f"from {quoted(before[0] if before else log.columns[first])} to {quoted(after[0])}"
    options = f"{pasted(first, before[0])} " if before else ""
    return (
        f"Durations average {spelled(ran.mean())}, and the time {span} averages {spelled(whole)}. "
        f"If a server is held for all of that, give {options}{pasted('end', after[0])}."
    )
