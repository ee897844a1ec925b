"""What a simulation measured."""

import html
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qenv.periods.playing import OVERDRAWN_CASES, OVERDRAWN_UNITS, STRANDED_CASES, STRANDED_UNITS, Tally
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, model_of, real_capacity, real_needs
from qenv.support.diagnostics import Shortfall
from qenv.support.errors import printable, quoted
from qenv.support.statistics import half_width, share_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Verdict:
    """Whether a policy is stable in the long run. ``stable`` is None where the simulation cannot tell."""

    stable: bool | None
    classes: tuple[str, ...]  # those whose queues grow, or have not reached steady state
    periods: int  # that it took to say so. For a stable policy they are the warm-up
    reason: str = ""  # why it may be unstable, although the simulation reached steady state

    @property
    def short(self) -> str:
        return {True: "keeps up", False: "cannot keep up", None: "cannot tell"}[self.stable]

    def about(self, subject: str) -> str:
        after = f"after {self.periods:,} periods, the queue of {' and of '.join(map(quoted, self.classes))}"
        if self.reason:
            return f"{subject} may have no long-run cost: {self.reason}"
        if self.stable is None:
            return f"{subject} may be unstable, and simulation cannot tell: {after} was not in steady state"
        if self.stable:
            return f"{subject} is stable, and reaches steady state within {self.periods:,} periods"
        cause = f"{after} was still growing" if self.classes else "the work that arrives fills the capacity"
        return f"{subject} cannot keep up, and is unstable: {cause}"


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """What `simulate` measured. Arrays are means over episodes, by period and class unless noted.

    In the long run, they are by place in the cycle, and costs are per period. The cost of a policy that cannot keep
    up is infinite, and where the simulation cannot tell it is NaN. The arrays are NaN in both cases.
    """

    costs: Floats  # the total of each episode
    jobs: Floats  # present at the start of periods 0 … T
    served: Floats
    abandoned: Floats
    stranded: Floats  # (period, resource): servers left idle while some job waited
    overtime: Floats  # (period, resource): servers in use beyond the capacity, since nobody is evicted
    cost_by_class: Floats
    job_paths: Ints | None  # (episode, period 0 … T, class), if trajectories were asked for
    busy_paths: Ints | None
    allocation_paths: Ints | None  # (episode, period, class)
    shortfall: Shortfall  # how often a built-in policy's search was cut short
    scenario: Scenario
    verdict: Verdict | None = None  # in the long run
    _queues: Ints | None = None  # in the long run: (class, sample) of the jobs that were not in service
    cost_paths: Floats | None = None  # (episode, period), with the other paths: minus the environment's rewards

    @property
    def stable(self) -> bool | None:
        """In the long run: whether the policy is stable, or None if the simulation cannot tell."""
        return self.verdict.stable if self.verdict else None

    @property
    def mean(self) -> float:
        return float(self.costs.mean())

    @property
    def ci95(self) -> float:
        """Half the width of the 95% confidence interval for `mean`; infinite for one episode."""
        return half_width(self.costs) if math.isfinite(self.mean) else math.nan

    @property
    def waiting(self) -> Floats:
        return self.jobs[:-1] - self.served

    @property
    def utilisation(self) -> Floats:
        """Per resource: the share of the capacity that was in use. Overtime can take it past 1."""
        used = self.served.sum(axis=0) @ real_needs(self.scenario)
        return share_of(used, real_capacity(self.scenario)[:-1].sum(axis=0))

    def to_frame(self) -> "pd.DataFrame":
        """One row per period and class, with mean counts. Costs sum to `mean`, or in the long run average it."""
        import pandas as pd

        model = model_of(self.scenario)
        cost = model.weights[:, None] * self.jobs[1:] * model.cost + self.abandoned * model.abandonment_cost
        columns = {"jobs": self.jobs[:-1], "served": self.served, "waiting": self.waiting}
        columns |= {"abandoned": self.abandoned, "cost": cost}
        rows = pd.MultiIndex.from_product([range(model.periods), self.scenario.names], names=["period", "class"])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, rows).reset_index()

    def __repr__(self) -> str:
        if self.verdict and not self.stable:
            return f"Simulation({self.verdict.about('the policy')})"
        return f"Simulation(mean={self.mean:.6g}, ci95={self.ci95:.3g}, episodes={len(self.costs)})"

    def _repr_html_(self) -> str:
        if self.verdict and not self.stable:
            return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(printable(repr(self)))}</pre>'
        means = self.to_frame().groupby("class", sort=False)[["jobs", "served", "waiting", "abandoned"]].mean()
        means = means.assign(cost=self.cost_by_class).rename(index=printable).reset_index()
        table = means.to_html(index=False, float_format="{:,.3f}".format)
        # These classes keep a notebook from reading "$5 to $10" as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>Jobs are means per period. '
            f"The cost is {self.mean:,.2f} ± {self.ci95:,.2f} over {len(self.costs):,} episodes.</p></div>"
        )


def summarise(
    scenario: Scenario, tallies: list[Tally], count: int, costs: Floats, paths: Ints | None, shortfall: Shortfall
) -> Simulation:
    """``count`` is how often each period was played."""
    model = model_of(scenario)
    jobs, served, abandoned, slack = (np.sum(sums, axis=0) / count for sums in zip(*tallies, strict=True))
    if model.cycle:
        jobs[-1] = jobs[0]
    # The grid drops the sliver of capacity that no job could use, but that sliver is stranded too.
    unit = real_needs(scenario).max(axis=0) / np.maximum(model.need.max(axis=0), 1)
    sliver = np.maximum(real_capacity(scenario) - model.capacity * unit, 0)[:-1]
    return Simulation(
        costs=costs,
        jobs=jobs,
        served=served,
        abandoned=abandoned,
        stranded=slack[..., STRANDED_UNITS] * unit + slack[..., STRANDED_CASES] * sliver,
        overtime=slack[..., OVERDRAWN_UNITS] * unit - slack[..., OVERDRAWN_CASES] * sliver,
        cost_by_class=model.weights @ jobs[1:] * model.cost + abandoned.sum(axis=0) * model.abandonment_cost,
        job_paths=None if paths is None else paths[:, :, 0],
        busy_paths=None if paths is None else paths[:, :, 1],
        allocation_paths=None if paths is None else paths[:, :-1, 2],
        shortfall=shortfall,
        scenario=scenario,
    )
