"""Where a fitted scenario does not describe its log."""

import math

import numpy as np
from scipy.special import chdtrc

from qbench.logs.options import pasted
from qbench.studies.fit.fitting import Fit, FittedClass
from qenv.scenario.model import Floats, Ints
from qenv.support.diagnostics import Diagnostic, Severity
from qenv.support.statistics import share_of
from qenv.support.units import spelled

_FEW = 30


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
    found, log = [], fit.log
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
    if not named or "need" not in log.jobs or log.columns["need"] in named:
        return []
    mixed = [job.name for job in fit.classes if _mixes_sizes(job)]
    options = " ".join(pasted("job_class", name) for name in (*named, log.columns["need"]))
    return (
        [
            Diagnostic(
                "mixed-sizes",
                Severity.NOTE,
                f"Small and big jobs share the classes {_listed(mixed)}. To part them, give {options}.",
            )
        ]
        if mixed
        else []
    )


def _mixes_sizes(job: FittedClass) -> bool:
    """Whether a tenth of the work comes from jobs three times the size of the small ones, however few they are."""
    need = job.jobs["need"]
    work = need * (job.jobs["duration"] + 1e-9)
    return bool(work[need >= 3 * need.quantile(0.1)].sum() >= 0.1 * work.sum())


def _about_patience(fit: Fit) -> list[Diagnostic]:
    found, classes = [], [job for job in fit.classes if len(job.abandoned)]
    if unknown := [job.name for job in classes if not job.jobs["wait"].count()]:
        found.append(
            Diagnostic(
                "no-logged-waits",
                Severity.NOTE,
                "The log does not say how long those who were served waited, so the chance of giving up is "
                f"overstated, perhaps many times: {_listed(unknown)}.",
            )
        )
    if few := [f"{job.name} ({len(job.abandoned)})" for job in classes if len(job.abandoned) < _FEW]:
        found.append(
            Diagnostic("few-abandoned", Severity.NOTE, f"Too few gave up to trust the chance of it: {_listed(few)}.")
        )
    if coarse := [f"{job.name} ({spelled(job.patience)})" for job in classes if job.patience < 2 * fit.period]:
        found.append(
            Diagnostic(
                "coarse-period",
                Severity.NOTE,
                f"The period is too coarse for the mean patience of {_listed(coarse)}. Use a shorter --period.",
            )
        )
    return found


def _about_durations(fit: Fit) -> list[Diagnostic]:
    found, odd = [], []
    if coarse := [f"{job.name} ({spelled(job.mean)})" for job in fit.classes if job.mean < 2 * fit.period]:
        too_short = any(job.mean < fit.period for job in fit.classes)
        overstated = " No job can take under a period, so the load is overstated." if too_short else ""
        found.append(
            Diagnostic(
                "coarse-period",
                Severity.NOTE,
                f"The period is too coarse for the mean durations of {_listed(coarse)}.{overstated} Use a shorter "
                "--period.",
            )
        )
    for job in fit.classes:
        durations = job.jobs["duration"][~job.jobs["unfinished"]]
        if job.finished >= _FEW and job.mean > fit.period and durations.mean() > 0:
            # Geometric durations in whole periods vary a little less than the exponential ones behind them.
            variation, least = durations.std() / durations.mean(), math.sqrt(1 - fit.period / job.mean)
            slack = 0.25 + 2 / math.sqrt(job.finished)
            if not least * (1 - slack) <= variation <= 1 + slack:
                odd.append(f"{job.name} ({variation:.2f})")
    if odd:
        found.append(
            Diagnostic(
                "not-geometric",
                Severity.NOTE,
                "Durations are far from geometric, whose standard deviation is about 1 times the mean: "
                f"{_listed(odd)}. Above 1 the model tends to understate waiting, and below 1 to overstate it. Check "
                "with qbench replay.",
            )
        )
    return found


def _about_bursts(fit: Fit) -> list[Diagnostic]:
    edges, seen, expected = arrival_counts(fit, max(min(len(fit.log.jobs) // 10, 400), 1))
    excess, freedom = _chi_square(seen, expected), max(len(seen) - 1, 1)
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
    scenario = fit.scenario
    work = sum(
        np.mean(job.arrival) * len(fitted.jobs) / len(fitted.periods) * float(need) / job.service
        for fitted, job, (need,) in zip(fit.classes, scenario.classes, scenario.needs, strict=True)
    )
    load = work / float(scenario.capacities["servers"][0])
    if load >= 1:
        return [
            Diagnostic(
                "overload",
                Severity.NOTE,
                f"The fitted load is {load:.0%} of the capacity, so queues grow under every policy. "
                "Check --servers and --period.",
            )
        ]
    if load < 0.02:
        span = spelled((fit.last + 1 - fit.first) * fit.period)
        return [
            Diagnostic(
                "low-load",
                Severity.WARNING,
                f"The fitted load is only {load:.2%} of the capacity, over {span}. "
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
