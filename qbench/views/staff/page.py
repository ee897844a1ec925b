"""The page behind ``qbench staff --report``."""

from pathlib import Path

from qbench.studies.diagnosed import main_caveat
from qbench.studies.replay.occupancy import Occupancy
from qbench.studies.staff.occupancy import occupancy_under
from qbench.studies.staff.results import Staffing
from qbench.views import charts, clock, plotting
from qbench.views.page import Lead, Section, rule_section, write_page
from qbench.views.staff import plot, tables, words
from qenv.scenario.catalog import describe


@plotting.styled()
def write_report(path: Path, title: str, study: Staffing) -> None:
    advice, scenario = study.recommendation, study.scenario
    measures = [*plot.service_measures(study), *([plot.COST] if study.current.price else [])]
    text = "Each resource's shifts move together here, while the other resources stay as they are today."
    sections = [
        Section(
            "Waiting against capacity",
            text if len(study.shifts) > 1 else "",
            figure=plot.curves(study, lambda _: measures),
        )
    ]
    if advice:
        sections.append(Section("Today and the plan", " ".join(words.verdict(study)), tables.plan_table(study)))
    if lines := words.winner(study):
        sections.append(rule_section(lines))
    row = advice.row if advice else study.current
    occupancy, under = occupancy_under(study, row), f"With {tables.plan_words(study.shifts, row)}"
    if isinstance(occupancy, Occupancy):
        resolution = study.logged.log.resolution if study.logged else scenario.period_seconds or 0
        sections.append(clock.occupancy_section(occupancy, under, resolution))
    elif occupancy is not None:
        sections.append(Section("The chance of being full", clock.full_words(under, occupancy)))
    elif row.outcome.has_figures:
        sections.append(Section("Occupancy", "It is not shown where jobs are interrupted, or the log spans no time."))
    sections += [Section(f"Figures by {name}", table=tables.curve_table(study, name)) for name in study.curves]
    sections += [
        Section("Method and warnings", " ".join([*words.reading(study), words.method(study)]), items=study.warnings),
        Section("Scenario", describe(scenario) + ".", charts.scenario_table(scenario)),
    ]
    write_page(path, f"Staffing for {title}", Lead(words.conclusion(study), _main_caveat(study)), sections)


def _main_caveat(study: Staffing) -> str:
    if study.logged:
        return study.logged.caveat
    return main_caveat(
        study.diagnostics,
        "The answer holds for the scenario's rates, with arrivals and durations that are as random as the model takes "
        "them to be. Real bursts or a rise in demand need more capacity.",
    )
