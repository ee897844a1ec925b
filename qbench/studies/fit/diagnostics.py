"""Where a fitted scenario does not describe its log."""

import math

import numpy as np
from scipy.special import chdtrc

from qbench.logs.log import UNNAMED
from qbench.logs.options import pasted
from qbench.studies.fit.classes import FittedClass
from qbench.studies.fit.fitting import Fit
from qenv.scenario.model import Floats, Ints
from qenv.support.diagnostics import Diagnostic, Severity
from qenv.support.statistics import share_of
from qenv.support.units import spelled

_FEW = 30
_BY_PERIODS = "the solver, the environment and PPO"


def arrival_counts(fit: Fit, bins: int) -> tuple[Ints, Floats, Floats]:
    """Edges in periods, and the logged and the fitted arrivals between them."""
    tick = max(round(fit.log.resolution / fit.period), 1)  # Never finer than the log's clock.
    width = math.ceil((fit.last + 1 - fit.first) / bins / tick) * tick
    edges = np.append(np.arange(fit.first, fit.last + 1, width), fit.last + 1)
    if len(edges) > 2 and edges[-1] - edges[-2] < width / 2:  # A short last bin joins the one before.
        edges = np.delete(edges, -2)
    seen = np.histogram(np.concatenate([job.periods for job in fit.classes]), edges)[0]
    return edges, seen.astype(float), np.sum([job.rates.expected(edges) for job in fit.classes], axis=0)


def _listed(items: list[str]) -> str:
    return "; ".join(items if len(items) <= 6 else [*items[:6], f"and {len(items) - 6} more"])


def diagnose(fit: Fit) -> list[Diagnostic]:
    checks = (_about_data, _about_sizes, _about_patience, _about_durations, _about_bursts, _about_trend, _about_load)
    return [*fit.log.diagnostics, *(each for check in checks for each in check(fit))]


def _about_data(fit: Fit) -> list[Diagnostic]:
    found = []
    log = fit.log
    if few := [f"{job.name} ({job.finished})" for job in fit.classes if job.finished < _FEW]:
        found.append(
            Diagnostic(
                "few-jobs",
                Severity.NOTE,
                f"Too few finished jobs to trust the rates, which may be off by a third or more: {_listed(few)}.",
            )
        )
    if unfinished := int(log.jobs["unfinished"].sum()):
        raised = [
            f"{job.name} from {spelled(job.logged_mean)} to {spelled(job.mean)}"
            for job in fit.classes
            if not job.mean <= 1.2 * job.logged_mean
        ]
        text = (
            f"{unfinished:,} jobs were unfinished when the log ends. They are censored: their time so far counts, but "
            "not as a completion."
        )
        if raised:
            text += f" That raises the modelled mean duration of {_listed(raised)}."
        if unfinished < len(log.jobs):
            text += " If their ends are merely missing, give --unfinished skip."
        found.append(Diagnostic("censored", Severity.NOTE, text))
    if fit.log.resolution > fit.period:
        found.append(
            Diagnostic(
                "coarse-clock",
                Severity.NOTE,
                f"The log's times are in steps of {spelled(fit.log.resolution)}, so it shows no pattern within that.",
            )
        )
    return found


def _about_sizes(fit: Fit) -> list[Diagnostic]:
    """A class of small and big jobs hides the very thing that makes the choice hard."""
    log = fit.log
    named = [column.name for column in log.class_columns]
    for role in log.needs.values() if named else ():
        mixed = [job.name for job in fit.classes if _mixes_sizes(job, role)]
        if mixed and log.columns[role] not in named:
            options = " ".join(pasted("job_class", name) for name in (*named, log.columns[role]))
            text = f"Small and big jobs share the classes {_listed(mixed)}. To part them, give {options}."
            return [Diagnostic("mixed-sizes", Severity.NOTE, text)]
    return []


def _mixes_sizes(job: FittedClass, role: str) -> bool:
    """Whether a tenth of the work comes from jobs three times the size of the small ones, however few they are."""
    need = job.jobs[role]
    work = need * (job.jobs["duration"] + 1e-9)
    is_big = (need >= 3 * need.quantile(0.1)) & (need > need.min())
    return bool(is_big.any() and work[is_big].sum() >= 0.1 * work.sum())


def _about_patience(fit: Fit) -> list[Diagnostic]:
    found = []
    estimated = [job for job in fit.classes if job.patience and job.given_patience is None]
    if unknown := [job.name for job in estimated if not job.waits.count()]:
        text = (
            "The log does not say how long those who were served waited, so the chance of giving up is "
            f"overstated, perhaps many times: {_listed(unknown)}."
        )
        found.append(Diagnostic("no-logged-waits", Severity.NOTE, text))
    if few := [f"{job.name} ({len(job.abandoned)})" for job in estimated if len(job.abandoned) < _FEW]:
        text = f"Too few gave up to trust the chance of it: {_listed(few)}."
        found.append(Diagnostic("few-abandoned", Severity.NOTE, text))
    shares = {job.name: (job.waits > 0).mean() for job in fit.classes if job.patience == 0}
    if waited := [f"{name} ({share:.0%})" for name, share in shares.items() if share > 0.05]:
        text = (
            f"With --patience 0s nobody waits, but in the log some did and were served: {_listed(waited)}. "
            "If they waited for a server, the share lost will be overstated: give their mean patience instead."
        )
        found.append(Diagnostic("served-after-waiting", Severity.WARNING, text))
    if not fit.log.jobs["abandoned"].any() and any(job.patience is not None for job in fit.classes):
        text = (
            "With --patience some jobs are lost, but no row is marked as lost. If the log leaves those out, demand is "
            "understated. If it has them, mark them with --abandoned."
        )
        found.append(Diagnostic("no-logged-losses", Severity.NOTE, text))
    brief = [(job.name, job.patience) for job in fit.classes if job.patience]
    if coarse := [f"{name} ({spelled(patience)})" for name, patience in brief if patience < 2 * fit.period]:
        text = f"For {_BY_PERIODS}, the period is too coarse for the mean patience of {_listed(coarse)}."
        found.append(Diagnostic("coarse-period", Severity.NOTE, f"{text} Use a shorter --period."))
    return found


def _about_durations(fit: Fit) -> list[Diagnostic]:
    """Both matter only to what counts jobs period by period."""
    found, odd = [], []
    if coarse := [f"{job.name} ({spelled(job.mean)})" for job in fit.classes if job.mean < 2 * fit.period]:
        text = f"For {_BY_PERIODS}, the period is too coarse for the mean durations of {_listed(coarse)}."
        if any(job.mean < fit.period for job in fit.classes):
            text += " There no job can take under a period, so the load is overstated."
        found.append(Diagnostic("coarse-period", Severity.NOTE, f"{text} Use a shorter --period."))
    for job in fit.classes:
        durations = job.jobs["duration"][~job.jobs["unfinished"]]
        if job.finished >= _FEW and job.mean > fit.period and durations.mean() > 0:
            # Geometric durations in whole periods vary a little less than the exponential ones behind them.
            variation = durations.std() / durations.mean()
            least = math.sqrt(1 - fit.period / job.mean)
            slack = 0.25 + 2 / math.sqrt(job.finished)
            if not least * (1 - slack) <= variation <= 1 + slack:
                odd.append(f"{job.name} ({variation:.2f})")
    if odd:
        text = (
            f"Durations are far from geometric, whose standard deviation is about 1 times the mean: {_listed(odd)}. "
            f"staff and replay use the log's own. But {_BY_PERIODS} use geometric ones, and so tend to understate "
            "waiting above 1, and to overstate it below."
        )
        found.append(Diagnostic("not-geometric", Severity.NOTE, text))
    return found


def _about_bursts(fit: Fit) -> list[Diagnostic]:
    edges, seen, expected = arrival_counts(fit, max(min(sum(len(job.periods) for job in fit.classes) // 10, 400), 1))
    excess = _chi_square(seen, expected)
    freedom = max(len(seen) - 1, 1)
    if excess / freedom > 2 and chdtrc(freedom, excess) < 1e-3:
        return [
            Diagnostic(
                "bursty",
                Severity.NOTE,
                f"Arrivals are bursty: counts per {spelled((edges[1] - edges[0]) * fit.period)} vary "
                f"{excess / freedom:,.1f} times as much as Poisson ones, so the model understates the peaks.",
            )
        ]
    return []


def _about_trend(fit: Fit) -> list[Diagnostic]:
    _, seen, expected = arrival_counts(fit, 4)
    shares = share_of(seen, expected)  # The fit expects none only where none came.
    if shares.max() > 1.3 * shares.min() and chdtrc(3, _chi_square(seen, expected)) < 1e-3:
        return [
            Diagnostic(
                "trend",
                Severity.WARNING,
                "Arrivals have a trend or come in waves: over the log they run at "
                f"{', '.join(f'{s:.2f}' for s in shares)} times the fitted rate. Fit a stretch like the time that you "
                "plan for.",
            )
        ]
    return []


def _chi_square(seen: Floats, expected: Floats) -> float:
    """Pearson's, with a variance of at least 1, so that a nearly empty bin cannot decide it."""
    return float(((seen - expected) ** 2 / np.maximum(expected, 1)).sum())


def _about_load(fit: Fit) -> list[Diagnostic]:
    loads = {name: fit.in_use[name] / float(own[0]) for name, own in fit.scenario.capacities.items() if own[0]}
    resource = max(loads, key=loads.__getitem__)
    load = loads[resource]
    capacity = "the capacity" + ("" if resource == UNNAMED else f" of {resource}")
    if load >= 1:
        text = f"The fitted load is {load:.0%} of {capacity}, more than any policy can serve. Check --servers."
        return [Diagnostic("overload", Severity.NOTE, text)]
    if load < 0.02:
        span = spelled((fit.last + 1 - fit.first) * fit.period)
        return [
            Diagnostic(
                "low-load",
                Severity.WARNING,
                f"The fitted load is only {load:.2%} of {capacity}, over {span}. "
                "If the log is a sample or its dates are shifted, the arrival rates are not real.",
            )
        ]
    return []


def survival(job: FittedClass) -> tuple[Floats, Floats]:
    """Kaplan and Meier's estimate, thinned to 300 points."""
    ordered = job.jobs.sort_values(["duration", "unfinished"])
    at_risk = np.arange(len(ordered), 0, -1)
    alive = np.cumprod(np.where(ordered["unfinished"], 1, 1 - 1 / at_risk))
    keep = np.unique(len(ordered) - np.geomspace(1, len(ordered), 300).round().astype(int))
    return np.append(0, ordered["duration"].to_numpy()[keep]), np.append(1, alive[keep])
