"""A period as text or as a picture: queues, busy servers and stranded capacity."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, capacity_in, real_needs
from qenv.support.errors import ResultWarning, printable
from qenv.support.fonts import GLYPH_WARNINGS, choose_fonts
from qenv.support.validation import at, one_of

MODES = ("ansi", "rgb_array")
# Okabe and Ito's palette, which stays distinct without full colour vision.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#555555")
_BAR = 30


class Snapshot(NamedTuple):
    t: int
    jobs: Ints
    served: Ints


def checked_mode(mode: str | None) -> str | None:
    return None if mode is None else at("render_mode", one_of(*MODES), mode)


def render(scenario: Scenario, snapshot: Snapshot, mode: str) -> str | NDArray[np.uint8]:
    t, jobs, served = snapshot
    use = served[:, None] * real_needs(scenario)
    capacity = capacity_in(scenario, t)
    spare = np.maximum(capacity - use.sum(axis=0), 0).round(9)
    draw = _text if mode == "ansi" else _picture
    return draw(scenario, snapshot, use, capacity, spare, "stranded" if (jobs > served).any() else "idle")


def _text(scenario: Scenario, now: Snapshot, use: Floats, capacity: Floats, spare: Floats, word: str) -> str:
    width = max(len(printable(name)) for name in (*scenario.names, *scenario.capacities))
    lines = [f"period {now.t} of {scenario.horizon}"]
    for name, jobs, served in zip(scenario.names, now.jobs, now.served, strict=True):
        bar = "#" * min(served, _BAR) + "o" * min(jobs - served, _BAR)
        lines.append(f"{printable(name):<{width}}  {served:>4} served {jobs - served:>4} waiting  {bar}")
    for name, busy, total, free in zip(scenario.capacities, use.sum(axis=0), capacity, spare, strict=True):
        filled = round(_BAR * busy / max(total, busy)) if busy else 0
        bar = ("#" * filled).ljust(_BAR, "!" if word == "stranded" and free else ".")
        lines.append(f"{printable(name):<{width}}  [{bar}] {busy:g} of {total:g} busy, {free:g} {word}")
    return "\n".join(line.rstrip() for line in lines) + "\n"


def _picture(
    scenario: Scenario, now: Snapshot, use: Floats, capacity: Floats, spare: Floats, word: str
) -> NDArray[np.uint8]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    k, r = use.shape
    figure = Figure(figsize=(6.4, 1.6 + 0.4 * (k + r)), dpi=100, layout="constrained")
    queues, servers = figure.subplots(2, 1, height_ratios=[k, r])
    colours = [COLOURS[i % len(COLOURS)] for i in range(k)]
    queues.barh(range(k), now.served, color=colours, edgecolor=colours)
    queues.barh(range(k), now.jobs - now.served, left=now.served, color="white", edgecolor=colours, hatch="..")
    queues.set(xlim=(0, max(10, 1.05 * now.jobs.max())), xlabel="jobs: served (solid) and waiting (dotted)")
    queues.set_title(f"period {now.t} of {scenario.horizon}")
    whole = np.maximum(np.maximum(capacity, use.sum(axis=0)), 1e-12)
    for i in range(k):
        servers.barh(range(r), use[i] / whole, left=use[:i].sum(axis=0) / whole, color=colours[i])
    hatch = "xx" if word == "stranded" else None
    servers.barh(range(r), spare / whole, left=use.sum(axis=0) / whole, color="#EEE", ec="#888", hatch=hatch)
    servers.set(xlim=(0, 1), xticks=[], xlabel="capacity: busy (coloured), idle (grey), stranded (crossed)")
    totals = [
        f"{name}: {free:g} of {c:g} {word}" for name, free, c in zip(scenario.capacities, spare, capacity, strict=True)
    ]
    for axes, labels in ((queues, scenario.names), (servers, totals)):
        axes.set_yticks(range(len(labels)), [printable(text)[:40] for text in labels], parse_math=False)
        axes.invert_yaxis()
    for fault in choose_fonts(figure):
        _warn_once(f'{fault}, or use render_mode="ansi".')
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", GLYPH_WARNINGS)
        canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


@functools.cache
def _warn_once(message: str) -> None:
    """Python would repeat it for every frame, since it forgets what it has shown whenever a filter changes."""
    warnings.warn(message, ResultWarning, stacklevel=2)
