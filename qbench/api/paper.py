"""Running the paper's experiments into a folder, for ``qbench paper``."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from qbench.studies.paper import our_own, theory
from qbench.studies.paper.experiments import EXPERIMENTS
from qbench.studies.paper.machinery import Claim, Point, Results
from qbench.support import export
from qbench.support.progress import Progress, quiet
from qbench.views import paper as view
from qbench.views import plotting
from qenv.support.validation import BadValue, at, check_version

PAGE = "index.html"


@dataclass(frozen=True)
class Outcome:
    made: list[int]
    kept: list[int]  # finished by an earlier run
    needs_rl: list[int]
    claims: dict[str, Sequence[Claim]]


def run(folder: Path, numbers: Sequence[int] = (), quick: bool = False, progress: Progress = quiet) -> Outcome:
    """Make the figures in ``numbers``, or else all that the folder lacks. Each is saved as soon as it is done."""
    for number in numbers:
        if number not in EXPERIMENTS:
            raise BadValue(number, f"must be one of {', '.join(map(str, EXPERIMENTS))}", "--figure")
    tables = {n: table for n in EXPERIMENTS if n not in numbers and (table := _finished(folder, n)) is not None}
    kept = [] if numbers else [n for n, table in tables.items() if quick or not table["quick"].any()]
    needs_rl = [] if numbers or find_spec("sb3_contrib") else [n for n in [our_own.NEEDS_RL] if n not in kept]
    wanted = [n for n in dict.fromkeys(numbers or EXPERIMENTS) if n not in (*kept, *needs_rl)]
    theorems = theory.claims()
    claims = {}
    sections = {}

    def add_to_page(number: int, table: pd.DataFrame) -> None:
        claims[number] = EXPERIMENTS[number].claims(Results(table))
        sections[number] = view.figure_section(EXPERIMENTS[number], table, claims[number])

    def write_page() -> None:
        view.write_paper_page(folder / PAGE, theorems, [sections[number] for number in sorted(sections)])

    progress("Writing the page", None)
    for number, table in tables.items():
        add_to_page(number, table)
    if tables:
        write_page()
    for i, number in enumerate(wanted):
        points = []
        for point in EXPERIMENTS[number].points(quick):
            points.append(point)
            progress(f"Figure {number}: {point.panel}", i / len(wanted))
        table = pd.DataFrame(points, columns=Point._fields).assign(quick=quick)
        plotting.save(view.draw(EXPERIMENTS[number], table), _path(folder, number, "png"))
        export.write_csv(_path(folder, number, "csv"), table)  # After the plot: it marks the figure as finished.
        add_to_page(number, table)
        write_page()
    return Outcome(wanted, kept, needs_rl, {"theory": theorems} | {str(n): claims[n] for n in sorted(claims)})


def _path(folder: Path, number: int, suffix: str) -> Path:
    return folder / f"figure-{number}.{suffix}"


def _finished(folder: Path, number: int) -> pd.DataFrame | None:
    path = _path(folder, number, "csv")
    try:
        table = pd.read_csv(path)[[*Point._fields, "quick", "format_version"]]
    except (OSError, ValueError, KeyError):
        return None
    if table.empty:
        return None
    at(f"{path}: ", lambda found: check_version(found, export.FORMAT_VERSION), table["format_version"].max())
    return table if _path(folder, number, "png").exists() else None
