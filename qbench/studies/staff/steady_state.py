"""What a staffing plan leads to in the long run."""

import dataclasses
import math
from collections.abc import Mapping

import qenv
from qbench.studies.staff.outcomes import EVERYONE, Outcome, estimate, mean_waits
from qenv.periods.long_run import measured_length, summary_of
from qenv.periods.playing import ABANDONED, IN_SERVICE, WAITED
from qenv.periods.runs import RUNS, Runs, Stretch
from qenv.periods.steady_state import run_to_steady_state
from qenv.periods.summary import Verdict
from qenv.scenario.load import is_overloaded
from qenv.scenario.model import model_of, real_capacity, real_needs
from qenv.support.statistics import Estimate, share_of

_CLEAR = 2  # half-widths between a wait and its target
_FINE = 0.02  # A wait that is known to this share is measured no further.


def measure_steady_state(
    scenario: qenv.Scenario,
    policy: qenv.Policy,
    episodes: int,
    seed: int,
    seconds: float,
    targets: Mapping[str, float] | None = None,
    searching: bool = False,
) -> Outcome:
    """It goes on while a wait is too close to its target to call. When ``searching``, it stops at a clear miss."""
    model, targets = model_of(scenario), targets or {}
    if is_overloaded(model):
        return without_figures(scenario, Verdict(False, (), 0))
    arriving = model.arrival[:-1].mean(axis=0)

    def waits(stretch: Stretch) -> dict[str, Estimate]:
        return mean_waits(scenario, arriving, stretch.means[IN_SERVICE].T, stretch.means[WAITED].T)

    def clearly_missed(earlier: Stretch, later: Stretch) -> bool:
        before, after = waits(earlier), waits(later)
        return searching and any(
            after[name].mean - _CLEAR * after[name].ci95 > max(target, before[name].mean)  # It is still rising.
            for name, target in targets.items()
        )

    def too_close(stretch: Stretch) -> bool:
        found = [(waits(stretch)[name], target) for name, target in targets.items()]
        return any(abs(w.mean - target) < _CLEAR * w.ci95 and w.ci95 > _FINE * w.mean for w, target in found)

    def measure(stretch: Stretch, measured: bool) -> int:
        if not measured:
            return measured_length(runs, stretch, episodes * scenario.horizon / RUNS, seconds / 60)
        return runs.periods if too_close(stretch) and runs.seconds < seconds else 0

    runs = Runs(scenario, policy, seed)
    verdict, stretch = run_to_steady_state(scenario, runs, seconds, measure, clearly_missed)
    if not verdict.stable:
        outcome = without_figures(scenario, verdict)
        missed = searching and any(waits(stretch)[name].mean > target for name, target in targets.items())
        return dataclasses.replace(outcome, waits=waits(stretch)) if missed else outcome
    used = share_of(stretch.means[IN_SERVICE].T @ real_needs(scenario), real_capacity(scenario)[:-1].mean(axis=0))
    overtime = summary_of(scenario, runs, verdict, stretch, None).overtime.mean(axis=0) * scenario.horizon
    return Outcome(
        cost=estimate(stretch.costs * scenario.horizon),
        waits=waits(stretch),
        abandonment=estimate(share_of(stretch.means[ABANDONED].sum(axis=0), arriving.sum())),
        utilisation=dict(zip(scenario.capacities, map(estimate, used.T), strict=True)),
        overtime=dict(zip(scenario.capacities, overtime.tolist(), strict=True)),
        verdict=verdict,
    )


def is_undecided(outcome: Outcome) -> bool:
    """Whether a plan in the search ended its warm-up without reaching steady state, growing or passing a target."""
    return outcome.verdict is not None and outcome.verdict.stable is None and math.isnan(outcome.waits[EVERYONE].mean)


def without_figures(scenario: qenv.Scenario, verdict: Verdict) -> Outcome:
    unknown = Estimate(math.nan, math.nan)
    return Outcome(
        cost=unknown,
        waits=dict.fromkeys((EVERYONE, *scenario.names), unknown),
        abandonment=unknown,
        utilisation=dict.fromkeys(scenario.capacities, unknown),
        overtime=dict.fromkeys(scenario.capacities, 0.0),
        verdict=verdict,
    )
