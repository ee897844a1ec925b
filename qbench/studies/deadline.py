"""Noticing when the end of the horizon, and not the policy, decides a ranking."""

import qenv
from qenv.support.diagnostics import Diagnostic, Severity
from qenv.support.errors import quoted

_JOBS, _SHARE = 0.5, 0.1  # A queue is growing if it gained this many jobs, and this share, in the last quarter.


def growing_at_the_end(label: str, run: qenv.Simulation) -> list[Diagnostic]:
    """A warning, if a mean queue at the end is clearly longer than at the same place in an earlier cycle."""
    scenario, waiting = run.scenario, run.waiting
    step = scenario.cycle if 2 * scenario.cycle <= scenario.horizon else 1
    span = max(scenario.horizon // 4 // step, 1) * step
    if span >= scenario.horizon:
        return []
    width = max(span // 4, 1)  # Means over some periods are less noisy.
    late = waiting[-width:].mean(axis=0)
    early = waiting[-span - width : -span].mean(axis=0)
    growing = [
        f"{quoted(name)} (from {before:,.1f} to {after:,.1f} waiting)"
        for name, before, after in zip(scenario.names, early, late, strict=True)
        if after - before > max(_JOBS, _SHARE * before)
    ]
    if not growing:
        return []
    return [
        Diagnostic(
            "horizon-decides",
            Severity.CRITICAL,
            f"The winner, {label}, leaves a queue growing over the last {span:,} periods: {' and '.join(growing)}. "
            "Those jobs cost nothing after the horizon, so it may decide this ranking. If the system goes on, use "
            "--long-run.",
        )
    ]
