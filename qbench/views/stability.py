"""The stability verdict in words, and the region as a drawing."""

import math
from pathlib import Path

import numpy as np

from baselines import Stability
from qenv import Scenario
from qenv.scenario.model import Floats
from qenv.support.errors import printable


def verdict(scenario: Scenario, result: Stability) -> list[str]:
    growth = result.growth
    if math.isinf(growth):
        lines = ["Stable: no jobs arrive."]
    elif growth == 0:
        lines = ["Impossible to stabilise: jobs arrive in a class whose service chance is 0."]
    elif not result.stable:
        lines = [
            "Impossible to stabilise: under every policy the queue grows without bound. "
            f"Arrivals must fall by {1 - growth:.1%}, to {growth:.4g} times their rate."
        ]
    elif growth < 1 + 1e-7:
        lines = ["On the boundary: the best policy only just keeps up, with no margin, and queues still drift upwards."]
    else:
        lines = [
            "Stable: a good policy keeps up. "
            f"Arrivals can grow by {growth - 1:.1%}, to {growth:.4g} times their rate, before none can."
        ]
    loads = ", ".join(f"{load:.4g}" + f" for {name}" * (len(result.loads) > 1) for name, load in result.loads.items())
    lines.append(f"The nominal load ρ is {loads}.")
    if 0 < growth * result.load < 1 - 1e-7:
        lines[-1] += (
            f" That understates it: these jobs can be packed into at most {growth * result.load:.1%} of the capacity."
        )
    if result.nested is None:
        lines.append("Assumption 2 (nested needs) is stated for one resource, so idle-avoid has no guarantee here.")
    elif not result.nested:
        lines.append(
            "Assumption 2 (nested needs) does not hold, so idle-avoid may fall behind where another policy would not."
        )
    elif scenario.preemptive and len(set(*scenario.capacities.values())) == 1:
        lines.append("Assumption 2 (nested needs) holds, so idle-avoid keeps up whenever any policy can.")
    else:
        lines.append(
            "Assumption 2 (nested needs) holds, but idle-avoid's guarantee also needs preemption and a fixed capacity."
        )
    return lines


def _extent(result: Stability, corners: Floats) -> Floats:
    extent = 1.1 * np.maximum(corners.max(axis=0), result.arrivals)
    return np.where(extent > 0, extent, 1)


def sketch(scenario: Scenario, result: Stability, corners: Floats, width: int = 48, height: int = 12) -> str:
    """The region in characters."""
    right, top = _extent(result, corners)
    ceiling = np.interp((np.arange(width) + 0.5) * right / width, corners[:, 0], corners[:, 1], right=0)
    grid = np.where((np.arange(height)[:, None] + 0.5) * top / height <= ceiling, ":", " ")
    grid[int(result.arrivals[1] / top * height), int(result.arrivals[0] / right * width)] = "X"
    first, second = map(printable, scenario.names)
    rows = [f"{f'{top:.3g}' if i == 0 else '':>8} |{''.join(row)}".rstrip() for i, row in enumerate(grid[::-1])]
    axis = [f"{0:>8} +{'-' * width} {right:.3g}", f"{'':>10}{first} arrivals per period"]
    return "\n".join([f"{second} arrivals per period   (: can be stabilised, X this scenario)", *rows, *axis])


def write_plot(path: Path, scenario: Scenario, result: Stability, corners: Floats) -> None:
    from qbench.views import plotting

    with plotting.styled():
        figure, (axes,) = plotting.panels(1, height=4.2, width=6.4)
        axes.fill(*np.vstack([[0, 0], corners]).T, color="#BFDDF2", edgecolor="#0072B2", label="can be stabilised")
        if len(scenario.capacities) == 1:
            (schedule,) = scenario.capacities.values()
            alone = [
                float(sum(schedule) / len(schedule) / need) * job.service
                for (need,), job in zip(scenario.needs, scenario.classes, strict=True)
            ]
            axes.plot([0, alone[0]], [alone[1], 0], "--", color="#D55E00", label="nominal load ρ = 1")
        if 0 < result.growth < math.inf:
            axes.plot(
                *np.outer(result.arrivals, [0, result.growth]),
                ":",
                color="black",
                label=f"arrivals × {result.growth:.3g}",
            )
        axes.plot(*result.arrivals, "X", color="black", markersize=9, label="this scenario", clip_on=False)
        first, second = (f"{plotting.short(name)}: mean arrivals per period" for name in scenario.names)
        axes.set(xlabel=first, ylabel=second, xlim=(0, None), ylim=(0, None), title="Maximum stability region")
        plotting.legend(figure)
        plotting.save(figure, path)
