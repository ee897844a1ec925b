"""``qbench stability``."""

from typing import Any

from qbench.cli import terminal
from qbench.cli.options import (
    Json,
    Plot,
    Source,
)


def stability(source: Source, plot: Plot = None, json: Json = False) -> None:
    """Say whether any policy is stable in the long run, and by what margin.

    For two classes it also draws the maximum stability region.

    Example: qbench stability awkward-fit --plot region.png
    """
    with terminal.working():
        from baselines import region
        from qbench.support.paths import check_plot
        from qbench.views import stability as view
        from qenv import load_scenario

        scenario = load_scenario(source)
        check_plot(plot, source)
        if reason := region.why_not_defined(scenario):
            verdict = f"The stability region has no meaning for this scenario: {reason}. Try qbench staff."
            document: dict[str, Any] = {"applies": False, "verdict": verdict}
            blocks: list[Any] = [verdict]
        else:
            result = region.stability(scenario)
            corners = region.stability_region(scenario) if plot or len(scenario.classes) == 2 else None
            document = view.to_dict(scenario, result, corners)
            blocks = view.blocks(scenario, result, corners)
            if plot and corners is not None:
                view.write_plot(plot, scenario, result, corners)
                blocks.append(f"Wrote {plot}")
    if json:
        terminal.show_json(document)
    else:
        terminal.show(*blocks)
