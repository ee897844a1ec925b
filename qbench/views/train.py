"""A finished training run as a table and JSON."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from qbench.studies.compare import Comparison
from qbench.views import compare
from qbench.views.text import Block, Table, warned

if TYPE_CHECKING:
    from agents import Agent


def blocks(agent: "Agent", graded: Comparison, out: Path) -> list[Block]:
    last = agent.curve[-1]
    table = compare.table(graded)
    shown = [i for i, title in enumerate(table.header) if not title.startswith("above best")]
    origin = "" if agent.training.start else " from scratch"  # The method names a warm start.
    return [
        f"Trained{origin} for {last.steps:,} steps in {last.seconds:.0f} s, "
        f"with {agent.training.repaired} repaired actions.",
        Table([table.header[i] for i in shown], [[table.rows[0][i] for i in shown]]),
        compare.method(graded),
        *warned(graded.warnings),
        f"Saved the best checkpoint in {out}, with its learning curve as curve.csv.",
    ]


def to_dict(agent: "Agent", graded: Comparison, out: Path) -> dict[str, Any]:
    last = agent.curve[-1]
    document = compare.to_dict(graded)
    run = {"out": str(out), "steps": last.steps, "seconds": last.seconds, "repaired": agent.training.repaired}
    return run | {"start": None} | document["policies"][0] | {"reference": document["reference"]}
