"""What a staffing study finds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import qenv
from qbench.studies.diagnosed import Diagnosed
from qbench.studies.policies import PolicyRef
from qbench.studies.staff.outcomes import Outcome
from qbench.studies.staff.plans import Plan, Shift
from qbench.studies.staff.search import Found
from qbench.studies.staff.targets import Share
from qenv.events.jobs import Jobs

if TYPE_CHECKING:  # It needs pandas, which is slow to import.
    from qbench.logs.log import Log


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
    undecided: tuple[Plan, ...]  # smaller plans that reach steady state too slowly to judge
    scarce: tuple[str, ...]  # classes with a target, too few of whose jobs were seen to confirm it


@dataclass(frozen=True)
class SecondOpinion:
    """The model's long run, beside a study that counts a horizon only or replays a log."""

    scenario: qenv.Scenario
    shifts: tuple[Shift, ...]
    policy: str
    outcome: Outcome | None  # of the study's plan in the long run; beside a log, of the model's plan on its jobs
    recommendation: Recommendation | None


@dataclass(frozen=True)
class Logged:
    log: "Log"
    jobs: Jobs
    origin: float  # when period 0 begins, in the log's clock
    model: SecondOpinion | None
    margin: Row | None  # the least capacity that meets the targets over their whole intervals
    is_sure: bool  # whether the recommended plan does
    caveat: str  # the main one


@dataclass(frozen=True)
class Staffing(Diagnosed):
    scenario: qenv.Scenario
    targets: Mapping[str, float]
    shifts: tuple[Shift, ...]
    shares: tuple[Share, ...]
    policy: str
    rule: PolicyRef
    episodes: int
    seed: int
    current: Row
    curves: dict[str, list[Row]]  # per resource: all of its shifts moved together, the others as they are
    bottleneck: Shift | None
    recommendation: Recommendation | None
    long_run: SecondOpinion | None  # if this study counts a horizon only
    tuned: str | None  # the rule that won at today's capacity, if the policy is a search
    logged: Logged | None
