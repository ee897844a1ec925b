"""The two kinds of policy that the engine can run without returning to Python for each decision."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from qenv.events.engine import Problem, State
from qenv.events.view import View
from qenv.scenario.model import Floats, Ints

# Runs the engine and makes its decisions, until it is FINISHED or PAUSED. Returns which.
Replayer = Callable[[Problem, State, View], int]


@dataclass(frozen=True)
class Discipline:
    """A policy that goes by each job's place in line. Counts of jobs do not show that, so only a replay can run it."""

    name: str
    method: int  # the engine's IN_ORDER, FILLING or OWN
    by_need: bool  # Jobs stand in one queue per need, and not all in one.
    own: Callable[[Problem, Ints, Floats], Replayer] | None = None  # from each job's class and requested time
    reads_requests: bool = False


@runtime_checkable
class Replaying(Protocol):
    def _replayer(self, once: bool = False) -> Replayer | None:
        """None if it must be asked through ``allocate``. With ``once``, it only sets the targets that are due."""
        ...
