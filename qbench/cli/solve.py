"""``qbench solve``."""

import warnings
from typing import Annotated

import typer

from qbench.cli import terminal
from qbench.cli.options import Json, LongRun, Source, Tolerance


def solve(
    source: Source,
    period: Annotated[int | None, typer.Option(help="Map this period; the middle one by default.")] = None,
    tolerance: Tolerance = None,
    long_run: LongRun = False,
    json: Json = False,
) -> None:
    """Find the optimal policy exactly, and show what it does.

    Example: qbench solve two-server --period 48
    """
    with terminal.working() as progress:
        from qbench.studies import solve as study
        from qbench.studies.real_time import about_costs, about_keys
        from qbench.views import solve as view
        from qenv import ResultWarning
        from qenv.periods.policy import checked_period
        from qenv.scenario.catalog import load_scenario, with_objective
        from qenv.scenario.model import model_of

        scenario = with_objective(load_scenario(source), long_run)
        period = checked_period(model_of(scenario), scenario.periods // 2 if period is None else period, "--period")
        for diagnostic in (*about_costs(scenario), *about_keys(scenario)):
            warnings.warn(diagnostic.text.removesuffix("."), ResultWarning, stacklevel=1)
        result = study.solve(scenario, period, tolerance, progress)
    if json:
        terminal.show_json({"scenario": source} | view.to_dict(result))
    else:
        terminal.show(*view.blocks(result, source))
