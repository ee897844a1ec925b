"""The share of jobs that start in time. Counts of jobs do not show it, so single jobs are replayed."""

from collections.abc import Sequence

import numpy as np

from qbench.studies.replay.blocks import block_mean, blocks_of
from qbench.studies.staff.outcomes import EVERYONE
from qbench.studies.staff.targets import Share
from qenv import InputError, Policy, Scenario
from qenv.events.dispatch import dispatch, is_compiled
from qenv.events.drawn import model_jobs
from qenv.events.jobs import Schedule
from qenv.scenario.model import Floats, Ints, model_of
from qenv.support.diagnostics import Diagnostic, Severity
from qenv.support.statistics import Estimate

_FIRST, _FIRST_IN_PYTHON = 150_000, 10_000  # jobs
_MORE = 12  # times as many, where the first are too close to call
_CLEAR = 2  # half-widths


def shares_of(scenario: Scenario, shares: Sequence[Share], kind: Ints, waits: Floats, blocks: Ints) -> list[Estimate]:
    """``waits`` are in periods."""
    found = []
    for job, periods, _ in shares:
        own = slice(None) if job == EVERYONE else kind == scenario.names.index(job)
        found.append(block_mean((waits[own] <= periods * (1 + 1e-9) + 1e-9).astype(float), blocks[own]))
    return found


def require_single_jobs(scenario: Scenario) -> None:
    if {"abandonment", "becomes", "becomes_waiting"} & scenario.keys_in_use():
        raise InputError(
            "--within: where jobs abandon or change class, the model gives mean waits only, and shares need --log"
        )


def about_resolution(shares: Sequence[Share]) -> list[Diagnostic]:
    if not any(0 < share.periods < 4 and share.periods % 1 for share in shares):
        return []
    return [
        Diagnostic(
            "coarse-period",
            Severity.WARNING,
            "The model's waits are whole periods, which is coarse for the time in --within. Use a shorter period.",
        )
    ]


def modelled_shares(
    scenario: Scenario, policy: Policy, shares: Sequence[Share], warm_up: int, seed: int
) -> tuple[Estimate, ...]:
    """On jobs drawn from the model, without those of the warm-up and of as long a time at the end."""
    rate = model_of(scenario).arrival[:-1].mean(axis=0).sum()
    if rate == 0:
        return tuple(Estimate(1.0, 0.0) for _ in shares)
    first = _FIRST if is_compiled(scenario, policy) else _FIRST_IN_PYTHON
    for count in (first, _MORE * first):
        periods = scenario.cycle * int(np.ceil(count / rate / scenario.cycle))
        margin = int(min(warm_up, periods))
        jobs = model_jobs(scenario, 1.0, range(periods + 2 * margin), np.random.default_rng(seed))
        schedule = dispatch(scenario, policy, jobs, 1.0)
        kept = slice(*np.searchsorted(jobs.arrival, [margin, margin + periods]).tolist())
        jobs, schedule = jobs.part(kept), Schedule(*(column[kept] for column in schedule))
        found = shares_of(scenario, shares, jobs.kind, schedule.wait, blocks_of(jobs, schedule))
        if all(abs(got.mean - target.share) >= _CLEAR * got.ci95 for got, target in zip(found, shares, strict=True)):
            break
    return tuple(found)
