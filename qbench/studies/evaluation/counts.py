"""Outcomes from the period simulator, which counts jobs. It serves scenarios that are written in periods."""

import dataclasses

import numpy as np

import qenv
from baselines.grading import usual_episodes
from qbench.studies.evaluation.outcome import (
    COST,
    EVERYONE,
    LOST,
    OVERLOADED,
    REPORT_STREAM,
    SEARCH_STREAM,
    UTILISATION,
    WAIT,
    Effort,
    Evaluator,
    Metric,
    Outcome,
)
from qenv.periods.long_run import measured_length, summary_of
from qenv.periods.playing import ABANDONED, IN_SERVICE, WAITED
from qenv.periods.runs import RUNS, Runs, Stretch
from qenv.periods.sampling import derived_seed
from qenv.periods.steady_state import run_to_steady_state
from qenv.scenario.load import is_overloaded
from qenv.scenario.model import SERVED, WAITING, Floats, initial_jobs, model_of, real_capacity, real_needs
from qenv.support import budgets
from qenv.support.statistics import share_of

_BATCHES = 20
_CLEAR = 2  # half-widths between a figure and its target
_FINE = 0.02  # A figure that is known to this share is measured no further.


class CountEvaluator(Evaluator):
    is_job_level = False

    def __init__(self, scenario: qenv.Scenario, episodes: int | None, seed: int) -> None:
        self.episodes = episodes or usual_episodes(scenario, 300_000, most=40_000)
        self.exhaustive_up_to = budgets.EXHAUSTIVE_LONG_RUN_PLANS if scenario.long_run else budgets.EXHAUSTIVE_PLANS
        self._seed = seed

    def __call__(self, scenario: qenv.Scenario, policy: qenv.Policy, effort: Effort) -> Outcome:
        seed = derived_seed(self._seed, SEARCH_STREAM if effort.searching else REPORT_STREAM)
        if scenario.long_run:
            return _in_steady_state(scenario, policy, self.episodes, seed, effort)
        return _over_the_horizon(scenario, policy, self.episodes, seed, 1 if effort.searching else _BATCHES)


def _per_job(
    scenario: qenv.Scenario, joined: Floats, served: Floats, waited: Floats, abandoned: Floats
) -> dict[Metric, Floats]:
    """From job-periods and abandonments, as (sample, class). Jobs that change into a class count for it too."""
    model = model_of(scenario)
    staying = served.mean(axis=0) * (1 - model.service), waited.mean(axis=0) * (1 - model.abandonment)
    by_class = joined + (staying[0] @ model.change[SERVED] + staying[1] @ model.change[WAITING])
    found: dict[Metric, Floats] = {}
    for kind, totals in ((WAIT, waited), (LOST, abandoned)):
        means = share_of(np.column_stack([totals.sum(axis=1), totals]), np.append(joined.sum(), by_class))
        found |= {Metric(kind, name): own for name, own in zip((EVERYONE, *scenario.names), means.T, strict=True)}
    return found


def _utilisation(scenario: qenv.Scenario, used: Floats) -> dict[Metric, Floats]:
    return {Metric(UTILISATION, name): own for name, own in zip(scenario.capacities, used.T, strict=True)}


def _over_the_horizon(scenario: qenv.Scenario, policy: qenv.Policy, episodes: int, seed: int, batches: int) -> Outcome:
    """The samples are the means of batches, so one batch gives no interval."""
    runs = [qenv.simulate(scenario, policy, -(-episodes // batches), derived_seed(seed, i)) for i in range(batches)]
    joined = initial_jobs(scenario) + model_of(scenario).arrival[:-1].sum(axis=0)
    totals = np.array([[each.sum(axis=0) for each in (run.served, run.waiting, run.abandoned)] for run in runs])
    overtime = np.mean([run.overtime.sum(axis=0) for run in runs], axis=0)
    return Outcome(
        samples={Metric(COST): np.array([run.mean for run in runs])}
        | _per_job(scenario, joined, *totals.swapaxes(0, 1))
        | _utilisation(scenario, np.array([run.utilisation for run in runs])),
        overtime=dict(zip(scenario.capacities, overtime.tolist(), strict=True)),
    )


def _in_steady_state(scenario: qenv.Scenario, policy: qenv.Policy, episodes: int, seed: int, effort: Effort) -> Outcome:
    model = model_of(scenario)
    if is_overloaded(model):
        return OVERLOADED
    arriving = model.arrival[:-1].mean(axis=0)

    def per_job(stretch: Stretch) -> Outcome:
        return Outcome(
            _per_job(scenario, arriving, *(stretch.means[part].T for part in (IN_SERVICE, WAITED, ABANDONED)))
        )

    def clearly_missed(earlier: Stretch, later: Stretch) -> bool:
        before, after = per_job(earlier), per_job(later)
        return effort.searching and any(
            after[metric].mean - _CLEAR * after[metric].ci95 > max(limit, before[metric].mean)  # It is still rising.
            for metric, limit, _ in effort.targets
        )

    def too_close(stretch: Stretch) -> bool:
        found = [(per_job(stretch)[metric], limit) for metric, limit, _ in effort.targets]
        return any(abs(got.mean - limit) < _CLEAR * got.ci95 and got.ci95 > _FINE * got.mean for got, limit in found)

    def measure(stretch: Stretch, measured: bool) -> int:
        if not measured:
            return measured_length(runs, stretch, episodes * scenario.horizon / RUNS, effort.seconds / 60)
        return runs.periods if too_close(stretch) and runs.seconds < effort.seconds else 0

    runs = Runs(scenario, policy, seed, sample_queues=False)
    verdict, stretch = run_to_steady_state(scenario, runs, effort.seconds, measure, clearly_missed)
    outcome = dataclasses.replace(per_job(stretch), verdict=verdict)
    if not verdict.stable:
        missed = effort.searching and any(target.excess(outcome[target.metric]) > 0 for target in effort.targets)
        return outcome if missed else Outcome(verdict=verdict)
    used = share_of(stretch.means[IN_SERVICE].T @ real_needs(scenario), real_capacity(scenario)[:-1].mean(axis=0))
    overtime = summary_of(scenario, runs, verdict, stretch, None).overtime.mean(axis=0) * scenario.horizon
    return Outcome(
        samples={Metric(COST): stretch.costs * scenario.horizon, **outcome.samples, **_utilisation(scenario, used)},
        overtime=dict(zip(scenario.capacities, overtime.tolist(), strict=True)),
        verdict=verdict,
    )
