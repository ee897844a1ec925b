"""Policies that need no training, and the references that policies are measured against."""

from baselines.exact.solver import Solution, evaluate, solve
from baselines.fluid import FluidPath, fluid_bound, fluid_cmu, fluid_optimum
from baselines.names import make_policy

__all__ = [
    "FluidPath",
    "Solution",
    "evaluate",
    "fluid_bound",
    "fluid_cmu",
    "fluid_optimum",
    "make_policy",
    "solve",
]
