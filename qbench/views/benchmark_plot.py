"""A benchmark's performance profile."""

import functools

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from qbench.studies.benchmark.score import profile
from qbench.studies.benchmark.study import Benchmark
from qbench.views import plotting
from qbench.views.benchmark import reference_name, title

_LINEAR = 1e-3  # The axis is logarithmic beyond this gap, and linear through 0.
_OWN = {"color": "#000000", "linestyle": "-", "linewidth": 2.2, "marker": ""}
_POINTS, _RESAMPLES = 200, 1000


@plotting.styled()
def performance_profile(benchmark: Benchmark) -> Figure:
    figure, (axes,) = plotting.panels(1, height=3.9, width=7.2)
    ranking = benchmark.ranking
    gaps = np.concatenate([[0, 10 * _LINEAR], *(entry.gaps.values.ravel() for entry in ranking)])
    finite = gaps[np.isfinite(gaps)]
    axes.set_xscale("symlog", linthresh=_LINEAR, linscale=0.5)
    axes.set(xlim=(1.5 * finite.min(), 1.5 * finite.max()), ylim=(-0.02, 1.02))
    scale = axes.xaxis.get_transform()
    left, right = scale.transform(axes.get_xlim())
    thresholds = scale.inverted().transform(np.linspace(left, right, _POINTS))
    shares = functools.partial(profile, thresholds=thresholds + 1e-9)  # A gap of 0 can be off by rounding.
    for entry, look in zip(ranking, plotting.looks([entry.label for entry in ranking]), strict=True):
        style = look | {"drawstyle": "steps-post"} | (_OWN if entry is benchmark.own else {})
        plotting.line(axes, thresholds, shares(entry.gaps.values), entry.label, style)
        if entry.seeds > 1:
            low, high = entry.gaps.interval(shares, _RESAMPLES)
            axes.fill_between(thresholds, low, high, step="post", color=style["color"], alpha=0.2, linewidth=0)
    axes.xaxis.set_major_formatter(ticker.FuncFormatter(lambda gap, _: f"{100 * gap:,.10g}%"))
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    axes.set(xlabel=f"τ: cost above {reference_name(benchmark)}", ylabel="runs with a gap of at most τ")
    axes.set_title(f"The {title(benchmark)}")
    if ranking:
        plotting.legend(figure)
    return figure
