"""Running experiments, and writing their plots, tables and page."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from qbench.studies.paper import long_horizon, machinery, our_own, short_horizon, theory
from qbench.studies.paper.machinery import Claim, Experiment, Point, Results
from qbench.support import export
from qbench.support.progress import Progress, quiet
from qbench.views import plotting
from qbench.views.page import Section, write_page
from qenv.support.validation import BadValue, at, check_version

EXPERIMENTS = {
    experiment.number: experiment
    for experiment in sorted(
        (*short_horizon.EXPERIMENTS, *long_horizon.EXPERIMENTS, *our_own.EXPERIMENTS), key=lambda e: e.number
    )
}
PAGE = "index.html"
_POLICIES = {
    machinery.P1: "most-servers-first",
    machinery.P2: "cmu",
    machinery.GAMMA_0: "cmu",
    machinery.GAMMA_SMALL: "idle-aware",
    machinery.P2I: "idle-avoid",
    machinery.GAMMA_LARGE: "idle-avoid",
    machinery.BETA_1: "max-weight",
}
_OTHERS = {
    machinery.BETA_SMALL: {"color": "#8C510A", "linestyle": "--", "marker": ">"},
    "largest": {"color": "#666666", "linestyle": "--", "marker": "^"},
    "mean": {"color": "#000000", "linestyle": "-", "marker": "o"},
    "smallest": {"color": "#666666", "linestyle": ":", "marker": "v"},
}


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
    claims: dict[str, Sequence[Claim]] = {}
    try:
        for i, number in enumerate(wanted):
            points = []
            for point in EXPERIMENTS[number].points(quick):
                points.append(point)
                progress(f"Figure {number}: {point.panel}", i / len(wanted))
            table = pd.DataFrame(points, columns=Point._fields).assign(quick=quick)
            plotting.save(_draw(EXPERIMENTS[number], table), _path(folder, number, "png"))
            export.write_csv(_path(folder, number, "csv"), table)  # Last: it marks the figure as finished.
            tables[number] = table
    finally:
        if tables:
            progress("Writing the page", None)
            claims = _write_page(folder / PAGE, dict(sorted(tables.items())))
    return Outcome(wanted, kept, needs_rl, claims)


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


@plotting.styled()
def _draw(experiment: Experiment, table: pd.DataFrame) -> Figure:
    groups = table.groupby("panel", sort=False)
    figure, panels = plotting.panels(len(groups), 3 if len(groups) == 3 else 2, width=9.6 if len(groups) > 1 else 6.4)
    for axes, (panel, rows) in zip(panels, groups, strict=True):
        for series, line in rows.groupby("series", sort=False):
            look = _OTHERS.get(series) or plotting.looks([_POLICIES.get(series, series)])[0]
            plotting.line(axes, line["x"].to_numpy(), line["y"].to_numpy(), series, look, line["ci95"].to_numpy())
        axes.set(title=panel, xlabel=experiment.axes[0], ylabel=experiment.axes[1])
        axes.locator_params(axis="x", integer=bool((rows["x"] % 1 == 0).all()))
        for axis in experiment.log:
            plotting.log_scale(axes, axis)
    figure.suptitle(f"Figure {experiment.number}. {experiment.title}")
    plotting.legend(figure)
    return figure


def _write_page(path: Path, tables: dict[int, pd.DataFrame]) -> dict[str, Sequence[Claim]]:
    header, claims = ("The paper", "Our result"), {"theory": theory.claims()}
    about = (
        "Zychlinski, Chan and Dong, “Managing Queues with Different Resource Requirements”. Each claim is paraphrased "
        "and set beside what we computed. No parameter was tuned to match it. Bands are 95% intervals; a line without "
        "one is exact. P1 and P2 give strict priority to class 1 and 2. P2^I prefers class 2 unless that idles servers."
    )
    sections = [Section("About", about), Section("Theorems", table=(header, claims["theory"]), prose=True)]
    for number, table in tables.items():
        experiment = EXPERIMENTS[number]
        claims[str(number)] = list(experiment.claims(Results(table)))
        how = f" Values are {' or '.join(sorted(set(table['method'])))}" + ", from a quick run" * bool(
            table["quick"].any()
        )
        title, figure = f"Figure {number}. {experiment.title}", _draw(experiment, table)
        figure.suptitle("")
        sections.append(
            Section(title, f"{experiment.setting}{how}.", (header, claims[str(number)]), figure, prose=True)
        )
    write_page(path, "The paper's experiments, recomputed", sections)
    return dict(claims)
