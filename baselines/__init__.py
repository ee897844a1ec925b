"""Policies that need no training, and the references that policies are measured against."""

from baselines.exact.solver import Solution, evaluate, solve
from baselines.fluid.program import FluidPath, fluid_bound, fluid_cmu, fluid_optimum
from baselines.names import make_policy
from baselines.region import Stability, stability, stability_region

__all__ = [
    "FluidPath",
    "Solution",
    "Stability",
    "evaluate",
    "fluid_bound",
    "fluid_cmu",
    "fluid_optimum",
    "make_policy",
    "solve",
    "stability",
    "stability_region",
]
