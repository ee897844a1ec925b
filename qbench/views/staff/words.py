"""The findings in sentences."""

from qbench.studies.staff.plans import Shift
from qbench.studies.staff.results import Recommendation, Row, Staffing
from qbench.views import rules, what_if
from qbench.views.staff.headline import CODES, conclusion, lasts, long_run_words
from qbench.views.staff.tables import curve_table, plan_table, time_words
from qbench.views.text import Block, warned
from qenv.scenario.catalog import describe
from qenv.support.errors import quoted


def bottleneck_words(shift: Shift | None, row: Row) -> str:
    if row.outcome.verdict and not row.outcome.verdict.stable:
        return row.outcome.verdict.about("the system")
    if shift:
        return f"the bottleneck is {shift.name}"
    if row.outcome.verdict:
        return "no bottleneck shows: no single addition saves 0.1% beyond the noise"
    return "there is no bottleneck: no single addition saves 0.1%"


def verdict(study: Staffing) -> list[str]:
    advice = study.recommendation
    assert advice is not None
    found = advice.search
    search = (
        f"The search was exhaustive: it tried all {found.total:,} plans in range."
        if found.exhaustive
        else f"The search was not exhaustive: a local search tried {found.tried:,} of {found.total:,} plans in range."
    )
    lines = [search] if study.logged else [search, _fresh_seeds(study, advice)]
    if not advice.meets_targets:
        plans = "No capacity in range" if found.exhaustive else "No capacity tried, the largest in range included,"
        fails = "meets the target. Widen --range or relax the target."
        lines.insert(0, f"{plans} {fails if advice.row.outcome.has_figures else 'is seen to keep up. Widen --range.'}")
    if advice.at_edge and advice.meets_targets:
        lines.append(f"At the edge of the range: {'; '.join(s.name for s in advice.at_edge)}. Try a wider --range.")
    return [*lines, f"Under that plan {bottleneck_words(advice.bottleneck, advice.row)}."]


def _fresh_seeds(study: Staffing, advice: Recommendation) -> str:
    text = "The figures come from fresh seeds that the search did not use."
    if not study.targets:
        now, then = (row.outcome.cost.mean + row.price for row in (study.current, advice.row))
        if advice.row.plan != study.current.plan and then >= now:
            return f"{text} They show no saving over today's plan: keep that, or raise --episodes."
        return text
    if not advice.meets_targets:
        return text
    if advice.scarce:
        return f"{text} They do not confirm the target: too few jobs became {' or '.join(map(quoted, advice.scarce))}."
    if not advice.confirmed:
        return f"{text} On them the target is narrowly missed: raise --episodes, or add capacity."
    if not lasts(study):
        return f"{text} They meet the target within the horizon only."
    return f"{text} They confirm the target{'' if advice.is_sure else ', though it lies within their 95% interval'}."


def method(study: Staffing) -> str:
    scenario = study.scenario
    periods = "" if scenario.period_seconds else " Waits are in periods."
    costs = f"Costs and prices are for {scenario.horizon:,} periods"
    if scenario.period_seconds:
        costs += f" ({time_words(study, scenario.horizon)})"
    changed = f" The figures are for {what_if.described(study.what_if, scenario)}." if study.what_if else ""
    if study.logged:
        how = "with 95% intervals from blocks of time"
        return f"Each row replays the logged jobs under {study.policy}, {how}. {costs}.{changed}"
    how = f"{study.episodes:,} episodes a row, with 95% intervals"
    if scenario.long_run:
        how = f"until steady state, with 95% intervals. {costs}"
    return f"Simulated {'job by job ' if study.is_job_level else ''}under {study.policy}, {how}.{periods}{changed}"


def reading(study: Staffing) -> list[str]:
    if study.logged is None:
        return []
    from qbench.views import log as log_view  # It needs pandas, which is slow to import.

    return log_view.reading(study.logged.log)


def winner(study: Staffing) -> list[str]:
    return rules.winner("The best rule found for today's capacity", study.tuned, study.scenario, bool(study.logged))


def blocks(study: Staffing, source: str | None) -> list[Block]:
    system = describe(study.scenario)
    found: list[Block] = [
        f"{source}: {system}" if source else system,
        *reading(study),
        method(study),
        *winner(study),
        *(curve_table(study, resource) for resource in study.curves),
        f"Today {bottleneck_words(study.bottleneck, study.current)}.",
    ]
    warnings = warned(dict.fromkeys(each.text for each in study.diagnostics if each.code not in CODES))
    if study.recommendation is None:
        hint = "For a recommendation, give --price, --max-wait, --within or --max-lost."
        found += [plan_table(study)] if study.before else []
        return [*found, hint, *long_run_words(study), *warnings, "", *conclusion(study)]
    found += [plan_table(study), *verdict(study), *warnings, "", *conclusion(study)]
    return found if study.recommendation.meets_targets else [*found, *long_run_words(study)]
