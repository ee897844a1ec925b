"""``qbench solve``."""

from typing import Annotated

import typer

from qbench.cli import terminal
from qbench.cli.options import Json, Source, Tolerance


def solve(
    source: Source,
    period: Annotated[int | None, typer.Option(help="Map this period; the middle one by default.")] = None,
    tolerance: Tolerance = None,
    json: Json = False,
) -> None:
    """Find the optimal policy exactly, and show what it does.

    Example: qbench solve two-server --period 48
    """
    with terminal.working() as progress:
        from qbench.studies import solve as study
        from qbench.views import solve as view
        from qenv import load_scenario
        from qenv.support.validation import at, whole

        scenario = load_scenario(source)
        period = at("--period", whole(0, scenario.horizon - 1), scenario.horizon // 2 if period is None else period)
        result = study.solve(scenario, period, tolerance, progress)
    if json:
        terminal.show_json({"scenario": source} | view.to_dict(result))
    else:
        terminal.show(*view.blocks(result, source))
