"""The stability verdict in words, and the region as a drawing."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from baselines import Stability
from qbench.views.text import Block, Drawing, Table
from qenv import Scenario
from qenv.scenario.model import Floats


def verdict(scenario: Scenario, result: Stability) -> list[str]:
    growth = result.growth
    if not result.settled:
        lines = ["Cannot tell: the search for the best configurations was cut short, close to the boundary."]
    elif math.isinf(growth):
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
    if result.growth_at_most > growth:
        lines.append(f"The true factor lies between {growth:.6g} and {result.growth_at_most:.6g}.")
    loads = f"{result.load:.4g}"
    if len(result.loads) > 1:
        loads = ", ".join(f"{load:.4g} for {name}" for name, load in result.loads.items())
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
        lines.append("Assumption 2 (nested needs) holds, so idle-avoid is stable whenever any policy is.")
    else:
        lines.append(
            "Assumption 2 (nested needs) holds, but idle-avoid's guarantee also needs preemption and a fixed capacity."
        )
    return lines


def _extent(result: Stability, corners: Floats) -> Floats:
    extent = 1.1 * np.maximum(corners.max(axis=0), result.arrivals)
    return np.where(extent > 0, extent, 1)


def sketch(scenario: Scenario, result: Stability, corners: Floats, width: int = 48, height: int = 12) -> Drawing:
    """The region in characters."""
    right, top = _extent(result, corners)
    ceiling = np.interp((np.arange(width) + 0.5) * right / width, corners[:, 0], corners[:, 1], right=0)
    grid = np.where((np.arange(height)[:, None] + 0.5) * top / height <= ceiling, ":", " ")
    grid[int(result.arrivals[1] / top * height), int(result.arrivals[0] / right * width)] = "X"
    first, second = scenario.names
    rows = [f"{f'{top:.3g}' if i == 0 else '':>8} |{''.join(row)}".rstrip() for i, row in enumerate(grid[::-1])]
    axis = [f"{0:>8} +{'-' * width} {right:.3g}", f"{'':>10}{first} arrivals per period"]
    return Drawing([f"{second} arrivals per period   (: can be stabilised, X this scenario)", *rows, *axis])


def blocks(scenario: Scenario, result: Stability, corners: Floats | None) -> list[Block]:
    found: list[Block] = [*verdict(scenario, result)]
    if result.mix:
        rows = [[f"{configuration.share:.1%}", *configuration.served] for configuration in result.mix]
        found += ["", "This mix of configurations, in jobs served, carries the most arrivals:"]
        found.append(Table(["share of time", *scenario.names], rows, left=()))
    if corners is not None:
        found.append(sketch(scenario, result, corners))
    return found


def to_dict(scenario: Scenario, result: Stability, corners: Floats | None) -> dict[str, Any]:
    return {
        "applies": True,
        "stable": result.stable if result.settled else None,
        "load": result.load,
        "classes": scenario.names,
        **vars(result),
        "mix": [configuration._asdict() for configuration in result.mix],
        "region": corners,
        "verdict": " ".join(verdict(scenario, result)),
    }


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
