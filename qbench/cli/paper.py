"""``qbench paper``."""

from pathlib import Path
from typing import Annotated

import typer

from qbench.cli import terminal
from qbench.cli.options import (
    Json,
)


def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for plots, tables and the page.")],
    figure: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="3 and 5 to 13 are the paper's; 14 (scaling) and 15 (PPO) are ours."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Use fewer points.")] = False,
    json: Json = False,
) -> None:
    """Recompute the paper's experiments, and set each of its claims beside our number.

    Without --figure, it makes the figures that the folder does not hold yet.

    Example: qbench paper --quick --out runs/paper
    """
    with terminal.working(resumable=True) as progress:
        from qbench.api.paper import PAGE, run
        from qbench.support.paths import check_output

        check_output(out, folder=True)
        result = run(out, figure or (), quick, progress)
    if json:
        claims = {key: [claim._asdict() for claim in rows] for key, rows in result.claims.items()}
        terminal.show_json(vars(result) | {"claims": claims, "page": str(out / PAGE)})
        return
    for words, figures in (
        ("Made", result.made),
        ("Kept", result.kept),
        ("Left out, for want of the rl extra,", result.needs_rl),
    ):
        if figures:
            terminal.show(f"{words} {'figures' if len(figures) > 1 else 'figure'} {', '.join(map(str, figures))}.")
    terminal.show(f"Open {out / PAGE}")
