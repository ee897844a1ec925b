"""What a staffing study finds."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import qenv
from qbench.studies.diagnosed import Diagnosed
from qbench.studies.evaluation.outcome import Outcome, Target
from qbench.studies.policies import PolicyRef
from qbench.studies.staff.plans import Plan, Shift
from qbench.studies.staff.search import Found
from qbench.studies.what_if import WhatIf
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
    is_sure: bool  # over the whole intervals too
    at_edge: tuple[Shift, ...]  # where a wider range might do better
    bottleneck: Shift | None
    undecided: tuple[Plan, ...]  # smaller plans that reach steady state too slowly to judge
    scarce: tuple[str, ...]  # classes with a target, too few of whose jobs were seen to confirm it


@dataclass(frozen=True)
class SecondOpinion:
    """The scenario's long run, beside a study that counts a horizon only or replays a log."""

    shifts: tuple[Shift, ...]
    policy: str
    outcome: Outcome | None  # of the study's plan in the long run; beside a log, of the model's plan on its jobs
    recommendation: Recommendation | None


@dataclass(frozen=True)
class Logged:
    log: "Log"
    model: SecondOpinion | None
    margin: Row | None  # the least capacity that meets the targets over their whole intervals


@dataclass(frozen=True)
class Staffing(Diagnosed):
    """With a what-if, all is under that but for ``before``."""

    scenario: qenv.Scenario
    what_if: WhatIf
    targets: tuple[Target, ...]
    lossy: tuple[str, ...]  # the classes whose jobs can be lost
    turned_away: tuple[str, ...]  # those among them that never wait
    shifts: tuple[Shift, ...]
    rule: PolicyRef
    tuned: str | None  # the rule that won at today's capacity, if the policy is a search
    is_job_level: bool
    episodes: int
    seed: int
    jobs: Jobs | None  # the log's, or a replication's
    date: float | None  # when period 0 begins
    before: Row | None  # today's plan without the what-if
    current: Row
    curves: dict[str, list[Row]]  # per resource, or the first of a bundle
    bottleneck: Shift | None
    recommendation: Recommendation | None
    long_run: SecondOpinion | None  # if this study counts a horizon only
    logged: Logged | None

    @property
    def policy(self) -> str:
        return self.rule.label
