"""What a staffing study finds."""

from collections.abc import Mapping
from dataclasses import dataclass

import qenv
from qbench.studies.staff.outcomes import Outcome
from qbench.studies.staff.plans import Plan, Shift
from qbench.studies.staff.search import Found


@dataclass(frozen=True)
class Row:
    plan: Plan
    outcome: Outcome
    price: float  # of the servers over the horizon, overtime included


@dataclass(frozen=True)
class Recommendation:
    row: Row  # measured on fresh seeds; where no plan meets the targets, the closest one
    search: Found
    meets_targets: bool  # on the seeds of the search
    confirmed: bool  # on the fresh seeds
    at_edge: tuple[Shift, ...]  # where a wider range might do better
    bottleneck: Shift | None
    undecided: tuple[Plan, ...]  # smaller plans that settle too slowly to judge
    scarce: tuple[str, ...]  # classes with a target, too few of whose jobs were seen to confirm it


@dataclass(frozen=True)
class Beside:
    """The long run, beside a study that counts a horizon only."""

    scenario: qenv.Scenario
    shifts: tuple[Shift, ...]
    policy: str
    outcome: Outcome  # of the plan that was recommended for the horizon, or else of today's
    recommendation: Recommendation | None


@dataclass(frozen=True)
class Staffing:
    scenario: qenv.Scenario
    targets: Mapping[str, float]
    shifts: tuple[Shift, ...]
    policy: str
    episodes: int
    current: Row
    curves: dict[str, list[Row]]  # per resource: all of its shifts moved together, the others as they are
    bottleneck: Shift | None
    recommendation: Recommendation | None
    warnings: tuple[str, ...]
    long_run: Beside | None  # if this study counts a horizon only
    tuned: str | None  # the rule that won at today's capacity, if the policy is a search
