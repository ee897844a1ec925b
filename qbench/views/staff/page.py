"""The page behind ``qbench staff --report``."""

from pathlib import Path

from qbench.studies.evaluation.outcome import COST, Metric
from qbench.studies.replay.occupancy import Occupancy
from qbench.studies.staff.occupancy import occupancy_under
from qbench.studies.staff.results import Staffing
from qbench.views import charts, clock, plotting
from qbench.views.page import Lead, Section, rule_section, write_page
from qbench.views.staff import headline, plot, tables, words
from qenv.scenario.catalog import describe


@plotting.styled()
def write_report(path: Path, title: str, study: Staffing) -> None:
    advice, scenario = study.recommendation, study.scenario
    metrics = [*plot.service_metrics(study), *([Metric(COST)] if study.current.price else [])]
    others = "as in the recommended plan" if advice else "as they are today"
    text = f"Each resource's shifts move together here, while the other resources stay {others}."
    sections = [Section("Who is lost", figure=plot.losses(study))] if study.lossy else []
    heading = "Losses against capacity" if study.lossy else "Waiting against capacity"
    several = len({shift.axis for shift in study.shifts}) > 1
    sections.append(Section(heading, text if several else "", figure=plot.curves(study, lambda _: metrics)))
    if advice:
        sections.append(Section("Today and the plan", " ".join(words.verdict(study)), tables.plan_table(study)))
    elif study.before:
        sections.append(Section("Today and the what-if", table=tables.plan_table(study)))
    if lines := words.winner(study):
        sections.append(rule_section(lines))
    row = advice.row if advice else study.current
    occupancy = occupancy_under(study, row)
    under = f"With {tables.plan_words(study.shifts, row)}"
    if isinstance(occupancy, Occupancy):
        resolution = (
            study.logged.log.resolution if study.logged else 0 if scenario.real else scenario.period_seconds or 0
        )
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
    write_page(path, f"Staffing for {title}", Lead(headline.conclusion(study), headline.caveat(study)), sections)
