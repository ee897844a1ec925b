"""What is measured, what is asked of it, and the interface of those that measure it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qenv import Scenario
from qenv.events.jobs import Jobs
from qenv.periods.summary import Verdict
from qenv.scenario.model import Floats
from qenv.support.statistics import Estimate, half_width

EVERYONE = ""  # in place of a class's name
SEARCH_STREAM = 200  # A search and the figures that are shown have random streams of their own.
REPORT_STREAM = 201

COST = "cost"  # of holding and abandonment, without the price of servers
WAIT = "wait"  # periods per job, those that abandon included
LOST = "lost"  # the share that abandons or is turned away
WITHIN = "within"  # the share that starts in time. The lost count as late
UTILISATION = "utilisation"  # It can pass 1, since jobs stay in service when a shift shrinks.


class Metric(NamedTuple):
    kind: str
    of: str = EVERYONE  # a class, or for UTILISATION a resource
    periods: float = 0.0  # for WITHIN


class Target(NamedTuple):
    """A lower limit for WITHIN, and otherwise an upper one."""

    metric: Metric
    limit: float
    is_implied: bool = False  # The user did not ask for it: it keeps a plan from losing more jobs than today's.

    def excess(self, value: Estimate, half_widths: float = 0) -> float:
        """How far the value is on the wrong side, so many half-widths towards the bad end of its interval."""
        margin = half_widths * value.ci95 if half_widths else 0
        return margin + (self.limit - value.mean if self.metric.kind == WITHIN else value.mean - self.limit)


class WorstHour(NamedTuple):
    """Of the day or the week, by when jobs arrive."""

    begins: str
    value: float


@dataclass(frozen=True, eq=False)
class Outcome:
    """Totals are over the horizon. In the long run and for a log, they are over that many periods on average.

    A metric is the mean of its samples, which are independent: one per episode, run or block of time.
    """

    samples: Mapping[Metric, Floats] = field(default_factory=dict)
    overtime: Mapping[str, float] = field(default_factory=dict)  # the server-periods that are used beyond the capacity
    verdict: Verdict | None = None  # in the long run
    worst_hours: Mapping[Metric, WorstHour] = field(default_factory=dict)
    design: Any = None  # How its samples were cut. Two outcomes of one stream pair up if they share it.

    def __getitem__(self, metric: Metric) -> Estimate:
        samples = self.samples.get(metric)
        return Estimate(math.nan, math.nan) if samples is None else Estimate(float(samples.mean()), half_width(samples))

    @property
    def cost(self) -> Estimate:
        return self[Metric(COST)]

    @property
    def has_figures(self) -> bool:
        return self.verdict is None or bool(self.verdict.stable)

    @property
    def is_undecided(self) -> bool:
        """Whether it ended without reaching steady state, growing or passing a target."""
        return self.verdict is not None and self.verdict.stable is None and not self.samples

    def minus(self, other: "Outcome", metric: Metric) -> Estimate:
        """With a paired interval, from the samples that both have, if their design allows it."""
        own = self.samples.get(metric)
        others = other.samples.get(metric)
        if own is None or others is None or self.design != other.design:
            return Estimate(self[metric].mean - other[metric].mean, math.hypot(self[metric].ci95, other[metric].ci95))
        differences = own[: len(others)] - others[: len(own)]
        return Estimate(float(differences.mean()), half_width(differences))


OVERLOADED = Outcome(verdict=Verdict(False, (), 0))


class Effort(NamedTuple):
    seconds: float  # by estimate
    targets: tuple[Target, ...] = ()  # It goes on while one is too close to call.
    searching: bool = False  # A search has seeds of its own, and stops at a clear miss.
    paired_with: Outcome | None = None  # Its design and its number of samples are taken, for a paired difference.


class Evaluator(ABC):
    is_job_level: bool
    is_random = True  # Otherwise every effort gives the same outcome.
    episodes: int
    exhaustive_up_to: int  # plans

    @abstractmethod
    def __call__(self, scenario: Scenario, policy: Any, effort: Effort) -> Outcome | None:
        """None if the capacity is too small for some job."""

    def sample(self) -> Jobs | None:
        """One stretch of the jobs that it plays, if it plays single jobs."""
        return None
