"""Slurm's conventions, for any table that has the columns of ``sacct``."""

import re
from collections.abc import Callable, Iterable

import pandas as pd

from qbench.logs import ledger, values
from qbench.logs.cells import TEXT, as_text, sample
from qbench.logs.names import folded, key
from qbench.logs.options import Options
from qbench.logs.raw import ENDED, NEVER_RAN, RUNNING, UNKNOWN, RawLog
from qenv import InputError
from qenv.support.errors import quoted

KIND = "Slurm accounting"
EXPORT = (
    "sacct --allusers --allocations --duplicates --parsable2 --starttime now-90days "
    "--format JobID,User,Submit,Eligible,Start,End,Elapsed,Timelimit,State,NCPUS,AllocTRES,ReqTRES,Partition,NodeList "
    "> jobs.txt"
)
_OWN_FIELDS = {"jobid", "jobidraw", "ncpus", "alloccpus", "reqcpus", "alloctres", "reqtres", "nnodes", "allocnodes"}
_OWN_FIELDS |= {"elapsedraw", "timelimit", "timelimitraw", "nodelist", "cputime", "cputimeraw", "exitcode", "jobname"}
_COMMON_FIELDS = {"submit", "eligible", "start", "end", "elapsed", "state", "partition", "account", "user", "qos"}
_UNMISTAKABLE = {"jobidraw", "alloctres", "reqtres", "elapsedraw", "timelimitraw"}
_RENAMED = {field: (f"{field}time", f"time{field}") for field in ("submit", "eligible", "start", "end")}
_RENAMED |= {"state": ("jobstate", "status")}
_OF_JOBS_ONLY = ("user", "partition", "qos", "uid", "group", "priority")
_IN_SERVICE = ("RUNNING", "SUSPENDED", "R", "S")
_WAITING = ("PENDING", "PD", "REQUEUE_HOLD")
_OVER = (
    r"(?:BOOT_F|CANCEL|COMPLET|DEADLINE|FAILED|NODE_F|OUT_OF|PREEMPT|REQUEUE|REVOKED|TIMEOUT"
    r"|(?:BF|CA|CD|DL|F|NF|OOM|PR|RQ|RV|TO)$)"
)
_TRES_NAMES = {"memory": "mem", "ram": "mem", "nodes": "node"}
_WITHDRAWN = ("CANCELLED", "CA", "DEADLINE", "REVOKED")


def is_sacct(names: Iterable[str]) -> bool:
    found = {folded(name) for name in names}
    own = found & _OWN_FIELDS
    common = found & _COMMON_FIELDS
    return (bool(own) and len(own | common) >= 3) or {"submit", "elapsed", "state"} <= common


def delimiter_of(head: list[str]) -> str | None:
    """``--delimiter`` takes any text: it is what stands between the fields of the header."""
    field = "|".join(sorted(_OWN_FIELDS | _COMMON_FIELDS, key=len, reverse=True))
    for line in (line for line in head if '"' not in line and len(line) < 5000):
        for match in re.finditer(rf"(?i)(?>{field})(?=(.{{1,20}}?)(?:{field}))", line):
            names = line.removesuffix(match[1]).split(match[1])
            if all(name.isalnum() for name in names) and is_sacct(names):
                return match[1]
    return None


def is_renamed(raw: RawLog) -> bool:
    """Scripts turn JobID into job_id, as any table may have it. Then it takes a field or a value that is Slurm's."""
    if _UNMISTAKABLE & set(map(key, raw.names)):
        return True
    for field, shape in (("jobid", r"\d[\d_+]*\.(?:batch|extern)"), ("state", r"CANCELLED by \d+")):
        text = _column(raw, field)
        if text is not None and text.str.fullmatch(shape).any():
            return True
    return False


def apply_conventions(raw: RawLog, options: Options) -> None:
    raw.is_slurm = True
    _drop_steps(raw, options)
    if state := _field(raw, "state"):  # Without the "by 7001" of a cancellation, or the mark of a cut.
        raw.put(state, raw.text(state).str.replace(r"(?i)(?: by \d*| by?| )?\+?$", "", regex=True))
    _drop_repeats(raw)
    _count_resources(raw)
    _check_for_cuts(raw)
    raw.status = _status(raw)
    roles = {
        "arrival": _arrivals(raw, options),
        "duration": raw.first_of("elapsedraw") or _elapsed(raw),
        "need": raw.first_of("ncpus", "alloccpus", "cpu", "reqcpus"),
        "estimate": raw.first_of("timelimit", "timelimitraw"),
        "user": raw.first_of("user", "username", "uid", "userid"),
        "wait": None if _field(raw, "start") else raw.first_of("planned", "reserved"),
    }
    raw.roles |= {role: name for role, name in roles.items() if name}
    if options.abandoned and (need := roles["need"]):
        _fill_unallocated(raw, need, never=raw.status == NEVER_RAN)


def _fill_unallocated(raw: RawLog, need: str, never: pd.Series) -> None:
    """A job that never ran was allocated nothing, so it needs what it asked for."""
    cpus = raw.text(need)
    for field in ("reqcpus", "cpu"):
        if (asked := _column(raw, field)) is not None:
            cpus = cpus.mask(never & cpus.isin(("", "0")), asked)
    unknown = never & cpus.isin(("", "0"))
    if unknown.any() and not never.all():
        usual = cpus[~never].mode().iloc[0]
        cpus = cpus.mask(unknown, usual)
        raw.notes.append(
            f"{unknown.sum():,} jobs that never ran show no CPUs, and were given the commonest number, {usual}. "
            "For their own, export ReqTRES too."
        )
    raw.put(need, cpus)


def _field(raw: RawLog, *keys: str) -> str | None:
    return raw.first_of(*keys, *(other for name in keys for other in _RENAMED.get(name, ())))


def _column(raw: RawLog, *keys: str) -> pd.Series | None:
    name = _field(raw, *keys)
    return None if name is None else raw.text(name)


def _elapsed(raw: RawLog) -> str | None:
    """Unless someone has turned it into numbers of an unknown unit."""
    name = raw.first_of("elapsed")
    return name if name and raw.text(name).str.contains(":").any() else None


def _arrivals(raw: RawLog, options: Options) -> str | None:
    submit, eligible = _field(raw, "submit"), _field(raw, "eligible")
    if submit is None or eligible is None or options.arrival:
        return submit
    submitted, free = raw.text(submit), raw.text(eligible)
    free = free.mask(free.isin(("", "0")), submitted)
    raw.put(eligible, free)
    if held := int((free != submitted).sum()):
        raw.notes.append(
            f"{held:,} jobs were held or depended on others. They arrive at their Eligible time, since they could not "
            f"start before it. To count from submission, give --arrival {submit}."
        )
    return eligible


def _drop_steps(raw: RawLog, options: Options) -> None:
    ids = _column(raw, "jobid", "jobidraw")
    if ids is not None:
        steps = ids.str.fullmatch(r".+\.(?:batch|extern|interactive|[a-z]*\+)")
        numbered = ids.str.fullmatch(r".+\.\d+\+?")
        # A spreadsheet or a script can write job 7 as 7.0.
        if numbered.any() and (raw.kind != KIND or ids.str.endswith(".0").all()):
            numbered &= ids.str.replace(r"\.\d+\+?$", "", regex=True).isin(ids[~steps & ~numbered])
        raw.drop(steps | numbered, ledger.STEP)
        ids = ids[raw.table.index]
    unsure = pd.Series(True, raw.table.index) if ids is None else ids.str.endswith("+")
    if ids is not None and raw.kind != KIND:  # It can also write step 7.0 as 7.
        unsure |= ids.duplicated()
    if unsure.any():
        raw.drop(unsure & _look_like_steps(raw, options, ids), ledger.STEP)


def _look_like_steps(raw: RawLog, options: Options, ids: pd.Series | None) -> pd.Series:
    """Without their ids. A step has no user or partition, seldom a time limit, and was submitted when it started."""
    fields = [text for name in _OF_JOBS_ONLY if (text := _column(raw, name)) is not None and (text != "").any()]
    if fields:
        return pd.concat([text == "" for text in fields], axis=1).all(axis=1)
    names, submit, start = (_column(raw, name) for name in ("jobname", "submit", "start"))
    steps = pd.Series(False, raw.table.index) if names is None else names.isin(("batch", "extern", "interactive"))
    limit = _column(raw, "timelimit", "timelimitraw")
    no_limit = steps & False if limit is None or (limit == "").all() else limit == ""
    if start is not None and submit is not None:
        follows = (submit == start) & (start == start.shift(fill_value=""))
        waited = (submit != start) & (start != "")
        if no_limit.any():  # From 25.05, a step has the limit that srun was given.
            steps = (steps & (submit == start)) | _within_the_job_above(raw, options, waited)
        elif steps.any() or follows.shift(-1, fill_value=False)[waited].mean() > 0.5:
            steps = (steps & (submit == start)) | follows | _within_the_job_above(raw, options, waited)
    steps |= no_limit
    if ids is None and steps.any():
        raw.notes.append(f"With no JobID, steps were told from jobs by guesswork. To be sure, run: {EXPORT}")
    elif ids is not None and names is None and ids.str.endswith("+").any():
        raw.notes.append(f"Some JobIDs are cut off, so steps may have been taken for jobs. To be sure, run: {EXPORT}")
    return steps


def _within_the_job_above(raw: RawLog, options: Options, waited: pd.Series) -> pd.Series:
    """Rows are in the order of submission. One that was submitted after the next job that waited is out of turn."""
    try:
        submit = values.times({"arrival": raw.text(str(_field(raw, "submit")))}, options, raw.delimiter, None, [])[0]
    except InputError:  # It is raised again when the times are read.
        return waited & False
    moments = submit["arrival"]
    return ~waited & (moments > moments.where(waited).bfill())


def _drop_repeats(raw: RawLog) -> None:
    """Exports overlap. A job that was requeued has a row for each run, with another start."""
    ids = _column(raw, "jobidraw", "jobid")
    if ids is None:
        return
    ids = ids[ids.duplicated(keep=False) & (ids != "") & ~ids.str.endswith("+")]
    rows = pd.DataFrame({"id": ids})
    for field in ("cluster", "submit", "start", "end"):
        name = _field(raw, field)
        rows[field] = as_text(raw.cells(name)[ids.index]) if name else ""
    job = ["id", "cluster", "submit"]
    rows = rows.assign(started=rows["start"] != "", ended=rows["end"] != "").sort_values("ended", kind="stable")
    outdated = ~rows["started"] & rows.groupby(job)["started"].transform("any")
    repeats = outdated | rows.duplicated([*job, "start"], keep="last")
    raw.drop(raw.table.index.isin(rows.index[repeats]), ledger.REPEAT)


def _tres(raw: RawLog) -> pd.Series | None:
    """What was allocated, or else what was requested."""
    listed = None
    for name in ("alloctres", "allocgres", "reqtres", "reqgres"):
        if (text := _column(raw, name)) is not None:
            listed = text if listed is None else listed.where(listed != "", text)
    return listed


def _counts(listed: pd.Series, *counters: Callable[[str], str]) -> list[pd.Series]:
    codes, distinct = pd.factorize(listed)
    counts = ([count(cell.replace(";", ",")) for cell in distinct] for count in counters)
    return [pd.Series(own, dtype=TEXT).take(codes).set_axis(listed.index) for own in counts]


def _count_resources(raw: RawLog) -> None:
    """Adds the columns gpu and cpu."""
    if (listed := _tres(raw)) is not None:
        for resource, counts in zip(("gpu", "cpu"), _counts(listed, _gpus, _cpus), strict=True):
            if not raw.first_of(resource) and (resource == "gpu" or (counts != "").any()):
                raw.put(resource, counts)


def add_resource(raw: RawLog, name: str) -> str | None:
    """The name of a new column, if the TRES list this resource: mem, node, gres/gpu:a100, license/matlab or so."""
    if not raw.is_slurm or (listed := _tres(raw)) is None:
        return None
    wanted = _TRES_NAMES.get(folded(name), folded(name))
    entry = re.compile(rf"(?:^|,)(?:\w+/)?(?:gpu:)?{re.escape(wanted)}=(\d+(?:\.\d+)?)([KMGTP]?)(?:,|$)", re.IGNORECASE)

    def amount(cell: str) -> str:
        if not (match := entry.search(cell)):
            return "" if cell.endswith("+") else "0"
        power = " KMGTP".index(match[2].upper() or ("M" if wanted == "mem" else " ")) - 3 * (wanted == "mem")
        return f"{float(match[1]) * 1024.0**power * 1e6:.0f}e-6"  # This reads the same under either decimal mark.

    (counts,) = _counts(listed, amount)
    if counts.isin(("", "0")).all():
        return None
    if wanted == "mem":
        raw.notes.append("Memory is counted in GB, so its capacity must be in GB too.")
    raw.put(name, counts)
    return name


def _check_for_cuts(raw: RawLog) -> None:
    """Fixed-width output has ten characters a field, unless the format asks for more."""
    for field in ("submit", "start", "end"):
        name = _field(raw, field)
        if name and any(re.fullmatch(r"\d{4}-[\d:T-]*\+", cell) for cell in sample(raw.cells(name))):
            raise InputError(f"the times in the column {quoted(name)} are cut off. Run: {EXPORT}")


def require_whole(raw: RawLog, need: str) -> None:
    """Raises if this need is the GPUs, and a cut has hidden them all."""
    if raw.is_slurm and need == "gpu" and (tres := _column(raw, "alloctres", "reqtres")) is not None:
        gpus = raw.text(need)
        if gpus.isin(("", "0")).all() and ((gpus == "") & tres.str.endswith("+")).any():
            raise InputError(f"the column {quoted(tres.name)} is cut off before its GPUs. Run: {EXPORT}")


def _gpus(cell: str) -> str:
    """An entry without a type is the total of those with one. Blank where a cut may have hidden it."""
    whole = cell.rpartition(",")[0] if cell.endswith("+") else cell
    entries = re.findall(r"(?:^|,)(?:gres[/:])?gpu(:[^,=]*?)?[=:](\d{1,9})(?=$|[,(])", whole)
    entries += [(kind, "1") for kind in re.findall(r"(?:^|,)gpu(:[A-Za-z][^,:=]*)?(?=$|,)", whole)]  # --gres=gpu
    total = [int(count) for kind, count in entries if not kind]
    if cell.endswith("+") and not entries and not re.search(r"(?:^|,)(?:mem|node|me?\+|n)", cell):
        return ""
    return str(total[0] if total else sum(int(count) for _, count in entries))


def _cpus(cell: str) -> str:
    match = re.search(r"(?:^|,)cpu=([\d.]+K?)(?:,|$)", cell)
    return match[1] if match else ""


def _status(raw: RawLog) -> pd.Series:
    status, blank = pd.Series(UNKNOWN, raw.table.index), pd.Series("", raw.table.index, dtype=TEXT)
    found = (_column(raw, *keys) for keys in (["state"], ["start"], ["end"], ["elapsedraw", "elapsed"], ["nodelist"]))
    state, start, end, elapsed, nodes = (blank if text is None else text for text in found)
    state = state.str.upper()
    no_time = elapsed.str.fullmatch(r"[0:.]+") | ((elapsed == "") & (start == end) & (start != ""))
    ran = (start != "") & (end != "") & ~no_time  # A run that was requeued can show the state of the next.
    never = (
        (state.isin(_WAITING) & ~ran) | nodes.str.lower().str.startswith("none ") | (state.isin(_WITHDRAWN) & no_time)
    )
    never &= ~(no_time & (nodes != "") & ~nodes.str.lower().str.startswith("none") & ~state.isin(_WAITING))
    if _field(raw, "start"):
        never |= start == ""
    resized = state.isin(("RESIZING", "RS"))  # The run ends, and the job goes on in another row.
    over = state.str.match(_OVER) | resized
    in_service = state.isin(_IN_SERVICE) | (resized & (end == ""))
    return status.mask(over, ENDED).mask(in_service, RUNNING).mask(never, NEVER_RAN)
