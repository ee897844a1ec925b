"""A what-if in words and in JSON."""

import math
from typing import Any

from qbench.studies.what_if import WhatIf
from qenv import Scenario
from qenv.support.statistics import Estimate


def described(what_if: WhatIf, scenario: Scenario) -> str:
    """Such as "15% more demand and 10% shorter durations of elective"."""
    parts = []
    for factors, noun, words in (
        (what_if.demand, "demand", ("less", "more")),
        (what_if.durations, "durations", ("shorter", "longer")),
    ):
        for factor in dict.fromkeys(factor for factor in factors if factor != 1):
            names = [name for name, own in zip(scenario.names, factors, strict=True) if own == factor]
            whose = "" if len(names) == len(factors) else f" for {listed(names)}"
            parts.append(f"{100 * abs(factor - 1):.6g}% {words[factor > 1]} {noun}{whose}")
    return listed(parts) or "no change"


def listed(parts: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))


def change_cell(change: Estimate, spec: str) -> str:
    if not math.isfinite(change.mean):
        return "n/a"
    return f"{change.mean:+z{spec}}" + (f" ± {change.ci95:{spec}}" if 0 < change.ci95 < math.inf else "")


def to_dict(what_if: WhatIf, scenario: Scenario) -> dict[str, Any]:
    ones = (1.0,) * len(scenario.names)
    return {key: dict(zip(scenario.names, factors or ones, strict=True)) for key, factors in vars(what_if).items()}
