"""Which column gives the need of each resource.

A need's role, and its column in `Log.jobs`, is ``need`` for a single unnamed resource and otherwise ``need:NAME``.
"""

from collections.abc import Sequence

from qbench.logs import formulas, ledger, names
from qbench.logs.columns import Columns
from qbench.logs.formats import slurm
from qbench.logs.log import UNNAMED, Log, need_role
from qbench.logs.options import NONE, Options, pasted
from qbench.logs.raw import UNKNOWN, RawLog
from qenv import InputError
from qenv.support.errors import quoted


def choose(raw: RawLog, options: Options, resources: Sequence[str]) -> dict[str, str]:
    """By role. Without ``resources``, they are those that --need names. One that the log says nothing of is absent."""
    given = _given(raw, options, resources)
    resources = resources or list(given) or [UNNAMED]
    finder = Columns(raw, options)
    found = {}
    for resource in resources:
        if resource in given:
            column = _named(raw, options, given[resource])
        else:
            column = None if resource == UNNAMED and len(resources) == 1 else by_name(raw, options, resource)
            if column is None and len(resources) == 1:
                column = _guess(raw, finder, resource)
        if column:
            found[need_role(resource, resources)] = column
            slurm.require_whole(raw, column)
    return found


def _given(raw: RawLog, options: Options, resources: Sequence[str]) -> dict[str, str]:
    """What --need says, by resource."""
    given: dict[str, str] = {}
    if [text.lower() for text in options.needs] == [NONE] and not raw.places(NONE):
        return dict.fromkeys(resources or [UNNAMED], NONE)
    known = {names.folded(resource): resource for resource in resources}
    for text in options.needs:
        name, equals, column = (part.strip() for part in text.partition("="))
        if not equals or text in raw.names:
            name = _resource_of(text, resources, alone=len(options.needs) == 1)
            column = text
        if not name or not column:
            raise InputError(f"--need {quoted(text)}: must be COLUMN, RESOURCE=COLUMN or RESOURCE=NUMBER")
        if resources and names.folded(name) not in known:
            listed = ", ".join(map(quoted, resources))
            raise InputError(
                f"--need {quoted(text)}: there is no resource {quoted(name)}, only {listed}. "
                f"Each needs a capacity, from fit's {pasted('servers', f'{name}=N')} or the scenario's servers"
            )
        name = known.setdefault(names.folded(name), name)
        if name in given:
            raise InputError(f"--need is given twice for {quoted(name)}: {quoted(given[name])} and {quoted(column)}")
        given[name] = column
    return given


def _resource_of(column: str, resources: Sequence[str], alone: bool) -> str:
    """For a --need that names none."""
    if alone and len(resources) <= 1:
        return resources[0] if resources else UNNAMED
    if fitting := [resource for resource in resources if names.rank_for(column, resource) is not None]:
        return fitting[0]
    raise InputError(
        f"--need {quoted(column)}: with several needs, say which resource each is of, as in --need RESOURCE=COLUMN, "
        "and give each a capacity, as in --servers RESOURCE=N"
    )


def _named(raw: RawLog, options: Options, text: str) -> str | None:
    if raw.places(text):
        return Columns(raw, options).given("need", text)
    if text.lower() == NONE:
        return None
    return formulas.add_product(raw, options, text) or slurm.add_resource(raw, text) or raw.named(text, "--need")


def by_name(raw: RawLog, options: Options, resource: str) -> str | None:
    """The column that is named for it, or Slurm's TRES of that name."""
    usual = raw.roles.get("need")
    if usual and names.rank_for(usual, resource) is not None:
        return usual
    return Columns(raw, options).counting(resource) or slurm.add_resource(raw, resource)


def _guess(raw: RawLog, finder: Columns, resource: str) -> str | None:
    """A lone resource takes the likeliest column, unless that counts another thing, as nurses are not beds."""
    column = finder.guess("need")
    if column is None:
        raw.notes += finder.notes_on_needs()
        return None
    counted, wanted = names.thing_counted(column), names.thing_counted(resource)
    return None if counted and wanted and counted != wanted else column


def drop_needless(log: Log) -> None:
    """A job may need none of some resources. One that was lost may never have been given a need, and has NaN."""
    roles = list(log.needs.values())
    if not roles:
        return
    needs, lost = log.jobs[roles], log.jobs["abandoned"]
    needs = needs.where(needs >= 0)
    is_blank = needs.isna()
    has_none = ~(needs > 0).any(axis=1)
    for resource, role in log.needs.items():
        if (blank := is_blank[role] & ~has_none & ~lost).any():
            log.notes.append(
                f"{blank.sum():,} jobs have nothing in the column {quoted(log.columns[role])}, such as row "
                f"{blank.idxmax()}. They were taken to need no {resource}. If all need the same, give "
                f"{pasted('need', f'{resource}=1')} or the like."
            )
    # A format has the request of a job that never ran, so there 0 means 0.
    unknown = lost & has_none & (is_blank.any(axis=1) | (log.jobs["status"] == UNKNOWN))
    needs = needs.fillna(0).mask(is_blank.mul(lost, axis=0)).mask(unknown, axis=0)
    log.jobs = log.jobs.assign(**needs)
    log.drop(is_blank.all(axis=1) & ~lost, ledger.NO_NEED)
    log.drop((has_none & ~unknown)[log.jobs.index], ledger.NEEDLESS)
