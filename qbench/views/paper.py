"""The paper's figures, and their page."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from qbench.studies.paper import machinery
from qbench.studies.paper.machinery import Claim, Experiment
from qbench.views import plotting
from qbench.views.page import Section, write_page
from qbench.views.text import Table

_HEADER = ("The paper", "Our result")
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


@plotting.styled()
def draw(experiment: Experiment, table: pd.DataFrame) -> Figure:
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


def figure_section(experiment: Experiment, table: pd.DataFrame, claims: Sequence[Claim]) -> Section:
    how = f"Values are {' or '.join(sorted(set(table['method'])))}"
    if table["quick"].any():
        how += ", from a quick run"
    figure = draw(experiment, table)
    figure.suptitle("")
    title = f"Figure {experiment.number}. {experiment.title}"
    return Section(title, f"{experiment.setting} {how}.", Table(_HEADER, claims), plotting.svg(figure), prose=True)


def write_paper_page(path: Path, theory: Sequence[Claim], figures: Sequence[Section]) -> None:
    about = (
        "Zychlinski, Chan and Dong, “Managing Queues with Different Resource Requirements”. Each claim is paraphrased "
        "and set beside what we computed. No parameter was tuned to match it. Bands are 95% intervals; a line without "
        "one is exact. P1 and P2 give strict priority to class 1 and 2. P2^I prefers class 2 unless that idles servers."
    )
    sections = [Section("About", about), Section("Theorems", table=Table(_HEADER, theory), prose=True), *figures]
    write_page(path, "The paper's experiments, recomputed", None, sections)
